"""The site update once more, for single trials under the logit. docs/speed.md says what it buys.

It is `sites.update_sites` with the likelihood written out, so that all nodes share one loop and one exponential gives
a node's three terms. It has no derivative.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Rows
from mhglm.families.base import Family
from mhglm.lmm.interface import RowPosterior, Sites
from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.methods.quadrature.rules import gauss_hermite
from mhglm.methods.quadrature.tilted import LARGEST_EXPONENT, deviation_of
from mhglm.methods.refined.problem import Options
from mhglm.methods.refined.sites import RowSums, SiteUpdate, cautious_precision, is_near, matched_precision, move_sites
from mhglm.runtime import compilation
from mhglm.runtime.fusion import as_pair, from_pair, fused_sums, materialized
from mhglm.runtime.tracing import choose

_FEW_NODES = 4
_FEW_NODES_ERROR = 10  # times √M·v⁴ bounds their error in standard errors, for M groups of posterior variance v
_FAR_FROM_DONE = 50  # tolerances

_Terms = tuple[Array, Array, Array]  # a node's tilted weight, alone and times g' and g'' + g'²


def few_nodes_suffice(length: Array, posterior_variance: Array, model: LinearModel) -> Array:
    """Whether a step of this many standard errors dwarfs both the tolerance and the error of a few nodes."""
    error = _FEW_NODES_ERROR * jnp.sqrt(model.num_groups[-1]) * posterior_variance**_FEW_NODES
    return length > jnp.maximum(error, _FAR_FROM_DONE * model.tolerance)


class _Folded(NamedTuple):
    """Rows with η's sign turned towards their outcome, so that the likelihood is expit(η)·exp(-shortfall·η)."""

    centre: Array  # the posterior mean of η, with the offset
    variance: Array
    tau: Array
    site_slope: Array  # at the centre, with the shortfall added
    shortfall: Array  # of the response from 0 or 1


@compilation.jit_heavy
def update_logistic_sites(
    rows: Rows,
    sites: Sites,
    posterior: RowPosterior,
    damping: Array,
    few_nodes: Array | None,
    model: WorkingModel,
    options: Options,
) -> SiteUpdate:
    """Unless `few_nodes` is None, the quadrature is in single precision."""
    mean, variance, owner = posterior.mean, jnp.maximum(posterior.variance, 0), rows.tree.owner
    sign = jnp.where(rows.y > 0.5, 1, -1).astype(mean.dtype)
    shortfall, centre = jnp.where(rows.y > 0.5, 1 - rows.y, rows.y), sign * (mean + rows.offset)
    parts = centre, variance, sites.tau, sign * (sites.nu - sites.tau * mean) + shortfall, shortfall
    folded = _Folded(*(part.astype(mean.dtype if few_nodes is None else np.float32) for part in parts))

    moments, log_mass = _quadrature(folded, options.nodes, few_nodes)
    changes = from_pair(materialized(lambda: as_pair(*_changes(folded, *from_pair(moments), model.family)), owner))
    d_tau, d_slope = (jnp.where(rows.live, part, 0).astype(mean.dtype) for part in changes)
    changes = Sites(d_tau, sign * d_slope + d_tau * mean)
    new, residual = move_sites(rows, sites, changes, mean, variance, damping.astype(mean.dtype))

    # Rounded weights do not add up to 1, and a million rows would show it.
    log_total = math.log(gauss_hermite(options.nodes, log_mass.dtype)[1].sum(dtype=float))
    terms, leverage = log_mass.astype(mean.dtype) - log_total - shortfall * centre, sites.tau * variance
    weighted, contrary = leverage * variance, ((sign * mean <= 0) | (shortfall > 0)).astype(mean.dtype)
    by_row = terms, leverage, weighted, weighted * jnp.tanh(centre / 2) ** 2, contrary
    totals = jnp.sum(fused_sums([jnp.where(rows.live, part, 0) for part in by_row]), axis=1, dtype=model.dtype)
    loglik, *spread = totals
    zero, no_theta = jnp.zeros((), model.dtype), (jnp.zeros(0, model.dtype), jnp.zeros((0, 0), model.dtype))
    sums = RowSums(loglik, zero, zero, *no_theta, *spread)
    return SiteUpdate(new, residual.astype(model.dtype), sums, (posterior.prior_square, posterior.logdet))


def _quadrature(rows: _Folded, nodes: int, few_nodes: Array | None) -> tuple[Array, Array]:
    """The tilted means of g' and of g'' + g'², as a pair; and the log of the tilted mass."""
    if few_nodes is None:  # Exponentials in double precision cost more than storing the sums after each node.
        flat = jax.tree.map(jnp.ravel, rows)  # A short tile would not fill a vector.
        deviation, zeros = deviation_of(flat.variance), jnp.zeros_like(flat.variance)

        def add(sums: _Terms, node: Any) -> tuple[_Terms, None]:
            return jax.tree.map(jnp.add, sums, _terms(flat, deviation, *node)), None

        sums, _ = jax.lax.scan(add, (zeros, zeros, zeros), gauss_hermite(nodes, deviation.dtype))
        return _normalized(*(part.reshape(rows.centre.shape) for part in sums))

    def unrolled(count: int) -> tuple[Array, Array]:
        deviation = deviation_of(rows.variance)
        terms = [_terms(rows, deviation, *node) for node in zip(*gauss_hermite(count, deviation.dtype), strict=True)]
        return _normalized(*(reduce(jnp.add, parts) for parts in zip(*terms, strict=True)))

    # A loop for each result: for both at once, XLA would store every node's exponentials. A pass on few nodes is
    # never the last, so nothing reads its likelihood.
    return (
        jax.lax.cond(few_nodes, lambda: unrolled(min(nodes, _FEW_NODES))[0], lambda: unrolled(nodes)[0]),
        jax.lax.cond(few_nodes, lambda: jnp.zeros_like(rows.centre), lambda: unrolled(nodes)[1]),
    )


def _terms(rows: _Folded, deviation: Array, position: Array, weight: Array) -> _Terms:
    shift = position * deviation
    odds = jnp.exp(jnp.minimum(-rows.centre - shift, LARGEST_EXPONENT))
    chance = 1 / (1 + odds)
    failure = odds * chance  # 1 - chance would lose its digits
    over_site = jnp.exp(jnp.minimum(shift * (rows.tau * shift / 2 - rows.site_slope), LARGEST_EXPONENT))
    weight, slope = weight * chance * over_site, failure - rows.site_slope + rows.tau * shift
    return weight, weight * slope, weight * (slope * slope - chance * failure + rows.tau)


def _normalized(mass: Array, first: Array, second: Array) -> tuple[Array, Array]:
    return as_pair(first / mass, second / mass), jnp.log(mass)


def _changes(rows: _Folded, first: Array, second: Array, family: Family) -> tuple[Array, Array]:
    """Of each site's precision, and of its slope at the centre."""
    matched = jnp.maximum(matched_precision(rows.tau, second - first**2, rows.variance, 1), 0) - rows.tau
    _, failure, curvature = family.derivatives(jnp.ones_like(rows.centre), rows.centre)
    cautious = cautious_precision(-curvature, failure - rows.shortfall, curvature) - rows.tau
    gap = failure - rows.site_slope
    return choose(is_near(gap, rows.variance, 1), (matched, first * (1 + matched * rows.variance)), (cautious, gap))
