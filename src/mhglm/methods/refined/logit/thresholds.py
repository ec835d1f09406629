"""The covariance of β and the thresholds with the sites held still, for a fit that can do without their response.

With f_a and f_b the logistic densities at its ends, and s = f_a / (f_a + f_b), a row's -ℓ has the second differential

    (f_a + f_b) (dη - s da - (1 - s) db)² + s f_b (db - da)²

besides that of its category's width. So the thresholds enter as more fixed columns, with some information of their own.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.families.ordinal import position_of
from mhglm.linalg.dense import dot
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.interface import Sites
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.solvers import solver_for
from mhglm.lmm.whitening import Whitened, whiten
from mhglm.methods.quadrature.density import joint_with_theta
from mhglm.methods.refined.logit import ordinal
from mhglm.methods.refined.problem import Problem
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local


def joint_covariance(problem: Problem, sites: Local, point: Parameters) -> Array:
    _, information = problem.engine.map(_information, [problem.data, sites], point, problem.model)
    return _inverted(information, point.theta, problem.model.outline)


def _information(shard: Shard | Whitened, sites: Sites, point: Parameters, model: WorkingModel) -> tuple[None, Array]:
    """For the rows' columns, and then θ."""
    rows, solver = whiten(shard, model), solver_for(model)
    family: Any = model.family.with_parameters(point.theta)
    eta = solver.posterior(rows, sites, point.fixed, point.cov).mean + rows.offset
    at_lower, at_upper = ordinal.densities(ordinal.between(ordinal.ends_at(rows, eta, family, eta.dtype), 0 * eta))
    share, position = ordinal.lower_share(at_lower, at_upper)[None], position_of(family, rows.y)[None]
    share = jnp.where(position == len(point.theta), 1, share)  # even where its one density underflows
    places = jnp.arange(len(point.theta), dtype=jnp.int32)[:, None, None]
    moves = jnp.where(position == places + 1, -share, jnp.where(position == places, share - 1, 0))
    moves = jnp.where(rows.live[None], moves, 0)  # Padding's sites never settle, so no derivative may reach them.
    total = solver.marginal_products(
        rows._replace(columns=jnp.concatenate([rows.columns, moves])), sites.tau, point.cov
    )

    count, of_rows = ordinal.by_category(rows, [share[0] * at_upper], family, model)
    widths = ordinal.width_matrix(point.theta)
    own = ordinal.width_terms(point.theta, count)[2] + dot(widths.T, of_rows[1:-1, None] * widths)
    return None, total + jnp.pad(own, (len(rows.columns), 0))


@compilation.jit_light
def _inverted(information: Array, theta: Array, model: OutlinedModel) -> Array:
    own = model.traits.own_parameters
    axes = block_diag(model.basis.fixed, jax.jacfwd(own.from_root)(own.root(theta)))
    joint = joint_with_theta(inverse(dot(axes.T, dot(information, axes))), len(model.structure.fixed), theta, model)
    assert joint is not None
    return joint
