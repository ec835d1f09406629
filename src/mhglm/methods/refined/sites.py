"""Expectation propagation for the rows: each has a Gaussian site exp((ν η - τ η² / 2) / φ) in place of its likelihood.

A site is matched when tilting the row's posterior N(m, v) by likelihood over site moves neither its mean nor its
variance. With g the log of that ratio, Stein's lemma gives both moves from tilted moments of g's derivatives:

    tilted mean = m + v·E[g']        tilted variance = v + v²·(E[g''] + var[g'])

That stays exact as v goes to zero, where the nodes' own spread would have no digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.tiles import Rows
from mhglm.families.base import Family
from mhglm.families.calculus import with_partials, with_slope
from mhglm.families.names import is_log_concave
from mhglm.linalg.dense import epsilon
from mhglm.lmm.interface import RowPosterior, Sites
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.methods.quadrature.density import count_outside
from mhglm.methods.quadrature.tilted import Node, deviation_of, tilt
from mhglm.methods.refined.problem import Options
from mhglm.methods.separation import count_contrary
from mhglm.methods.start import at_own_response, own_sites
from mhglm.runtime import compilation
from mhglm.runtime.fusion import materialized
from mhglm.runtime.tracing import choose

_LONGEST_STEP = 3.0  # of η, that one row's site may ask for
_MOST_NEGATIVE = 0.2  # of a site's precision, as a share of the row's posterior precision
_MOST_NARROWING = 0.1  # of a row's variance in one update; quadrature can make it negative
_FAR = 2.5  # posterior standard deviations, beyond which the nodes cannot follow the tilted mean
_RETURN_GROWTH = 4  # of a site's precision in each pass that its row stays outside the link's range


class RowSums(NamedTuple):
    """What the moment step needs of the rows, besides their sites."""

    loglik: Array  # the rows' part
    misfit: Array  # the deviance or Pearson sum, less what the posterior's spread adds to it
    degrees: Array  # the rows' expected deviance over the dispersion
    theta_score: Float[Array, " t"]
    theta_information: Float[Array, "t t"]
    leverage: Array  # Σ τ v / φ, which counts the effects that the rows pin down
    weighted_variance: Array  # Σ τ v² / φ
    skewness: Array  # Σ κ² τ v² / φ, for κ = ℓ‴ / ℓ″: it bounds the squares of the posteriors' skewnesses
    contrary: Array  # as `count_contrary` gives
    outside: Array | None = None  # as `count_outside` gives


class SiteUpdate(NamedTuple):
    sites: Sites
    # The undamped change of each group's mean and variance, relative to its posterior:
    residual: Float[Array, "2 slots"]
    sums: RowSums
    prior: tuple[Array, Array]  # u' Σ⁻¹ u and log det V, under the old sites


class _Marginals(NamedTuple):
    """The rows, at the parameters and the posterior where a pass begins."""

    rows: Rows
    sites: Sites
    mean: Array  # m
    variance: Array  # v, on the scale of the data
    dispersion: Array  # φ
    theta: Array
    base: Family  # before θ is put in

    @property
    def family(self) -> Family:
        return self.base.with_parameters(self.theta)

    @property
    def is_possible(self) -> Array | bool:
        return self.base.is_possible(self.rows.y, self.mean + self.rows.offset)

    @property
    def eta(self) -> Array:
        """The mean with the offset, made harmless where the row has no likelihood."""
        return self.base.functions.harmless(self.mean + self.rows.offset, self.is_possible)


class _Statistics(NamedTuple):
    """Functions of η whose tilted means estimate the dispersion and θ."""

    kernel: Array | None  # if the dispersion is estimated by the deviance
    theta_scores: tuple[Array, ...]


@compilation.jit_heavy
def first_sites(rows: Rows, theta: Array, model: WorkingModel) -> SiteUpdate:
    """Each row's likelihood, expanded about its own response. With no posterior yet, the rest is zero."""
    zero = jnp.zeros((), model.dtype)
    sums = RowSums(zero, zero, zero, jnp.zeros_like(theta), jnp.zeros(theta.shape * 2, model.dtype), *[zero] * 4)
    sums = sums._replace(outside=None if model.family.edge is None else zero)
    return SiteUpdate(own_sites(rows, theta, model), jnp.zeros((2, rows.tree.slots), model.dtype), sums, (zero, zero))


