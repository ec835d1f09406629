"""Normal responses."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Dispersed
from mhglm.families.calculus import normal_constant, special
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Gaussian(Dispersed):
    """A normal response. Weights are precisions: a row's variance is the dispersion over its weight.

    For rows of known variances v, as in a meta-analysis, pass `dispersion=1` and the weights 1 / v. One row a group is
    then enough.

    Args:
        link: "identity" or "log". Under the log the mean is positive, but a response need not be.
        dispersion: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or dispersion.
    """

    link: str = "identity"
    name: ClassVar = "gaussian"
    links: ClassVar = ("identity", "log")
    _support: ClassVar = "identity"

    @property
    def is_linear(self) -> bool:
        return self.link == "identity"

    def kernel(self, y: Array, eta: Array) -> Array:
        return -((y - self.functions.mean(eta)) ** 2) / 2

    def start_mean(self, y: Array, weights: Array) -> Array:
        return y if self.link == "identity" else jnp.maximum(jnp.abs(y), jnp.finfo(y.dtype).tiny ** 0.25)

    def constant(self, y: Array, weights: Array) -> Array:
        return normal_constant(weights)

    def variance(self, mean: Array) -> Array:
        return jnp.ones_like(mean)

    def accepts(self, y: Array) -> Array:
        return np.broadcast_to(True, y.shape)  # pyright: ignore[reportReturnType]

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        return mean + jnp.sqrt(dispersion / weights) * jax.random.normal(key, mean.shape, mean.dtype)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        score = (y - mean) * jnp.sqrt(weights / dispersion)
        return special("ndtr")(score), special("ndtr")(-score)
