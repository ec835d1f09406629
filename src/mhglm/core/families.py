"""The response distributions."""

import copy
import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .family import Family
from .links import special
from .status import InputError

gammaln, xlogy = special("gammaln"), special("xlogy")


def _stirling_remainder(x: Array) -> Array:
    """log Γ(x) less Stirling's formula, without the cancellation that a large x would bring."""
    low, high = jnp.minimum(x, 13), jnp.maximum(x, 11) ** -2
    direct = gammaln(low) - (low - 0.5) * jnp.log(low) + low - math.log(2 * math.pi) / 2
    series = (1 / 12 - high * (1 / 360 - high * (1 / 1260 - high * (1 / 1680 - high / 1188)))) * jnp.sqrt(high)
    return jnp.where(x < 12, direct, series)


def _normal_constant(weights: Array) -> Array:
    return jnp.log(weights / (2 * math.pi)) / 2


@dataclass(frozen=True)
class Gaussian(Family):
    """A normal response. Weights are precisions: a row's variance is the dispersion over its weight."""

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
        return _normal_constant(weights)

    def variance(self, mean: Array) -> Array:
        return jnp.ones_like(mean)

    def accepts(self, y: Array) -> Array:
        return np.broadcast_to(True, y.shape)  # pyright: ignore[reportReturnType]

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        return mean + jnp.sqrt(dispersion / weights) * jax.random.normal(key, mean.shape, mean.dtype)


@dataclass(frozen=True)
class Binomial(Family):
    """0/1 outcomes, or proportions with the trials as weights. Links: logit, probit, cloglog."""

    link: str = "logit"
    name: ClassVar = "binomial"
    links: ClassVar = ("logit", "probit", "cloglog")

    def kernel(self, y: Array, eta: Array) -> Array:
        link = self.functions
        assert link.log_complement
        if self.link == "logit":
            return y * eta + link.log_complement(eta)
        return y * link.log_mean(eta) + (1 - y) * link.log_complement(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if self.link != "logit":
            return super().derivatives(y, eta)
        # One exponential serves all three.
        positive = eta > 0
        odds = jnp.exp(jnp.where(positive, -eta, eta))
        larger = 1 / (1 + odds)
        smaller = odds * larger
        kernel = jnp.where(positive, y - 1, y) * eta + jnp.log(larger)
        return kernel, jnp.where(positive, y - 1 + smaller, y - smaller), -smaller * larger

    def saturated(self, y: Array) -> Array:
        return xlogy(y, y) + xlogy(1 - y, 1 - y)

    def constant(self, y: Array, weights: Array) -> Array:
        return gammaln(weights + 1) - gammaln(weights * y + 1) - gammaln(weights * (1 - y) + 1)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def accepts(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def start_mean(self, y: Array, weights: Array) -> Array:
        margin = 8 * jnp.finfo(y.dtype).eps
        return jnp.clip((weights * y + 0.5) / (weights + 1), margin, 1 - margin)

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        if not self.has_likelihood:
            return super().sample(key, mean, weights, dispersion)
        trials = jnp.maximum(jnp.round(weights), 1)
        return jax.random.binomial(key, trials, mean, dtype=mean.dtype) / trials


@dataclass(frozen=True)
class Poisson(Family):
    """Counts, with the log link."""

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


@dataclass(frozen=True)
class QuasiBinomial(Binomial):
    """Binomial means and variances, times a dispersion that Pearson's statistic estimates."""

    name: ClassVar = "quasibinomial"
    has_dispersion: ClassVar = True
    has_likelihood: ClassVar = False


@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    """Poisson means and variances, times a dispersion that Pearson's statistic estimates."""

    name: ClassVar = "quasipoisson"
    has_dispersion: ClassVar = True
    has_likelihood: ClassVar = False


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with variance μ + μ² / shape, and the log link. The shape is estimated unless it is given."""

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
        return weights * (rising + _stirling_remainder(y + shape) - _stirling_remainder(shape) - gammaln(y + 1))

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self.shape

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        first, second = jax.random.split(key)
        rate = mean * jax.random.gamma(first, self.shape, mean.shape, mean.dtype) / self.shape
        return super().sample(second, rate, weights, dispersion)


@dataclass(frozen=True)
class Gamma(Family):
    """A positive response with variance φμ². Links: log, inverse."""

    link: str = "log"
    name: ClassVar = "gamma"
    links: ClassVar = ("log", "inverse")
    has_dispersion: ClassVar = True

    def kernel(self, y: Array, eta: Array) -> Array:
        ratio = y * eta if self.link == "inverse" else y * self.functions.mean(-eta)
        return 1 - ratio + jnp.log(y) - self.functions.log_mean(eta)

    def constant(self, y: Array, weights: Array) -> Array:
        return _normal_constant(weights) - jnp.log(y)

    def excess(self, precision: Array) -> Array:
        return -_stirling_remainder(precision)

    def variance(self, mean: Array) -> Array:
        return mean**2

    def accepts(self, y: Array) -> Array:
        return y > 0

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        shape = weights / dispersion
        drawn = mean * jax.random.gamma(key, shape, mean.shape, mean.dtype) / shape
        return jnp.maximum(drawn, jnp.finfo(mean.dtype).tiny)


@dataclass(frozen=True)
class InverseGaussian(Family):
    """A positive response with variance φμ³. Links: log, inverse, inverse_squared."""

    link: str = "log"
    name: ClassVar = "inverse_gaussian"
    links: ClassVar = ("log", "inverse", "inverse_squared")
    has_dispersion: ClassVar = True

    def kernel(self, y: Array, eta: Array) -> Array:
        return -((y / self.functions.mean(eta) - 1) ** 2) / (2 * y)

    def constant(self, y: Array, weights: Array) -> Array:
        return _normal_constant(weights) - 1.5 * jnp.log(y)

    def variance(self, mean: Array) -> Array:
        return mean**3

    def accepts(self, y: Array) -> Array:
        return y > 0

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        shape = weights / dispersion
        return shape * jax.random.wald(key, mean / shape, mean.shape, mean.dtype)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, QuasiBinomial, QuasiPoisson, NegativeBinomial)
}


def as_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family
    known = {name.replace("_", ""): cls for name, cls in FAMILIES.items()}
    found = known.get("".join(filter(str.isalpha, family.lower()))) if isinstance(family, str) else None
    if found is None:
        raise InputError(
            f"`family` is {family!r}. Use one of {', '.join(FAMILIES)}, or an object such as "
            'mhglm.Binomial(link="probit").'
        )
    return found()  # pyright: ignore[reportCallIssue]
