"""Tell a listener about each pass over the data, or each batch of replicates."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

Listener = Callable[..., object]

_of_passes: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("of_passes", default=None)
_of_replicates: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("of_replicates", default=None)

_PATIENCE = 2  # seconds before a bar that nobody asked for appears


@contextlib.contextmanager
def _reporting(variable: contextvars.ContextVar, listener: Listener | None) -> Iterator[None]:
    token = variable.set(listener)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def _bar(variable: contextvars.ContextVar, shown: bool | None, **options: Any) -> Iterator[None]:
    """On standard error. With None it is shown on a terminal or in a notebook, once the work has taken a while."""
    if shown is not None and not shown:
        yield
        return
    from tqdm.auto import tqdm

    options |= {} if shown else {"disable": None, "delay": _PATIENCE}
    with tqdm(desc="Fitting", leave=False, **options) as bar, _reporting(variable, bar.update):
        yield


def reporting(listener: Callable[[], object] | None) -> contextlib.AbstractContextManager:
    """Of passes."""
    return _reporting(_of_passes, listener)


def counting_passes(shown: bool) -> contextlib.AbstractContextManager:
    return _bar(_of_passes, bool(shown), unit=" passes")


def counting_replicates(shown: bool | None, total: int, unit: str) -> contextlib.AbstractContextManager:
    return _bar(_of_replicates, shown, total=total, unit=f" {unit}")


def uncounted_replicates(are_repeated: bool = True) -> contextlib.AbstractContextManager:
    """For those that are fitted a second time."""
    return _reporting(_of_replicates, None if are_repeated else _of_replicates.get())


def note_pass() -> None:
    if listener := _of_passes.get():
        listener()


def note_replicates(count: int) -> None:
    if listener := _of_replicates.get():
        listener(count)
