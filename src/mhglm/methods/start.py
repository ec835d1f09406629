"""Where the iterative methods start: one moment step, with each row's likelihood expanded about its own response."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.padding import masked
from mhglm.data.tiles import Rows
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.linalg.dense import diagonal, epsilon
from mhglm.lmm.covariance import coordinates_at
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.nested import NestedSolver
from mhglm.lmm.solver import (
    RESIDUAL_ROUNDING,
    At,
    FixedFit,
    MomentSums,
    RowWork,
    Sites,
    is_unidentified,
    residual_square,
)
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine

_SUM_ROUNDING = 8  # times ε: what rounding leaves of a sum of squares that should cancel


class Start(NamedTuple):
    point: Parameters
    fit: FixedFit
    status: Array  # above 0 if nothing can be fitted
    partly_identified: Array  # whether the weak prior must fill in part of the covariance


class OwnSites(RowWork):
    theta: Array

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        return own_sites(rows, self.theta, model)


def find_start(engine: Engine, model: WorkingModel, cov: Array | None = None) -> Start:
    """At this σ, or else at the `guess`. The factors must be nested."""
    point = guess(model.outline)
    point = point if cov is None else point._replace(cov=cov)
    solver = NestedSolver(engine, engine.shards, model).holding(OwnSites(point.theta))
    solved = solver.solve(_first_solve(point.cov, model.linear))
    assert solved.fit is not None
    return first_step(point, solved.fit, solved.sums, model.outline)


@compilation.jit_light
def _first_solve(cov: Array, model: LinearModel) -> At:
    return At(cov, coordinates_at(cov, model), ridge=(model.status > 0).astype(model.dtype))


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
    family = model.family.with_parameters(theta.astype(rows.y.dtype))
    eta, tau = at_own_response(rows, family)
    return Sites(tau, tau * (eta - rows.offset) + rows.weights * family.derivatives(rows.y, eta)[1])


@compilation.jit_light
def first_step(point: Parameters, fit: FixedFit, sums: MomentSums, model: OutlinedModel) -> Start:
    """From the sums at the guess: the fixed effects and the dispersion, and whether the data identify the model."""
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
        confounded = is_unidentified(sums.profiled(model.nobs, model.traits), diagonal(sums.information))
        problems[Status.DISPERSION_UNIDENTIFIED] = exact | (confounded & ~flat)
        dispersion = jnp.where(exact, 1, square / model.nobs)
    return worst_status(problems), dispersion
