"""Tell a listener about each pass over the data."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_listener: contextvars.ContextVar[Callable[[], object] | None] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def reporting(listener: Callable[[], object] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def note_pass() -> None:
    if listener := _listener.get():
        listener()
