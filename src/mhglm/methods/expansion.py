"""The linear model that approximates a fit at given random effects, and its expected information."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.products import combine_columns, linear_form
from mhglm.data.tiles import Rows, Shard
from mhglm.linalg.dense import with_ridge
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.coordinates import coordinates_at
from mhglm.lmm.interface import Sites
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.results import covariance_of_parameters
from mhglm.lmm.solvers import information_of, solver_for
from mhglm.lmm.sums import MomentSums, normal_equations
from mhglm.lmm.whitening import fixed_part, whiten
from mhglm.methods.separation import FIXED_PRIOR_SD
from mhglm.runtime import compilation


def random_columns(rows: Rows, model: LinearModel) -> Array:
    """z in working coordinates."""
    return combine_columns(model.basis.random.T, rows.columns[: model.structure.random_width])


def expand(shard: Shard, means: Array, point: Parameters, model: WorkingModel) -> tuple[Sites, MomentSums]:
    """`means` has a row for each innermost group: its ancestors' effects, and its own."""
    rows = whiten(shard, model)
    sites = _sites_at(rows, means, point, model)
    return sites, solver_for(model).moment_sums(information_of(rows, sites, model), point.fixed, point.cov)


@compilation.jit_heavy
def _sites_at(rows: Rows, means: Array, point: Parameters, model: WorkingModel) -> Sites:
    mean = fixed_part(rows, point.fixed, model) + linear_form(means.T, random_columns(rows, model), rows.tree)
    return sites_about(rows, mean, point.theta, model)


def sites_about(rows: Rows, mean: Array, theta: Array, model: WorkingModel) -> Sites:
    """Those of Fisher scoring, at this η less the offset."""
    family = model.family.with_parameters(theta)
    eta = jnp.where(rows.live, mean + rows.offset, family.functions.sign or 1)
    tau = rows.weights * family.information(eta)
    return Sites(tau, tau * mean + rows.weights * family.derivatives(rows.y, eta)[1])


@compilation.jit_light
def expected_covariances(sums: MomentSums, point: Parameters, prior: Any, model: OutlinedModel) -> tuple[Array, Array]:
    """Of the fixed effects and of the covariance parameters, from the sums of `expand` and any weak prior."""
    dispersion, coordinates = jnp.exp(point.log_dispersion), coordinates_at(point.cov, model)
    cov_cov = covariance_of_parameters(sums, coordinates, point.cov, dispersion, model.nobs, model.traits)
    omega = normal_equations(sums.total, model)[0] / dispersion
    return inverse(with_ridge(omega, jnp.where(prior, FIXED_PRIOR_SD**-2, 0))), cov_cov
