"""Ordered categories. Between the thresholds a and b, the likelihood is expit(η - a)·expit(b - η)·(1 - exp(a - b)).

The last factor is the same for all of a category's rows, so it is left out of the quadrature.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.products import all_products
from mhglm.data.tiles import Rows
from mhglm.families.calculus import with_two_slopes
from mhglm.families.links import log_one_minus_exp
from mhglm.families.ordinal import interval_of, position_of
from mhglm.linalg.dense import dot
from mhglm.lmm.interface import RowPosterior, Sites
from mhglm.lmm.model import WorkingModel
from mhglm.methods.refined.logit import tilting
from mhglm.methods.refined.logit.tilting import Likelihood, Tilted
from mhglm.methods.refined.problem import Options
from mhglm.methods.refined.sites import RowSums, SiteUpdate, is_near, move_sites
from mhglm.methods.separation import is_contrary
from mhglm.runtime import compilation
from mhglm.runtime.fusion import Pair, as_pair, from_pair, materialized
from mhglm.runtime.tracing import choose

Ends = tuple[Array, Array]  # a - η and η - b; minus infinity for a threshold that the category lacks


@compilation.jit_heavy
def update_ordinal_sites(
    rows: Rows,
    sites: Sites,
    posterior: RowPosterior,
    theta: Array,
    damping: Array,
    few_nodes: Array | None,
    model: WorkingModel,
    options: Options,
) -> SiteUpdate:
    mean, variance, family = posterior.mean, jnp.maximum(posterior.variance, 0), model.family.with_parameters(theta)
    dtype, eta = mean.dtype if few_nodes is None else np.float32, mean + rows.offset
    parts = variance, sites.tau, sites.nu - sites.tau * mean
    tilted = Tilted(ends_at(rows, eta, family, dtype), *(part.astype(dtype) for part in parts))

    (moments, tails), log_mass = tilting.tilted_means(between, tilted, options.nodes, few_nodes)
    d_tau, d_slope = tilting.site_changes(between, rows, tilted, moments)
    changes = Sites(d_tau, d_slope + d_tau * mean)
    new, residual = move_sites(rows, sites, changes, mean, variance, damping.astype(mean.dtype))

    at_mean = between(tilted.ends, jnp.zeros_like(tilted.tau))
    tails = choose(is_near(at_mean.slope - tilted.site_slope, tilted.variance, 1), from_pair(tails), at_mean.others)
    (below, above), (at_lower, at_upper) = at_mean.others, densities(at_mean)
    count, below_sum, above_sum, lower_sum, upper_sum = by_category(rows, [*tails, at_lower, at_upper], family, model)
    of_widths, width_score, width_information = width_terms(theta, count)
    score = above_sum[:-1] - below_sum[1:] + width_score
    information = jnp.diag(upper_sum[:-1] + lower_sum[1:]) + width_information

    terms = log_mass.astype(mean.dtype) - tilting.log_weight_total(options.nodes, log_mass)
    asymmetry = (1 - 2 * above) - lower_share(at_lower, at_upper) * 2 * (1 - below - above)
    weighted, contrary = sites.tau * variance**2, is_contrary(rows, eta, family).astype(mean.dtype)
    by_row = terms, sites.tau * variance, weighted, weighted * asymmetry.astype(mean.dtype) ** 2, contrary
    loglik, *spread = tilting.totals(rows, by_row, model)
    zero = jnp.zeros((), model.dtype)
    sums = RowSums(loglik + of_widths, zero, zero, score, information, *spread)
    return SiteUpdate(new, residual.astype(model.dtype), sums, (posterior.prior_square, posterior.logdet))


def ends_at(rows: Rows, eta: Array, family: Any, dtype: Any) -> Ends:
    def ends() -> Pair:
        lower, upper, has_lower, has_upper = interval_of(family, rows.y)
        both = jnp.where(has_lower, lower - eta, -jnp.inf), jnp.where(has_upper, eta - upper, -jnp.inf)
        return as_pair(*(end.astype(dtype) for end in both))

    return from_pair(materialized(ends, rows.tree.owner))


def between(ends: Ends, shift: Array) -> Likelihood:
    """The `others` are the chances of a lower and of a higher category."""
    lower, upper = tilting.odds(ends[0] - shift), tilting.odds(ends[1] + shift)
    chance = 1 / ((1 + lower) * (1 + upper))
    not_below, not_above = (1 + upper) * chance, (1 + lower) * chance
    below, above = lower * not_below, upper * not_above
    return Likelihood(chance, below - above, -below * not_below - above * not_above, (below, above))


def densities(at_mean: Likelihood) -> tuple[Array, Array]:
    """The logistic density at each end: the two factors' shares of -ℓ″."""
    below, above = at_mean.others
    return below * (1 - below), above * (1 - above)


def lower_share(at_lower: Array, at_upper: Array) -> Array:
    return at_lower / jnp.maximum(at_lower + at_upper, jnp.finfo(at_lower.dtype).tiny)


def by_category(
    rows: Rows, values: list[Array], family: Any, model: WorkingModel
) -> Float[Array, "1+values categories"]:
    """The number of rows, and then the sum of each value."""
    places = jnp.arange(len(family.categories), dtype=jnp.int32)[:, None, None]
    is_in = ((position_of(family, rows.y)[None] == places) & rows.live[None]).astype(values[0].dtype)
    return all_products(jnp.stack([jnp.ones_like(values[0]), *values]), is_in, model.dtype)


def width_terms(theta: Array, count: Array) -> tuple[Array, Array, Array]:
    """The last factor's part of the log-likelihood, and of the thresholds' score and information."""
    by_width = with_two_slopes(lambda width: log_one_minus_exp(-width), jnp.diff(theta))
    (value, slope, curvature), widths = (count[1:-1] * part for part in by_width), width_matrix(theta)
    return jnp.sum(value), dot(slope, widths), dot(widths.T, -curvature[:, None] * widths)


def width_matrix(theta: Array) -> Array:
    """The inner categories' widths are this times θ."""
    return jnp.diff(jnp.eye(len(theta), dtype=theta.dtype), axis=0)
