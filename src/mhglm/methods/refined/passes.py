"""One pass over a shard: the rows' posterior, new sites from it, and the moment sums under those sites."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Rows, Shard
from mhglm.families.ordinal import Ordinal
from mhglm.linalg import anderson
from mhglm.linalg.anderson import History
from mhglm.lmm import precision
from mhglm.lmm.interface import Information, RowPosterior, Sites
from mhglm.lmm.model import LinearModel, Parameters, WorkingModel
from mhglm.lmm.solvers import information_of, solver_for
from mhglm.lmm.sums import MomentSums
from mhglm.lmm.whitening import Whitened, whiten
from mhglm.methods.refined.logit.binary import update_binary_sites
from mhglm.methods.refined.logit.ordinal import update_ordinal_sites
from mhglm.methods.refined.problem import Options
from mhglm.methods.refined.sites import RowSums, SiteUpdate, first_sites, update_sites
from mhglm.runtime import compilation
from mhglm.runtime.tracing import choose, either

_MOST_OVERSHOOT = 2  # Mixing may not make a site's precision negative, or more than so many times as negative.


class PassSums(NamedTuple):
    """All that crosses between shards in a pass. A linear model's sites never change, so it has only the first two."""

    moments: MomentSums  # under the new sites
    gram: Array  # the new sites' products of the columns
    rows: RowSums | None = None
    prior: tuple[Array, Array] | None = None  # u' Σ⁻¹ u and log det V, under the old sites


class Controls(NamedTuple):
    """How the search wants a pass made."""

    starting: Array  # from each row's own expansion, whatever the sites were
    coefficients: Array  # that mix the last sites
    damping: Array
    few_nodes: Array | None


def linear_pass(information: Information, point: Parameters, model: LinearModel) -> tuple[None, PassSums]:
    moments = solver_for(model).moment_sums(information, point.fixed, point.cov, point.fixed_root)
    return None, PassSums(moments, information.total)


@compilation.jit_heavy
def no_sites(data: Shard | Whitened, model: LinearModel) -> tuple[History, None]:
    """Zeros, for the start to replace."""
    shard = data.shard if isinstance(data, Whitened) else data
    # Narrowed rows are fitted to a loose tolerance, for which three digits of a change are plenty.
    change_type = np.float32 if shard.y.dtype == model.dtype else np.float16
    zeros, residual = jnp.zeros_like(shard.y), jnp.zeros((2, shard.tree.slots), model.dtype)
    return anderson.begin(Sites(zeros, zeros), residual, change_type), None


def plain_pass(
    shard: Shard, sites: Sites, point: Parameters, model: WorkingModel, options: Options
) -> tuple[Sites, PassSums]:
    """With no acceleration, damping or short cut: the one to differentiate."""
    rows = whiten(shard, model)
    posterior = solver_for(model).posterior(rows, sites, point.fixed, point.cov)
    update = update_sites(rows, sites, posterior, point, jnp.ones((), model.dtype), model, options)
    return update.sites, _pass_sums(rows, update, point, model)


def plain_update(
    shard: Shard, sites: Sites, moments: tuple[Array, Array], point: Parameters, model: WorkingModel, options: Options
) -> tuple[Sites, RowSums]:
    """The rows' part of `plain_pass`, for a solve that was made already."""
    undamped = jnp.ones((), model.dtype)
    update = update_sites(whiten(shard, model), sites, of_rows(moments), point, undamped, model, options)
    return update.sites, update.sums


def of_rows(moments: tuple[Array, Array]) -> RowPosterior:
    """From the mean and variance alone, where the effects' terms of the log-likelihood are summed elsewhere."""
    return RowPosterior(*moments, *[jnp.zeros((), moments[0].dtype)] * 2)


def accelerated_pass(
    shard: Shard, history: History, point: Parameters, controls: Controls, model: WorkingModel, options: Options
) -> tuple[History, tuple[PassSums, Array]]:
    """It starts from a mix of the last sites, and also gives the inner products of their residuals."""
    rows = whiten(shard, model)

    def moved() -> SiteUpdate:
        sites = mixed_sites(history, controls.coefficients)
        posterior = solver_for(model).posterior(rows, sites, point.fixed, point.cov)
        return moved_sites(rows, sites, posterior, point, controls, model, options)

    update = either(controls.starting, partial(first_sites, rows, point.theta, model), moved)
    history, products = push(history, update.sites, update.residual)
    return history, (_pass_sums(rows, update, point, model), products)


def moved_sites(
    rows: Rows,
    sites: Sites,
    posterior: RowPosterior,
    point: Parameters,
    controls: Controls,
    model: WorkingModel,
    options: Options,
) -> SiteUpdate:
    how = controls.damping, controls.few_nodes, model, options
    if options.nodes and precision.is_plain_logistic(model):
        if isinstance(model.family, Ordinal):
            return update_ordinal_sites(rows, sites, posterior, point.theta, *how)
        return update_binary_sites(rows, sites, posterior, *how)
    return update_sites(rows, sites, posterior, point, controls.damping, model, options)


def _pass_sums(rows: Rows, update: SiteUpdate, point: Parameters, model: WorkingModel) -> PassSums:
    _, sums = linear_pass(information_of(rows, update.sites, model), point, model)
    return sums._replace(rows=update.sums, prior=update.prior)


@compilation.jit_heavy
def mixed_sites(history: History, coefficients: Array) -> Sites:
    last = history.value
    mixed = anderson.mix(history, coefficients.astype(last.tau.dtype))
    return choose(mixed.tau < jnp.minimum(_MOST_OVERSHOOT * last.tau, 0), last, mixed)


@compilation.jit_heavy
def push(history: History, sites: Sites, residual: Array) -> tuple[History, Array]:
    return anderson.push(history, sites, residual)
