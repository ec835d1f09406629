"""A pool of host threads. XLA and NumPy release the interpreter lock, and XLA alone leaves most cores idle."""

import collections
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from mhglm.runtime.devices import stand_in_setting
from mhglm.runtime.host import machine_cores

Result = TypeVar("Result")

# JAX keeps these for each thread, and a program is compiled for their values.
_THREAD_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    stand_in_setting,
)
_MOST_THREADS = 32  # More would only wait for the interpreter's lock.


def cores() -> int:
    return min(machine_cores(), _MOST_THREADS)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), "mhglm")


def _in_callers_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    context = contextvars.copy_context()
    settings = [(setting, setting.value) for setting in _THREAD_SETTINGS]

    def run(*arguments: Any) -> Result:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return context.copy().run(function, *arguments)

    return run


def in_threads(function: Callable[[Any], Result], items: Iterable[Any], spare: int = 0) -> list[Result]:
    """On a thread for each core, the caller's included, and `spare` more. The first item's error is raised."""
    waiting = collections.deque(enumerate(items))
    results: list[Any] = [None] * len(waiting)
    errors: dict[int, Exception] = {}

    def work() -> None:
        while not errors:
            try:
                k, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[k] = function(item)
            except Exception as error:
                errors[k] = error

    helpers = [in_background(work) for _ in range(min(cores() + spare, len(waiting)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[min(errors)]
    return results


def in_background(function: Callable[[], Result]) -> Future[Result]:
    return _pool(os.getpid()).submit(_in_callers_settings(function))
