"""One pass over a shard: the rows' posterior, new sites from it, and the moment sums under those sites."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Rows, Shard
from mhglm.linalg import anderson
from mhglm.linalg.anderson import History
from mhglm.lmm import precision
from mhglm.lmm.interface import Information, RowPosterior, Sites
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.solvers import site_information, solver_for
from mhglm.lmm.sums import MomentSums
from mhglm.lmm.whitening import whiten
from mhglm.methods.refined.logistic import update_logistic_sites
from mhglm.methods.refined.problem import Options
from mhglm.methods.refined.sites import RowSums, SiteUpdate, first_sites, update_sites
from mhglm.runtime.tracing import choose

_MOST_OVERSHOOT = 2  # Mixing may not make a site's precision negative, or more than so many times as negative.


class PassSums(NamedTuple):
    """All that crosses between shards in a pass. A linear model's sites never change, so it has only the first two."""

    moments: MomentSums  # under the new sites
    gram: Array  # the new sites' products of the columns
    rows: RowSums | None = None
    prior: tuple[Array, Array] | None = None  # u' Σ⁻¹ u and log det V, under the old sites


def linear_pass(information: Information, point: Parameters, model: WorkingModel) -> tuple[None, PassSums]:
    moments = solver_for(model).moment_sums(information, point.fixed, point.cov, point.fixed_root)
    return None, PassSums(moments, information.total)


def fresh_sites(shard: Shard, point: Parameters, model: WorkingModel) -> tuple[History, None]:
    rows = whiten(shard, model)
    # Narrowed rows are fitted to a loose tolerance, for which three digits of a change are plenty.
    change_type = np.float32 if rows.y.dtype == model.dtype else np.float16
    residual = jnp.zeros((2, rows.tree.slots), model.dtype)
    return anderson.begin(first_sites(rows, point.theta, model), residual, change_type), None


def first_pass(shard: Shard, point: Parameters, model: WorkingModel) -> tuple[History, PassSums]:
    history, _ = fresh_sites(shard, point, model)
    return history, linear_pass(site_information(shard, history.value, model), point, model)[1]


def plain_pass(
    shard: Shard, sites: Sites, point: Parameters, model: WorkingModel, options: Options
) -> tuple[Sites, PassSums]:
    """With no acceleration, damping or short cut: the one to differentiate."""
    rows = whiten(shard, model)
    posterior = solver_for(model).posterior(rows, sites, point.fixed, point.cov)
    update = update_sites(rows, sites, posterior, point, jnp.ones((), model.dtype), model, options)
    return update.sites, _pass_sums(rows, posterior, update, point, model)


def accelerated_pass(
    shard: Shard,
    history: History,
    point: Parameters,
    coefficients: Array,
    damping: Array,
    few_nodes: Array | None,
    model: WorkingModel,
    options: Options,
) -> tuple[History, tuple[PassSums, Array]]:
    """It starts from a mix of the last sites, and also gives the inner products of their residuals."""
    rows, sites = whiten(shard, model), _mixed_sites(history, coefficients)
    posterior = solver_for(model).posterior(rows, sites, point.fixed, point.cov)
    if options.nodes and precision.is_plain_logistic(model):
        update = update_logistic_sites(rows, sites, posterior, damping, few_nodes, model, options)
    else:
        update = update_sites(rows, sites, posterior, point, damping, model, options)
    history, products = anderson.push(history, update.sites, update.residual)
    return history, (_pass_sums(rows, posterior, update, point, model), products)


def _pass_sums(
    rows: Rows, posterior: RowPosterior, update: SiteUpdate, point: Parameters, model: WorkingModel
) -> PassSums:
    _, sums = linear_pass(solver_for(model).information(rows, update.sites), point, model)
    return sums._replace(rows=update.sums, prior=(posterior.prior_square, posterior.logdet))


def _mixed_sites(history: History, coefficients: Array) -> Sites:
    last = history.value
    mixed = anderson.mix(history, coefficients.astype(last.tau.dtype))
    return choose(mixed.tau < jnp.minimum(_MOST_OVERSHOOT * last.tau, 0), last, mixed)
