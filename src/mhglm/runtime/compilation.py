"""`jit`, with the CPU compiler's options set for each kind of program.

JAX takes compiler options only for an outermost program, so elsewhere these are plain `jit`.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar, TypeVarTuple

import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from mhglm.runtime import program_cache
from mhglm.runtime.threads import in_background

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

# XLA's older loop emitter (gone since JAX 0.11.2) compiles these programs in half the time, and they run faster.
# The cores are kept busy by shards, so a program is not split among them. Barriers are kept, for `fusion.barrier`.
_HEAVY = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
# Programs are compiled side by side, so to split a small one among threads only adds work.
_LIGHT = _HEAVY | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}

_BRIEF_VALUES = 1 << 12  # Programs on so few values run for less time than it takes to optimise them.

# Whether heavy programs are brief, or None inside a trace.
_outermost: contextvars.ContextVar[bool | None] = contextvars.ContextVar("outermost", default=None)
_ahead: contextvars.ContextVar[dict[Any, tuple[Future, Any]] | None] = contextvars.ContextVar("ahead", default=None)


def _probe(value: jax.Array) -> jax.Array:
    return -jax.lax.optimization_barrier(-value)


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this XLA knows. They are not part of JAX's stable interface."""
    try:
        _Program(_probe, options)(np.int32(0))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        rest = {name: value for name, value in options.items() if name not in str(error)}
        if len(rest) < len(options):
            return _accepted(rest)
        return {name: value for name, value in options.items() if len(options) > 1 and _accepted({name: value})}
    return options


@functools.cache
def _options() -> tuple[dict[str, Any], dict[str, Any]]:
    """For heavy programs, and for light ones."""
    accepted = _accepted(_LIGHT)
    return {name: value for name, value in _HEAVY.items() if name in accepted}, accepted


@contextlib.contextmanager
def outside_any_trace(values: float = math.inf) -> Iterator[None]:
    """The caller's promise that it runs with known values, about this many."""
    tuned = jax.default_backend() == "cpu"  # The options mean nothing to an accelerator.
    if tuned:
        _options()  # Found now, since the probe must run, and `ahead_of_time` runs nothing.
    token = _outermost.set(values <= _BRIEF_VALUES if tuned else None)
    try:
        yield
    finally:
        _outermost.reset(token)


@contextlib.contextmanager
def ahead_of_time() -> Iterator[None]:
    """Within it, a program is not run: it gives zeros at once, and is compiled while the next is traced."""
    started: dict[Any, tuple[Future, Any]] = {}
    token = _ahead.set(started)
    try:
        yield
    finally:
        _ahead.reset(token)
    for compiling, _ in started.values():
        compiling.result()


def signature(arguments: Any) -> tuple:
    """What a compiled program depends on."""
    leaves, tree = jax.tree.flatten(arguments)
    return tree, *map(jax.typeof, leaves)


@functools.cache
def _loaded() -> dict[Any, jax.stages.Compiled]:
    """The programs of `program_cache` that are in memory."""
    return {}


register_backend_cache(_loaded, "mhglm's programs")  # so that `jax.clear_caches` frees them


class _Program:
    """A function with its compiler options, for an outermost call."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function, self.options, self.jitted = function, options, jax.jit(function, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        started, cache = _ahead.get(), program_cache.folder()
        if started is None and cache is None:
            return self.jitted(*arguments)
        key = jax.config.jax_enable_x64, signature(arguments)  # pyright: ignore[reportAttributeAccessIssue]
        if started is None:
            return (_loaded().get((self, key)) or self._prepare(arguments, key, cache)[0]())(*arguments)
        if (self, key) not in started:
            finish, shapes = self._prepare(arguments, key, cache)
            started[self, key] = in_background(finish), shapes
        return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), started[self, key][1])

    def _prepare(self, arguments: tuple, key: tuple, cache: Path | None) -> tuple[Callable[[], Any], Any]:
        """A function that gives the compiled program, and the shapes of that program's results."""
        path = cache and program_cache.path_for(cache, self.function, self.options, key[1])
        if compiled := _loaded().get((self, key)) or program_cache.load(path):
            _loaded()[self, key] = compiled
            return lambda: compiled, compiled.out_info
        lowered = self.jitted.lower(*arguments)

        def finish() -> jax.stages.Compiled:
            compiled = program_cache.compile_and_save(path, lowered, self.options) if path else lowered.compile()
            if cache:
                _loaded()[self, key] = compiled
            return compiled

        return finish, lowered.out_info


def _compiled(function: Callable[[*Arguments], Result], is_light: bool) -> Callable[[*Arguments], Result]:
    inner = jax.jit(function)

    @functools.cache
    def program(brief: bool) -> _Program:
        return _Program(function, _options()[brief])

    @functools.wraps(function)
    def call(*arguments: *Arguments) -> Result:
        if (brief := _outermost.get()) is None:
            return inner(*arguments)
        token = _outermost.set(None)
        try:
            return program(is_light or brief)(*arguments)
        finally:
            _outermost.reset(token)

    return call


def jit_heavy(function: Callable[[*Arguments], Result]) -> Callable[[*Arguments], Result]:
    """For work on rows or groups. Inside another program it is traced once, however many programs use it."""
    return _compiled(function, False)


def jit_light(function: Callable[[*Arguments], Result]) -> Callable[[*Arguments], Result]:
    """For work on the sums, which is too brief to repay optimisation."""
    return _compiled(function, True)
