"""θ, the vector of a family's own parameters: those besides the linear predictor and the dispersion."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import epsilon


@dataclass(frozen=True)
class OwnParameters:
    """What the fitting methods need to know of θ. This base has none.

    The score for θ needs no code here: it is the derivative of the family's `kernel` and `constant`.
    """

    size = 0

    def start(self, dtype: np.dtype) -> Float[Array, " t"]:
        return jnp.zeros(self.size, dtype)

    def information(self, theta: Array, mean: Array, weights: Array) -> Float[Array, "t t"]:
        """Of all these rows. It sets only the size of the steps, so an approximation will do."""
        return jnp.zeros((self.size, self.size), theta.dtype)

    def limit_step(self, theta: Array, stepped: Array) -> Array:
        """Keeps a scoring step where it can be trusted."""
        return stepped

    def limit_extrapolation(self, theta: Array, extrapolated: Array) -> Array:
        return extrapolated

    def unconstrained(self, theta: Array) -> Array:
        """Coordinates that may take any real value, for an optimiser."""
        return theta

    def constrained(self, coordinates: Array) -> Array:
        return coordinates

    def root(self, theta: Array) -> Array:
        """Coordinates for Newton's method, in which a bound of θ is an ordinary point."""
        return theta

    def from_root(self, root: Array) -> Array:
        return root

    def from_shape(self, shape: Array | None, dtype: np.dtype) -> Any:
        """θ, from the `shape` that an estimate reports. A host value stays on the host, and so keeps its precision."""
        return np.zeros(0, dtype)


@dataclass(frozen=True)
class InverseShape(OwnParameters):
    """θ = (α,), for counts of variance μ + α μ². The Poisson is at α = 0, where the shape 1 / α is infinite."""

    size = 1
    _START = 0.2
    _MOST_FALL, _MOST_RISE = 8, 4  # factors, in one step
    _RISE_FROM_ZERO = 0.1  # A factor alone would take many steps to leave the Poisson.

    @staticmethod
    def least(like: Array) -> float:
        """Below this α, the negative binomial cannot be told from the Poisson in floating point."""
        return 4 * epsilon(like) ** 0.5

    def start(self, dtype: np.dtype) -> Array:
        return jnp.full(1, self._START, dtype)

    def information(self, theta: Array, mean: Array, weights: Array) -> Array:
        """Σ w (μ / (1 + α μ))² / 2, which is exact as α goes to 0."""
        return jnp.sum(weights * (mean / (1 + theta[0] * mean)) ** 2).reshape(1, 1) / 2

    def limit_step(self, theta: Array, stepped: Array) -> Array:
        stepped = jnp.clip(stepped, theta / self._MOST_FALL, self._MOST_RISE * theta + self._RISE_FROM_ZERO)
        return jnp.maximum(stepped, self.least(theta))

    def limit_extrapolation(self, theta: Array, extrapolated: Array) -> Array:
        return jnp.maximum(extrapolated, jnp.maximum(theta / 2, self.least(theta)))

    def unconstrained(self, theta: Array) -> Array:
        return jnp.log(theta)

    def constrained(self, coordinates: Array) -> Array:
        return jnp.exp(coordinates)

    def root(self, theta: Array) -> Array:
        above = theta > self.least(theta)
        return jnp.where(above, jnp.sqrt(jnp.where(above, theta - self.least(theta), 1)), 0)

    def from_root(self, root: Array) -> Array:
        return self.least(root) + root**2

    def from_shape(self, shape: Array | None, dtype: np.dtype) -> Any:
        assert shape is not None
        return 1 / shape[None]
