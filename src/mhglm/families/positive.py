"""Positive continuous responses."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Dispersed
from mhglm.families.calculus import gamma_tails, normal_constant, special, stirling_remainder
from mhglm.families.links import FOR_POSITIVE_MEANS, LINKS, Link
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Gamma(Dispersed):
    """A positive response with variance φμ².

    Args:
        link: "log", "inverse" or "identity".
        dispersion: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or dispersion.
    """

    link: str = "log"
    name: ClassVar = "gamma"
    _is_log_concave: ClassVar = True
    links: ClassVar = ("log", "inverse", "identity")
    _support: ClassVar = "log"

    @property
    def functions(self) -> Link:
        return FOR_POSITIVE_MEANS[self.link]

    def kernel(self, y: Array, eta: Array) -> Array:
        link = self.functions
        if link is not LINKS["inverse"] and link is not LINKS["log"]:
            return 1 - y / link.mean(eta) + jnp.log(y / link.mean(eta))
        ratio = y * eta if link is LINKS["inverse"] else y * link.mean(-eta)
        return 1 - ratio + jnp.log(y) - link.log_mean(eta)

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

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        return gamma_tails(weights / dispersion, weights / dispersion * y / mean)


@stable_pickle
@dataclass(frozen=True)
class InverseGaussian(Dispersed):
    """A positive response with variance φμ³.

    Args:
        link: "log", "inverse" or "inverse_squared".
        dispersion: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or dispersion.
    """

    link: str = "log"
    name: ClassVar = "inverse_gaussian"
    links: ClassVar = ("log", "inverse", "inverse_squared")
    _support: ClassVar = "log"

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

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        shape, normal = weights / dispersion, special("ndtr")
        score, mirrored = (jnp.sqrt(shape / y) * (y / mean + side) for side in (-1, 1))
        reflection = jnp.exp(2 * shape / mean + special("log_ndtr")(-mirrored))
        return normal(score) + reflection, jnp.maximum(normal(-score) - reflection, 0)
