"""Anderson acceleration of a fixed point whose state is spread over shards.

Each part of the state keeps its own `History`. Their residuals' inner products are summed, one small
least-squares problem gives the mixing coefficients, and every part is mixed with the same ones. For the map's output
g, its residual f, and their last changes Δg and Δf:

    γ = argmin |f - Δf γ|        next input = g - Δg γ
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, epsilon, with_ridge
from mhglm.linalg.factorizations import inverse

DEPTH = 4  # changes kept; each costs a copy of the state
_RIDGE = 1e-6  # on the changes' correlations, which become collinear near the fixed point


class History(NamedTuple):
    value: Any  # the map's last output
    residual: Array
    value_changes: tuple[Any, ...]  # newest first
    residual_changes: tuple[Array, ...]


def begin(value: Any, like_residual: Array, change_type: Any = jnp.float32) -> History:
    # Changes are small beside the values, so single precision holds them to many more digits than it seems.
    change = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, change_type), value)
    residual = jnp.zeros_like(like_residual)
    return History(value, residual, (change,) * DEPTH, (residual,) * DEPTH)


def mix(history: History, coefficients: Float[Array, " depth"]) -> Any:
    def leaf(value: Array, *changes: Array) -> Array:
        return value - sum(
            weight * change.astype(weight.dtype) for weight, change in zip(coefficients, changes, strict=True)
        )

    return jax.tree.map(leaf, history.value, *history.value_changes)


def push(
    history: History, value: Any, residual: Array, inner: Callable[[Array], Array] | None = None
) -> tuple[History, Array]:
    """The longer history, and the inner products of the residual and, after it, its changes."""

    def change(new: Array, old: Array, like: Array) -> Array:
        difference = new - old
        return jnp.where(jnp.abs(difference) <= float(jnp.finfo(like.dtype).max), difference, 0).astype(like.dtype)

    newest = residual - history.residual
    stack = jnp.stack([residual, newest, *history.residual_changes[:-1]]).reshape(DEPTH + 1, -1)
    products = inner(stack) if inner else dot(stack, stack.T)
    value_changes = (jax.tree.map(change, value, history.value, history.value_changes[0]), *history.value_changes[:-1])
    return History(value, residual, value_changes, (newest, *history.residual_changes[:-1])), products


def coefficients_from(products: Array, depth: Array) -> Float[Array, " depth"]:
    """The mix of the newest `depth` changes that leaves the least residual."""
    squares = jnp.diagonal(products)[1:]
    usable = (jnp.arange(DEPTH, dtype=depth.dtype) < depth) & (squares > 0) & jnp.isfinite(squares)
    scale = jnp.where(usable, jax.lax.rsqrt(squares), 0)
    products = jnp.where(jnp.isfinite(products), products, 0)
    gram = products[1:, 1:] * scale[None] * scale[:, None]
    ridge = jnp.where(usable, max(_RIDGE, 100 * epsilon(gram)), jnp.ones_like(scale))
    found = scale * dot(inverse(with_ridge(gram, ridge)), scale * products[1:, 0])
    return jnp.where(jnp.all(jnp.isfinite(found)), found, 0)
