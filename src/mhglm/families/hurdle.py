"""Counts whose zeros have a model of their own."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Density
from mhglm.families.links import log_one_minus_exp
from mhglm.families.zero_inflated import WithZeros
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Hurdle(WithZeros, Density):  # pyright: ignore[reportIncompatibleVariableOverride]
    """A zero with the probability π, and otherwise a positive count: one of mean exp(η), given that it is not zero.

    A weight counts a row so many times.

    Args:
        counts: `Poisson()` or a `NegativeBinomial`, whose `link` must be the log.

    Raises:
        InputError: for any other family.
    """

    _prefix: ClassVar = "hurdle"

    def _log_positive(self, eta: Array) -> Array:
        """The log of the chance that the counts' own family gives no zero."""
        return log_one_minus_exp(self.counts.kernel(jnp.zeros_like(eta), eta) - jnp.finfo(eta.dtype).tiny ** 0.2)

    def _log_prob(self, y: Array, eta: Array, weights: Array, dispersion: Any) -> Array:
        return weights * jnp.where(y == 0, 0, self.counts.kernel(y, eta) - self._log_positive(eta))

    def _normalizer(self, y: Array, weights: Array, dispersion: Any) -> Array:
        of_hurdle = jnp.where(y == 0, jnp.log(self.probability), jnp.log1p(-self.probability))
        return weights * of_hurdle + self.counts.constant(y, weights)

    def _share(self, eta: Array) -> Array:
        """By which the chance of each positive count is multiplied."""
        return (1 - self.probability) * jnp.exp(-self._log_positive(eta))

    def expected_response(self, eta: Array) -> Array:
        return self._share(eta) * self.functions.mean(eta)

    def variance(self, mean: Array) -> Array:
        share = self._share(jnp.log(mean))
        return share * (self.counts.variance(mean) + (1 - share) * mean**2)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        upper = jnp.where(y < 0, 1, self._share(jnp.log(mean)) * self.counts.tails(y, mean, weights, dispersion)[1])
        return 1 - upper, upper

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        """The least count whose upper tail is under a uniform draw. To draw until one is positive may never end."""
        uniform = 1 - jax.random.uniform(key, mean.shape, mean.dtype)
        most = 1 + mean + self.counts.variance(mean) / mean * 50 + 10 * jnp.sqrt(self.counts.variance(mean))

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.ceil((state[0] + state[1]) / 2)
            middle = jnp.where(middle < state[1], middle, state[0])
            is_enough = self.tails(middle, mean, weights, dispersion)[1] < uniform
            return jnp.where(is_enough, state[0], middle), jnp.where(is_enough, middle, state[1])

        def is_open(state: tuple[Array, Array]) -> Array:
            return jnp.any(state[1] - state[0] > jnp.maximum(1, 4 * jnp.finfo(mean.dtype).eps * state[1]))

        return jax.lax.while_loop(is_open, halve, (jnp.full_like(mean, -1), jnp.ceil(most)))[1]
