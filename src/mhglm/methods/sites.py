"""Expectation propagation for the rows: each has a Gaussian site exp((ν η - τ η² / 2) / φ) in place of its likelihood.

A site is matched when tilting the row's posterior N(m, v) by likelihood over site moves neither its mean nor its
variance. With g the log of that ratio, Stein's lemma gives both moves from tilted moments of g's derivatives:

    tilted mean = m + v·E[g']        tilted variance = v + v²·(E[g''] + var[g'])

That stays exact as v goes to zero, where the nodes' own spread would have no digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.products import linear_form
from mhglm.data.tiles import Rows, sum_into
from mhglm.families.base import Family
from mhglm.families.calculus import with_partials, with_slope
from mhglm.families.names import is_log_concave
from mhglm.linalg.dense import dot, epsilon, sum_along, with_ridge
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.covariance import Coordinates
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel, fixed_part, random_columns
from mhglm.lmm.precision import with_floats_as
from mhglm.lmm.solver import At, Marginals, MomentSums, RowWork, Sites, covariance_of_parameters, normal_equations
from mhglm.methods.density import count_outside
from mhglm.methods.rules import gauss_hermite
from mhglm.methods.separation import FIXED_PRIOR_SD, is_misclassified
from mhglm.methods.start import at_own_response
from mhglm.runtime import compilation
from mhglm.runtime.counted import sum_over
from mhglm.runtime.fusion import fused_sums, materialized, tile_sums
from mhglm.runtime.tracing import choose

_LONGEST_STEP = 3.0  # of η, that one row's site may ask for
_MOST_NEGATIVE = 0.2  # of a site's precision, as a share of the row's posterior precision
_MOST_NARROWING = 0.1  # of a row's variance in one update; quadrature can make it negative
_FAR = 2.5  # posterior standard deviations, beyond which the nodes cannot follow the tilted mean
_RETURN_GROWTH = 4  # of a site's precision in each pass that its row stays outside the link's range
_ERROR = 0.05  # times B / (d √I), for d effective dimensions: about twice the typical error, and near the largest

_LARGEST_EXPONENT = 30  # Far from the solution a node's weight could overflow single precision.
_NODES_AT_ONCE = 4  # Each is an array as large as the rows.


class RowSums(NamedTuple):
    """What the moment step needs of the rows, besides their sites."""

    loglik: Array  # the rows' part
    misfit: Array  # the deviance or Pearson sum, less what the posterior's spread adds to it
    degrees: Array  # the rows' expected deviance over the dispersion
    theta_score: Float[Array, " t"]
    theta_information: Float[Array, "t t"]
    leverage: Array  # Σ τ v / φ, which counts the effects that the rows pin down
    wideness: Array  # Σ τ v⁵ / φ, on which the error of a few nodes depends
    skewness: Array  # Σ κ² τ v² / φ, for κ = ℓ‴ / ℓ″: it bounds the squares of the posteriors' skewnesses
    misclassified: Array  # those for which `is_misclassified` holds
    outside: Array | None = None  # as `count_outside` gives


class Node(NamedTuple):
    """One node of every row. g is the log of likelihood over site."""

    position: Array  # in posterior standard deviations
    eta: Array  # with the offset
    kernel: Array
    slope: Array  # g'
    curvature: Array  # g''


class Tilted(NamedTuple):
    """Each row's posterior, likelihood and site."""

    rows: Rows
    sites: Sites
    mean: Array  # m
    variance: Array  # v, on the scale of the data
    dispersion: Any  # φ
    family: Family  # at θ

    @property
    def is_possible(self) -> Array | bool:
        return self.family.is_possible(self.rows.y, self.mean + self.rows.offset)

    @property
    def eta(self) -> Array:
        """The mean with the offset, made harmless where the row has no likelihood."""
        return self.family.functions.harmless(self.mean + self.rows.offset, self.is_possible)


def tilted_at(rows: Rows, sites: Sites, marginals: Marginals, point: Parameters, family: Family) -> Tilted:
    dtype = rows.y.dtype
    dispersion = jnp.exp(point.log_dispersion).astype(dtype) if family.has_dispersion else 1.0
    variance = jnp.maximum(marginals.variance, 0) * dispersion
    return Tilted(rows, sites, marginals.mean, variance, dispersion, family.with_parameters(point.theta.astype(dtype)))


def in_one_tile(values: Any) -> Any:
    """For elementwise work on rows, which short tiles would keep from filling a vector."""
    return jax.tree.map(lambda leaf: leaf.reshape(1, -1) if leaf.ndim == 2 else leaf, values)


