"""The observed information, which counts how the sites respond to the parameters.

Ω holds the sites fixed. That is enough while a group's posterior is nearly normal, but in small groups of
binary rows the fixed effects and the covariance trade off, and Ω⁻¹ is far too small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from mhglm.data.padding import masked
from mhglm.data.tiles import Rows, Shard
from mhglm.linalg.dense import dot, epsilon, identity, symmetric, with_ridge
from mhglm.linalg.factorizations import inverse, is_degenerate, positive_projector
from mhglm.lmm import cone
from mhglm.lmm.interface import RowPosterior, Sites
from mhglm.lmm.model import LinearModel, Parameters, WorkingModel
from mhglm.lmm.results import is_singular
from mhglm.lmm.solvers import solver_for
from mhglm.lmm.sums import normal_equations
from mhglm.lmm.whitening import fixed_part, whiten
from mhglm.methods.quadrature.tilted import Node, tilt
from mhglm.methods.refined.iteration import Solution
from mhglm.methods.refined.problem import Options, Problem
from mhglm.methods.refined.scoring import COV_PRIOR_SD, FIXED_PRIOR_SD
from mhglm.runtime import compilation
from mhglm.runtime.tracing import host_or_traced

_RESPONSE_ROUNDS = 5  # of the sites' response to each other, which dies away quickly
# Each direction costs a few passes. A larger block of parameters is probed only along itself, where most of the
# trade-off lies.
_MOST_FIXED, _MOST_COV = 8, 21
_LEAST_VARIANCE = 1e-3  # The cumulants are divided by a row's variance, and below this are at their limit.
_FLAT = 1e-4  # An observed information with so small an eigenvalue, over its diagonal, is not trusted.


def corrected(problem: Problem, solution: Solution, expected: tuple[Array, Array]) -> tuple[Array, Array]:
    """The covariances of the fixed effects and of the covariance parameters, given their `expected` forms."""
    engine, _, model, options = problem
    if model.family.has_dispersion or not options.nodes:
        return expected

    fading = np.array(_fading_range(model), model.dtype)

    def from_observed() -> tuple[Array, Array]:
        local = [engine.shards, solution.sites]
        _, probed = engine.map(_probed_information, local, solution.parameters, model, options)
        return _blend(probed, expected, solution._replace(sites=None), fading, model.linear)

    needed = host_or_traced(solution.evaluation.posterior_variance) > fading[0]
    return engine.when(needed, from_observed, expected)


def _fading_range(model: WorkingModel) -> tuple[float, float]:
    """The typical posterior variance over which the correction fades in. Counts have the more skewed likelihood."""
    return (0.03, 0.05) if model.family.link == "log" else (0.35, 0.5)


def _probes(fixed: Array, cov: Array) -> list[Array]:
    """As rows: the directions of the fixed effects, and of the covariance, along which the information is found."""
    blocks = (fixed, _MOST_FIXED), (cov, _MOST_COV)
    return [jnp.eye(len(block), dtype=block.dtype) if len(block) <= most else block[None] for block, most in blocks]


def _probed_information(
    shard: Shard, sites: Sites, point: Parameters, model: WorkingModel, options: Options
) -> tuple[None, Array]:
    rows, sites = whiten(shard, model), Sites(*(part.astype(model.dtype) for part in sites))
    posterior = solver_for(model).posterior(rows, sites, point.fixed, point.cov)
    cumulants = _tilted_cumulants(rows, sites, posterior, point.theta, model, options)
    return None, _responses(rows, sites, posterior, cumulants, point.fixed, point.cov, model.linear)


@compilation.jit_heavy
def _responses(
    rows: Rows,
    sites: Sites,
    posterior: RowPosterior,
    cumulants: tuple[Array, Array],
    fixed: Array,
    cov: Array,
    model: LinearModel,
) -> Array:
    """Minus the change of the score for (β, σ) along each probe, with the sites kept matched."""
    mean, variance, (third, fourth) = posterior.mean, posterior.variance, cumulants
    respond = solver_for(model).linearize(rows, sites, fixed, cov, mean)

    def along(probe: Array) -> Array:
        d_fixed, d_cov = jnp.split(probe, [len(fixed)])
        d_shift = fixed_part(rows, d_fixed, model)

        def one_round(last: _Response, _: None) -> tuple[_Response, None]:
            d_mean, d_variance, d_cov_score = respond(last.tau, last.slope, d_shift, d_cov)
            # A site answers only to its cavity: what the other rows changed.
            cavity_mean, cavity_variance = d_mean - variance * last.slope, d_variance + variance**2 * last.tau
            d_tau, d_slope = -third * cavity_mean - fourth * cavity_variance / 2, third * cavity_variance / 2
            return _Response(d_tau, d_slope, last.slope - sites.tau * d_mean, d_cov_score), None

        zeros = jnp.zeros_like(mean)
        found, _ = jax.lax.scan(
            one_round, _Response(zeros, zeros, zeros, jnp.zeros_like(d_cov)), length=_RESPONSE_ROUNDS
        )
        d_fixed_score = dot(jnp.sum(rows.columns * found.row_score[None], axis=(1, 2)), model.basis.fixed)
        return -jnp.concatenate([d_fixed_score, found.cov_score])

    probes = block_diag(*_probes(fixed, cov))
    if model.used.fixed is None or model.used.parameters is None:
        return jax.lax.map(jax.checkpoint(along), probes)
    probes = jnp.where(jnp.concatenate([model.used.fixed, model.used.parameters])[None], probes, 0)
    return jax.lax.map(lambda probe: jax.lax.cond(jnp.any(probe != 0), along, jnp.zeros_like, probe), probes)


class _Response(NamedTuple):
    """First-order changes along one probe."""

    tau: Array
    slope: Array  # of the site, at the row's old mean
    row_score: Array  # ν - τ m, whose sum times x is the score for β
    cov_score: Array


@compilation.jit_heavy
def _tilted_cumulants(
    rows: Rows, sites: Sites, posterior: RowPosterior, theta: Array, model: WorkingModel, options: Options
) -> tuple[Array, Array]:
    """κ₃ / v³ and κ₄ / v⁴ of each row's tilted distribution. Stein's lemma makes them Hermite moments of g'' + g'²."""

    def hermite_terms(node: Node) -> tuple[Array, Array]:
        second = node.curvature + node.slope**2
        return node.position * second, (node.position**2 - 1) * second

    variance, family = jnp.maximum(posterior.variance, _LEAST_VARIANCE), model.family.with_parameters(theta)
    _, (third, fourth) = tilt(rows, sites, posterior.mean, variance, 1.0, family, options.nodes, hermite_terms)
    return jnp.where(rows.live, third / jnp.sqrt(variance), 0), jnp.where(rows.live, fourth / variance, 0)


