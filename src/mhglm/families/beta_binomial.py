"""Successes among trials that vary more than the binomial allows."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Density, require_positive
from mhglm.families.binomial import Binomial, trials_of
from mhglm.families.calculus import log_rising_ratio
from mhglm.families.parameters import Parameter
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class BetaBinomial(Density):
    """A binomial row whose probability is drawn from a beta distribution. Its weight is its number of trials.

    Two trials of one row have the correlation 1 / (1 + shape), so the binomial is the limit of a large shape.

    Args:
        link: "logit", "probit" or "cloglog".
        shape: the beta's precision; a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or shape.
    """

    link: str = "logit"
    shape: Any = None

    name: ClassVar = "beta_binomial"
    links: ClassVar = ("logit", "probit", "cloglog")
    is_discrete: ClassVar = True
    _own: ClassVar = {"shape": Parameter("log", 10.0)}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self.shape, "shape")

    @property
    def weights_count_rows(self) -> bool:
        return False

    def _log_prob(self, y: Array, eta: Array, weights: Array, dispersion: Any) -> Array:
        """The binomial's, and then for each outcome what its rising factorial has over a power."""
        link, least = self.functions, jnp.finfo(eta.dtype).tiny ** 0.2
        assert link.log_complement
        outcomes = (link.log_mean(eta), weights * y), (link.log_complement(eta), weights * (1 - y))
        terms = [count * log + log_rising_ratio(self.shape * jnp.exp(log) + least, count) for log, count in outcomes]
        return terms[0] + terms[1]

    def _normalizer(self, y: Array, weights: Array, dispersion: Any) -> Array:
        return Binomial().constant(y, weights) - log_rising_ratio(jnp.asarray(self.shape, y.dtype), weights)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def _row_variance(self, eta: Array, weights: Array, dispersion: Any) -> Array:
        return self.variance(self.functions.mean(eta)) * (self.shape + weights) / (weights * (self.shape + 1))

    accepts, start_mean, preceding = Binomial.accepts, Binomial.start_mean, Binomial.preceding

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        first, second = jax.random.split(key)
        chance = jax.random.beta(first, mean * self.shape, (1 - mean) * self.shape, mean.shape, mean.dtype)
        return Binomial().sample(second, chance, weights, dispersion)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        """Sums over the counts, since it has no closed form."""
        trials, eta = trials_of(weights), self.functions.of_mean(mean)

        def add(count: Array, tails: tuple[Array, Array]) -> tuple[Array, Array]:
            own = jnp.minimum(count.astype(y.dtype) / trials, 1)
            chance = jnp.exp(self._log_prob(own, eta, trials, 1) + self._normalizer(own, trials, 1))
            chance = jnp.where(count.astype(y.dtype) <= trials, chance, 0)
            is_low = count.astype(y.dtype) <= jnp.round(y * trials)
            return tails[0] + jnp.where(is_low, chance, 0), tails[1] + jnp.where(is_low, 0, chance)

        return jax.lax.fori_loop(0, jnp.max(trials).astype(int) + 1, add, (jnp.zeros_like(mean),) * 2)