def row_rules(nodes: int) -> list[int]:
    """The numbers of nodes that a pass may take, up to `nodes`. The start takes none."""
    return [0, *(count for count in (_NODES_AT_ONCE, 2 * _NODES_AT_ONCE) if count < nodes), nodes]


def tilt(at: Tilted, nodes: int, rule: Array | None, integrands: Callable[[Node], Any]) -> tuple[Array, Any]:
    """By Gauss-Hermite quadrature: each row's log-likelihood term, and the tilted means of the integrands.

    The term is the log of the posterior mean of likelihood over site, with the site scaled to 1 at the mean. `rule` is
    an index into the `row_rules`, or None for the last. The nodes lie along a new axis, just before those of the rows.
    """
    rows, family, link, dtype = at.rows, at.family, at.family.functions, at.mean.dtype
    precision, tau = rows.weights / at.dispersion, at.sites.tau / at.dispersion
    reference = precision * family.derivatives(rows.y, at.eta)[0]
    of_rows = (
        precision,
        tau,
        at.sites.nu / at.dispersion - tau * at.mean,
        at.mean + rows.offset,
        _deviation(at.variance),
    )
    precision, tau, site_slope, centre, deviation = (part[None] for part in of_rows)

    counts, is_bounded = row_rules(nodes), family.link == "logit" and is_log_concave(family)  # as all its slopes are
    most = -(-nodes // _NODES_AT_ONCE)
    table = np.zeros((len(counts), 2, most * _NODES_AT_ONCE), dtype)
    for own, count in zip(table[1:], counts[1:], strict=True):
        own[:, :count] = gauss_hermite(count, dtype)
    # Rounded weights do not add up to 1, and a million rows would show it.
    shortfall = -np.log(np.maximum(table[:, 1].sum(axis=1, dtype=float), 0.5)).astype(dtype)
    table = np.moveaxis(table.reshape(len(counts), 2, most, _NODES_AT_ONCE, 1, 1), 2, 1)
    chosen = len(counts) - 1 if rule is None else rule
    table = jnp.asarray(table)[chosen]

    def some_nodes(index: Array) -> tuple[Array, Any]:
        position, weight = jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
        shift = position * deviation
        eta = centre + shift
        if link.sign:
            possible = family.is_possible(rows.y[None], eta)
            weight, eta = jnp.where(possible, weight, 0), link.harmless(eta, possible)
        kernel, slope, curvature = family.derivatives(jnp.broadcast_to(rows.y, eta.shape), eta)
        exponent = precision * kernel - reference[None] + shift * (tau * shift / 2 - site_slope)
        weight = weight * jnp.exp(jnp.minimum(exponent, _LARGEST_EXPONENT))
        node = Node(position, eta, kernel, precision * slope - site_slope + tau * shift, precision * curvature + tau)

        def weighted(value: Array) -> Array:
            own = jax.lax.broadcast_to_rank(weight, value.ndim)
            return sum_along(own * value if is_bounded else jnp.where(own > 0, own * value, 0), value.ndim - 3)

        return sum_along(weight, 0), jax.tree.map(weighted, integrands(node))

    count = None if rule is None else jnp.asarray([-(-count // _NODES_AT_ONCE) for count in counts], np.int32)[rule]
    mass, sums = sum_over(some_nodes, count, most)
    mass = jnp.maximum(mass, np.finfo(dtype).tiny ** 0.5)
    means = jax.tree.map(lambda value: value / jax.lax.broadcast_to_rank(mass, value.ndim), sums)
    return reference + (jnp.log(mass) + jnp.asarray(shortfall)[chosen]), means


def _deviation(variance: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.sqrt(variance + np.finfo(variance.dtype).tiny ** 0.5)


class Matching(eqx.Module):
    """How the sites are matched."""

    nodes: int = eqx.field(static=True)  # With none, they are those of iteratively reweighted least squares.
    in_single: bool = eqx.field(static=True, default=False)  # whether in single precision, whatever that of the rows
    rule: Array | None = None  # as for `tilt`


@compilation.jit_heavy
def site_changes(
    rows: Rows, sites: Sites, marginals: Marginals, point: Parameters, how: Matching, model: WorkingModel
) -> tuple[Sites, Float[Array, "2 slots"], RowSums]:
    """Of τ and ν for all rows at once, each matched as if the others stayed.

    With them, the change that they make to each group's mean and variance, relative to its posterior; and the sums.
    """
    exact = tilted_at(rows, sites, marginals, point, model.family)
    # From here on η is taken from its posterior mean, so that single precision loses nothing to a large offset.
    slopes = Sites(sites.tau, sites.nu - sites.tau * exact.mean)
    centred = in_one_tile((rows._replace(offset=exact.mean + rows.offset), slopes, marginals.variance))
    own_rows, slopes, variance = with_floats_as(np.float32, centred) if how.in_single else centred
    at = tilted_at(own_rows, slopes, Marginals(jnp.zeros_like(variance), variance), point, model.family)
    family, (tau, site_slope), variance, dispersion = at.family, at.sites, at.variance, at.dispersion
    by_deviance = family.has_dispersion and family.has_likelihood and how.nodes > 0
    theta = point.theta.astype(tau.dtype)
    slopes_at, to_score = model.family._theta_slopes(theta, at.rows.y)

    # The sites of Fisher scoring serve the rows that quadrature cannot reach.
    kernel, slope, curvature = family.derivatives(at.rows.y, at.eta)
    slope, new_tau = at.rows.weights * slope, at.rows.weights * family.information(at.eta)
    if how.nodes and not family.functions.sign:  # Far from the solution, a full step can overshoot without bound.
        new_tau = jnp.maximum(jnp.maximum(new_tau, -at.rows.weights * curvature), jnp.abs(slope) / _LONGEST_STEP)
    changes, loglik = (new_tau - tau, slope - site_slope), jnp.zeros_like(tau)
    statistics = kernel if by_deviance else None, slopes_at(at.eta)

    def integrands(node: Node) -> tuple[Array, Array, Any]:
        return node.slope, node.curvature + node.slope**2, (node.kernel if by_deviance else None, slopes_at(node.eta))

    if how.nodes:
        loglik, (first, second, tilted) = tilt(at, how.nodes, how.rule, integrands)
        # A likelihood that is not log-concave needs sites of negative precision, but not enough to outweigh the rest.
        least = -_MOST_NEGATIVE * dispersion / _deviation(variance) ** 2 if family.can_be_convex else 0
        spread = second - first**2
        d_tau = jnp.maximum(-dispersion * spread / jnp.maximum(1 + variance * spread, _MOST_NARROWING), least - tau)
        is_near = changes[1] ** 2 * variance < (_FAR * dispersion) ** 2
        changes, statistics = choose(
            is_near, ((d_tau, first * (dispersion + d_tau * variance)), tilted), (changes, statistics)
        )
    if family.functions.sign:  # Out of range, a site is centred on its row's own response, and grows more precise.
        eta, information = at_own_response(at.rows, family)
        new_tau = _RETURN_GROWTH * tau + information
        changes = choose(at.is_possible, changes, (new_tau - tau, new_tau * (eta - at.rows.offset) - site_slope))

    changes = [materialized(jnp.where(at.rows.live, part, 0)) for part in changes]
    d_tau, d_slope = (part.reshape(rows.y.shape).astype(rows.y.dtype) for part in changes)
    shifts = jax.lax.stop_gradient([d_slope * jnp.sqrt(exact.variance), d_tau * exact.variance])
    residual = sum_into(fused_sums(shifts), rows.tree.owner, rows.tree.slots) / exact.dispersion
    sums = _row_sums(at, exact, loglik, statistics[0], model)
    if len(theta):
        weights = at.rows.safe_weights

        def constant(theta: Array) -> Array:
            return at.rows.total(model.family.with_parameters(theta).constant(at.rows.y, weights))

        total, of_constant = with_partials(constant, theta)  # Without θ it is among the totals.
        score = to_score(jnp.where(at.rows.live[None], weights[None] * statistics[1] / dispersion, 0)) + of_constant
        information = family.theta_information(theta, at.rows.y, at.eta, at.rows.weights)
        sums = sums._replace(
            loglik=sums.loglik + total.astype(model.dtype), theta_score=score, theta_information=information
        )
    return Sites(d_tau, d_slope + d_tau * exact.mean), residual, with_floats_as(model.dtype, sums)


def _row_sums(at: Tilted, exact: Tilted, loglik: Array, kernel: Array | None, model: WorkingModel) -> RowSums:
    """Without θ's part. `kernel` is its tilted mean, if the dispersion is estimated by the deviance."""
    rows, family, dispersion, weights = at.rows, at.family, at.dispersion, at.rows.safe_weights
    leverage, for_dispersion = at.sites.tau * at.variance / dispersion, []
    if kernel is not None:
        degrees = family.expected_deviance(weights, dispersion) / dispersion
        for_dispersion = [-2 * weights * kernel - dispersion * leverage, degrees]
        loglik += family.excess(weights / dispersion) - jnp.log(dispersion) / 2
    elif family.has_dispersion:
        for_dispersion = [weights * family.pearson(rows.y, at.eta), jnp.ones_like(rows.y)]
    # κ, at each row's posterior mean. It is bounded under the logit; elsewhere the information is a floor for ℓ″.
    second, third = with_slope(lambda eta: family.derivatives(rows.y, eta)[2], at.eta)
    floor = 0 if family.link == "logit" and is_log_concave(model.family) else family.information(at.eta)
    asymmetry = third / (jnp.maximum(jnp.abs(second), floor) + epsilon(second) ** 2)

    weighted = leverage * at.variance
    misclassified = is_misclassified(exact.rows, exact.eta, exact.family).astype(leverage.dtype)
    terms = [
        loglik,
        leverage,
        weighted * at.variance**3,
        weighted * asymmetry**2,
        misclassified,
        *for_dispersion,
    ]
    totals = jnp.sum(
        tile_sums([jnp.where(exact.rows.live, term.reshape(exact.mean.shape), 0) for term in terms]),
        axis=-1,
        dtype=model.dtype,
    )
    misfit, degrees = totals[5:] if for_dispersion else np.zeros(2, model.dtype)
    no_theta = jnp.zeros(0, model.dtype), jnp.zeros((0, 0), model.dtype)
    outside = count_outside(rows, rows.offset, family, model)
    return RowSums._make([totals[0], misfit, degrees, *no_theta, *totals[1:5], outside])


def error_and_information(
    cov: Array, sums: MomentSums, coordinates: Coordinates, skewness: Array, model: LinearModel
) -> tuple[Array, Array]:
    """The error of the estimates in standard errors; and I, the information for the log of Σ's scale.

    Expectation propagation misses terms in the products of two rows' third cumulants, which add up to at most the
    `skewness` B. They grow with the covariance, so they move the estimates in proportion to 1 / √I. The factors are
    from simulations, and results/approximation.md tests the first on others.
    """
    along, floor = dot(coordinates.into, cov), jnp.finfo(model.dtype).eps ** 2
    # With the eigenvalues λ of each group's P Σ, these are Σ λ and Σ λ².
    fitted, squares = dot(along, sums.trace), dot(along, dot(sums.information, along)) + floor
    dimensions = jnp.maximum(fitted**2 / (squares * jnp.sum(model.num_groups)), 1)
    return _ERROR * jnp.abs(skewness) / (dimensions * jnp.sqrt(squares / 2)), squares / 2


class Expanded(RowWork):
    """The sites of Fisher scoring at given effects: the linear model that approximates a fit.

    A shard's value has a row for each innermost group: its ancestors' effects and its own, in working coordinates.
    """

    point: Parameters

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        return _expanded(rows, local[0], self.point, model)


@compilation.jit_heavy
def _expanded(rows: Rows, means: Array, point: Parameters, model: WorkingModel) -> Sites:
    mean = fixed_part(rows, point.fixed, model) + linear_form(means.T, random_columns(rows, model), rows.tree)
    return working_sites(rows, mean, point.theta, model)


def working_sites(rows: Rows, mean: Array, theta: Array, model: WorkingModel) -> Sites:
    """Those of Fisher scoring, where η less the offset is `mean`."""
    family = model.family.with_parameters(theta)
    eta = jnp.where(rows.live, mean + rows.offset, family.functions.sign or 1)
    tau = rows.weights * family.information(eta)
    return Sites(tau, tau * mean + rows.weights * family.derivatives(rows.y, eta)[1])


@compilation.jit_light
def expected_covariances(
    sums: MomentSums, at: At, point: Parameters, prior: Any, model: OutlinedModel
) -> tuple[Array, Array]:
    """Of the fixed effects and of the covariance parameters, from the sums under those sites and any weak prior."""
    dispersion = jnp.exp(point.log_dispersion)
    cov_cov = covariance_of_parameters(sums, at.coordinates, point.cov, dispersion, model.nobs, model.traits)
    omega = normal_equations(sums.total, model)[0] / dispersion
    return inverse(with_ridge(omega, jnp.where(prior, FIXED_PRIOR_SD**-2, 0))), cov_cov
