"""The moment step as Fisher scoring: from a pass's sums to the next parameters, and the log-likelihood."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from mhglm.linalg.dense import dot, identity, with_ridge
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.cone import scoring_step
from mhglm.lmm.coordinates import Coordinates, coordinates_at
from mhglm.lmm.model import OutlinedModel, Parameters
from mhglm.lmm.sums import FixedFit, MomentSums, residual_square, solve_fixed
from mhglm.methods.refined.passes import PassSums
from mhglm.methods.refined.problem import Options, tolerance_of
from mhglm.methods.refined.sites import RowSums
from mhglm.methods.separation import COV_PRIOR_SD, FIXED_PRIOR_SD

_MOST_DISPERSION_CHANGE = 8  # as a factor in one step, since the sites were matched under the old one
_THETA_RIDGE = 1e-12  # for rows that say nothing of θ
# Separation moves a coefficient for ever, by steps that shrink in standard errors but not in themselves. So a step
# is also long if it is over 1 / √(_DRIFT·N) on the link's scale.
_DRIFT = 10


class Evaluation(NamedTuple):
    """What a pass says about the point where it began."""

    loglik: Array
    omega: Array  # Ω / φ: the information for the fixed effects, with the prior
    sums: MomentSums
    coordinates: Coordinates  # of the sums
    posterior_variance: Array  # of a typical group's effects, on the link's scale
    skewness: Array  # as in `RowSums`


def no_evaluation(model: OutlinedModel) -> Evaluation:
    """What stands in before the first step. Any step is better, and what follows from it is finite."""
    structure, zero = model.structure, jnp.zeros((), model.dtype)
    total, omega, unit = (
        jnp.eye(size, dtype=model.dtype)
        for size in (structure.width + 1, len(structure.fixed), structure.num_parameters)
    )
    zeros = jnp.zeros(len(unit), model.dtype)
    sums = MomentSums(total, zero, zeros, zeros, zeros, unit)
    return Evaluation(zero - jnp.inf, omega, sums, Coordinates(unit, unit), zero, zero)


class Metric(NamedTuple):
    """For changes of `Parameters.as_vector`. A standard error has length 1."""

    into: Array  # the coordinates of `information`
    information: Array

    def products(self, changes: Array) -> Array:
        changes = dot(changes, self.into.T)
        return dot(dot(changes, self.information), changes.T)


def propose(
    point: Parameters, sums: PassSums, prior: Array, model: OutlinedModel, options: Options
) -> tuple[Parameters, Evaluation, Metric]:
    """The next parameters, with what was found at this point. `prior` is whether the weak prior is on."""
    fit = solve_fixed(sums.moments.total, model, fixed_ridge(point, prior, model))
    prior, coordinates = (prior & model.traits.can_separate).astype(model.dtype), coordinates_at(point.cov, model)
    restricted = model.num_fixed if options.reml else 0

    if sums.rows is None:
        dispersion, loglik = linear_loglik(sums.moments, fit.fixed, restricted, model)
        new_dispersion, theta, spread = dispersion, point.theta, [jnp.zeros_like(dispersion)] * 2
    else:
        dispersion = jnp.exp(point.log_dispersion)
        loglik = propagated_loglik(sums, dispersion)
        new_dispersion = _next_dispersion(point, sums.rows, sums.moments, coordinates, restricted, model)
        theta = _next_theta(point.theta, sums.rows, model)
        leverage = jnp.where(sums.rows.leverage > 0, sums.rows.leverage, 1)
        spread = [sums.rows.weighted_variance / leverage, sums.rows.skewness]
    if options.reml:
        loglik += _restriction(fit, dispersion, model)

    tolerance = tolerance_of(model, options)
    cov, information = _next_cov(point.cov, sums.moments, coordinates, new_dispersion, prior, tolerance, model)
    cov = point.cov if options.is_pooled else cov
    proposal = Parameters(fit.fixed, cov, jnp.log(new_dispersion), theta, fit.root if options.reml else None)
    evaluation = Evaluation(loglik + model.totals.constant, fit.omega / dispersion, sums.moments, coordinates, *spread)
    return proposal, evaluation, _metric(evaluation, information, sums.rows, tolerance, model)


def fixed_ridge(point: Parameters, prior: Array, model: OutlinedModel) -> Array:
    """That of the weak prior; and for bad input, one that keeps the numbers finite."""
    weak = (prior & model.traits.can_separate).astype(model.dtype) * jnp.exp(point.log_dispersion) / FIXED_PRIOR_SD**2
    return weak + (model.status > 0).astype(model.dtype)


def linear_loglik(sums: MomentSums, fixed: Array, restricted: Any, model: OutlinedModel) -> tuple[Array, Array]:
    """For a linear model: φ = r' V⁻¹ r / N, or over N - p for REML, unless it is known; and the log-likelihood."""
    free, square = jnp.maximum(model.nobs - restricted, 1), residual_square(sums.total, fixed, model)
    dispersion, misfit = jnp.where(square > 0, square / free, 1), free
    if not model.traits.estimates_dispersion:
        dispersion, misfit = model.plain_dispersion, square / model.plain_dispersion
    return dispersion, -(model.nobs * jnp.log(dispersion) + misfit + sums.logdet) / 2


