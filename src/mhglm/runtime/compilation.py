"""`jit`, with the CPU compiler's options set for each kind of program, and with its programs bounded and stored.

JAX takes compiler options only for an outermost program, so elsewhere these are plain `jit`.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar, TypeVarTuple

import jax
import numpy as np

from mhglm.runtime.devices import on_accelerator
from mhglm.runtime.programs import held, keys
from mhglm.runtime.programs.program import Jitted, Program
from mhglm.runtime.threads import in_background
from mhglm.runtime.tracing import is_transformed

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_LEVEL, _DISABLED = "xla_backend_optimization_level", "xla_disable_hlo_passes"

# XLA's older loop emitter (gone since JAX 0.11.2) compiles these programs in half the time, and they run faster.
# The cores are kept busy by shards, so a program is not split among them. Barriers are kept, for `fusion.barrier`.
# Optimisation beyond the first level takes a third longer, and buys nothing.
_HEAVY = {
    _LEVEL: 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    _DISABLED: "cpu-parallel-task-assigner,cse_barrier_expander",
}
# Programs are compiled side by side, so to split a small one among threads only adds work.
_LIGHT = _HEAVY | {_LEVEL: 0, "xla_cpu_parallel_codegen_split_count": 1}

_BRIEF_VALUES = 1 << 12  # Programs on so few values run for less time than it takes to optimise them.

_brief = contextvars.ContextVar("brief", default=False)  # whether heavy programs are compiled as light ones
_ahead: contextvars.ContextVar[dict[Any, Future] | None] = contextvars.ContextVar("ahead", default=None)


def _probe(value: jax.Array) -> jax.Array:
    return -jax.lax.optimization_barrier(-value)


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this XLA knows. They are not part of JAX's stable interface."""
    try:
        with jax.disable_jit(False):
            program, leaves = _outermost(_probe, tuple(options.items()), (np.int32(0),))
            program(*leaves)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        rest = {name: value for name, value in options.items() if name not in str(error)}
        if len(rest) < len(options):
            return _accepted(rest)
        return {name: value for name, value in options.items() if len(options) > 1 and _accepted({name: value})}
    return options


@functools.cache
def _options() -> tuple[keys.Options, keys.Options]:
    """For heavy programs, and for light ones. A level of optimisation that the user has set is kept."""
    accepted = _accepted(_LIGHT)
    own_level = _LEVEL in os.environ.get("XLA_FLAGS", "")
    heavy = {name: value for name, value in _HEAVY.items() if name in accepted and not (own_level and name == _LEVEL)}
    return tuple(heavy.items()), tuple(accepted.items())


@contextlib.contextmanager
def outside_any_trace(values: float = math.inf) -> Iterator[None]:
    """The caller runs with known values, about this many."""
    token = _brief.set(values <= _BRIEF_VALUES)
    try:
        yield
    finally:
        _brief.reset(token)


@contextlib.contextmanager
def ahead_of_time() -> Iterator[None]:
    """Within it, a program is not run: it gives zeros at once, and is compiled while the next is traced."""
    started: dict[Any, Future] = {}
    token = _ahead.set(started)
    try:
        yield
    finally:
        _ahead.reset(token)
    for compiling in started.values():
        compiling.result()


def signature(arguments: Any) -> tuple:
    """What a compiled program depends on."""
    leaves, tree = jax.tree.flatten(arguments)
    return tree, keys.kinds(leaves)


def _outermost(function: Callable[..., Any], options: keys.Options, arguments: tuple) -> tuple[Program | Jitted, list]:
    leaves, tree = jax.tree.flatten(arguments)
    key = keys.Key(function, options, tree, keys.kinds(leaves), keys.settings(), keys.other_shardings(leaves))
    return held.programs.get(key, _make_outermost), leaves


def _make_outermost(key: keys.Key) -> Program | Jitted:
    return Program(key) if keys.is_plain(key) else Jitted(key)


def _for_heavy() -> keys.Options:
    return _options()[_brief.get()]


def _for_light() -> keys.Options:
    return _options()[1]


def _for_whole() -> keys.Options:
    return tuple((name, value) for name, value in _options()[0] if name != _DISABLED)


def _anew(leaf: Any) -> Any:
    """While a trace lives, JAX gives its NumPy arrays the same type in any other, even in the other precision."""
    return leaf.view() if isinstance(leaf, np.ndarray) and leaf.itemsize == 8 else leaf


def _compiled(
    function: Callable[[*Arguments], Result], options: Callable[[], keys.Options]
) -> Callable[[*Arguments], Result]:
    @functools.wraps(function)
    def call(*arguments: *Arguments) -> Result:
        if is_transformed():
            leaves, tree = jax.tree.flatten(arguments)
            leaves = list(map(_anew, leaves))
            return held.programs.get(keys.Key(function, (), tree, keys.kinds(leaves)), Jitted)(*leaves)
        program, leaves = _outermost(function, () if on_accelerator() else options(), arguments)
        if (started := _ahead.get()) is None:
            return program(*leaves)
        zeros = program.zeros(*leaves)
        if program not in started:
            started[program] = in_background(program.finish)
        return zeros

    return call


def jit_heavy(function: Callable[[*Arguments], Result]) -> Callable[[*Arguments], Result]:
    """For work on rows or groups. Inside another program it is traced once, however many programs use it."""
    return _compiled(function, _for_heavy)


def jit_light(function: Callable[[*Arguments], Result]) -> Callable[[*Arguments], Result]:
    """For work on the sums, which is too brief to repay optimisation."""
    return _compiled(function, _for_light)


def jit_whole(function: Callable[[*Arguments], Result]) -> Callable[[*Arguments], Result]:
    """For all the work on data of any shape. XLA may split it among cores, and drops its barriers.

    It compiles a tiny loop as one kernel, and fails on a barrier there. Shards of a standard shape have no such loop.
    """
    return _compiled(function, _for_whole)
