"""Expectation propagation for the rows: each has a Gaussian site exp((nu·η - tau·η²/2) / φ) in place of its likelihood.

η leaves out the offset. A site is matched when tilting the row's posterior by likelihood over site moves
neither its mean nor its variance. Both moves are computed from the ratio's log-derivatives (Stein's lemma),
which stays exact as the posterior variance goes to zero.
"""

import math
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


def _deviation(variance: Array) -> Array:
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
    deviation = _deviation(variance)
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


def tilt_logistic(
    rows: Rows, sites: Sites, mean: Array, variance: Array, nodes: int, dtype: Any
) -> tuple[Array, Array, Array]:
    """`tilt` for single trials under the logit: the term, and the means of slope and of curvature + slope².

    This commonest case needs no logarithm, and is written so that XLA makes one loop of all the nodes.
    """
    # With a sign folded into η, the likelihood is the chance of success times exp(-shortfall·η).
    sign = jnp.where(rows.y > 0.5, 1, -1).astype(mean.dtype)
    shortfall, centre = jnp.where(rows.y > 0.5, 1 - rows.y, rows.y), sign * (mean + rows.offset)
    inputs = centre, _deviation(variance), sites.tau, sign * (sites.nu - sites.tau * mean) + shortfall
    inputs = tuple(value.astype(dtype) for value in inputs)
    positions, weights = gauss_hermite(nodes, dtype)

    def sums(centre: Array, deviation: Array, tau: Array, site_slope: Array) -> list[Any]:
        terms = []
        for position, weight in zip(positions, weights, strict=True):
            shift = position * deviation
            chance = 1 / (1 + jnp.exp(jnp.minimum(-centre - shift, 30)))
            weight = weight * chance * jnp.exp(jnp.minimum(shift * (tau * shift / 2 - site_slope), 30))
            slope = 1 - chance - site_slope + tau * shift
            terms.append((weight, weight * slope, weight * (slope * slope + chance * (chance - 1) + tau)))
        return [sum(rest, first) for first, *rest in zip(*terms, strict=True)]

    def results() -> tuple[Array, Array, Array]:
        mass, first, second = sums(*inputs)
        return first / mass, second / mass, jnp.log(mass)

    first, second, log_mass = _in_few_loops(results, np.dtype(dtype), rows)
    return log_mass - math.log(weights.sum(dtype=float)) - shortfall * centre, sign * first, second


def _in_few_loops(compute: Callable[[], tuple[Array, Array, Array]], dtype: np.dtype, rows: Rows) -> list[Array]:
    """Three arrays of type `dtype` that share most of their work, stored, in the type of the rows.

    A loop has one output, and XLA stores every exponential that two loops share. So the arrays travel as one
    complex number. If it has no room for the third, that is computed by itself.
    """
    if dtype == rows.y.dtype:
        pair = stored(lambda: jax.lax.complex(*compute()[:2]), rows.tree)
        return [pair.real, pair.imag, stored(lambda: compute()[2], rows.tree)]
    recast = jax.lax.bitcast_convert_type

    def packed() -> Array:
        first, second, third = compute()
        high, low = (recast(value, np.uint32).astype(np.uint64) for value in (first, second))
        return jax.lax.complex(recast(high << 32 | low, np.float64), third.astype(np.float64))

    found = stored(packed, rows.tree)
    bits = recast(found.real, np.uint64)
    return [*(recast(half.astype(np.uint32), dtype).astype(np.float64) for half in (bits >> 32, bits)), found.imag]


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

    `posterior` is what `marginals` gives. `rule` is the number of nodes and the kind of quadrature: "fast" and
    "coarse" use `tilt_logistic` where it applies, the second in single precision; "compact" is the one to
    differentiate. With no nodes the sites are those of iteratively reweighted least squares.
    """
    base, (nodes, quadrature) = setting.family, rule.value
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
        # This site serves only far from the solution, where a full Newton step can overshoot without bound.
        tau = jnp.maximum(jnp.maximum(tau, -curvature), jnp.abs(slope) / _LONGEST_STEP)
    nu = tau * mean + slope

    def shape_score(eta: Array) -> Array:
        return with_slope(lambda alpha: base.at(alpha).kernel(y, eta), parameters.overdispersion)[1]

    def integrands(node: Node) -> tuple[Array, Array, Array | None]:
        extra = node.kernel if by_deviance else shape_score(node.eta) if base.estimates_shape else None
        return node.slope, node.curvature + node.slope**2, extra

    terms, extra = jnp.zeros_like(y), shape_score(eta) if base.estimates_shape else family.kernel(y, eta)
    if nodes:
        if (
            quadrature != "compact"
            and not setting.structure.weighted
            and base.name == "binomial"
            and base.link == "logit"
        ):
            terms, first, second = tilt_logistic(
                rows, sites, mean, variance, nodes, np.float32 if quadrature == "coarse" else y.dtype
            )
            tilted = None
        else:
            terms, (first, second, tilted) = tilt(rows, sites, mean, variance, dispersion, family, nodes, integrands)
        second -= first**2
        # A likelihood that is not log-concave needs sites of negative precision, but not enough to outweigh the rest.
        least = -_MOST_NEGATIVE * dispersion / _deviation(variance) ** 2 if by_deviance else 0
        matched = jnp.maximum(sites.tau - dispersion * second / jnp.maximum(1 + variance * second, 0.1), least)
        near = (slope - site_slope) ** 2 * variance < (_FAR * dispersion) ** 2
        nu = jnp.where(near, sites.nu + (matched - sites.tau) * (mean + variance * first) + dispersion * first, nu)
        tau = jnp.where(near, matched, tau)
        extra = extra if tilted is None else jnp.where(near, tilted, extra)
    if family.functions.positive:
        # A row whose mean has left the link's range pulls back towards its own response, harder each time.
        own, stiffness = _at_own_response(rows, family)
        tau = jnp.where(valid, tau, 4 * sites.tau + stiffness)
        nu = jnp.where(valid, nu, tau * (own - rows.offset))
    tau, nu = stored(
        lambda: [jnp.where(rows.live, new - old, 0) for new, old in zip((tau, nu), sites, strict=True)], rows.tree
    )
    changes = jax.lax.stop_gradient(((nu - tau * mean) * jnp.sqrt(variance), tau * variance))
    sketch = jnp.stack([rows.by_group(change) for change in changes]) / dispersion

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
    return Sites(sites.tau + damping * tau, sites.nu + damping * nu), sketch, sums
