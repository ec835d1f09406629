"""Continuous proportions."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.families.base import Shaped
from mhglm.families.calculus import beta_tails, stirling_remainder
from mhglm.families.parameters import InverseShape, OwnParameters
from mhglm.pickling import stable_pickle

_NEWTON_STEPS = 12  # to the mean that suits a response best: the farthest of float64's take about nine


@dataclass(frozen=True)
class InversePrecision(InverseShape):
    """θ = (1 / shape,). It is much like a dispersion: at zero, the effects fit every row."""

    is_coupled = True
    _MOST_RISE, _RISE_FROM_ZERO = 8, 0.0

    @staticmethod
    def least(like: Array) -> float:
        return 0.0

    def root(self, theta: Array) -> Array:
        return jnp.log(theta)

    def from_root(self, root: Array) -> Array:
        return jnp.exp(root)


@stable_pickle
@dataclass(frozen=True)
class Beta(Shaped):
    """Proportions strictly between 0 and 1 that are not counts of trials, with variance μ (1 - μ) / (1 + shape).

    A weight counts a row so many times.

    Args:
        link: "logit", "probit" or "cloglog".
        shape: the precision, a + b for the beta's own a and b; a known positive number, or None to estimate it.

    Raises:
        InputError: for any other link or shape.
    """

    link: str = "logit"
    shape: Any = None
    name: ClassVar = "beta"
    links: ClassVar = ("logit", "probit", "cloglog")
    placeholder: ClassVar = 0.5
    _is_glm: ClassVar = False
    _support: ClassVar = "logit"

    @property
    def can_separate(self) -> bool:
        return False

    @property
    def can_be_convex(self) -> bool:
        return True

    @property
    def own_parameters(self) -> OwnParameters:
        return InversePrecision() if self.estimates_shape else OwnParameters()

    def kernel(self, y: Array, eta: Array) -> Array:
        """By Stirling's formula and its remainders, since the log gammas of a large shape would cancel."""
        log_mean, log_rest, a, b = self._parts(eta)
        divergence = a * (log_mean - jnp.log(y)) + b * (log_rest - jnp.log1p(-y))
        return (log_mean + log_rest) / 2 - divergence - stirling_remainder(a) - stirling_remainder(b)

    def constant(self, y: Array, weights: Array) -> Array:
        shape = jnp.asarray(self.shape, y.dtype)
        return weights * (jnp.log(shape / (2 * math.pi)) / 2 + stirling_remainder(shape) - jnp.log(y) - jnp.log1p(-y))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean) / (1 + self.shape)

    def accepts(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def start_mean(self, y: Array, weights: Array) -> Array:
        return (self.shape * y + 0.5) / (self.shape + 1)

    def saturated(self, y: Array) -> Array:
        """Newton's method, on the logit's scale whatever the link."""
        logistic = Beta().at(1 / jnp.asarray(self.shape, y.dtype))

        def step(_: int, eta: Array) -> Array:
            return eta + logistic.derivatives(y, eta)[1] / logistic.information(eta)

        start = logistic.functions.of_mean(self.start_mean(y, jnp.ones_like(y)))
        return logistic.kernel(y, jax.lax.fori_loop(0, _NEWTON_STEPS, step, start))

    def information(self, eta: Array) -> Array:
        """(ψ′(a) + ψ′(b)) (shape·μ′)²."""
        (_, _, a, b), (of_mean, of_rest, _, _) = jax.jvp(self._parts, (eta,), (jnp.ones_like(eta),))
        return (a + _trigamma_excess(a)) * of_mean**2 + (b + _trigamma_excess(b)) * of_rest**2

    def theta_information(self, theta: Array, y: Array, eta: Array, weights: Array) -> Array:
        """For the log of the shape, a row's is a² ψ′(a) + b² ψ′(b) - shape² ψ′(shape)."""
        _, _, a, b = self._parts(eta)
        by_row = _trigamma_excess(a) + _trigamma_excess(b) - _trigamma_excess(1 / theta[0])
        return (jnp.sum(weights * by_row) / theta[0] ** 2).reshape(1, 1)

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        drawn = jax.random.beta(key, mean * self.shape, (1 - mean) * self.shape, mean.shape, mean.dtype)
        return jnp.clip(drawn, jnp.finfo(mean.dtype).tiny, 1 - jnp.finfo(mean.dtype).epsneg)

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        return beta_tails(mean * self.shape, (1 - mean) * self.shape, y, 1 - y)

    def _parts(self, eta: Array) -> tuple[Array, Array, Array, Array]:
        """log μ, log(1 - μ), a and b. Far out, a or b stops where the remainder's derivatives are still finite."""
        link, least = self.functions, jnp.finfo(eta.dtype).tiny ** 0.2
        assert link.log_complement
        logs = link.log_mean(eta), link.log_complement(eta)
        a, b = (self.shape * jnp.exp(own) + least for own in logs)
        return *logs, a, b


def _trigamma_excess(x: Array) -> Array:
    """x² ψ′(x) - x, which falls from 1 to a half."""
    return 0.5 + x**2 * stirling_remainder(x, order=2)
