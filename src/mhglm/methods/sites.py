"""Expectation propagation for the rows: each has a Gaussian site exp((ν η - τ η² / 2) / φ) in place of its likelihood.

A site is matched when the row's tilted distribution has the mean and the variance of its posterior. Matched sites still
miss what pairs of skewed rows do together, so each may have a cubic term too; see `methods.skew`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.tiles import Rows, sum_into
from mhglm.families.base import Family
from mhglm.families.calculus import with_partials, with_slope
from mhglm.families.composite import Composite
from mhglm.families.names import is_log_concave
from mhglm.linalg.dense import epsilon
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel, family_on
from mhglm.lmm.precision import is_plain_logistic, with_floats_as
from mhglm.lmm.solver import Marginals, Sites
from mhglm.methods import accuracy
from mhglm.methods.density import count_outside
from mhglm.methods.separation import is_misclassified
from mhglm.methods.skew import Skew, skew_of
from mhglm.methods.start import at_own_response
from mhglm.methods.tilting import Matching, Node, Tilted, centred, hermite_means, tilt, tilted_at, weighted
from mhglm.runtime import compilation
from mhglm.runtime.fusion import fused_sums, materialized, out_of_place, stored, tile_sums
from mhglm.runtime.tracing import choose

_LONGEST_STEP = 3.0  # of η, that one row's site may ask for
_MOST_NEGATIVE = 0.2  # of a site's precision, as a share of the row's posterior precision
_MOST_NARROWING = 0.1  # of a row's variance in one update; quadrature can make it negative
_FAR = 2.5  # posterior standard deviations, beyond which the nodes cannot follow the tilted mean
_RETURN_GROWTH = 4  # of a site's precision in each pass that its row stays outside the link's range
_LEAST_SKEWED = 1e-6  # of a row's noise: under this variance t fades out, before rounding would take it


class RowSums(NamedTuple):
    """What the moment step needs of the rows, besides their sites."""

    loglik: Array  # the rows' part
    misfit: Array  # the deviance or Pearson sum, less what the posterior's spread adds to it
    degrees: Array  # the rows' expected deviance over the dispersion
    leverage: Array  # Σ τ v / φ, which counts the effects that the rows pin down
    skewness: Array  # Σ κ² τ v² / φ, for κ = ℓ‴ / ℓ″: it bounds the squares of the posteriors' skewnesses
    wideness: Array  # as in `accuracy`
    left_out: Array  # likewise
    rounding: Array  # in single precision, the squares of the terms that cancel in the log-likelihood
    misclassified: Array  # those for which `is_misclassified` holds
    theta_score: Float[Array, " t"]
    theta_information: Float[Array, "t t"]
    outside: Array | None = None  # as `count_outside` gives

    @classmethod
    def of_none(cls, model: OutlinedModel) -> "RowSums":
        zero, size = np.zeros((), model.dtype), model.traits.own_parameters.size
        of_theta = np.zeros(size, model.dtype), np.eye(size, dtype=model.dtype)
        return cls._make([*[zero] * 9, *of_theta, zero if model.traits.has_edge else None])

    @property
    def width(self) -> Array:
        return self.wideness / jnp.where(self.leverage > 0, self.leverage, 1)


class _Update(NamedTuple):
    """Of each row."""

    changes: Sites  # with that of the slope at the mean for ν's
    statistics: tuple[Array | None, Array]  # the mean of the kernel, if the deviance is wanted; and of its slopes by θ
    loglik: Any = 0  # less the log density at the mean
    pairs: Any = 0  # its part of C
    left_out: Array | None = None
    skew: Skew | None = None


@compilation.jit_heavy
@out_of_place
def site_changes(
    rows: Rows, sites: Sites, marginals: Marginals, point: Parameters, how: Matching, model: WorkingModel
) -> tuple[Sites, Float[Array, "2 slots"], RowSums]:
    """Of all rows' sites at once, each matched as if the others stayed.

    With them, the change that they make to each group's mean and variance, relative to its posterior; and the sums.
    """
    exact, at = (
        tilted_at(rows, sites, marginals, point, model.family),
        centred(rows, sites, marginals, point, how, model.family),
    )
    family, (tau, site_slope, third), weights = at.family, at.sites, at.rows.weights
    by_deviance = family.has_dispersion and family.has_likelihood and how.nodes > 0
    theta, no_third = point.theta.astype(tau.dtype), None if third is None else -third
    slopes_at, to_score = model.family._on(at.rows.covariates)._theta_slopes(theta, at.rows.y)

    def statistics(kernel: Array, eta: Array) -> tuple[Array | None, Array]:
        return kernel if by_deviance else None, slopes_at(eta)

    # The sites of Newton's method, or of Fisher scoring, serve the rows that quadrature cannot reach.
    kernel, slope, curvature = map(stored, family.derivatives(at.rows.y, at.eta))
    if how.nodes and not family.functions.sign:  # Far from the solution, a full step can overshoot without bound.
        new_tau = weights * jnp.maximum(-curvature, jnp.abs(slope) / _longest_step(family))
    else:
        new_tau = weights * family.information(at.eta)
    changes = Sites(new_tau - tau, weights * slope - site_slope, no_third)
    update = _Update(changes, jax.tree.map(stored, statistics(kernel, at.eta)))
    if how.nodes:
        update = _matched(at, how, update, statistics, model)
    changes = update.changes
    if family.functions.sign:  # Out of range, a site is centred on its row's own response, and grows more precise.
        eta, information = at_own_response(at.rows, family)
        new_tau = _RETURN_GROWTH * tau + information
        back = Sites(new_tau - tau, new_tau * (eta - at.rows.offset) - site_slope, no_third)
        changes = choose(at.is_possible, changes, back)

    def of_live_rows(part: Array) -> Array:
        return materialized(jnp.where(at.rows.live, part, 0)).reshape(rows.y.shape).astype(rows.y.dtype)

    d_tau, d_slope, d_third = jax.tree.map(of_live_rows, changes)
    shifts = jax.lax.stop_gradient([d_slope * jnp.sqrt(exact.variance), d_tau * exact.variance])
    residual = sum_into(fused_sums(shifts), rows.tree.owner, rows.tree.slots) / exact.dispersion
    density = stored(_log_density(at, kernel, model))
    sums = _row_sums(at, exact, density, update, model)
    if how.in_single and not is_plain_logistic(model):
        sums = sums._replace(loglik=sums.loglik + _lost_in_single(density, exact, point, model))
    if len(theta):
        weights = at.rows.safe_weights

        def constant(theta: Array) -> Array:
            return at.rows.total(family_on(at.rows, model.family, theta).constant(at.rows.y, weights))

        slopes = jnp.where(at.rows.live[None], weights[None] * update.statistics[1] / at.dispersion, 0)
        information = family.theta_information(theta, at.rows.y, at.eta, at.rows.weights)
        score = to_score(slopes) + with_partials(constant, theta)[1]
        sums = sums._replace(theta_score=score, theta_information=information)
    return Sites(d_tau, d_slope + d_tau * exact.mean, d_third), residual, with_floats_as(model.dtype, sums)


def _longest_step(family: Family) -> Any:
    return _LONGEST_STEP * jnp.maximum(family.unit, 1) if isinstance(family, Composite) else _LONGEST_STEP


def _matched(at: Tilted, how: Matching, rough: _Update, statistics: Callable[..., Any], model: WorkingModel) -> _Update:
    """By quadrature, for the rows that the `rough` update leaves near their posteriors."""
    (tau, _, third), variance, dispersion, others = at.sites, at.variance, at.dispersion, at.others

    def integrands(node: Node) -> tuple[list[Array], list[Any]]:
        second, x = node.second, node.position
        found = statistics(node.kernel, node.eta)
        found = jax.tree.map(lambda own, at_mean: stored(own - jnp.expand_dims(at_mean, -3)), found, rough.statistics)
        if third is None:
            return [node.slope, second], [found]
        by_power = [jax.tree.map(partial(weighted, x**power), found) for power in (1, 2, 3)]
        return [node.slope, second, x * second, (x**2 - 1) * second, x * (x**2 - 3) * second], [found, *by_power]

    loglik, ((first, second, *higher), (added, *by_power)) = tilt(at, how, integrands)
    is_near = rough.changes.nu**2 * variance < (_FAR * dispersion) ** 2
    excess, skew, d_third, pairs = second - first**2, None, None, 0
    if third is not None and others is not None:
        unit = jax.lax.rsqrt(variance / dispersion + _LEAST_SKEWED / model.row_information.astype(tau.dtype))
        skew = skew_of(hermite_means(at, first, second, *higher), others, unit)
        first = stored(first + skew.mean * unit * dispersion**-0.5)
        excess = stored(excess + skew.variance * unit**2 / dispersion)
        added, d_third, pairs = jax.tree.map(skew.with_gain, added, *by_power), skew.third - third, third * others / 12
        loglik += others * jnp.where(is_near, skew.third, 0) / 6 - pairs  # So it is stationary in t too.

    # The pairs, or a likelihood that is not concave, may need a negative precision. It must not outweigh the rest.
    least = -_MOST_NEGATIVE * dispersion / at.deviation**2 if at.family.can_be_convex or skew else 0
    wanted = -dispersion * excess / jnp.maximum(1 + variance * excess, _MOST_NARROWING)
    d_tau = stored(jnp.maximum(wanted, least - tau))
    changes = Sites(d_tau, first * (dispersion + d_tau * variance), d_third)
    changes, means = choose(is_near, (changes, jax.tree.map(jnp.add, rough.statistics, added)), rough[:2])
    left_out = skew and accuracy.left_out(at, jnp.asarray(pairs), skew, (d_tau - wanted) * variance / dispersion)
    return _Update(changes, means, loglik, pairs, left_out, skew)


def _log_density(at: Tilted, kernel: Array, model: WorkingModel) -> Array:
    """At each row's posterior mean. Without θ, the family's `constant` is among the totals."""
    family, weights = at.family, at.rows.safe_weights
    density = weights * kernel / at.dispersion
    if family.has_dispersion and family.has_likelihood:
        density += family.excess(weights / at.dispersion) - jnp.log(at.dispersion) / 2
    return density + family.constant(at.rows.y, weights) if model.traits.own_parameters.size else density


def _lost_in_single(density: Array, exact: Tilted, point: Parameters, model: WorkingModel) -> Array:
    """By the sum of the `_log_density`. Rows round alike, so it adds up, and the first row of each tile measures it."""
    per_row = exact.rows._replace(columns=None, tree=None), Marginals(exact.mean, exact.mean)
    rows, marginals = with_floats_as(
        model.dtype, jax.tree.map(lambda leaf: leaf[:, :1] if leaf.ndim else leaf, per_row)
    )
    first = tilted_at(rows, exact.sites, marginals, point, model.family)
    lost = _log_density(first, first.family.kernel(rows.y, first.eta), model)
    lost -= density.reshape(exact.mean.shape)[:, :1].astype(model.dtype)
    return rows.total(lost * jnp.sum(exact.rows.live, axis=1, keepdims=True, dtype=model.dtype))


def _row_sums(at: Tilted, exact: Tilted, density: Array, update: _Update, model: WorkingModel) -> RowSums:
    """Without θ's part."""
    rows, family, dispersion, weights = at.rows, at.family, at.dispersion, at.rows.safe_weights
    leverage = at.sites.tau * at.variance / dispersion
    # κ, at each row's posterior mean. It is bounded under the logit; elsewhere the site's precision is a floor for ℓ″.
    second, third = with_slope(lambda eta: family.derivatives(rows.y, eta)[2], at.eta)
    floor = 0 if family.link == "logit" and is_log_concave(model.family) else jnp.abs(at.sites.tau) / weights
    asymmetry = third / (jnp.maximum(jnp.abs(second), floor) + epsilon(second) ** 2)
    terms = {
        "loglik": density + update.loglik,
        "leverage": leverage,
        "skewness": leverage * at.variance * asymmetry**2,
        "wideness": accuracy.width_terms(at, leverage, update.skew),
        "misclassified": is_misclassified(exact.rows, exact.eta, exact.family).astype(leverage.dtype),
    }
    if update.left_out is not None:
        terms["left_out"] = update.left_out
    if (kernel := update.statistics[0]) is not None:  # C is of the third degree in the posterior's covariance.
        terms["misfit"] = -2 * weights * kernel - dispersion * (leverage - 6 * update.pairs)
        terms["degrees"] = family.expected_deviance(weights, dispersion) / dispersion
    elif family.has_dispersion:
        terms |= {"misfit": weights * family.pearson(rows.y, at.eta), "degrees": jnp.ones_like(rows.y)}
    if rows.y.dtype != model.dtype and not is_plain_logistic(model):
        counted = rows.y if family.is_discrete and not family._is_categorical else 1
        terms["rounding"] = ((1 + jnp.abs(at.eta)) * jnp.maximum(at.sites.tau, weights * counted) / dispersion) ** 2

    leaves, tree = jax.tree.flatten(terms)
    by_tile = tile_sums([jnp.where(exact.rows.live, term.reshape(exact.mean.shape), 0) for term in leaves])
    sums = jax.tree.unflatten(tree, list(jnp.sum(by_tile, axis=-1, dtype=model.dtype)))
    sums["wideness"] = accuracy.wideness(sums["wideness"], family.link)
    return RowSums.of_none(model)._replace(**sums, outside=count_outside(rows, rows.offset, family, model))
