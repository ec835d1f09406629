"""`vmap` in batches that fit a CPU's cache. A batch also ends with its own slowest replicate, not that of all."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


def even_batches(count: int, most: int) -> np.ndarray:
    """The numbers below `count`, with a batch in each row. The last is filled by repeating, so that all are alike."""
    batches = -(-count // most)
    return np.minimum(np.arange(batches * -(-count // batches), dtype=np.int32), count - 1).reshape(batches, -1)


def unbatched(results: Result, count: int) -> Result:
    """From results in the shape of `even_batches`."""
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:])[:count], results)


def in_batches(function: Callable[[Any], Result], most: int) -> Callable[[Any], Result]:
    """The same function, but vmap takes at most so many replicates at once. Its derivative is not batched."""

    @jax.custom_batching.custom_vmap
    def batched(argument: Any) -> Result:
        return function(argument)

    @batched.def_vmap
    def _(count: int, is_batched: Any, argument: Any) -> tuple[Result, Any]:
        leaves, tree = jax.tree.flatten(argument)
        flags = jax.tree.leaves(is_batched)
        mapped = jax.vmap(lambda *leaves: function(tree.unflatten(leaves)), tuple(0 if f else None for f in flags))

        def one_batch(numbers: Any) -> Result:
            return mapped(*(leaf[numbers] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)))

        if count <= most:
            found = mapped(*leaves)
        else:
            found = unbatched(jax.lax.map(one_batch, even_batches(count, most)), count)
        return found, jax.tree.map(lambda _: True, found)

    # `custom_vmap` has no reverse mode of its own.
    differentiable = jax.custom_jvp(batched)
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return differentiable