def _completed(probed: Array, solution: Solution, model: LinearModel) -> Array:
    """The matrix that is as observed along the probes, and as expected between all that is orthogonal to them."""
    found, probes = solution.evaluation, _probes(solution.parameters.fixed, solution.parameters.cov)
    blocks = normal_equations(found.sums.total, model)[0], found.coordinates.plain(found.sums.information) / 2

    def dual(probe: Array, block: Array) -> Array:
        if len(probe) == len(block):
            return probe
        return dot(probe, block) / (dot(probe[0], dot(block, probe[0])) + epsilon(block))

    expected, along, duals = (block_diag(*parts) for parts in (blocks, probes, map(dual, probes, blocks)))
    excess = probed - dot(along, expected)
    return expected + symmetric(dot(duals.T, 2 * excess - dot(dot(excess, along.T), duals)))


@compilation.jit_light
def _blend(
    probed: Array, expected: tuple[Array, Array], solution: Solution, fading: Any, model: LinearModel
) -> tuple[Array, Array]:
    """From the expected covariances to the observed ones, smoothly, so that they keep a derivative."""
    structure, cov, p = model.structure, solution.parameters.cov, len(solution.parameters.fixed)
    prior = np.repeat([FIXED_PRIOR_SD**-2, COV_PRIOR_SD**-2], [p, len(cov)]).astype(cov.dtype)
    observed = with_ridge(_completed(probed, solution, model), solution.prior * prior)
    # On the boundary only the face that holds the estimate is free.
    face = cone.congruence(positive_projector(structure.unpack(cov)), structure)
    free = block_diag(jnp.diag(masked(jnp.ones(p, cov.dtype), model.used.fixed)), face)
    observed = dot(free, dot(observed, free)) + (identity(free) - free) * jnp.max(jnp.diagonal(observed))
    flat = is_degenerate(observed, jnp.abs(jnp.diagonal(observed)), _FLAT)
    joint = inverse(jnp.where(flat, identity(observed), observed))

    low, high = fading
    share = jnp.clip((solution.evaluation.posterior_variance - low) / (high - low), 0, 1)
    share = jnp.where(flat, 0, share**2 * (3 - 2 * share))
    (fixed_cov, cov_cov), cov_share = expected, jnp.where(is_singular(cov, model), 0, share)
    return fixed_cov + share * (joint[:p, :p] - fixed_cov), cov_cov + cov_share * (joint[p:, p:] - cov_cov)
