"""Expectation propagation for the rows: each has a Gaussian site exp((nu·η - tau·η²/2) / φ) in place of its likelihood.

η leaves out the offset. A site is matched when tilting the row's posterior by likelihood over site moves
neither its mean nor its variance. Both moves are computed from the ratio's log-derivatives (Stein's lemma),
which stays exact as the posterior variance goes to zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import compilation
from .basis import Setting
from .family import Family, with_slope
from .tiles import Rows, linear_form, quadratic_form, stored

_LONGEST_STEP = 3.0
_MOST_NEGATIVE = 0.2  # as a share of the row's posterior precision
_FAR = 2.5  # posterior standard deviations, beyond which the nodes cannot follow the tilted mean


class Sites(NamedTuple):
    tau: Float[Array, "tiles length"]
    nu: Float[Array, "tiles length"]


class Parameters(NamedTuple):
    """In working coordinates."""

    fixed: Float[Array, " p"]
    cov: Float[Array, " k"]  # at unit dispersion
    log_dispersion: Array
    overdispersion: Array  # 1 / shape of the negative binomial
    fixed_root: Float[Array, "p p"] | None  # under REML, a root of Ω⁻¹


class RowSums(NamedTuple):
    loglik: Array  # the rows' part
    misfit: Array  # the deviance or Pearson sum, less what the posterior's spread adds to it
    expected: Array  # the rows' expected deviance over the dispersion
    shape_score: Array
    shape_information: Array
    leverage: Array  # the sum of tau·variance, which counts the effects that the rows pin down
    blur: Array  # the sum of tau·variance²


def _at_own_response(rows: Rows, family: Family) -> tuple[Array, Array]:
    eta = family.functions.of_mean(family.start_mean(rows.y, rows.safe_weights))
    return eta, rows.weights * family.information(eta)


def first_sites(rows: Rows, overdispersion: Array, setting: Setting) -> Sites:
    """Each row's likelihood, expanded about its own response."""
    family = setting.family.at(overdispersion)
    eta, tau = _at_own_response(rows, family)
    return Sites(tau, tau * (eta - rows.offset) + rows.weights * family.derivatives(rows.y, eta)[1])


def marginals(rows: Rows, shift: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Each row's posterior mean of η, and its variance at unit dispersion. `shift` is η's fixed part."""
    random = rows.columns[: len(mean)]
    eta = shift + linear_form(mean, random, rows.tree)
    return eta, quadratic_form(cov, random, rows.tree)


class Node(NamedTuple):
    position: Array  # in posterior standard deviations
    eta: Array  # with the offset
    kernel: Array
    slope: Array  # of the log of likelihood over site
    curvature: Array


def gauss_hermite(nodes: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Positions and weights for the standard normal."""
    positions, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return positions.astype(dtype), (weights / weights.sum()).astype(dtype)


def deviation_of(variance: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.sqrt(variance + jnp.finfo(variance.dtype).tiny ** 0.5)


def tilt(
    rows: Rows,
    sites: Sites,
    mean: Array,
    variance: Array,
    dispersion: Array | float,
    family: Family,
    nodes: int,
    integrands: Callable[[Node], Any],
) -> tuple[Array, Any]:
    """By Gauss-Hermite quadrature: each row's log-likelihood term, and the tilted means of the integrands.

    `variance` is on the scale of the data. The term is the log of the posterior mean of likelihood over
    site, with the site scaled to 1 at `mean`.
    """
    deviation = deviation_of(variance)
    precision, tau = rows.weights / dispersion, sites.tau / dispersion
    site_slope, centre = sites.nu / dispersion - tau * mean, mean + rows.offset
    positive = family.functions.positive
    reference = precision * family.kernel(rows.y, jnp.where(centre > 0, centre, 1) if positive else centre)

    def term(position: Array, weight: Array) -> tuple[Array, Any]:
        shift = position * deviation
        eta = centre + shift
        if positive:
            weight, eta = jnp.where(eta > 0, weight, 0), jnp.where(eta > 0, eta, 1)
        kernel, slope, curvature = family.derivatives(rows.y, eta)
        exponent = precision * kernel - reference + shift * (tau * shift / 2 - site_slope)
        weight = weight * jnp.exp(jnp.minimum(exponent, 30))
        node = Node(position, eta, kernel, precision * slope - site_slope + tau * shift, precision * curvature + tau)
        return weight, jax.tree.map(lambda value: jnp.where(weight > 0, weight * value, 0), integrands(node))

    rule = gauss_hermite(nodes, mean.dtype)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, rule[0][0], rule[1][0]))
    add = jax.checkpoint(lambda sums, node: (jax.tree.map(jnp.add, sums, term(*node)), None), prevent_cse=False)
    (mass, sums), _ = jax.lax.scan(add, zeros, rule)
    mass = jnp.maximum(mass, jnp.finfo(mass.dtype).tiny ** 0.5)
    return reference + jnp.log(mass), jax.tree.map(lambda value: value / mass, sums)


def matched_precision(tau: Array, spread: Array, variance: Array, dispersion: Array | float) -> Array:
    """The site's precision that gives the tilted variance. `spread` is the tilted mean of the log ratio's curvature
    plus the tilted variance of its slope."""
    return tau - dispersion * spread / jnp.maximum(1 + variance * spread, 0.1)


