"""What the baselines that run as one program share."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.errors import InputError
from mhglm.linalg.dense import dot
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.nested import NestedSolver
from mhglm.lmm.solver import At, Fitted, Outcome
from mhglm.methods.working import Expanded, expected_covariances
from mhglm.runtime.engines import Engine, Local


@jax.custom_jvp
def without_derivative(tree: Any) -> Any:
    return tree


@without_derivative.defjvp
def _(primals: Any, tangents: Any) -> NoReturn:
    raise InputError('This method has no derivative by the data. Use "refined", "moments" or "pql".')


def fitted_at(
    engine: Engine, model: WorkingModel, point: Parameters, means: Local, status: Array, steps: Any, prior: Any = False
) -> Fitted:
    """A result with these random effects, and the uncertainty of the linear model that approximates it there."""
    solver, at = NestedSolver(engine, engine.shards, model).holding(Expanded(point), [means]), At.given(point, model)
    fixed_cov, cov_cov = expected_covariances(solver.solve(at).sums, at, point, prior, model.outline)
    dispersion = jnp.exp(point.log_dispersion)
    outcome = Outcome(point.fixed, fixed_cov, point.cov, cov_cov, dispersion, point.theta, None, status, steps)
    return solver.fitted(outcome)._replace(means=means)


def outer(root: Array) -> Array:
    return dot(root, root.T)


def shuffled_rows(live: Array, seed: Any) -> Array:
    """The positions of the live rows in random order, then those of the rest."""
    keys = jax.random.bits(jax.random.key(seed), live.shape, jnp.uint32) >> 1
    return jax.lax.sort_key_val(jnp.where(live, keys, jnp.uint32(1 << 31)), jnp.arange(len(live), dtype=jnp.int32))[1]
