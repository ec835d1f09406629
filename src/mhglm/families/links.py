"""Link functions, by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.families.calculus import log_normal_cdf, special

_Map = Callable[[Array], Array]


class Link(NamedTuple):
    of_mean: _Map
    mean: _Map
    log_mean: _Map
    curvature_ratio: _Map  # the mean's second derivative over its first
    log_complement: _Map | None = None  # log(1 - mean), for probabilities
    sign: int = 0  # that a predictor must have, for its mean to lie in the family's range; 0 if any will do

    def in_range(self, eta: Any) -> Any:
        return self.sign * eta > 0 if self.sign else True

    def harmless(self, eta: Array, usable: Any = None) -> Array:
        """With a predictor that has a mean in place of any that is not usable: by default, not in range."""
        return jnp.where(self.in_range(eta) if usable is None else usable, eta, self.sign) if self.sign else eta


def _cloglog_log_mean(eta: Array) -> Array:
    small = eta < -8
    rate = jnp.exp(jnp.minimum(eta, 6))
    return jnp.where(small, eta - rate / 2 + rate**2 / 24, jnp.log(-jnp.expm1(-jnp.where(small, 1, rate))))


def _capped_exp(eta: Array) -> Array:
    """Finite even when squared, so that a wild trial step gives a large number and not NaN."""
    return jnp.exp(jnp.minimum(eta, 0.4 * jnp.log(jnp.finfo(eta.dtype).max)))


def log_one_minus_exp(x: Array) -> Array:
    """For x < 0."""
    return jnp.log(-jnp.expm1(x))


def past_the_edge(distance: Array) -> Array:
    """What the kernel of a row at the `edge` loses so far outside the link's range, and nothing inside.

    Its own formula would rise there for ever. With this it is smooth, and a fit that leaves the range ends close by.
    """
    return jnp.maximum(distance, 0) ** 3 / 6


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, jnp.log, jnp.zeros_like),
    "log": Link(jnp.log, _capped_exp, lambda eta: eta, jnp.ones_like),
    "logit": Link(
        special("logit"),
        jax.nn.sigmoid,
        jax.nn.log_sigmoid,
        lambda eta: 1 - 2 * jax.nn.sigmoid(eta),
        lambda eta: jax.nn.log_sigmoid(-eta),
    ),
    "probit": Link(special("ndtri"), special("ndtr"), log_normal_cdf, jnp.negative, lambda eta: log_normal_cdf(-eta)),
    "cloglog": Link(
        lambda mu: jnp.log(-jnp.log1p(-mu)),
        lambda eta: -jnp.expm1(-_capped_exp(eta)),
        _cloglog_log_mean,
        lambda eta: 1 - _capped_exp(eta),
        lambda eta: -_capped_exp(eta),
    ),
    "inverse": Link(jnp.reciprocal, jnp.reciprocal, lambda eta: -jnp.log(eta), lambda eta: -2 / eta, sign=1),
    "inverse_squared": Link(
        lambda mu: mu**-2, jax.lax.rsqrt, lambda eta: -jnp.log(eta) / 2, lambda eta: -1.5 / eta, sign=1
    ),
    "sqrt": Link(jnp.sqrt, jnp.square, lambda eta: 2 * jnp.log(eta), jnp.reciprocal, sign=1),
}
# Two of those take only half the line, where the mean is bounded.
FOR_POSITIVE_MEANS = LINKS | {"identity": LINKS["identity"]._replace(sign=1)}
FOR_PROBABILITIES = LINKS | {"log": LINKS["log"]._replace(log_complement=log_one_minus_exp, sign=-1)}


def _ordered(free: Array) -> Array:
    return jnp.cumsum(jnp.concatenate([free[:1], jnp.exp(free[1:])]))


# A family's own parameters have two more: for one between 1 and 2, and for a rising vector.
FOR_PARAMETERS = LINKS | {
    "shifted_logit": LINKS["logit"]._replace(
        of_mean=lambda value: special("logit")(value - 1), mean=lambda free: 1 + jax.nn.sigmoid(free)
    ),
    "ordered": LINKS["identity"]._replace(
        of_mean=lambda value: jnp.concatenate([value[:1], jnp.log(jnp.diff(value))]), mean=_ordered
    ),
}
