"""Counts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Dispersed, Family, Shaped
from mhglm.families.calculus import beta_tails, gamma_tails, gammaln, log_rising_ratio, xlogy
from mhglm.families.links import FOR_POSITIVE_MEANS, Link, past_the_edge
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Poisson(Family):
    """Counts with variance μ. A weight counts a row so many times; an exposure belongs in the offset.

    Args:
        link: "log", "sqrt" or "identity".

    Raises:
        InputError: for any other link.
    """

    link: str = "log"
    name: ClassVar = "poisson"
    links: ClassVar = ("log", "sqrt", "identity")
    is_discrete: ClassVar = True
    _is_log_concave: ClassVar = True

    @property
    def functions(self) -> Link:
        return FOR_POSITIVE_MEANS[self.link]

    @property
    def edge(self) -> float | None:
        return None if self.link == "log" else 0.0

    @property
    def can_separate(self) -> bool:
        return super().can_separate and self.link == "log"

    @property
    def has_units(self) -> bool:
        return super().has_units or self.link != "log"

    def kernel(self, y: Array, eta: Array) -> Array:
        link = self.functions
        kernel = y * link.log_mean(link.harmless(eta, y > 0)) - link.mean(eta)
        return kernel - past_the_edge(-eta) if link.sign else kernel

    def saturated(self, y: Array) -> Array:
        return xlogy(y, y) - y

    def constant(self, y: Array, weights: Array) -> Array:
        return -weights * gammaln(y + 1)

    def variance(self, mean: Array) -> Array:
        return mean

    def accepts(self, y: Array) -> Array:
        return y >= 0

    def start_mean(self, y: Array, weights: Array) -> Array:
        return y + 0.5 / jnp.maximum(weights, 1)

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        if not self.has_likelihood:
            return super().sample(key, mean, weights, dispersion)
        return jax.random.poisson(key, mean).astype(mean.dtype)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        if not self.has_likelihood:
            return super().tails(y, mean, weights, dispersion)
        upper, lower = self._reaching(jnp.maximum(jnp.floor(y), 0) + 1, mean)
        return jnp.where(y < 0, 0, lower), jnp.where(y < 0, 1, upper)

    def preceding(self, y: Array, weights: Array) -> Array:
        return y - 1

    def _reaching(self, count: Array, mean: Array) -> tuple[Array, Array]:
        """P(Y ≥ count) and P(Y < count)."""
        return gamma_tails(count, mean)


@stable_pickle
@dataclass(frozen=True)
class QuasiPoisson(Poisson, Dispersed):
    """Poisson means and variances, times a dispersion that Pearson's statistic estimates. It has no likelihood.

    Args:
        link: "log", "sqrt" or "identity".
        dispersion: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or dispersion.
    """

    name: ClassVar = "quasipoisson"
    has_likelihood: ClassVar = False


@stable_pickle
@dataclass(frozen=True)
class NegativeBinomial(Poisson, Shaped):
    """Counts with variance μ + μ² / shape.

    Args:
        link: "log".
        shape: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or shape.
    """

    shape: Any = None
    name: ClassVar = "negative_binomial"
    links: ClassVar = ("log",)

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - (y + self.shape) * jnp.log1p(self.functions.mean(eta) / self.shape)

    def saturated(self, y: Array) -> Array:
        return xlogy(y, y) - (y + self.shape) * jnp.log1p(y / self.shape)

    def constant(self, y: Array, weights: Array) -> Array:
        return weights * (log_rising_ratio(jnp.asarray(self.shape, y.dtype), y) - gammaln(y + 1))

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self.shape

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        first, second = jax.random.split(key)
        rate = mean * jax.random.gamma(first, self.shape, mean.shape, mean.dtype) / self.shape
        return super().sample(second, rate, weights, dispersion)

    def _reaching(self, count: Array, mean: Array) -> tuple[Array, Array]:
        shape = jnp.full_like(mean, self.shape)
        return beta_tails(count, shape, mean / (mean + shape), shape / (mean + shape))
