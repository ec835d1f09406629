"""The observed information, which counts how the sites respond to the parameters.

Ω holds the sites fixed, and the other parameters too. That is enough for many groups with nearly normal posteriors.
Otherwise the fixed effects, the covariance, the dispersion and θ trade off, and Ω⁻¹ can be far too small.

All here is on the scale of the data: the parameters are β, φσ and the nuisance λ, and the sites are over φ.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.padding import masked
from mhglm.data.tiles import Rows, Shard
from mhglm.families.calculus import with_partials
from mhglm.linalg.dense import dot, epsilon, identity, inner, symmetric, with_ridge
from mhglm.linalg.factorizations import definite_inverse, inverse, is_degenerate, positive_projector
from mhglm.lmm import cone
from mhglm.lmm.interface import RowPosterior, Sites
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.precision import may_use_single
from mhglm.lmm.results import Outcome, is_singular
from mhglm.lmm.solvers import solver_for
from mhglm.lmm.sums import normal_equations
from mhglm.lmm.whitening import fixed_part, whiten
from mhglm.methods.quadrature.density import joint_with_theta, nuisance_of, remainder, row_terms
from mhglm.methods.quadrature.tilted import Node, tilt
from mhglm.methods.refined.accuracy.differences import differenced_information
from mhglm.methods.refined.accuracy.directions import probes_of
from mhglm.methods.refined.iteration import Solution
from mhglm.methods.refined.logit.thresholds import joint_covariance
from mhglm.methods.refined.problem import Options, Problem
from mhglm.methods.separation import COV_PRIOR_SD, FIXED_PRIOR_SD
from mhglm.runtime import compilation
from mhglm.runtime.tracing import host_or_traced, is_traced

_RESPONSE_ROUNDS = 5  # of the sites' response to each other, which dies away quickly
_LEAST_LEVERAGE = 1e-3  # The cumulants are divided by a row's variance, and below this are at their limit.
_FLAT = 1e-4  # An observed information with so small an eigenvalue, over its diagonal, is not trusted.
_FADING = 0.007, 0.01  # Over these bounds on the change of a standard error, the correction fades in.


class _Covariances(NamedTuple):
    """As in `Outcome`."""

    fixed_cov: Array
    cov_cov: Array
    joint_cov: Array | None


def corrected(problem: Problem, solution: Solution, outcome: Outcome, bound: Any) -> Outcome:
    """From the outcome with the expected information, and a bound on the relative change of a standard error."""
    engine, _, model, options = problem

    def from_observed() -> _Covariances:
        if model.structure.crossing:
            probed = differenced_information(problem, solution)
        else:
            local = [engine.shards, solution.sites]
            _, probed = engine.map(_probed_information, local, solution.parameters, model, options)
        return _blend(probed, expected, solution.shared, bound, model.outline)

    def holding_the_sites() -> _Covariances:
        joint, p = joint_covariance(problem, solution.sites, solution.parameters), len(outcome.fixed)
        return _Covariances(host_or_traced(joint)[:p, :p], outcome.cov_cov, joint)

    expected, matters = _Covariances(outcome.fixed_cov, outcome.cov_cov, None), host_or_traced(bound) > _FADING[0]
    if not model.traits.own_parameters.size:
        found = engine.when(matters, from_observed, expected)
    elif model.structure.crossing or not may_use_single(engine, model):
        found = from_observed()
    elif is_traced(suffices := solution.in_single & ~matters & (host_or_traced(solution.caveat) == 0)):
        found = jax.lax.cond(suffices, holding_the_sites, from_observed)
    else:
        found = holding_the_sites() if suffices else from_observed()
    outcome = outcome._replace(fixed_cov=found.fixed_cov, joint_cov=found.joint_cov)
    return outcome._replace(cov_cov=found.cov_cov) if model.family.has_likelihood else outcome


class _Cumulants(NamedTuple):
    """Of each row's tilted distribution, with f the derivative of the row's log density by λ."""

    third: Float[Array, "tiles length"]  # κ₃ / v³
    fourth: Float[Array, "tiles length"]  # κ₄ / v⁴
    slope: Float[Array, "n tiles length"]  # cov(η, f) / v
    curvature: Float[Array, "n tiles length"]  # cov((η - m)², f) / v²
    direct: Float[Array, "n n"]  # Σ E[∂f/∂λ] + var f: the Hessian for λ if no cavity changed


def _probed_information(
    shard: Shard, sites: Sites, point: Parameters, model: WorkingModel, options: Options
) -> tuple[None, Array]:
    rows, (sites, cov) = whiten(shard, model), _on_scale_of_data(sites, point.cov, point.log_dispersion)
    posterior = solver_for(model).posterior(rows, sites, point.fixed, cov)
    cumulants = _tilted_cumulants(rows, sites, posterior, point, model, options)
    return None, _responses(rows, sites, posterior, cumulants, point.fixed, cov, model.linear)


@compilation.jit_light
def _on_scale_of_data(sites: Sites, cov: Array, log_dispersion: Array) -> tuple[Sites, Array]:
    dispersion = jnp.exp(log_dispersion)
    return Sites(*(part.astype(cov.dtype) / dispersion for part in sites)), dispersion * cov


@compilation.jit_heavy
def _tilted_cumulants(
    rows: Rows, sites: Sites, posterior: RowPosterior, point: Parameters, model: WorkingModel, options: Options
) -> _Cumulants:
    """Stein's lemma makes κ₃ and κ₄ Hermite moments of g'' + g'²."""
    nuisance, family = nuisance_of(point, model), model.family.with_parameters(point.theta)

    def by_nuisance(eta: Array) -> tuple[Array, Array]:
        first = partial(with_partials, lambda own: row_terms(rows, eta, own, model).value)
        return with_partials(lambda own: first(own)[1], nuisance)

    at_mean, _ = by_nuisance(posterior.mean + rows.offset)  # It is left out of f, to keep the digits.

    def integrands(node: Node) -> tuple[Array, ...]:
        second, (f, twice), x = node.curvature + node.slope**2, by_nuisance(node.eta), node.position
        f -= at_mean
        hermite = [jnp.broadcast_to(factor, second.shape) for factor in (x, x**2 - 1)]
        return (
            *hermite,
            *(h * second for h in hermite),
            f,
            *(h[None] * f for h in hermite),
            twice + f[None] * f[:, None],
        )

    variance = jnp.maximum(posterior.variance, _LEAST_LEVERAGE / (jnp.abs(sites.tau) + model.row_information))
    scaled = rows._replace(weights=rows.weights * jnp.exp(-point.log_dispersion))
    _, found = tilt(scaled, sites, posterior.mean, variance, 1.0, family, options.nodes, integrands)
    first, second, third, fourth, f, first_f, second_f, square = (_where(rows.live, part) for part in found)
    _, (_, of_rest) = with_partials(partial(with_partials, partial(remainder, rows, model=model)), nuisance)
    return _Cumulants(
        third / jnp.sqrt(variance),
        fourth / variance,
        (first_f - first[None] * f) / jnp.sqrt(variance)[None],
        (second_f - second[None] * f) / variance[None],
        jnp.sum(square - f[None] * f[:, None], axis=(2, 3)) + of_rest,
    )


def _where(live: Array, values: Array) -> Array:
    return jnp.where(jnp.broadcast_to(live, values.shape), values, 0)


class _Response(NamedTuple):
    """First-order changes along one probe."""

    tau: Array
    slope: Array  # of the site, at the row's old mean
    row_score: Array  # ν - τ m, whose sum times x is the score for β
    other_scores: Array  # for φσ and λ


@compilation.jit_heavy
def _responses(
    rows: Rows, sites: Sites, posterior: RowPosterior, tilted: _Cumulants, fixed: Array, cov: Array, model: LinearModel
) -> Array:
    """Minus the change of the score along each probe, with the sites kept matched."""
    mean, variance, (third, fourth, *_) = posterior.mean, posterior.variance, tilted
    respond = solver_for(model).linearize(rows, sites, fixed, cov, mean)

    def along(probe: Array) -> Array:
        d_fixed, d_cov, d_nuisance = jnp.split(probe, [len(fixed), len(fixed) + len(cov)])
        d_shift = fixed_part(rows, d_fixed, model)
        own_tau, own_slope = (inner(d_nuisance[:, None, None], part) for part in (-tilted.curvature, tilted.slope))

        def one_round(last: _Response, _: None) -> tuple[_Response, None]:
            d_mean, d_variance, d_cov_score = respond(last.tau, last.slope, d_shift, d_cov)
            # A site answers only to λ and to its cavity: what the other rows changed.
            cavity_mean, cavity_variance = d_mean - variance * last.slope, d_variance + variance**2 * last.tau
            d_tau = own_tau - third * cavity_mean - fourth * cavity_variance / 2
            by_cavity = tilted.slope * cavity_mean[None] + tilted.curvature * cavity_variance[None] / 2
            scores = jnp.concatenate([d_cov_score, dot(tilted.direct, d_nuisance) + jnp.sum(by_cavity, axis=(1, 2))])
            return _Response(
                d_tau, own_slope + third * cavity_variance / 2, last.slope - sites.tau * d_mean, scores
            ), None

        start = _Response(own_tau, own_slope, jnp.zeros_like(mean), jnp.zeros_like(probe[len(fixed) :]))
        found, _ = jax.lax.scan(one_round, start, length=_RESPONSE_ROUNDS)
        d_fixed_score = dot(jnp.sum(rows.columns * found.row_score[None], axis=(1, 2)), model.basis.fixed)
        return -jnp.concatenate([d_fixed_score, found.other_scores])

    probes = block_diag(*probes_of(fixed, cov, len(tilted.direct), model))
    if model.used.fixed is None or model.used.parameters is None:
        return jax.lax.map(jax.checkpoint(along), probes)
    used = jnp.concatenate([model.used.fixed, model.used.parameters, jnp.ones(len(tilted.direct), bool)])
    probes = jnp.where(used[None], probes, 0)
    return jax.lax.map(lambda probe: jax.lax.cond(jnp.any(probe != 0), along, jnp.zeros_like, probe), probes)


def _completed(probed: Array, solution: Solution, nuisances: int, model: LinearModel) -> Array:
    """The matrix that is as observed along the probes, and as expected between all that is orthogonal to them."""
    found, point, dispersion = solution.evaluation, solution.parameters, jnp.exp(solution.parameters.log_dispersion)
    probes = probes_of(point.fixed, dispersion * point.cov, nuisances, model)
    of_cov = found.coordinates.plain(found.sums.information) / (2 * dispersion**2)
    blocks = normal_equations(found.sums.total, model)[0] / dispersion, of_cov, probes[-1]

    def dual(probe: Array, block: Array) -> Array:
        if len(probe) == len(block):
            return probe
        return dot(probe, block) / (dot(probe[0], dot(block, probe[0])) + epsilon(block))

    expected, along, duals = (block_diag(*parts) for parts in (blocks, probes, map(dual, probes, blocks)))
    excess = probed - dot(along, expected)
    return expected + symmetric(dot(duals.T, 2 * excess - dot(dot(excess, along.T), duals)))


@compilation.jit_light
def _blend(
    probed: Array, expected: _Covariances, solution: Solution, bound: Array, model: OutlinedModel
) -> _Covariances:
    """From the expected covariances to the observed ones, smoothly, so that they keep a derivative."""
    structure, cov, p = model.structure, solution.parameters.cov, len(solution.parameters.fixed)
    nuisances, of_cov = probed.shape[1] - p - len(cov), slice(p, p + len(cov))
    prior = np.repeat([FIXED_PRIOR_SD**-2, COV_PRIOR_SD**-2, 0], [p, len(cov), nuisances]).astype(cov.dtype)
    observed = with_ridge(_completed(probed, solution, nuisances, model), jnp.where(solution.caveat > 0, prior, 0))
    # On the boundary only the face that holds the estimate is free. So is no dispersion that Pearson's statistic gave.
    face = cone.congruence(positive_projector(structure.unpack(cov)), structure)
    estimated = np.arange(nuisances) >= (model.traits.estimates_dispersion and model.traits.can_separate)
    free = block_diag(
        jnp.diag(masked(jnp.ones(p, cov.dtype), model.used.fixed)), face, np.diag(estimated).astype(cov.dtype)
    )
    observed = dot(free, dot(observed, free)) + (identity(free) - free) * jnp.max(jnp.diagonal(observed))
    own, flat = model.traits.own_parameters, is_degenerate(observed, jnp.abs(jnp.diagonal(observed)), _FLAT)
    if own.size:  # θ has no other standard error to fall back on.
        size = jnp.abs(jnp.diagonal(observed)) + 1
        scales = jnp.sqrt(size[None] * size[:, None])
        joint = definite_inverse(observed / scales) / scales
    else:
        joint = inverse(jnp.where(flat, identity(observed), observed))
    share = jnp.clip((bound - _FADING[0]) / (_FADING[1] - _FADING[0]), 0, 1)
    # The expected ones take θ as known, so they are of no use where it is coupled.
    share = jnp.ones_like(bound) if own.is_coupled else jnp.where(flat, 0, share**2 * (3 - 2 * share))
    (fixed_cov, cov_cov, _), cov_share = expected, jnp.where(is_singular(cov, model), 0, share)
    fixed_cov += share * (joint[:p, :p] - fixed_cov)
    with_theta = joint_with_theta(joint, p, solution.parameters.theta, model)
    return _Covariances(
        fixed_cov,
        cov_cov + cov_share * (joint[of_cov, of_cov] - cov_cov),
        None if with_theta is None else with_theta.at[:p, :p].set(fixed_cov),
    )
