"""Responses that are known only to lie in an interval."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.families.calculus import log_normal_cdf, with_slope, with_two_slopes
from mhglm.families.gaussian import Gaussian
from mhglm.families.links import LINKS, log_one_minus_exp
from mhglm.families.names import fitted_as
from mhglm.families.predictors import Distribution
from mhglm.pickling import stable_pickle
from mhglm.runtime.tracing import is_traced

# The rule x = exp(π/2 · sinh t) for a tail, in units of its own scale. It gives seven digits, even of a Cauchy's.
_STEP = 0.125
_POINTS = np.arange(-26, 27) * _STEP
_LOG_NODES = np.pi / 2 * np.sinh(_POINTS)
_LOG_WEIGHTS = _LOG_NODES + np.log(_STEP * np.pi / 2 * np.cosh(_POINTS))
_FARTHEST = {"identity": np.inf, "log": 60.0, "logit": 0.9}  # on that scale; under the logit, as a share of -log ε


@stable_pickle
class Censoring(NamedTuple):
    """With a finite response y, these give a row's interval in finite numbers. An exact row has zeros."""

    side: Any  # 1 if the interval is [y, ∞), and -1 if it is (-∞, y]
    width: Any  # if it is [y, y + width]


def from_interval(lower: Any, upper: Any) -> tuple[Any, Censoring]:
    """The response is NaN if the interval is empty, or is the whole line."""
    xp: Any = jnp if is_traced((lower, upper)) else np
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    y = xp.where((lower <= upper) & (has_lower | has_upper), xp.where(has_lower, lower, upper), np.nan)
    width = xp.where(has_lower & has_upper, upper, y) - y
    return y, Censoring(has_lower.astype(y.dtype) - has_upper.astype(y.dtype), width)


def ends_of(distribution: Distribution, y: Array, censoring: Censoring) -> tuple[Array, Array, Array, Array]:
    """The lower and the upper end, and whether each lies inside the family's range. If not, it has a stand-in."""
    accepts, upper = distribution.family.accepts, y + censoring.width
    has_lower, has_upper = (censoring.side >= 0) & accepts(y), (censoring.side <= 0) & accepts(upper)
    inside = jnp.where(has_lower, y, jnp.where(has_upper, upper, distribution.family.placeholder))
    return inside, jnp.where(has_upper, upper, inside), has_lower, has_upper


def log_chance(distribution: Distribution, y: Array, censoring: Censoring, weights: Array) -> Array:
    """log P(lower ≤ Y ≤ upper), or the log density of an exact row."""
    y, side, width = map(distribution.like, (y, *censoring))
    lower, upper, has_lower, has_upper = ends_of(distribution, y, Censoring(side, width))
    is_exact, is_inner = (side == 0) & (width == 0), has_lower & has_upper & (width > 0)
    below, above = jax.vmap(partial(_log_tails, distribution, weights))(jnp.stack([lower, upper]))
    # A difference is taken in the smaller tail, which has the digits.
    is_low = below[1] < above[0]
    outer, inner = jnp.where(is_low, below[1], above[0]), jnp.where(is_low, below[0], above[1])
    between = outer + log_one_minus_exp(jnp.where(is_inner, inner - outer, -1))
    chance = jnp.where(is_inner, between, jnp.where(has_lower, above[0], below[1]))
    density = distribution.log_prob(lower, weights) + distribution.normalizer(lower, weights)
    inside = distribution.family.placeholder  # With neither end in the range, an interval holds all of it or none.
    is_whole = ((side < 0) | (y < inside)) & ((side > 0) | (y + width > inside))
    is_possible = has_lower | (has_upper & ~is_exact)
    return jnp.where(is_possible, jnp.where(is_exact, density, chance), jnp.where(is_whole, 0, -jnp.inf))


def _log_tails(distribution: Distribution, weights: Array, y: Array) -> tuple[Array, Array]:
    """log P(Y ≤ y) and log P(Y > y). JAX cannot differentiate most distribution functions by their parameters."""
    family, eta, dispersion = distribution
    if fitted_as(family) is Gaussian:
        score = (y - family.functions.mean(eta)) * jnp.sqrt(distribution.like(weights) / dispersion)
        return log_normal_cdf(score), log_normal_cdf(-score)
    assert family._support is not None
    line = LINKS[family._support]
    farthest = _FARTHEST[family._support] * (-np.log(np.finfo(y.dtype).eps) if line.log_complement else 1)

    def log_density(point: Array) -> Array:
        """On a scale that takes the family's range to the whole line, where it has one mode."""
        value, slope = with_slope(line.mean, point)
        return distribution.log_prob(value, weights) + distribution.normalizer(value, weights) + jnp.log(slope)

    # The density is integrated over the tail that falls away from y.
    start = line.of_mean(y)
    _, slope, curvature = jax.lax.stop_gradient(with_two_slopes(log_density, start))
    step = jnp.where(slope > 0, -1, 1).astype(y.dtype) / (jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature)))

    def term(node: Any, log_weight: Any) -> Array:
        point = start + node * step
        is_near = jnp.abs(point) < farthest
        return jnp.where(is_near, log_weight + log_density(jnp.where(is_near, point, start)), -jnp.inf)

    terms = jax.vmap(term)(np.exp(_LOG_NODES).astype(y.dtype), _LOG_WEIGHTS.astype(y.dtype))
    tail = jax.nn.logsumexp(terms, axis=0) + jnp.log(jnp.abs(step))
    rest = log_one_minus_exp(jnp.minimum(tail, -np.finfo(y.dtype).eps))
    return jnp.where(slope > 0, tail, rest), jnp.where(slope > 0, rest, tail)