def cautious_precision(information: Array, slope: Array, curvature: Array) -> Array:
    """For a site far from the solution, where a full Newton step can overshoot without bound."""
    return jnp.maximum(jnp.maximum(information, -curvature), jnp.abs(slope) / _LONGEST_STEP)


def is_near(gap: Array, variance: Array, dispersion: Array | float) -> Array:
    """Whether the nodes can follow a row whose likelihood and site differ by this slope."""
    return gap**2 * variance < (_FAR * dispersion) ** 2


def moved(
    rows: Rows, sites: Sites, changes: Sites, mean: Array, variance: Array, damping: Array
) -> tuple[Sites, Float[Array, "2 slots"]]:
    """The new sites, and each group's change in posterior standard deviations, times the dispersion."""
    shifts = jax.lax.stop_gradient(((changes.nu - changes.tau * mean) * jnp.sqrt(variance), changes.tau * variance))
    new = Sites(sites.tau + damping * changes.tau, sites.nu + damping * changes.nu)
    return new, jnp.stack([rows.by_group(shift) for shift in shifts])


@compilation.kernel
def update_sites(
    rows: Rows,
    sites: Sites,
    posterior: tuple[Array, Array],
    parameters: Parameters,
    damping: Array,
    setting: Setting,
    rule: compilation.Static,
) -> tuple[Sites, Array, RowSums]:
    """New sites, each group's change in posterior standard deviations, and the sums that the rows give.

    `posterior` is what `marginals` gives, and `rule` is the number of nodes. With none, the sites are those of
    iteratively reweighted least squares.
    """
    base, nodes = setting.family, rule.value
    family, y = base.at(parameters.overdispersion), rows.y
    dispersion = jnp.exp(parameters.log_dispersion) if base.has_dispersion else 1.0
    by_deviance = base.has_dispersion and base.has_likelihood and nodes > 0
    mean, variance = posterior[0], jnp.maximum(posterior[1], 0) * dispersion
    eta = mean + rows.offset
    valid = eta > 0 if family.functions.positive else True
    eta = jnp.where(valid, eta, 1)
    site_slope = sites.nu - sites.tau * mean
    _, slope, curvature = (rows.weights * value for value in family.derivatives(y, eta))
    tau = rows.weights * family.information(eta)
    if nodes and not family.functions.positive:
        tau = cautious_precision(tau, slope, curvature)
    nu = tau * mean + slope

    def shape_score(eta: Array) -> Array:
        return with_slope(lambda alpha: base.at(alpha).kernel(y, eta), parameters.overdispersion)[1]

    def integrands(node: Node) -> tuple[Array, Array, Array | None]:
        extra = node.kernel if by_deviance else shape_score(node.eta) if base.estimates_shape else None
        return node.slope, node.curvature + node.slope**2, extra

    terms, extra = jnp.zeros_like(y), shape_score(eta) if base.estimates_shape else family.kernel(y, eta)
    if nodes:
        terms, (first, second, tilted) = tilt(rows, sites, mean, variance, dispersion, family, nodes, integrands)
        # A likelihood that is not log-concave needs sites of negative precision, but not enough to outweigh the rest.
        least = -_MOST_NEGATIVE * dispersion / deviation_of(variance) ** 2 if by_deviance else 0
        matched = jnp.maximum(matched_precision(sites.tau, second - first**2, variance, dispersion), least)
        near = is_near(slope - site_slope, variance, dispersion)
        nu = jnp.where(near, sites.nu + (matched - sites.tau) * (mean + variance * first) + dispersion * first, nu)
        tau = jnp.where(near, matched, tau)
        extra = extra if tilted is None else jnp.where(near, tilted, extra)
    if family.functions.positive:
        # A row whose mean has left the link's range pulls back towards its own response, harder each time.
        own, stiffness = _at_own_response(rows, family)
        tau = jnp.where(valid, tau, 4 * sites.tau + stiffness)
        nu = jnp.where(valid, nu, tau * (own - rows.offset))
    changes = stored(
        lambda: Sites(jnp.where(rows.live, tau - sites.tau, 0), jnp.where(rows.live, nu - sites.nu, 0)), rows.tree
    )
    new, sketch = moved(rows, sites, changes, mean, variance, damping)

    zero, weights = jnp.zeros((), y.dtype), rows.safe_weights
    leverage = sites.tau * variance / dispersion
    misfit = count = score = information = zero
    if by_deviance:
        misfit = rows.total(-2 * weights * extra - dispersion * leverage)
        count = rows.total(family.expected_deviance(weights, jnp.asarray(dispersion))) / dispersion
        terms += family.excess(weights / dispersion) - parameters.log_dispersion / 2
    elif base.has_dispersion:
        misfit, count = rows.total(weights * family.pearson(y, eta)), rows.total(jnp.ones_like(y))
    if base.estimates_shape:
        constant, constant_slope = with_slope(
            lambda alpha: base.at(alpha).constant(y, weights), parameters.overdispersion
        )
        counts = family.functions.mean(eta)
        terms, score = terms + constant, rows.total(weights * extra + constant_slope)
        information = rows.total(weights * (counts / (1 + parameters.overdispersion * counts)) ** 2) / 2
    sums = RowSums(
        rows.total(terms), misfit, count, score, information, rows.total(leverage), rows.total(leverage * variance)
    )
    return new, sketch / dispersion, sums
