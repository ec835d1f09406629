"""Normal responses."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Family
from mhglm.families.calculus import normal_constant
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Gaussian(Family):
    """A normal response. Weights are precisions: a row's variance is the dispersion over its weight.

    Args:
        link: "identity".

    Raises:
        InputError: for any other link.
    """

    link: str = "identity"
    name: ClassVar = "gaussian"
    links: ClassVar = ("identity",)
    has_dispersion: ClassVar = True

    @property
    def is_linear(self) -> bool:
        return True

    def kernel(self, y: Array, eta: Array) -> Array:
        return -((y - eta) ** 2) / 2

    def constant(self, y: Array, weights: Array) -> Array:
        return normal_constant(weights)

    def variance(self, mean: Array) -> Array:
        return jnp.ones_like(mean)

    def accepts(self, y: Array) -> Array:
        return np.broadcast_to(True, y.shape)  # pyright: ignore[reportReturnType]

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        return mean + jnp.sqrt(dispersion / weights) * jax.random.normal(key, mean.shape, mean.dtype)
