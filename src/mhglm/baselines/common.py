"""What the baselines that run as one program share."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.products import combine_columns, linear_form
from mhglm.data.tiles import Rows, Shard
from mhglm.errors import InputError
from mhglm.linalg.dense import dot
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.coordinates import coordinates_at
from mhglm.lmm.interface import Sites
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.results import Outcome, covariance_of_parameters
from mhglm.lmm.solvers import information_of, linear_information, site_information, solver_for
from mhglm.lmm.sums import MomentSums, normal_equations
from mhglm.lmm.whitening import fixed_part, whiten
from mhglm.methods.base import Fitted
from mhglm.methods.refined import iteration
from mhglm.methods.refined.problem import Options, Problem
from mhglm.runtime.engines import Engine, Local


@jax.custom_jvp
def without_derivative(tree: Any) -> Any:
    return tree


@without_derivative.defjvp
def _(primals: Any, tangents: Any) -> NoReturn:
    raise InputError('This method has no derivative by the data. Use "refined", "moments" or "pql".')


def random_columns(rows: Rows, model: WorkingModel) -> Array:
    """z in working coordinates."""
    return combine_columns(model.basis.random.T, rows.columns[: model.structure.random_width])


def neutral_start(engine: Engine, model: WorkingModel) -> tuple[Parameters, Array, Array]:
    """Where the refined method starts too, with the information for the fixed effects there, and the status."""
    data = engine.map(linear_information, [engine.shards], model)[0] if model.family.is_linear else engine.shards
    first = iteration.init(
        Problem(engine, data, model, Options(reml=False, nodes=0, tolerance=None, max_steps=1))
    ).search
    return first.point, first.accepted.evaluation.omega, first.status


def _expand(shard: Shard, means: Array, point: Parameters, model: WorkingModel) -> tuple[Sites, MomentSums]:
    rows, family = whiten(shard, model), model.family.with_parameters(point.theta)
    mean = fixed_part(rows, point.fixed, model) + linear_form(means.T, random_columns(rows, model), rows.tree)
    eta = jnp.where(rows.live, mean + rows.offset, 1)
    tau = rows.weights * family.information(eta)
    sites = Sites(tau, tau * mean + rows.weights * family.derivatives(rows.y, eta)[1])
    solver = solver_for(model)
    return sites, solver.moment_sums(information_of(rows, sites, model), point.fixed, point.cov)


def fitted_at(
    engine: Engine, model: WorkingModel, point: Parameters, means: Local, status: Array, steps: Any
) -> Fitted:
    """A result with these random effects, and the uncertainty of the linear model that approximates it there."""
    sites, sums = engine.map(_expand, [engine.shards, means], point, model)
    dispersion = jnp.exp(point.log_dispersion)
    fixed_cov = dispersion * inverse(normal_equations(sums.total, model)[0])
    cov_cov = covariance_of_parameters(
        sums, coordinates_at(point.cov, model), point.cov, dispersion, model.nobs, model.traits
    )
    outcome = Outcome(point.fixed, fixed_cov, point.cov, cov_cov, dispersion, point.theta, None, status, steps)
    return Fitted(outcome, site_information, [engine.shards, sites], means)


def outer(root: Array) -> Array:
    return dot(root, root.T)


def shuffled_rows(live: Array, seed: Any) -> Array:
    """The positions of the live rows in random order, then those of the rest."""
    keys = jax.random.bits(jax.random.key(seed), live.shape, jnp.uint32) >> 1
    return jax.lax.sort_key_val(jnp.where(live, keys, jnp.uint32(1 << 31)), jnp.arange(len(live), dtype=jnp.int32))[1]
