"""Steering how XLA's CPU compiler fuses loops. None of it changes a value, and docs/speed.md says what each buys.

XLA repeats a computation inside every loop that reads its result, and gives a loop only one output.
A program for any other platform holds the plain computation.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, Int

from mhglm.runtime.devices import by_platform, traces_for_cpu
from mhglm.runtime.tracing import evaluate, in_any_replicate, keeping_its_rule

Pair = Array | tuple[Array, Array]
_Values = TypeVar("_Values")
_SUMS_IN_REGISTERS = 9  # A loop with more running sums spills them to memory.
_LONGEST_CHAIN, _FEWEST_CHAINED = 16, 1 << 17  # terms, and values: otherwise it runs for less than it takes to compile


def barrier(value: Array) -> Array:
    """Holds a value in memory at no cost, but only in mhglm's own programs, whose options keep the barrier."""
    return jax.lax.optimization_barrier(value) if traces_for_cpu() else value


def materialized(compute: Callable[[], _Values], index: Int[Array, " n"]) -> _Values:
    """`compute()`, held in memory, under a user's jit too.

    It runs in a branch that is always taken. XLA cannot know that, since it does not know that `index` is never
    negative.
    """
    if traces_for_cpu() is False:
        return compute()
    jaxpr, shapes = jax.make_jaxpr(compute, return_shape=True)()
    always = in_any_replicate(index[0] >= 0)
    return jax.tree.unflatten(jax.tree.structure(shapes), _in_a_branch(jaxpr.jaxpr, always, jaxpr.consts))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_a_branch(jaxpr: Jaxpr, always: Array, inputs: list[Array]) -> list[Array]:
    shapes: list[Any] = [var.aval for var in jaxpr.outvars]
    compute = partial(evaluate, jaxpr, inputs)
    return by_platform(
        lambda: jax.lax.cond(always, compute, lambda: [jnp.zeros(a.shape, a.dtype) for a in shapes]), compute
    )


@_in_a_branch.defjvp
def _(jaxpr: Jaxpr, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    # Branches are slow to differentiate.
    return jax.jvp(partial(evaluate, jaxpr), primals[1:], tangents[1:])


@jax.custom_jvp
def fused_sums(terms: list[Float[Array, "tiles length"]]) -> Float[Array, "terms tiles"]:
    """Each term's sums along its last axis, in a few loops that store nothing between."""
    return by_platform(partial(_in_few_loops, terms), lambda: jnp.sum(jnp.stack(terms), axis=-1))


def _in_few_loops(terms: list[Array]) -> Array:
    sums, size = [], math.ceil(len(terms) / math.ceil(len(terms) / _SUMS_IN_REGISTERS))
    for start in range(0, len(terms), size):
        some = terms[start : start + size]
        zeros = [np.zeros((), term.dtype) for term in some]
        sums += jax.lax.reduce(some, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (1,))
    return jnp.stack(sums)


@fused_sums.defjvp
def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Array, Array]:
    return keeping_its_rule(fused_sums)(*primals), jnp.sum(jnp.stack(tangents[0]), axis=-1)


def summed_by_tile(term: Callable[[Any], Array], rows: Any, values: int) -> Array:
    """The sum along its second axis of `term(rows)`, which has about so many values, for rows as (tiles, length, ...).

    XLA fuses gathers with a chain of additions, but not with a reduction.
    """
    length = jax.tree.leaves(rows)[0].shape[1]

    def reduced() -> Array:
        return jnp.sum(term(rows), axis=1)

    def chained() -> Array:
        terms = (term(jax.tree.map(lambda leaf, j=j: leaf[:, j : j + 1], rows))[:, 0] for j in range(length))
        return reduce(jnp.add, terms)

    return reduced() if length > _LONGEST_CHAIN or values < _FEWEST_CHAINED else by_platform(chained, reduced)


def as_pair(first: Array, second: Array) -> Pair:
    """Two results as one complex number, so that one loop computes both. Only mhglm's own programs know a CPU."""
    return jax.lax.complex(first, second) if traces_for_cpu() else (first, second)


def from_pair(pair: Pair) -> tuple[Array, Array]:
    return pair if isinstance(pair, tuple) else (pair.real, pair.imag)
