"""Single trials. With η's sign turned towards the outcome, the likelihood is expit(η)·exp(-shortfall·η)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Rows
from mhglm.lmm.interface import RowPosterior, Sites
from mhglm.lmm.model import WorkingModel
from mhglm.methods.refined.logit import tilting
from mhglm.methods.refined.logit.tilting import Likelihood, Tilted
from mhglm.methods.refined.problem import Options
from mhglm.methods.refined.sites import RowSums, SiteUpdate, move_sites
from mhglm.runtime import compilation


@compilation.jit_heavy
def update_binary_sites(
    rows: Rows,
    sites: Sites,
    posterior: RowPosterior,
    damping: Array,
    few_nodes: Array | None,
    model: WorkingModel,
    options: Options,
) -> SiteUpdate:
    """The shortfall is that of the response from 0 or 1, and goes with the site's slope."""
    mean, variance = posterior.mean, jnp.maximum(posterior.variance, 0)
    sign = jnp.where(rows.y > 0.5, 1, -1).astype(mean.dtype)
    shortfall, centre = jnp.where(rows.y > 0.5, 1 - rows.y, rows.y), sign * (mean + rows.offset)
    parts = centre, variance, sites.tau, sign * (sites.nu - sites.tau * mean) + shortfall
    tilted = Tilted(*(part.astype(mean.dtype if few_nodes is None else np.float32) for part in parts))

    (moments,), log_mass = tilting.tilted_means(_success, tilted, options.nodes, few_nodes)
    d_tau, d_slope = tilting.site_changes(_success, rows, tilted, moments, shortfall.astype(log_mass.dtype))
    changes = Sites(d_tau, sign * d_slope + d_tau * mean)
    new, residual = move_sites(rows, sites, changes, mean, variance, damping.astype(mean.dtype))

    terms = log_mass.astype(mean.dtype) - tilting.log_weight_total(options.nodes, log_mass) - shortfall * centre
    leverage = sites.tau * variance
    weighted, contrary = leverage * variance, ((sign * mean <= 0) | (shortfall > 0)).astype(mean.dtype)
    by_row = terms, leverage, weighted, weighted * jnp.tanh(centre / 2) ** 2, contrary
    loglik, *spread = tilting.totals(rows, by_row, model)
    zero, no_theta = jnp.zeros((), model.dtype), (jnp.zeros(0, model.dtype), jnp.zeros((0, 0), model.dtype))
    sums = RowSums(loglik, zero, zero, *no_theta, *spread)
    return SiteUpdate(new, residual.astype(model.dtype), sums, (posterior.prior_square, posterior.logdet))


def _success(centre: Array, shift: Array) -> Likelihood:
    against = tilting.odds(-centre - shift)
    chance = 1 / (1 + against)
    failure = against * chance  # 1 - chance would lose its digits
    return Likelihood(chance, failure, -chance * failure)
