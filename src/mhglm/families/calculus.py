"""Derivatives of elementwise functions, and the special functions that densities need."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

_Values = TypeVar("_Values")


def with_slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def with_two_slopes(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    (value, first), (_, second) = jax.jvp(lambda t: with_slope(function, t), (at,), (jnp.ones_like(at),))
    return value, first, second


def with_partials(function: Callable[[Array], _Values], at: Array) -> tuple[_Values, _Values]:
    """A function of a short vector, and its derivatives by each entry along a new first axis."""
    if not len(at):
        values = function(at)
        return values, jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), values)
    along = jax.vmap(lambda unit: jax.jvp(function, (at,), (unit,)), out_axes=(None, 0))
    return along(jnp.eye(len(at), dtype=at.dtype))


def special(name: str) -> Callable[..., Array]:
    """A function of `jax.scipy.special`, which is slow to import and of no use to a linear model."""
    return lambda *arguments: getattr(jax.scipy.special, name)(*arguments)


gammaln, xlogy = special("gammaln"), special("xlogy")


def stirling_remainder(x: Array) -> Array:
    """log Γ(x) less Stirling's formula, without the cancellation that a large x would bring."""
    low, high = jnp.minimum(x, 13), jnp.maximum(x, 11) ** -2
    direct = gammaln(low) - (low - 0.5) * jnp.log(low) + low - math.log(2 * math.pi) / 2
    series = (1 / 12 - high * (1 / 360 - high * (1 / 1260 - high * (1 / 1680 - high / 1188)))) * jnp.sqrt(high)
    return jnp.where(x < 12, direct, series)


def normal_constant(weights: Array) -> Array:
    return jnp.log(weights / (2 * math.pi)) / 2
