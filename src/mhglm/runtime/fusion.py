"""Steering how XLA's CPU compiler fuses loops. None of it changes a value, and docs/speed.md says what each buys.

XLA repeats a computation inside every loop that reads its result, and gives a loop only one output.
A program for any other platform holds the plain computation.
"""

import math
from collections.abc import Callable
from functools import partial, reduce, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array, Float

from mhglm.runtime.devices import by_platform, traces_for_cpu
from mhglm.runtime.tracing import keeping_its_rule

_Function = TypeVar("_Function", bound=Callable[..., Any])

# With the parameter that holds what each calls:
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_STORED = {"div", "exp", "expm1", "log", "log1p", "logistic", "sqrt", "rsqrt"}  # XLA does not repeat these,
_STORED |= {"optimization_barrier", "while", "custom_jvp_call"}  # nor, as a rule, what these give
_FEWEST_KEPT = 1 << 12  # values: on fewer, the second trace takes longer than it saves

_SUMS_IN_REGISTERS = 9  # A loop with more running sums spills them to memory.
_LONGEST_CHAIN, _FEWEST_CHAINED = 16, 1 << 17  # terms, and values: otherwise it runs for less than it takes to compile


def barrier(value: Array) -> Array:
    """Holds a value in memory at no cost, but only in mhglm's own programs, whose options keep the barrier."""
    return jax.lax.optimization_barrier(value) if traces_for_cpu() else value


def out_of_place(function: _Function, size: int = 0) -> _Function:
    """For elementwise work on arrays. What XLA stores on the way stays in memory until the results are found.

    XLA would write a later value over it, and a loop that writes over its own input is not vectorised. `size` is
    that of the arrays, if they are not among the arguments.
    """

    @wraps(function)
    def keeping(*arguments: Any) -> Any:
        kept = jax.tree.leaves(arguments)
        if not traces_for_cpu() or max(size, *map(np.size, kept)) < _FEWEST_KEPT:
            return function(*arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run(closed, list(kept), kept)
        results, _ = jax.lax.optimization_barrier((results, [own for own in kept if np.size(own) >= _FEWEST_KEPT]))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(_Function, keeping)


def _run(closed: ClosedJaxpr, arguments: list[Any], kept: list[Any]) -> list[Any]:
    """It adds to `kept` the results of the operations that XLA does not repeat."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: Any) -> list[Any]:
        return [own.val if isinstance(own, Literal) else values[own] for own in variables]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, read(equation.invars)
        if (called := _CALLS.get(primitive.name)) is not None:
            found = _run(equation.params[called], inputs, kept)
        else:
            found = primitive.bind(*inputs, **equation.params)
            found = found if primitive.multiple_results else [found]
        is_reciprocal = primitive.name == "integer_pow" and equation.params["y"] < 0
        kept += found * (primitive.name in _STORED or is_reciprocal)
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def stored(value: Array) -> Array:
    """By a `barrier` where that works, and otherwise `materialized`."""
    return barrier(value) if traces_for_cpu() else materialized(value)


def materialized(value: Array) -> Array:
    """Computed once for all readers, under a user's jit too: XLA stores a quotient, and cannot see this is by 1."""
    return value if traces_for_cpu() is False else _over_one(value)


@jax.jit
def _over_one(value: Array) -> Array:
    return value / jnp.where(value > np.inf, 2, jnp.ones_like(value))


def tile_sums(terms: list[Float[Array, "tiles length"]]) -> Float[Array, "terms tiles"]:
    """`fused_sums`, for terms that are dear to compute. Only mhglm's own options make vectors of those in one loop."""
    return fused_sums(terms) if traces_for_cpu() else jnp.stack([jnp.sum(term, axis=-1) for term in terms])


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


def short_scan(
    body: Callable[[Any, Any], tuple[Any, Any]], state: Any, values: Any, most_unrolled: int = 3
) -> tuple[Any, Any]:
    """A scan of a few rounds. As a loop it costs a CPU's compiler several kernels, and a GPU several in each round."""
    unrolled = partial(jax.lax.scan, body, state, values, unroll=True)
    return (
        unrolled()
        if len(jax.tree.leaves(values)[0]) <= most_unrolled
        else by_platform(partial(jax.lax.scan, body, state, values), unrolled)
    )