@compilation.jit_heavy
def update_sites(
    rows: Rows,
    sites: Sites,
    posterior: RowPosterior,
    point: Parameters,
    damping: Array,
    model: WorkingModel,
    options: Options,
) -> SiteUpdate:
    """All rows' sites at once, each matched as if the others stayed."""
    base = model.family
    dispersion = jnp.exp(point.log_dispersion) if base.has_dispersion else jnp.ones((), model.dtype)
    at = _Marginals(
        rows, sites, posterior.mean, jnp.maximum(posterior.variance, 0) * dispersion, dispersion, point.theta, base
    )
    by_deviance = base.has_dispersion and base.has_likelihood and options.nodes > 0

    new, slope = _expanded_at_mean(at, cautious=options.nodes > 0 and not base.functions.sign)
    loglik, statistics = jnp.zeros_like(rows.y), _statistics(at, at.eta, at.family.kernel(rows.y, at.eta), by_deviance)
    if options.nodes:
        loglik, matched, tilted = _matched(at, options.nodes, by_deviance)
        near = is_near(slope - (sites.nu - sites.tau * at.mean), at.variance, dispersion)
        new, statistics = choose(near, (matched, tilted), (new, statistics))
    if base.functions.sign:
        new = choose(at.is_possible, new, _back_into_range(at))

    def changes() -> Sites:
        return Sites(jnp.where(rows.live, new.tau - sites.tau, 0), jnp.where(rows.live, new.nu - sites.nu, 0))

    new, residual = move_sites(rows, sites, materialized(changes, rows.tree.owner), at.mean, at.variance, damping)
    prior = posterior.prior_square, posterior.logdet
    return SiteUpdate(new, residual / dispersion, _row_sums(at, loglik, statistics, model), prior)


def _expanded_at_mean(at: _Marginals, cautious: bool) -> tuple[Sites, Array]:
    """The sites of Fisher scoring, for rows that quadrature cannot reach; and the likelihood's slope."""
    rows, family = at.rows, at.family
    _, slope, curvature = (rows.weights * value for value in family.derivatives(rows.y, at.eta))
    tau = rows.weights * family.information(at.eta)
    if cautious:
        tau = cautious_precision(tau, slope, curvature)
    return Sites(tau, tau * at.mean + slope), slope


def _matched(at: _Marginals, nodes: int, by_deviance: bool) -> tuple[Array, Sites, _Statistics]:
    """Each row's term of the log-likelihood, the site that gives it its tilted moments, and the tilted statistics."""
    (tau, nu), variance, dispersion = at.sites, at.variance, at.dispersion

    def integrands(node: Node) -> tuple[Array, Array, _Statistics]:
        return node.slope, node.curvature + node.slope**2, _statistics(at, node.eta, node.kernel, by_deviance)

    loglik, (first, second, statistics) = tilt(
        at.rows, at.sites, at.mean, variance, dispersion, at.family, nodes, integrands
    )
    # A likelihood that is not log-concave needs sites of negative precision, but not enough to outweigh the rest.
    least = -_MOST_NEGATIVE * dispersion / deviation_of(variance) ** 2 if at.base.can_be_convex else 0
    new_tau = jnp.maximum(matched_precision(tau, second - first**2, variance, dispersion), least)
    tilted_mean = at.mean + variance * first
    return loglik, Sites(new_tau, nu + (new_tau - tau) * tilted_mean + dispersion * first), statistics


def matched_precision(tau: Array, spread: Array, variance: Array, dispersion: Array | float) -> Array:
    """τ - φ c / (1 + v c), which gives the tilted variance. `spread` is c = E[g''] + var[g']."""
    return tau - dispersion * spread / jnp.maximum(1 + variance * spread, _MOST_NARROWING)


