"""Where the iterative methods start: one moment step, with each row's likelihood expanded about its own response."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.padding import masked
from mhglm.data.tiles import Rows, Shard
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.linalg.dense import epsilon
from mhglm.lmm.interface import Sites
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.solvers import information_of, solver_for
from mhglm.lmm.sums import RESIDUAL_ROUNDING, FixedFit, MomentSums, is_unidentified, residual_square, solve_fixed
from mhglm.lmm.whitening import whiten
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine

_SUM_ROUNDING = 8  # times ε: what rounding leaves of a sum of squares that should cancel


class Start(NamedTuple):
    point: Parameters
    fit: FixedFit
    status: Array  # above 0 if nothing can be fitted
    partly_identified: Array  # whether the weak prior must fill in part of the covariance


def find_start(engine: Engine, model: WorkingModel, cov: Array | None = None) -> Start:
    """At this σ, or else at the `guess`."""
    point = guess(model.outline)
    point = point if cov is None else point._replace(cov=cov)
    _, sums = engine.map(_sums_at, [engine.shards], point, model)
    return first_step(point, sums, model.outline)


@compilation.jit_light
def guess(model: OutlinedModel) -> Parameters:
    """The paper's starting covariance. After standardising, it is a multiple of the identity."""
    structure, dtype, p = model.structure, model.dtype, len(model.structure.fixed)
    variances = masked(jnp.ones(len(structure.free), dtype), model.used.random)
    cov = structure.pack(jnp.diag(variances)) / (jnp.sum(variances) * model.row_information)
    theta = model.traits.own_parameters.start(model.shares, dtype)
    return Parameters(jnp.zeros(p, dtype), cov, jnp.log(model.plain_dispersion), theta)


def at_own_response(rows: Rows, family: Family) -> tuple[Array, Array]:
    """The η that fits each row, with the offset, and the row's information there."""
    eta = family.functions.of_mean(family.start_mean(rows.y, rows.safe_weights))
    return eta, rows.weights * family.information(eta)


@compilation.jit_heavy
def own_sites(rows: Rows, theta: Array, model: WorkingModel) -> Sites:
    family = model.family.with_parameters(theta)
    eta, tau = at_own_response(rows, family)
    return Sites(tau, tau * (eta - rows.offset) + rows.weights * family.derivatives(rows.y, eta)[1])


def _sums_at(shard: Shard, point: Parameters, model: WorkingModel) -> tuple[None, MomentSums]:
    rows = whiten(shard, model)
    information = information_of(rows, own_sites(rows, point.theta, model), model)
    return None, solver_for(model).moment_sums(information, point.fixed, point.cov)


@compilation.jit_light
def first_step(point: Parameters, sums: MomentSums, model: OutlinedModel) -> Start:
    """From the sums at the guess: the fixed effects and the dispersion, and whether the data identify the model."""
    fit = solve_fixed(sums.total, model, ridge=model.status > 0)
    status, dispersion = _identification(sums, fit.fixed, model)
    # On a bounded link's scale a weak prior means something, and can fill in what the data leave open.
    partly = (status == Status.COVARIANCE_UNIDENTIFIED) & (model.status == 0) & model.traits.can_separate
    status = jnp.where(model.status > 0, model.status, jnp.where(partly, 0, status))
    return Start(point._replace(fixed=fit.fixed, log_dispersion=jnp.log(dispersion)), fit, status, partly)


def _identification(sums: MomentSums, fixed: Array, model: OutlinedModel) -> tuple[Array, Array]:
    """The status, and a first dispersion."""
    flat, dispersion = is_unidentified(sums.information), model.plain_dispersion
    problems = {Status.COVARIANCE_UNIDENTIFIED: flat}
    if model.traits.estimates_dispersion:
        square, eps = residual_square(sums.total, fixed, model), epsilon(fixed)
        rounding = _SUM_ROUNDING * eps * sums.total[-1, -1] + (RESIDUAL_ROUNDING * eps) ** 2 * model.origin_square
        exact = ~(square > rounding) | (model.nobs <= model.num_fixed)
        confounded = is_unidentified(sums.profiled(model.nobs, model.traits), jnp.diagonal(sums.information))
        problems[Status.DISPERSION_UNIDENTIFIED] = exact | (confounded & ~flat)
        dispersion = jnp.where(exact, 1, square / model.nobs)
    return worst_status(problems), dispersion
