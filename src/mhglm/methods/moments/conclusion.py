"""What the paper leaves open: the standard errors and the log-likelihood at the moment estimates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family, traits_of
from mhglm.linalg.dense import dot, epsilon
from mhglm.lmm.covariance import coordinates_at, noise_is_lost
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.lmm.nested import GroupProducts, NestedSolver, between_groups, row_means
from mhglm.lmm.solver import (
    At,
    MomentSums,
    Outcome,
    covariance_of_parameters,
    normal_equations,
    prior_square,
    residual_square,
)
from mhglm.methods.moments.group_fits import Tally
from mhglm.methods.moments.weights import Scales, Weights
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local


class Pooled(NamedTuple):
    """What is known of all groups before their moments are matched."""

    dispersion: Array  # φ̂
    scales: Scales
    status: Array


class Match(NamedTuple):
    """The estimates of one moment step."""

    fixed: Any  # β̂
    unit_cov: Any  # its covariance over φ
    cov: Any  # Σ̂ over φ
    unidentified: Any  # whether Ω₂ has been singular


def sandwich(engine: Engine, weights: Weights, total: Array, match: Match, model: WorkingModel) -> Array:
    """cov(β̂) / φ = Ω⁻¹ [Σ V₁ W (V₂' Σ̂ V₂ + D⁻²) W V₁'] Ω⁻¹. For the semi-weights of Σ̂ it would be Ω⁻¹."""
    _, between = engine.map(_between_groups, [weights.information], match.cov, model)
    return _sandwich(match.unit_cov, total if weights.noise is None else weights.noise, between, model)


def _between_groups(information: GroupProducts, cov: Array, model: WorkingModel) -> tuple[None, Array]:
    return None, between_groups(information, cov, model)


@compilation.jit_light
def _sandwich(bread: Array, within: Array, between: Array, model: WorkingModel) -> Array:
    return dot(bread, dot(normal_equations(within + between, model)[0], bread))


def conclude(
    engine: Engine,
    information: Local,
    match: Match,
    pooled: Pooled,
    tally: Tally,
    theta: Array,
    model: WorkingModel,
    family: Family,
) -> Outcome:
    at, of_rows = At(match.cov, coordinates_at(match.cov, model.linear), match.fixed), None
    sums = NestedSolver(engine, information, model).solve(at).sums
    if model.family.has_likelihood and not model.family.is_linear:
        _, of_rows = engine.map(_of_rows, [engine.shards, information], match, pooled.dispersion, theta, model)
    return _outcome(match, sums, of_rows, pooled, tally, theta, model, family)


def _of_rows(
    shard: Shard, products: GroupProducts, match: Match, dispersion: Array, theta: Array, model: WorkingModel
) -> tuple[None, Array]:
    """The rows' part of Laplace's formula at the empirical Bayes means. The summaries alone give far too much."""
    rows, family = whiten(shard, model), model.family.with_parameters(theta)
    mean = row_means(products, rows, match.fixed, match.cov, model)
    eta, weights = mean + rows.offset, rows.safe_weights
    if family.functions.sign > 0:
        eta = jnp.maximum(eta, epsilon(eta) * family.functions.of_mean(rows.y))
    terms = weights * family.kernel(rows.y, eta) / dispersion
    terms += family.excess(weights / dispersion) - jnp.log(dispersion) / 2
    if len(theta):  # Otherwise it is among the totals.
        terms += family.constant(rows.y, weights)
    return None, rows.total(terms)


@compilation.jit_light
def _outcome(
    match: Match,
    sums: MomentSums,
    of_rows: Array | None,
    pooled: Pooled,
    tally: Tally,
    theta: Array,
    model: WorkingModel,
    family: Family,
) -> Outcome:
    dispersion, cov, nobs = pooled.dispersion, match.cov, jnp.maximum(tally.nobs, 1).astype(model.dtype)
    coordinates, loglik = coordinates_at(cov, model), None
    if of_rows is not None:
        loglik = of_rows + model.totals.constant - (prior_square(cov, sums, coordinates) / dispersion + sums.logdet) / 2
    elif family.is_linear:
        square = tally.pearson + residual_square(sums.total, match.fixed, model)
        loglik = tally.constant - (square / dispersion + nobs * jnp.log(dispersion) + sums.logdet) / 2
    cov_cov = covariance_of_parameters(sums, coordinates, cov, dispersion, nobs, traits_of(family))
    problems = {
        Status.COVARIANCE_UNIDENTIFIED: match.unidentified,
        Status.DISPERSION_UNIDENTIFIED: noise_is_lost(cov, model) & ~match.unidentified & family.estimates_dispersion,
    }
    status = jnp.maximum(pooled.status, worst_status(problems))
    return Outcome(match.fixed, dispersion * match.unit_cov, cov, cov_cov, dispersion, theta, loglik, status, None)
