"""Anderson acceleration of a fixed point whose state is spread over shards.

Each part of the state keeps its own `History`. Their residuals' inner products are summed, one small
least-squares problem gives the mixing coefficients, and every part is mixed with the same ones. For the map's output
g, its residual f, and their last changes Δg and Δf:

    γ = argmin |f - Δf γ|        next input = g - Δg γ
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import diagonal, dot, epsilon, with_ridge
from mhglm.linalg.factorizations import conjugate_axes

DEPTH = 4  # changes kept; each costs a copy of the state
_RIDGE = 1e-6  # on the changes' correlations, which become collinear near the fixed point


class History(NamedTuple):
    value: Any  # the map's last output
    changes: tuple[Any, ...]  # of that, newest first
    residuals: Float[Array, "depth n"]  # the last residual, and then all but the oldest of its changes


def begin(value: Any, residuals: int, dtype: Any, change_type: Any = jnp.float32) -> History:
    # Changes are small beside the values, so single precision holds them to many more digits than it seems.
    change = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, change_type), value)
    return History(value, (change,) * DEPTH, jnp.zeros((DEPTH, residuals), dtype))


def mix(history: History, coefficients: Float[Array, " depth"]) -> Any:
    weights = jnp.unstack(coefficients.astype(jax.tree.leaves(history.value)[0].dtype))

    def mixed(value: Array, *changes: Array) -> Array:
        return reduce(
            jnp.subtract, (w * change.astype(w.dtype) for w, change in zip(weights, changes, strict=True)), value
        )

    return jax.tree.map(mixed, history.value, *history.changes)


def push(history: History, value: Any, residual: Array) -> tuple[History, Float[Array, "depth+1 n"]]:
    """The longer history; and the residual with its changes after it, whose inner products give the next mix."""

    def difference(new: Array, old: Array, like: Array) -> Array:
        return jnp.where(jnp.abs(new - old) <= float(jnp.finfo(like.dtype).max), new - old, 0).astype(like.dtype)

    change = jax.tree.map(difference, value, history.value, history.changes[0])
    residual = residual.reshape(1, -1).astype(history.residuals.dtype)
    stack = jnp.concatenate([residual, residual - history.residuals[:1], history.residuals[1:]])
    return History(value, (change, *history.changes[:-1]), stack[:-1]), stack


def coefficients_from(products: Array, depth: Array) -> Float[Array, " depth"]:
    """The mix of the newest `depth` changes that leaves the least residual."""
    products = jnp.where(jnp.isfinite(products), products, 0)
    squares = diagonal(products)[1:]
    usable = (np.arange(DEPTH, dtype=depth.dtype) < depth) & (squares > 0)
    scale = jnp.where(usable, jax.lax.rsqrt(squares), 0)
    gram = products[1:, 1:] * scale[None] * scale[:, None]
    axes, _ = conjugate_axes(
        with_ridge(gram, jnp.where(usable, max(_RIDGE, 100 * epsilon(gram)), jnp.ones_like(scale)))
    )
    return scale * dot(dot(axes, scale * products[1:, 0]), axes)
