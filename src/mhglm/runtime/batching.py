"""`vmap` in batches that fit a CPU's cache or a device's memory. A batch ends with its own slowest replicate."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.runtime.tracing import evaluate

Result = TypeVar("Result")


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
