"""Counts."""

import copy
import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.calculus import gammaln, stirling_remainder, xlogy
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Poisson(Family):
    """Counts with variance μ. A weight counts a row so many times; an exposure belongs in the offset.

    Args:
        link: "log".

    Raises:
        InputError: for any other link.
    """

    link: str = "log"
    name: ClassVar = "poisson"
    links: ClassVar = ("log",)

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - self.functions.mean(eta)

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


@stable_pickle
@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    """Poisson means and variances, times a dispersion that Pearson's statistic estimates. It has no likelihood.

    Args:
        link: "log".

    Raises:
        InputError: for any other link.
    """

    name: ClassVar = "quasipoisson"
    has_dispersion: ClassVar = True
    has_likelihood: ClassVar = False


@stable_pickle
@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance μ + μ² / shape.

    Args:
        link: "log".
        shape: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or shape.
    """

    shape: Any = None
    name: ClassVar = "negative_binomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shape is not None and not (isinstance(self.shape, numbers.Real) and 0 < float(self.shape) < math.inf):
            raise InputError(f"`shape` is {self.shape!r}. Use a positive number, or None to estimate it.")

    @property
    def estimates_shape(self) -> bool:
        return self.shape is None

    def at(self, overdispersion: Array) -> Self:
        if self.shape is not None:
            return self
        trial = copy.copy(self)
        object.__setattr__(trial, "shape", 1 / overdispersion)
        return trial

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - (y + self.shape) * jnp.log1p(self.functions.mean(eta) / self.shape)

    def saturated(self, y: Array) -> Array:
        return xlogy(y, y) - (y + self.shape) * jnp.log1p(y / self.shape)

    def constant(self, y: Array, weights: Array) -> Array:
        shape = jnp.asarray(self.shape, y.dtype)
        rising = (y + shape - 0.5) * jnp.log1p(y / shape) - y
        return weights * (rising + stirling_remainder(y + shape) - stirling_remainder(shape) - gammaln(y + 1))

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self.shape

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        first, second = jax.random.split(key)
        rate = mean * jax.random.gamma(first, self.shape, mean.shape, mean.dtype) / self.shape
        return super().sample(second, rate, weights, dispersion)
