"""A pass with crossed factors. A solve ties all shards together, so a pass has just one, under the old sites.

It takes the fixed effects from that solve, and gives the sums and the rows' posterior at them.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.linalg.anderson import History
from mhglm.linalg.dense import dot
from mhglm.lmm.coordinates import coordinates_at
from mhglm.lmm.crossed.solver import CrossedSolver, FixedChoice, System
from mhglm.lmm.interface import Sites
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.sums import MomentSums
from mhglm.lmm.whitening import whiten
from mhglm.methods.refined import passes
from mhglm.methods.refined.passes import Controls, PassSums
from mhglm.methods.refined.problem import Options, Problem, tolerance_of
from mhglm.methods.refined.scoring import fixed_ridge
from mhglm.methods.refined.sites import RowSums, first_sites
from mhglm.methods.start import own_sites
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local
from mhglm.runtime.tracing import either

# An iterative solve need only be good to this share of the last step, or of a step of so many standard errors.
_SOLVE_SHARE, _LONGEST_STEP = 0.01, 30


def solver_of(problem: Problem) -> CrossedSolver:
    assert problem.options.inverter is not None
    return CrossedSolver(problem.engine, problem.data, problem.model.outline, problem.options.inverter)


def cold(problem: Problem) -> Array | None:
    structure, inverter = problem.model.structure, problem.options.inverter
    if structure.crossing is None or inverter is None:
        return None
    return inverter.cold(structure.crossing.size, structure.width + 1, problem.model.dtype)


def system_at(problem: Problem, sites: Local, cov: Array, warm: Array | None, last_step: Any = 0.0) -> System:
    """A linear model has no `sites` but its likelihood."""
    engine, _, model, options = problem
    if sites is None:
        sites, _ = engine.map(_linear_sites, [engine.shards], model)
    return solver_of(problem).system(sites, cov, warm, _solve_tolerance(last_step, model.linear, options))


def plain_pass(
    problem: Problem, sites: Local, warm: Array | None, point: Parameters, choice: FixedChoice, last_step: Any = 0.0
) -> tuple[Local, Array | None, PassSums]:
    """With no acceleration or damping."""
    engine, _, model, options = problem
    posterior, system, sums = solve(problem, sites, warm, point.cov, choice, last_step)
    if sites is not None:
        sites, rows = engine.map(passes.plain_update, [engine.shards, sites, posterior], point, model, options)
        sums = sums._replace(rows=rows)
    return sites, system.inverted.warm, sums


def accelerated_pass(
    problem: Problem,
    histories: Local,
    warm: Array | None,
    point: Parameters,
    controls: Controls,
    choice: FixedChoice,
    last_step: Array,
) -> tuple[Local, Array | None, PassSums, Array]:
    """As `passes.accelerated_pass`."""
    engine, _, model, options = problem
    sites, _ = engine.map(_sites_to_use, [engine.shards, histories], point.theta, controls, model)
    posterior, system, sums = solve(problem, sites, warm, point.cov, choice, last_step)
    local = [engine.shards, histories, sites, posterior]
    histories, (rows, products) = engine.map(_accelerated_update, local, point, controls, model, options)
    return histories, system.inverted.warm, sums._replace(rows=rows), products


@compilation.jit_light
def profiled(point: Parameters, caveat: Array, model: OutlinedModel) -> FixedChoice:
    """The fixed effects that the step will propose, under the guard's caveat."""
    return FixedChoice(point.fixed, jnp.ones((), bool), fixed_ridge(point, caveat > 0, model))


def solve(
    problem: Problem, sites: Local, warm: Array | None, cov: Array, choice: FixedChoice, last_step: Any
) -> tuple[Local, System, PassSums]:
    """The first is the mean and the variance of each row's η."""
    system = system_at(problem, sites, cov, warm, last_step)
    moments, posterior = solver_of(problem).moment_sums(system, choice, problem.options.reml)
    prior = None if sites is None else (_prior_square(moments, cov, problem.model.linear), moments.logdet)
    return posterior, system, PassSums(moments, system.sums.gram, prior=prior)


@compilation.jit_light
def _solve_tolerance(last_step: Any, model: LinearModel, options: Options) -> Array:
    return jnp.maximum(tolerance_of(model, options), _SOLVE_SHARE * jnp.minimum(last_step, _LONGEST_STEP))


@compilation.jit_light
def _prior_square(sums: MomentSums, cov: Array, model: LinearModel) -> Array:
    """u'Σ⁻¹u = a'Σ a."""
    return dot(dot(coordinates_at(cov, model).into, cov), sums.square)


def _linear_sites(shard: Shard, model: WorkingModel) -> tuple[Sites, None]:
    rows = whiten(shard, model)
    return Sites(rows.weights, rows.weights * rows.y), None


def _sites_to_use(
    shard: Shard, history: History, theta: Array, controls: Controls, model: WorkingModel
) -> tuple[Sites, None]:
    mixed = partial(passes.mixed_sites, history, controls.coefficients)
    return either(controls.starting, lambda: own_sites(whiten(shard, model), theta, model), mixed), None


def _accelerated_update(
    shard: Shard,
    history: History,
    sites: Sites,
    moments: tuple[Array, Array],
    point: Parameters,
    controls: Controls,
    model: WorkingModel,
    options: Options,
) -> tuple[History, tuple[RowSums, Array]]:
    rows = whiten(shard, model)
    moved = partial(passes.moved_sites, rows, sites, passes.of_rows(moments), point, controls, model, options)
    update = either(controls.starting, partial(first_sites, rows, point.theta, model), moved)
    history, products = passes.push(history, update.sites, update.residual)
    return history, (update.sums, products)
