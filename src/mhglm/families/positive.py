"""Positive continuous responses."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Family
from mhglm.families.calculus import normal_constant, stirling_remainder
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Gamma(Family):
    """A positive response with variance φμ².

    Args:
        link: "log" or "inverse".

    Raises:
        InputError: for any other link.
    """

    link: str = "log"
    name: ClassVar = "gamma"
    links: ClassVar = ("log", "inverse")
    has_dispersion: ClassVar = True

    def kernel(self, y: Array, eta: Array) -> Array:
        ratio = y * eta if self.link == "inverse" else y * self.functions.mean(-eta)
        return 1 - ratio + jnp.log(y) - self.functions.log_mean(eta)

    def constant(self, y: Array, weights: Array) -> Array:
        return normal_constant(weights) - jnp.log(y)

    def excess(self, precision: Array) -> Array:
        return -stirling_remainder(precision)

    def variance(self, mean: Array) -> Array:
        return mean**2

    def accepts(self, y: Array) -> Array:
        return y > 0

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        shape = weights / dispersion
        drawn = mean * jax.random.gamma(key, shape, mean.shape, mean.dtype) / shape
        return jnp.maximum(drawn, jnp.finfo(mean.dtype).tiny)


@stable_pickle
@dataclass(frozen=True)
class InverseGaussian(Family):
    """A positive response with variance φμ³.

    Args:
        link: "log", "inverse" or "inverse_squared".

    Raises:
        InputError: for any other link.
    """

    link: str = "log"
    name: ClassVar = "inverse_gaussian"
    links: ClassVar = ("log", "inverse", "inverse_squared")
    has_dispersion: ClassVar = True

    def kernel(self, y: Array, eta: Array) -> Array:
        return -((y / self.functions.mean(eta) - 1) ** 2) / (2 * y)

    def constant(self, y: Array, weights: Array) -> Array:
        return normal_constant(weights) - 1.5 * jnp.log(y)

    def variance(self, mean: Array) -> Array:
        return mean**3

    def accepts(self, y: Array) -> Array:
        return y > 0

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        shape = weights / dispersion
        return shape * jax.random.wald(key, mean / shape, mean.shape, mean.dtype)
