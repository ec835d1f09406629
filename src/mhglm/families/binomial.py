"""Binary responses and proportions."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Dispersed, Family
from mhglm.families.calculus import beta_tails, gammaln, xlogy
from mhglm.families.links import FOR_PROBABILITIES, LINKS, Link, past_the_edge
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Binomial(Family):
    """0/1 outcomes, or proportions with the trials as weights.

    Args:
        link: "logit", "probit", "cloglog" or "log".

    Raises:
        InputError: for any other link.
    """

    link: str = "logit"
    name: ClassVar = "binomial"
    links: ClassVar = ("logit", "probit", "cloglog", "log")
    is_discrete: ClassVar = True
    _is_log_concave: ClassVar = True
    _is_categorical: ClassVar = True

    @property
    def functions(self) -> Link:
        return FOR_PROBABILITIES[self.link]

    @property
    def edge(self) -> float | None:
        return 1.0 if self.link == "log" else None

    def kernel(self, y: Array, eta: Array) -> Array:
        link = self.functions
        assert link.log_complement
        if link is LINKS["logit"]:
            return y * eta + link.log_complement(eta)
        kernel = y * link.log_mean(eta) + (1 - y) * link.log_complement(link.harmless(eta, y < 1))
        return kernel - past_the_edge(eta) if link.sign else kernel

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
        return jax.random.binomial(key, trials_of(weights), mean, dtype=mean.dtype) / trials_of(weights)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        if not self.has_likelihood:
            return super().tails(y, mean, weights, dispersion)
        trials = trials_of(weights)
        successes = jnp.round(y * trials)
        inner = jnp.clip(successes, 0, trials - 1)
        upper, lower = beta_tails(inner + 1, trials - inner, mean, 1 - mean)
        is_all = (successes >= trials).astype(mean.dtype)
        return jnp.where(successes == inner, lower, is_all), jnp.where(successes == inner, upper, 1 - is_all)

    def preceding(self, y: Array, weights: Array) -> Array:
        return (jnp.round(y * trials_of(weights)) - 1) / trials_of(weights)


def trials_of(weights: Array) -> Array:
    return jnp.maximum(jnp.round(weights), 1)


@stable_pickle
@dataclass(frozen=True)
class QuasiBinomial(Binomial, Dispersed):
    """Binomial means and variances, times a dispersion that Pearson's statistic estimates. It has no likelihood.

    Args:
        link: "logit", "probit", "cloglog" or "log".
        dispersion: a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or dispersion.
    """

    name: ClassVar = "quasibinomial"
    has_likelihood: ClassVar = False
