"""The door to the plots, whose library is an extra."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def plotting() -> Iterator[None]:
    """Around the import of a module that draws."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("Plots need matplotlib. Install mhglm[plot].", name=error.name) from error
