"""Where the next pass begins: Anderson acceleration of the parameters and the sites together, with damping."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.padding import masked
from mhglm.linalg import anderson
from mhglm.linalg.anderson import DEPTH, History
from mhglm.lmm import cone
from mhglm.lmm.model import OutlinedModel, Parameters
from mhglm.methods.refined.scoring import Metric

_WORSE = 3  # If mixing made the step so many times longer, the history is misleading, and is dropped.
_DAMPING_FACTOR, _MOST_DAMPING = 0.6, 0.2  # each time that the iteration is stuck
# Far from the solution the map is not linear. So a leap may change the covariance by half its size, the log of the
# dispersion by a half, and use coefficients that add up to half of _LARGEST_MIX.
_LONGEST_LEAP, _LARGEST_MIX = 0.5, 100
_SMALL_COV = 0.01  # of one row's noise: the size of a covariance that is nearly zero
# Once the sites alone have been stuck, a step of over so many posterior standard deviations is not mixed. That can
# throw a group of zero counts far up the exponential, from where it comes back by one unit a pass.
_LONGEST_MIXED_STEP = 0.3


class Acceleration(NamedTuple):
    history: History  # of the parameters; each shard keeps that of its sites
    depth: Array  # how many of the history's changes may be used; -1 when even its last value is stale
    coefficients: Array  # that mix the sites for the next pass
    damping: Array  # the share of each plain step that is taken
    last_square: Array  # of the last pass's residual, over parameters and sites together


class Residual(NamedTuple):
    """How far a pass moved the state that it was given."""

    length: Array  # in standard errors
    finite: Array  # False if rounding or overflow has taken the step
    products: Array  # of the residual and its last changes


def init(point: Parameters, damping: Array) -> Acceleration:
    one = jnp.ones((), point.cov.dtype)
    history = anderson.begin(point, point.as_vector())
    return Acceleration(history, jnp.full((), -1, jnp.int32), jnp.zeros(DEPTH, one.dtype), damping, one * jnp.inf)


def record(
    state: Acceleration,
    point: Parameters,
    proposal: Parameters,
    metric: Metric,
    site_products: Array | None,
    tolerance: Array,
    model: OutlinedModel,
) -> tuple[Acceleration, Residual]:
    """Adds a pass from `point` to `proposal` to the history."""
    step = proposal.as_vector() - point.as_vector()
    history, products = anderson.push(state.history, point.towards(proposal, state.damping), step, metric.products)
    square = products[0, 0]
    if site_products is not None:
        square += site_products[0, 0] / model.num_groups[model.structure.tiled[-1]]  # a typical group's
        products += site_products
    # A negative square means that rounding has taken the information, and the step with it.
    finite = jnp.isfinite(square) & (square > -(tolerance**2)) & jnp.all(jnp.isfinite(proposal.as_vector()))
    return state._replace(history=history), Residual(jnp.sqrt(jnp.maximum(square, 0)), finite, products)


def extrapolate(
    state: Acceleration, residual: Residual, stuck: Array, rejected: Array, model: OutlinedModel
) -> tuple[Acceleration, Parameters]:
    """The next point, and in the state the coefficients that mix the sites to match."""
    state = _remixed(state, residual.products, stuck, rejected)
    plain, mixed = state.history.value, anderson.mix(state.history, state.coefficients)

    share = _trusted_share(plain, mixed, state.coefficients, model)
    point = plain.towards(mixed, share)
    theta = model.traits.own_parameters.limit_extrapolation(plain.theta, point.theta)
    point = point._replace(cov=masked(cone.clip(point.cov, model.structure), model.used.parameters), theta=theta)
    return state._replace(coefficients=share * state.coefficients), point


def extrapolate_sites(state: Acceleration, site_products: Array, stuck: Array) -> Acceleration:
    """`extrapolate`, where the parameters are given."""
    state = _remixed(state, site_products, stuck, rejected=jnp.zeros_like(stuck))
    leap = jnp.sum(jnp.abs(state.coefficients)) / _LARGEST_MIX
    is_wild = (state.damping < 1) & (site_products[0, 0] > _LONGEST_MIXED_STEP**2)
    coefficients = state.coefficients / jnp.maximum(leap / _LONGEST_LEAP, 1)
    return state._replace(coefficients=jnp.where(is_wild, 0, coefficients))


def _remixed(state: Acceleration, products: Array, stuck: Array, rejected: Array) -> Acceleration:
    square = products[0, 0]
    worse = (square > _WORSE**2 * state.last_square) & (state.depth > 0)
    depth = jnp.where(stuck | rejected, -1, jnp.where(worse, 0, jnp.minimum(state.depth + 1, DEPTH)))
    damping = jnp.where(stuck, jnp.maximum(state.damping * _DAMPING_FACTOR, _MOST_DAMPING), state.damping)
    return Acceleration(state.history, depth, anderson.coefficients_from(products, depth), damping, square)


def _trusted_share(plain: Parameters, mixed: Parameters, coefficients: Array, model: OutlinedModel) -> Array:
    leaps = [
        jnp.linalg.norm(mixed.cov - plain.cov) / (jnp.linalg.norm(plain.cov) + _SMALL_COV / model.row_information),
        jnp.abs(mixed.log_dispersion - plain.log_dispersion),
        jnp.sum(jnp.abs(coefficients)) / _LARGEST_MIX,
    ]
    return 1 / jnp.maximum(jnp.max(jnp.stack(leaps)) / _LONGEST_LEAP, 1)