def cautious_precision(information: Array, slope: Array, curvature: Array) -> Array:
    """For a site far from the solution, where a full Newton step can overshoot without bound."""
    return jnp.maximum(jnp.maximum(information, -curvature), jnp.abs(slope) / _LONGEST_STEP)


def is_near(gap: Array, variance: Array, dispersion: Array | float) -> Array:
    """Whether the nodes can follow a row whose likelihood and site differ by this slope."""
    return gap**2 * variance < (_FAR * dispersion) ** 2


def _back_into_range(at: _Marginals) -> Sites:
    """Sites centred on the rows' own responses, which grow more precise each time."""
    eta, information = at_own_response(at.rows, at.family)
    tau = _RETURN_GROWTH * at.sites.tau + information
    return Sites(tau, tau * (eta - at.rows.offset))


def move_sites(
    rows: Rows, sites: Sites, changes: Sites, mean: Array, variance: Array, damping: Array
) -> tuple[Sites, Float[Array, "2 slots"]]:
    """The new sites, and the `residual` of `SiteUpdate` times the dispersion."""
    shifts = jax.lax.stop_gradient(((changes.nu - changes.tau * mean) * jnp.sqrt(variance), changes.tau * variance))
    new = Sites(sites.tau + damping * changes.tau, sites.nu + damping * changes.nu)
    return new, jnp.stack([rows.by_group(shift) for shift in shifts])


def _theta_slopes(at: _Marginals, function: Callable[[Family], Array]) -> tuple[Array, ...]:
    """The derivatives of a function of the family by each entry of θ."""
    if not len(at.theta):
        return ()
    return tuple(with_partials(lambda theta: function(at.base.with_parameters(theta)), at.theta)[1])


def _statistics(at: _Marginals, eta: Array, kernel: Array, by_deviance: bool) -> _Statistics:
    return _Statistics(kernel if by_deviance else None, _theta_slopes(at, lambda family: family.kernel(at.rows.y, eta)))


def _row_sums(at: _Marginals, loglik: Array, statistics: _Statistics, model: WorkingModel) -> RowSums:
    rows, family, dispersion, weights = at.rows, at.family, at.dispersion, at.rows.safe_weights
    leverage = at.sites.tau * at.variance / dispersion
    misfit = degrees = jnp.zeros((), rows.y.dtype)
    if statistics.kernel is not None:
        misfit = rows.total(-2 * weights * statistics.kernel - dispersion * leverage)
        degrees = rows.total(family.expected_deviance(weights, dispersion)) / dispersion
        loglik += family.excess(weights / dispersion) - jnp.log(dispersion) / 2
    elif family.has_dispersion:
        misfit, degrees = rows.total(weights * family.pearson(rows.y, at.eta)), rows.total(jnp.ones_like(rows.y))

    score = jnp.zeros_like(at.theta)
    if len(at.theta):  # Otherwise the constant is among the totals.
        loglik += family.constant(rows.y, weights)
        slopes = zip(statistics.theta_scores, _theta_slopes(at, lambda own: own.constant(rows.y, weights)), strict=True)
        score = jnp.stack(
            [rows.total(weights * of_kernel / dispersion + of_constant) for of_kernel, of_constant in slopes]
        )
    information = family.theta_information(at.theta, rows.y, at.eta, rows.weights)
    weighted = leverage * at.variance
    spread = rows.total(leverage), rows.total(weighted), rows.total(weighted * _asymmetry(at) ** 2)
    counts = count_contrary(rows, at.eta, family), count_outside(rows, at.mean + rows.offset, family, model)
    return RowSums(rows.total(loglik), misfit, degrees, score, information, *spread, *counts)


def _asymmetry(at: _Marginals) -> Array:
    """κ, at each row's posterior mean. It is bounded under the logit; elsewhere the information is a floor for ℓ″."""
    second, third = with_slope(lambda eta: at.family.derivatives(at.rows.y, eta)[2], at.eta)
    floor = 0 if at.base.link == "logit" and is_log_concave(at.base) else at.family.information(at.eta)
    return third / (jnp.maximum(jnp.abs(second), floor) + epsilon(second) ** 2)