def propagated_loglik(sums: PassSums, dispersion: Array) -> Array:
    """Expectation propagation's: the rows' tilted terms, less (u' Σ⁻¹ u / φ + log det V) / 2."""
    assert sums.rows is not None and sums.prior is not None
    prior_square, logdet = sums.prior
    return sums.rows.loglik - (prior_square / dispersion + logdet) / 2


def _restriction(fit: FixedFit, dispersion: Array, model: OutlinedModel) -> Array:
    """What integrating out the user's β adds: (p log 2πφ - log det Ω) / 2."""
    jacobian = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(model.basis.fixed_back))))
    return (model.num_fixed * jnp.log(2 * math.pi * dispersion) - fit.logdet) / 2 + jacobian


def _next_dispersion(
    point: Parameters, rows: RowSums, sums: MomentSums, coordinates: Coordinates, restricted: Any, model: OutlinedModel
) -> Array:
    """(misfit + u' Σ⁻¹ u) / degrees of freedom, which for Gaussian rows is r' V⁻¹ r / N."""
    if not model.traits.estimates_dispersion:
        return model.plain_dispersion
    dispersion = jnp.exp(point.log_dispersion)
    prior_square = dot(dot(coordinates.into, point.cov), sums.square)
    matched = (rows.misfit + prior_square) / jnp.maximum(rows.degrees - restricted, 1)
    return jnp.clip(matched, dispersion / _MOST_DISPERSION_CHANGE, dispersion * _MOST_DISPERSION_CHANGE)


def _next_theta(theta: Array, rows: RowSums, model: OutlinedModel) -> Array:
    step = dot(inverse(with_ridge(rows.theta_information, _THETA_RIDGE)), rows.theta_score)
    return model.traits.own_parameters.limit_step(theta, theta + step)


def _next_cov(
    cov: Array,
    sums: MomentSums,
    coordinates: Coordinates,
    dispersion: Array,
    prior: Array,
    tolerance: Array,
    model: OutlinedModel,
) -> tuple[Array, Array]:
    """A scoring step within the cone, and its information in the coordinates.

    The score is (Â / φ - tr V⁻¹E) / 2 and the information Ω₂ / 2, so inside the cone this is the paper's equation (6).
    """
    out, precision = coordinates.out, prior * (dispersion / COV_PRIOR_SD) ** 2
    score = (sums.square / dispersion + sums.restriction - sums.trace) / 2 - precision * dot(cov, out)
    information = sums.profiled(model.nobs, model.traits) / 2 + precision * dot(out.T, out)
    stepped = scoring_step(dot(coordinates.into, cov), score, information, sums.trace, model, tolerance)
    return dot(out, stepped), information


def _metric(found: Evaluation, of_cov: Array, rows: RowSums | None, tolerance: Array, model: OutlinedModel) -> Metric:
    drift = _DRIFT * model.nobs * tolerance**2 * int(model.traits.can_separate)
    # A linear model's dispersion only follows the other parameters.
    rest = jnp.zeros((1, 1), model.dtype) if rows is None else block_diag(model.nobs / 2, rows.theta_information)
    return Metric(
        block_diag(identity(found.omega), found.coordinates.into, identity(rest)),
        block_diag(with_ridge(found.omega, drift), of_cov, rest),
    )
