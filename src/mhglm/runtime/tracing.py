"""Telling traced values from known ones, and what passes through JAX's transformations."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, get_opaque_trace_state, jaxpr_as_fun
from jaxtyping import Array

_Pytree = TypeVar("_Pytree")

_MOST_ENCLOSING = 6  # two rules and two scans of mhglm's own, and two of a user's

_both_sides = contextvars.ContextVar("both_sides", default=False)

with ThreadPoolExecutor(1) as _fresh:  # The thread that imports this may be tracing.
    _NO_TRACE = _fresh.submit(get_opaque_trace_state).result()


class Static(eqx.Module):
    """An argument that chooses between programs, and so is never traced."""

    value: Any = eqx.field(static=True)


class PublicModule(eqx.Module):
    """A module that users hold. It is equal only to itself, so it can be a key, and its methods can be jitted."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__
    __getattribute__ = object.__getattribute__

    def __repr__(self) -> str:
        fields = (f"{field.name}={getattr(self, field.name)!r}" for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def is_transformed() -> bool:
    """Whether this runs under any of JAX's transformations."""
    return get_opaque_trace_state() != _NO_TRACE


def is_staging() -> bool:
    """Whether even known values become traced as soon as they are used: under jit, but not under grad or vmap alone."""
    return is_transformed() and is_traced(jax.device_put(np.int32(0)))


def inside_a_trace(tree: Any) -> bool:
    return is_traced(tree) or is_staging()


def evaluate(jaxpr: Jaxpr, constants: list[Array], *arguments: Any) -> list[Array]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)


def host_or_traced(value: Any) -> Any:
    """For arithmetic outside a program: on a known JAX array, each operation would be compiled."""
    return value if is_traced(value) else np.asarray(value)


def choose(condition: Any, first: _Pytree, second: _Pytree) -> _Pytree:
    """`where`, for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def either(condition: Any, if_true: Callable[[], _Pytree], if_false: Callable[[], _Pytree]) -> _Pytree:
    """`if`, for a condition that may be traced. Under vmap both sides are computed."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    if _both_sides.get():
        if_true()
        return if_false()
    return if_true() if condition else if_false()


@contextlib.contextmanager
def taking_both_sides() -> Iterator[None]:
    """Of every `either`, for a rehearsal."""
    token = _both_sides.set(True)
    try:
        yield
    finally:
        _both_sides.reset(token)


def keeping_its_rule(function: Callable[..., _Pytree]) -> Callable[..., _Pytree]:
    """For a call of a `custom_jvp` function within a rule, which a second derivative meets.

    When JAX takes the gradient of a scan, it silently strips such calls of their rules, unless they stand in a
    checkpoint. Each rule and each scan around the call takes one checkpoint off.
    """
    for _ in range(_MOST_ENCLOSING):
        function = jax.checkpoint(function, prevent_cse=False)
    return function


def tied_to(value: Array, others: Any) -> Array:
    """`value`, with a tangent wherever `others` have one. A call with no tangent never reaches `keeping_its_rule`."""
    for other in jax.tree.leaves(eqx.filter(others, eqx.is_inexact_array)):
        value = jnp.where(False, jnp.sum(other), value)
    return value


@jax.custom_batching.custom_vmap
def in_any_replicate(condition: Array) -> Array:
    """Under vmap, one answer for the whole batch, so that a branch on it stays a branch."""
    return condition


@in_any_replicate.def_vmap
def _(size: int, batched: Any, conditions: Array) -> tuple[Array, bool]:
    return in_any_replicate(conditions.any()), False
