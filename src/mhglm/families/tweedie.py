"""Positive amounts with exact zeros."""

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.base import Density, Dispersed
from mhglm.families.calculus import gamma_tails, gammaln, stirling_remainder
from mhglm.families.parameters import Parameter
from mhglm.pickling import stable_pickle

# A sum over the number of gammas takes so many terms each side of the largest, spread over this many standard
# deviations. Where that skips counts, the terms lie on a smooth bell, and a half deviation apart they lose no digit.
_TERMS, _REACH = 16, 8
_TERMS_OF_A_TAIL = 64  # Near a power of 1, a gamma's tail falls over far fewer counts than the Poisson's.


@stable_pickle
@dataclass(frozen=True)
class Tweedie(Density, Dispersed):
    """The sum of a Poisson number of gammas, such as insurance claims or rainfall. Its variance is φ μ^power / weight.

    Args:
        link: "log".
        power: a known number strictly between 1 and 2, or None to estimate it.
        dispersion: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link, power or dispersion.
    """

    link: str = "log"
    power: Any = None

    name: ClassVar = "tweedie"
    links: ClassVar = ("log",)
    _own: ClassVar = {"power": Parameter("shifted_logit", 1.5)}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.power is not None and not (isinstance(self.power, numbers.Real) and 1 < float(self.power) < 2):
            raise InputError(f"`power` is {self.power!r}. Use a number between 1 and 2, or None to estimate it.")

    def _log_prob(self, y: Array, eta: Array, weights: Array, dispersion: Any) -> Array:
        low, high, mean = self.power - 1, 2 - self.power, self.functions.mean
        return -weights / dispersion * (y * mean(-low * eta) / low + mean(high * eta) / high)

    def _normalizer(self, y: Array, weights: Array, dispersion: Any) -> Array:
        """Dunn and Smyth's series, log Σ z^j / (y j! Γ(j α)), for the gammas' shape α."""
        low, high, scale, positive = self.power - 1, 2 - self.power, dispersion / weights, jnp.where(y > 0, y, 1)
        shape = high / low
        log_z = shape * jnp.log(positive / (low * scale)) - jnp.log(high * scale)
        largest = positive**high / (high * scale)
        counts, stride = _window(largest, largest * low)
        terms = jax.vmap(lambda count: count * log_z - gammaln(count + 1) - _log_gamma(count * shape))(counts)
        return jnp.where(y > 0, jax.nn.logsumexp(terms, axis=0) + jnp.log(stride / positive), 0)

    def variance(self, mean: Array) -> Array:
        return mean**self.power

    def accepts(self, y: Array) -> Array:
        return y >= 0

    def start_mean(self, y: Array, weights: Array) -> Array:
        return (y + jnp.mean(y)) / 2

    def _parts(self, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array, Array]:
        """The Poisson's mean, and each gamma's shape and scale."""
        low, high, scale = self.power - 1, 2 - self.power, dispersion / weights
        return mean**high / (high * scale), jnp.full_like(mean, high / low), scale * low * mean**low

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        (rate, shape, scale), (first, second) = self._parts(mean, weights, dispersion), jax.random.split(key)
        count = jax.random.poisson(first, rate).astype(mean.dtype)
        return jnp.where(
            count > 0, scale * jax.random.gamma(second, jnp.maximum(count, 1) * shape, dtype=mean.dtype), 0
        )

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        rate, shape, scale = self._parts(mean, weights, dispersion)
        counts, stride = _window(rate, rate, _TERMS_OF_A_TAIL)

        def term(count: Array) -> Array:
            chance = stride * jnp.exp(count * jnp.log(rate) - rate - gammaln(count + 1))
            return jnp.stack([chance * tail for tail in gamma_tails(count * shape, jnp.maximum(y, 0) / scale)])

        lower, upper = jnp.sum(jax.vmap(term)(counts), axis=0)
        return jnp.where(y < 0, 0, jnp.exp(-rate) + lower), jnp.where(y < 0, 1, upper)

    def preceding(self, y: Array, weights: Array) -> Array:
        return jnp.where(y > 0, y, -1)


def _window(centre: Array, variance: Array, terms: int = _TERMS) -> tuple[Array, Array]:
    """The counts of a sum's terms, along a new first axis, and their spacing."""
    centre, variance = jax.lax.stop_gradient((centre, variance))
    stride = jnp.ceil(_REACH / terms * jnp.sqrt(variance + jnp.finfo(centre.dtype).eps))
    first = jnp.maximum(jnp.round(centre) - terms * stride, 1)
    return jax.vmap(lambda k: first + k * stride)(jnp.arange(2 * terms + 1, dtype=centre.dtype)), stride


def _log_gamma(x: Array) -> Array:
    """Its derivatives are much quicker than those of `gammaln`."""
    return (x - 0.5) * jnp.log(x) - x + jnp.log(2 * jnp.pi) / 2 + stirling_remainder(x)
