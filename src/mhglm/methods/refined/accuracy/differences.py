"""The observed information with crossed factors, from differences of the score.

A change of the sites reaches every shard there, so each round of their response is a pass. The score is taken after
the same few passes at the estimate and at a short step along each direction. The parameters are β, φσ and λ.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, identity
from mhglm.lmm.coordinates import coordinates_at
from mhglm.lmm.crossed.solver import FixedChoice
from mhglm.lmm.model import OutlinedModel, Parameters
from mhglm.lmm.sums import normal_equations
from mhglm.methods.quadrature.density import dispersion_and_theta, nuisance_of
from mhglm.methods.refined import crossed_passes
from mhglm.methods.refined.accuracy.directions import probes_of
from mhglm.methods.refined.iteration import Solution
from mhglm.methods.refined.passes import PassSums
from mhglm.methods.refined.problem import Problem
from mhglm.runtime import compilation

_ROUNDS = 4  # The first has the sites as they were, and their response to each other dies away quickly.
_STEP = {"float64": 1e-3, "float32": 0.05}  # in standard errors: far above the rounding of a score
_PROBED_STEP, _PROBED_TOLERANCE = 0.05, 1e-4  # and above the error of an iterative solve


class _Plan(NamedTuple):
    points: Float[Array, "1+directions n"]
    lengths: Float[Array, " directions"]
    scores: Float[Array, "1+directions n"]  # at the points done so far
    done: Array


def differenced_information(problem: Problem, solution: Solution) -> Float[Array, "directions n"]:
    """Minus the change of the score along each direction."""
    engine, model, step = problem.engine, problem.model.outline, _STEP[problem.model.dtype.name]
    if problem.options.is_probed:
        problem, step = problem._replace(options=replace(problem.options, tolerance=_PROBED_TOLERANCE)), _PROBED_STEP

    def at_next_point(plan: _Plan) -> _Plan:
        point, choice = _point(plan, model)

        def one_round(last: tuple[Any, Any, _Plan]) -> tuple[Any, Any, _Plan]:
            sites, warm, sums = crossed_passes.plain_pass(problem, *last[:2], point, choice)
            return sites, warm, _with_score(plan, point, sums, model)

        return engine.repeat(_ROUNDS, one_round, (solution.sites, solution.warm, plan))[2]

    plan = _plan(solution.shared, model.dtype.type(step), model)
    return _slopes(engine.repeat(len(plan.points), at_next_point, plan))


@compilation.jit_light
def _plan(solution: Solution, step: Any, model: OutlinedModel) -> _Plan:
    point, found, structure = solution.parameters, solution.evaluation, model.structure
    dispersion, nuisance = jnp.exp(point.log_dispersion), nuisance_of(point, model)
    probes = probes_of(point.fixed, dispersion * point.cov, len(nuisance), model)
    of_cov = found.coordinates.plain(found.sums.information) / (2 * dispersion**2)
    expected = block_diag(found.omega, of_cov, model.nobs * probes[-1])
    along = block_diag(*probes)
    squares = jnp.sum(dot(along, expected) * along, axis=1)
    lengths = jax.lax.stop_gradient(step * jax.lax.rsqrt(jnp.where(squares > 0, squares, 1)))

    cov = dispersion * point.cov
    if len(probes[1]) == len(cov):  # A step in a covariance must not leave the cone, so the variances make room.
        steps = structure.unpack(lengths[len(probes[0]) :][: len(cov)])
        cov += structure.pack(jnp.diag(jnp.sum(steps * (1 - identity(steps)), axis=1)))
    start = jnp.concatenate([point.fixed, cov, nuisance])
    points = start[None] + jnp.pad(lengths[:, None] * along, ((1, 0), (0, 0)))
    return _Plan(points, lengths, jnp.zeros_like(points), jnp.zeros((), jnp.int32))


@compilation.jit_light
def _point(plan: _Plan, model: OutlinedModel) -> tuple[Parameters, FixedChoice]:
    sizes = np.cumsum([len(model.structure.fixed), model.structure.num_parameters]).tolist()
    fixed, cov, nuisance = jnp.split(plan.points[plan.done], sizes)
    log_dispersion, theta = dispersion_and_theta(nuisance, model)
    choice = FixedChoice(fixed, jnp.zeros((), bool), (model.status > 0).astype(model.dtype))
    return Parameters(fixed, cov * jnp.exp(-log_dispersion), log_dispersion, theta), choice


@compilation.jit_light
def _with_score(plan: _Plan, point: Parameters, sums: PassSums, model: OutlinedModel) -> _Plan:
    moments, rows, dispersion = sums.moments, sums.rows, jnp.exp(point.log_dispersion)
    assert rows is not None
    omega, right = normal_equations(moments.total, model)
    of_cov = dot(moments.square / dispersion - moments.trace, coordinates_at(point.cov, model).into) / 2
    of_dispersion = [
        (rows.misfit / dispersion + rows.leverage - rows.degrees)[None] / 2
    ] * model.traits.estimates_dispersion
    root = plan.points[plan.done, plan.points.shape[1] - model.traits.own_parameters.free :]
    (of_root,) = jax.vjp(model.traits.own_parameters.from_root, root)[1](rows.theta_score)
    score = jnp.concatenate(
        [(right - dot(omega, point.fixed)) / dispersion, of_cov / dispersion, *of_dispersion, of_root]
    )
    return plan._replace(scores=plan.scores.at[plan.done].set(score), done=plan.done + 1)


@compilation.jit_light
def _slopes(plan: _Plan) -> Array:
    return (plan.scores[:1] - plan.scores[1:]) / plan.lengths[:, None]
