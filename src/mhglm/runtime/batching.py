"""Replicates under `vmap`: in batches that bound the memory, and within those in turns that fit a CPU's cache."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.runtime.tracing import evaluate

Result = TypeVar("Result")
State = TypeVar("State")

_SMALL = 100  # values for each replicate


def even_batches(count: int, most: int) -> np.ndarray:
    """The numbers below `count`, with a batch in each row. The last is filled by repeating, so that all are alike."""
    batches = -(-count // most)
    return np.minimum(np.arange(batches * -(-count // batches), dtype=np.int32), count - 1).reshape(batches, -1)


def unbatched(results: Result, count: int) -> Result:
    """From results in the shape of `even_batches`."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:])[:count], results)


def in_batches(compute: Callable[[], Result], most: int) -> Result:
    """`compute()`, but vmap takes at most so many replicates at once. Its derivative is not batched."""
    jaxpr, shapes = jax.make_jaxpr(compute, return_shape=True)()
    function = partial(evaluate, jaxpr.jaxpr)

    def batch_by_batch(count: int, in_axes: tuple[list[int | None]], inputs: list[Array]) -> list[Array]:
        mapped = jax.vmap(function, in_axes)

        def one_batch(numbers: Any) -> list[Array]:
            return mapped([own if axis is None else own[numbers] for own, axis in zip(inputs, *in_axes, strict=True)])

        return mapped(inputs) if count <= most else unbatched(jax.lax.map(one_batch, even_batches(count, most)), count)

    return jax.tree.unflatten(jax.tree.structure(shapes), with_vmap_rule(function, batch_by_batch)(list(jaxpr.consts)))


def one_by_one(function: Callable[[Any], Result], values: Any, count: Array) -> Result:
    """`lax.map` over the first `count` of the values. The other results are zeros, and cost nothing."""
    leaves, tree = jax.tree.flatten(values)
    traced = jax.make_jaxpr(lambda own: function(tree.unflatten(own)), return_shape=True)
    jaxpr, shapes = traced([leaf[0] for leaf in leaves])

    def add(k: Array, results: list[Array]) -> list[Array]:
        found = evaluate(jaxpr.jaxpr, jaxpr.consts, *(jax.lax.dynamic_index_in_dim(own, k, 0, False) for own in leaves))
        return [jax.lax.dynamic_update_index_in_dim(out, own, k, 0) for out, own in zip(results, found, strict=True)]

    zeros = [jnp.zeros((len(leaves[0]), *own.shape), own.dtype) for own in jax.tree.leaves(shapes)]
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.fori_loop(count * 0, count, add, zeros))


def in_turns(urgency: Callable[[State], Array], body: Callable[[State], State], state: State, width: int) -> State:
    """A `while_loop` for as long as the urgency is positive, in which no replicate under vmap waits for another.

    The `width` most urgent ones go round until one of them changes its urgency, and then the choice is made again.
    So a finished replicate gives up its place, and those of like urgency, whose rounds cost alike, go together.
    """
    leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
    jaxpr = jax.make_jaxpr(lambda leaves: jax.tree.leaves(body(tree.unflatten(leaves))))(leaves)

    def urgency_of(leaves: list[Array]) -> Array:
        return urgency(tree.unflatten(leaves))

    def step(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return evaluate(jaxpr.jaxpr, constants, *leaves)

    @jax.custom_batching.custom_vmap
    def alone(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.lax.while_loop(lambda leaves: urgency_of(leaves) > 0, partial(step, constants), leaves)

    @alone.def_vmap
    def _(count: int, is_batched: list[Any], constants: list[Array], leaves: list[Array]) -> tuple[list[Array], Any]:
        leaves = [
            own if flag else jax.lax.broadcast(own, (count,)) for own, flag in zip(leaves, is_batched[1], strict=True)
        ]
        mapped, urgencies = jax.vmap(step, ([0 if flag else None for flag in is_batched[0]], 0)), jax.vmap(urgency_of)
        own_constants, unpack_constants = _as_rows(
            [own for own, flag in zip(constants, is_batched[0], strict=True) if flag]
        )
        rows, unpack = _as_rows(leaves)

        def turn(rows: list[Array]) -> list[Array]:
            values, chosen = jax.lax.top_k(urgencies(unpack(rows)), min(count, width))
            # If too few are left, the first fills the other places.
            values, numbers = jnp.where(values > 0, values, values[0]), jnp.where(values > 0, chosen, chosen[0])
            mine, given = jax.tree.map(lambda own: own.at[numbers].get(mode="promise_in_bounds"), (rows, own_constants))
            given = iter(unpack_constants(given))
            inputs = [next(given) if flag else own for own, flag in zip(constants, is_batched[0], strict=True)]
            mine = jax.lax.while_loop(
                lambda mine: jnp.all(urgencies(unpack(mine)) == values),
                lambda mine: _as_rows(mapped(inputs, unpack(mine)))[0],
                mine,
            )
            return [own.at[numbers].set(new, mode="promise_in_bounds") for own, new in zip(rows, mine, strict=True)]

        rows = jax.lax.while_loop(lambda rows: jnp.any(urgencies(unpack(rows)) > 0), turn, rows)
        return unpack(rows), [True] * len(leaves)

    return tree.unflatten(alone(list(jaxpr.consts), leaves))


def _as_rows(leaves: list[Array]) -> tuple[list[Array], Callable[[list[Array]], list[Array]]]:
    """With the small arrays of each type side by side, as each array moved costs a kernel; and the way back."""
    parts: dict[Any, list[int]] = {}
    for k, leaf in enumerate(leaves):
        parts.setdefault(leaf.dtype if math.prod(leaf.shape[1:]) <= _SMALL else k, []).append(k)
    shapes = [leaf.shape[1:] for leaf in leaves]

    def packed(own: list[int]) -> Array:
        flat = (leaves[k].reshape(len(leaves[k]), math.prod(shapes[k])) for k in own)
        return jnp.concatenate(list(flat), axis=1)

    def unpack(rows: list[Array]) -> list[Array]:
        found = {}
        for own, row in zip(parts.values(), rows, strict=True):
            pieces = [row] if len(own) == 1 else jax.lax.split(row, [math.prod(shapes[k]) for k in own], 1)
            found |= {k: piece.reshape(len(row), *shapes[k]) for k, piece in zip(own, pieces, strict=True)}
        return [found[k] for k in range(len(shapes))]

    return list(map(packed, parts.values())), unpack


def with_vmap_rule(function: Callable[..., Result], rule: Callable[..., Result]) -> Callable[..., Result]:
    """`rule(count, in_axes, *arguments)` stands for its vmap, with every result batched. Derivatives go without it."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def _(count: int, is_batched: list[Any], *arguments: Any) -> tuple[Result, Any]:
        found = rule(count, jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched)), *arguments)
        return found, jax.tree.map(lambda _: True, found)

    def with_tangents(primals: tuple, tangents: tuple) -> tuple[Result, Result]:
        found, changes = jax.jvp(function, primals, tangents)
        # vmap must find every result batched, as the rule has it; even a constant, such as a known dispersion.
        nothing = (jnp.ravel(value)[:0] for value in jax.tree.leaves(primals))
        tie = reduce(jnp.logical_or, (jnp.any(empty != empty) for empty in nothing), False)
        return jax.tree.map(lambda value: jnp.where(tie, value, value), found), changes

    # `custom_vmap` has no reverse mode of its own.
    differentiable = jax.custom_jvp(lambda *arguments: batched(*arguments))
    differentiable.defjvp(with_tangents)
    return differentiable
