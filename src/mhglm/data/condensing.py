"""A linear model's tile as width + 1 rows that have the same sums of products, and the same total weight.

With Q R the tile's columns, those are R and Q'y; and then a row of zeros, with the length of y - Q Q'y. Responses that
share a design share Q, so each is read once, and the fit never sees the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.tiles import Shard
from mhglm.linalg.dense import dot, einsum, epsilon
from mhglm.runtime import compilation

_DEPENDENT = 64  # times ε and a column's length: what rounding can leave of one that adds nothing


class Condensed(NamedTuple):
    """Of a stack without weights."""

    stack: Shard  # with no response
    basis: Float[Array, "shards tiles width length"]  # Q'
    scale: Float[Array, "shards tiles"]  # of the new rows, which makes up for their weight


@compilation.jit_heavy
def condense(stack: Shard) -> Condensed:
    basis, rows = _orthonormal(jnp.moveaxis(stack.columns, 1, 0)), stack.columns.shape[1] + 1
    weights = stack.fill.astype(stack.y.dtype) / rows
    scale = jax.lax.rsqrt(jnp.where(weights > 0, weights, jnp.inf))
    columns = jnp.pad(einsum("vstl,swtl,st->swtv", basis, stack.columns, scale), [(0, 0)] * 3 + [(0, 1)])
    weights, fill = jnp.repeat(weights[..., None], rows, axis=-1), rows * jnp.sign(stack.fill)
    return Condensed(Shard(columns, weights * 0, weights, None, fill, stack.tree), jnp.moveaxis(basis, 0, 2), scale)


def _orthonormal(columns: Float[Array, "width ... length"]) -> Array:
    """By Gram and Schmidt's method, taken twice. A column that depends on those before it becomes zero."""

    def take_in(basis: Array, j: Array) -> tuple[Array, None]:
        rest = columns[j]
        for _ in range(2):
            rest -= jnp.sum(basis * jnp.sum(basis * rest[None], axis=-1, keepdims=True), axis=0)
        length, before = (jnp.linalg.norm(own, axis=-1, keepdims=True) for own in (rest, columns[j]))
        return basis.at[j].set(rest / jnp.where(length > _DEPENDENT * epsilon(rest) * before, length, jnp.inf)), None

    return jax.lax.scan(take_in, jnp.zeros_like(columns), jnp.arange(len(columns)))[0]


def condensed_responses(y: Float[Array, "length lanes"], basis: Array, scale: Array) -> Float[Array, "width+1 lanes"]:
    """Of one tile. Its padding must be zero."""
    along = dot(basis, y)
    rest = y - sum(own[:, None] * part[None] for own, part in zip(basis, along, strict=True))
    return jnp.concatenate([along, jnp.sqrt(jnp.sum(rest**2, axis=0, keepdims=True))]) * scale
