"""`vmap` in batches that fit a CPU's cache. A batch also ends with its own slowest replicate, not that of all."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array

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
    function = partial(eval_jaxpr, jaxpr.jaxpr)

    @jax.custom_batching.custom_vmap
    def batched(inputs: list[Array]) -> list[Array]:
        return function(inputs)

    @batched.def_vmap
    def _(count: int, is_batched: list[list[bool]], inputs: list[Array]) -> tuple[list[Array], list[bool]]:
        (flags,) = is_batched
        mapped = jax.vmap(function, ([0 if flag else None for flag in flags],))

        def one_batch(numbers: Any) -> list[Array]:
            return mapped([value[numbers] if flag else value for value, flag in zip(inputs, flags, strict=True)])

        found = mapped(inputs) if count <= most else unbatched(jax.lax.map(one_batch, even_batches(count, most)), count)
        return found, [True] * len(found)

    def with_tangents(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
        found, changes = jax.jvp(function, primals, tangents)
        # vmap must find every result batched, as the rule above has it; even a constant, such as a known dispersion.
        tie = reduce(jnp.logical_or, (jnp.any(jnp.ravel(value)[:0].astype(bool)) for value in primals[0]), False)
        return [jnp.where(tie, value, value) if jnp.ndim(value) == 0 else value for value in found], changes

    # `custom_vmap` has no reverse mode of its own.
    differentiable = jax.custom_jvp(batched)
    differentiable.defjvp(with_tangents)
    return jax.tree.unflatten(jax.tree.structure(shapes), differentiable(list(jaxpr.consts)))
