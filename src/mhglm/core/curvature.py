"""The observed information, which counts how the sites respond to the parameters.

Ω holds the sites fixed. That is enough while a group's posterior is nearly normal, but in small groups of
binary rows the fixed effects and the covariance trade off, and Ω⁻¹ is far too small.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from . import compilation, cone, hierarchy
from .algebra import dot, epsilon, identity, symmetric
from .arguments import host_or_traced
from .basis import Setting, fixed_part, whiten
from .factorizations import inverse, is_degenerate, positive_projector
from .passes import COV_PRIOR_SD, FIXED_PRIOR_SD, Options, Problem
from .report import is_singular
from .search import Solution
from .sites import Node, Parameters, Sites, marginals, tilt
from .tiles import Shard

_RESPONSE_ROUNDS = 5
# Each direction costs a few passes. A larger block of parameters is probed only along itself, where most of the
# trade-off lies.
_MOST_FIXED, _MOST_COV = 8, 21


def _blur_range(setting: Setting) -> tuple[float, float]:
    """The typical posterior variance over which the correction fades in. Counts have the more skewed likelihood."""
    return (0.03, 0.05) if setting.family.link == "log" else (0.35, 0.5)


def _probes(parameters: Parameters) -> list[Array]:
    """As rows: the directions of the fixed effects, and of the covariance, along which the information is found."""
    blocks = (parameters.fixed, _MOST_FIXED), (parameters.cov, _MOST_COV)
    return [jnp.eye(len(block), dtype=block.dtype) if len(block) <= most else block[None] for block, most in blocks]


def _observed(
    shard: Shard, sites: Sites, parameters: Parameters, setting: Setting, options: Options
) -> tuple[None, Array]:
    """The observed information times each probe."""
    rows, sites = whiten(shard, setting), Sites(*(part.astype(setting.dtype) for part in sites))

    def respond(cross: Array, cov: Array) -> tuple[tuple[Array, Array], Array]:
        levels, posteriors = hierarchy.condition(cross, rows.tree, cov, setting)
        square, _, trace = hierarchy.score_parts(levels, posteriors, setting.basis.random, setting.structure)
        return (posteriors[-1].path_mean[:, 0], posteriors[-1].path_cov), (square - trace) / 2

    # The steps from rows to groups and back are linear already, and quicker as they are than differentiated.
    shift = fixed_part(rows, parameters.fixed, setting)
    cross = hierarchy.random_products(rows, sites.tau, sites.nu - sites.tau * shift, setting)
    (posterior, _), linear = jax.linearize(respond, cross, parameters.cov)
    mean, variance = marginals(rows, shift, *posterior)

    def hermite_terms(node: Node) -> tuple[Array, Array]:
        second = node.curvature + node.slope**2
        return node.position * second, (node.position**2 - 1) * second

    # The tilted distribution's third and fourth cumulants, over the variance's third and fourth powers.
    floored, family = jnp.maximum(variance, 1e-3), setting.family.at(parameters.overdispersion)
    _, (third, fourth) = tilt(rows, sites, mean, floored, 1.0, family, options.nodes, hermite_terms)
    third, fourth = third * rows.live / jnp.sqrt(floored), fourth * rows.live / floored

    def along(probe: Array) -> Array:
        d_shift, d_cov = fixed_part(rows, probe[: len(parameters.fixed)], setting), probe[len(parameters.fixed) :]

        def update(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            d_tau, d_slope, *_scores = state
            d_residual = d_slope + (mean - shift) * d_tau - sites.tau * d_shift
            d_posterior, d_score = linear(hierarchy.random_products(rows, d_tau, d_residual, setting), d_cov)
            d_mean, d_variance = marginals(rows, d_shift, *d_posterior)
            d_scores = d_slope - sites.tau * d_mean, d_score
            # What the other rows changed, without this row's own site.
            d_mean, d_variance = d_mean - variance * d_slope, d_variance + variance**2 * d_tau
            return (-third * d_mean - fourth * d_variance / 2, third * d_variance / 2, *d_scores), None

        zeros = jnp.zeros_like(mean)
        state, _ = jax.lax.scan(update, (zeros, zeros, zeros, jnp.zeros_like(parameters.cov)), length=_RESPONSE_ROUNDS)
        return -jnp.concatenate([dot(jnp.sum(rows.columns * state[2], axis=(1, 2)), setting.basis.fixed), state[3]])

    return None, jax.lax.map(jax.checkpoint(along), block_diag(*_probes(parameters)))


def _complete(probed: Array, solution: Solution, setting: Setting) -> Array:
    """The matrix that is as observed along the probes, and as expected between all that is orthogonal to them."""
    sums, probes = solution.assessment.sums, _probes(solution.parameters)
    blocks = hierarchy.normal_equations(sums.total, setting)[0], solution.assessment.frame.plain(sums.information) / 2

    def dual(probe: Array, block: Array) -> Array:
        if len(probe) == len(block):
            return probe
        return dot(probe, block) / (dot(probe[0], dot(block, probe[0])) + epsilon(block))

    expected, directions, duals = (block_diag(*parts) for parts in (blocks, probes, map(dual, probes, blocks)))
    excess = probed - dot(directions, expected)
    return expected + symmetric(dot(duals.T, 2 * excess - dot(dot(excess, directions.T), duals)))


@compilation.step
def _blend(probed: Array, expected: tuple[Array, Array], solution: Solution, setting: Setting) -> tuple[Array, Array]:
    structure, cov = setting.structure, solution.parameters.cov
    p = len(solution.parameters.fixed)
    prior = jnp.concatenate(
        [jnp.full(p, FIXED_PRIOR_SD**-2, cov.dtype), jnp.full(len(cov), COV_PRIOR_SD**-2, cov.dtype)]
    )
    observed = _complete(probed, solution, setting) + solution.penalty * jnp.diag(prior)
    # On the boundary only the face that holds the estimate is free.
    singular = is_singular(cov, setting)
    face = cone.congruence(positive_projector(structure.unpack(cov)), structure)
    free = block_diag(jnp.eye(p, dtype=cov.dtype), face)
    observed = dot(free, dot(observed, free)) + (identity(free) - free) * jnp.max(jnp.diagonal(observed))
    failed = is_degenerate(observed, jnp.abs(jnp.diagonal(observed)), 1e-4)
    joint = inverse(jnp.where(failed, identity(observed), observed))
    low, high = _blur_range(setting)
    share = jnp.clip((solution.assessment.blur - low) / (high - low), 0, 1)
    share = jnp.where(failed, 0, share**2 * (3 - 2 * share))
    fixed_cov, cov_cov = expected
    return fixed_cov + share * (joint[:p, :p] - fixed_cov), cov_cov + share * ~singular * (joint[p:, p:] - cov_cov)


def correct(problem: Problem, solution: Solution, expected: tuple[Array, Array]) -> tuple[Array, Array]:
    """The covariances of the fixed effects and of the covariance parameters, given their `expected` forms."""
    engine, _, setting, options = problem
    if setting.family.has_dispersion or not options.nodes:
        return expected

    def corrected() -> tuple[Array, Array]:
        _, probed = engine.map(_observed, [engine.shards, solution.sites], solution.parameters, setting, options)
        return _blend(probed, expected, solution._replace(sites=None), setting)

    return engine.when(host_or_traced(solution.assessment.blur) > _blur_range(setting)[0], corrected, expected)
