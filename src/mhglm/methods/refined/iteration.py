"""The refinement as `init`, `step` and `terminate`. A step is a pass over the shards, and an update from its sums."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.lmm.crossed.iterative import Iterative, probe_again
from mhglm.lmm.crossed.solver import FixedChoice
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.precision import Precision, shards_in, single_first
from mhglm.lmm.results import is_singular
from mhglm.lmm.sums import MomentSums, solve_fixed
from mhglm.methods.quadrature.density import status_of_range
from mhglm.methods.refined import acceleration, backtracking, crossed_passes, guard, identification, passes, stopping
from mhglm.methods.refined.acceleration import Acceleration
from mhglm.methods.refined.backtracking import Accepted
from mhglm.methods.refined.guard import Guard
from mhglm.methods.refined.passes import PassSums
from mhglm.methods.refined.problem import Options, Problem, tolerance_of
from mhglm.methods.refined.scoring import Evaluation, linear_loglik, no_evaluation, propose
from mhglm.methods.refined.stopping import Progress
from mhglm.methods.restarts import Summit, from_each_start
from mhglm.methods.separation import is_separated
from mhglm.methods.start import first_step, guess
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local, Traced
from mhglm.runtime.tracing import Static, choose, either, host_or_traced


class Search(NamedTuple):
    """The part of the state that all shards share."""

    point: Parameters  # where the next pass begins
    accepted: Accepted
    acceleration: Acceleration
    progress: Progress
    guard: Guard
    status: Array  # if the iteration ended now
    starting: Array  # whether the next pass is the first, or the first after the guard has stepped in
    running: Array


class State(NamedTuple):
    search: Search
    sites: Local  # each shard's `History` of them; None for a linear model
    warm: Array | None  # where an iterative solve starts


class Solution(NamedTuple):
    parameters: Parameters
    sites: Local
    evaluation: Evaluation
    caveat: Array  # as in `Guard`
    status: Array
    steps: Array
    warm: Array | None
    in_single: Any  # whether it was found in single precision

    @property
    def shared(self) -> "Solution":
        return self._replace(sites=None, warm=None)


class _Trouble(NamedTuple):
    broken: Array  # by rounding or overflow
    astray: Array  # in that or any other way
    separated: Array  # by the groups


def solve(problem: Problem) -> tuple[Problem, Solution]:
    """With the problem in the precision of the solution's sites. In a trace that is always the given one."""
    engine, data, model, options = problem
    if not options.nodes or options.tolerance is not None:
        return problem, _solve(problem)

    def solve_in(precision: Precision) -> tuple[Problem | None, Solution]:
        if precision is Precision.DOUBLE:
            return None, _solve(problem)
        rows = data if model.structure.crossing else shards_in(precision, engine, model)
        narrowed = Problem(engine, rows, model, replace(options, single_precision=True))
        return None if isinstance(engine, Traced) else narrowed, _solve(narrowed)

    def has_failed(found: tuple[Any, Solution]) -> Any:
        return host_or_traced(found[1].status) == Status.NOT_CONVERGED.value

    narrowed, solution = single_first(engine, model, solve_in, has_failed)
    return narrowed or problem, solution


def _solve(problem: Problem) -> Solution:
    if problem.options.is_pooled:
        return _solve_from(problem, None)
    return from_each_start(problem.engine, problem.model, partial(_solve_from, problem), partial(_summit_of, problem))


def _summit_of(problem: Problem, found: Solution) -> Summit:
    """With probes, the passes have left out a part of log det V."""
    model, options = problem.model, problem.options
    left_out: Any = np.zeros(0, model.dtype)
    if isinstance(options.inverter, Iterative):
        system = crossed_passes.system_at(problem, found.sites, found.parameters.cov, found.warm)
        _, left_out = probe_again(system.schur, options.inverter.probes, system.tolerance)
    has_likelihood = model.family.is_linear or (model.family.has_likelihood and options.nodes > 0)
    return _summit(found.shared, left_out, Static(has_likelihood), model.outline)


@compilation.jit_light
def _summit(found: Solution, left_out: Array, has_likelihood: Static, model: OutlinedModel) -> Summit:
    """Without a likelihood of the rows, that of the sites' linear model stands in."""
    point, loglik = found.parameters, found.evaluation.loglik
    if not has_likelihood.value:
        loglik = jnp.where(found.steps > 0, linear_loglik(found.evaluation.sums, point.fixed, 0, model)[1], loglik)
    return Summit(loglik - jnp.sum(left_out) / 2, found.status, is_singular(point.cov, model))


def _solve_from(problem: Problem, cov: Array | None) -> Solution:
    search, sites, warm = _iterate(problem, cov)
    if sites is not None:
        sites = problem.engine.select(operator.attrgetter("value"), sites)
    last, steps, in_single = search.accepted, search.progress.steps, np.bool_(problem.options.single_precision)
    return Solution(last.proposal, sites, last.evaluation, search.guard.caveat, search.status, steps, warm, in_single)


def _iterate(problem: Problem, cov: Array | None) -> State:
    def run(problem: Problem, start: Callable[[], State]) -> State:
        # The loop gets the only reference to the first sites, so that it frees them.
        return problem.engine.loop(lambda state: ~terminate(state), partial(step, problem), start())

    if (starter := problem.options.starter) is None:
        return run(problem, partial(init, problem, cov))
    cheap = problem._replace(options=replace(problem.options, inverter=starter, starter=None))
    search, sites, _ = run(cheap, partial(init, cheap, cov))
    search = _taken_over(search, problem.model.outline, problem.options)
    return run(problem, lambda: State(search, sites, crossed_passes.cold(problem)))


@compilation.jit_light
def _taken_over(last: Search, model: OutlinedModel, options: Options) -> Search:
    """From where a cheaper solver ended; or from the start, if it failed."""
    failed = last.status > Status.REGULARIZED
    point = choose(failed, _guess(model, options), last.accepted.proposal)
    search = _search_from(point, last.guard, model, options)
    progress = search.progress._replace(steps=jnp.where(failed, search.progress.steps, last.progress.steps))
    if progress.few_nodes is not None:
        progress = progress._replace(few_nodes=failed)
    return search._replace(progress=progress, starting=failed)


def init(problem: Problem, cov: Array | None = None) -> State:
    """The start is a state of the loop, so that a program holds the pass only once."""
    engine, data, model, options = problem
    shards = engine.shards if model.structure.crossing else data
    sites = None if model.traits.is_linear else engine.map(passes.no_sites, [shards], model.linear)[0]
    # In single precision any sign of trouble ends the attempt, so it can do without the test.
    separated = np.False_ if options.single_precision else is_separated(engine, model)
    search = _before_start(separated, model.outline, options)
    search = search if cov is None else search._replace(point=search.point._replace(cov=cov))
    return State(search, sites, crossed_passes.cold(problem))


def step(problem: Problem, state: State) -> State:
    (engine, data, model, options), search = problem, state.search
    if model.traits.is_linear:
        return _linear_step(problem, state)

    mixing = search.acceleration
    controls = passes.Controls(search.starting, mixing.coefficients, mixing.damping, search.progress.few_nodes)
    if model.structure.crossing:
        shared = search.point, controls, *_how_to_solve(search, model)
        sites, warm, sums, site_products = crossed_passes.accelerated_pass(problem, state.sites, state.warm, *shared)
    else:
        shared, warm = (search.point, controls, model, options), None
        sites, (sums, site_products) = engine.map(passes.accelerated_pass, [data, state.sites], *shared)
    start = partial(_start, search, sums.moments, model.outline, options)
    update = partial(_update, search, sums, site_products, model.outline, options)
    return State(either(search.starting, start, update), sites, warm)


def terminate(state: State) -> Array:
    return ~host_or_traced(state.search.running)


def _guess(model: OutlinedModel, options: Options) -> Parameters:
    p, point = len(model.structure.fixed), guess(model)
    cov = jnp.zeros_like(point.cov) if options.is_pooled else point.cov
    return point._replace(cov=cov, fixed_root=jnp.zeros((p, p), model.dtype) if options.reml else None)


def _search_from(point: Parameters, watch: Guard, model: OutlinedModel, options: Options) -> Search:
    parts = acceleration.init(point, watch.damping(model)), stopping.init(watch.began, model, options), watch
    zero = jnp.zeros((), jnp.int32)
    accepted = Accepted(point, point, no_evaluation(model), zero)
    return Search(point, accepted, *parts, zero, starting=jnp.zeros((), bool), running=jnp.ones((), bool))


@compilation.jit_light
def _before_start(separated: Any, model: OutlinedModel, options: Options) -> Search:
    watch = Guard(worst_status({Status.REGULARIZED: separated}), jnp.zeros((), jnp.int32))
    search = _search_from(_guess(model, options), watch, model, options)
    return search._replace(starting=search.running)


@compilation.jit_light
def _start(last: Search, sums: MomentSums, model: OutlinedModel, options: Options) -> Search:
    point, fit, status, partly = first_step(last.point, sums, model)
    caveat = jnp.maximum(last.guard.caveat, worst_status({Status.PARTLY_IDENTIFIED: partly}))
    point, watch = point._replace(fixed_root=fit.root if options.reml else None), last.guard._replace(caveat=caveat)
    return _search_from(point, watch, model, options)._replace(status=status, running=status == 0)


def _linear_step(problem: Problem, state: State) -> State:
    """The start's sums are at the least-squares coefficients, which will do for the first step too."""
    (engine, data, model, options), (last, _, warm) = problem, state
    if model.structure.crossing:
        _, warm, sums = crossed_passes.plain_pass(problem, None, warm, last.point, *_how_to_solve(last, model))
    else:
        _, sums = engine.map(passes.linear_pass, [data], last.point, model.linear)
    search = either(last.starting, partial(_start, last, sums.moments, model.outline, options), lambda: last)
    if options.reml and not model.structure.crossing:  # With Ω⁻¹ a step behind, the score need not point uphill.
        search = search._replace(point=_with_fixed(search.point, sums.moments.total, model.linear))
        _, sums = engine.map(passes.linear_pass, [data], search.point, model.linear)
    update = partial(_update, search, sums, None, model.outline, options)
    return State(either(search.running, update, lambda: search), None, warm)


def _how_to_solve(search: Search, model: WorkingModel) -> tuple[FixedChoice, Array]:
    """For crossed factors."""
    return crossed_passes.profiled(search.point, search.guard.caveat, model.outline), search.progress.shortest


@compilation.jit_light
def _with_fixed(point: Parameters, total: Array, model: LinearModel) -> Parameters:
    fit = solve_fixed(total, model)
    return point._replace(fixed=fit.fixed, fixed_root=fit.root)


@compilation.jit_light
def _update(
    last: Search, sums: PassSums, site_products: Array | None, model: OutlinedModel, options: Options
) -> Search:
    """From the sums of a pass at `last.point`: the moment step, the next point, and whether to go on."""
    point, tolerance = last.point, tolerance_of(model, options)
    proposal, evaluation, metric = propose(point, sums, last.guard.prior, model, options)
    mixing, residual = acceleration.record(last.acceleration, point, proposal, metric, site_products, tolerance, model)

    trial = Accepted(point, proposal, evaluation, last.accepted.backtracks)
    rejected = backtracking.rejects(last.accepted, trial, residual.finite, sums.gram, model, options.is_probed)
    good, broken = residual.finite & ~rejected, ~residual.finite & ~rejected
    accepted = backtracking.update(last.accepted, trial, good, rejected, extrapolated=mixing.depth > 0)

    progress = stopping.update(last.progress, residual.length, evaluation.posterior_variance, model)
    mixing, extrapolated = acceleration.extrapolate(mixing, residual, progress.stuck, rejected, model)
    leap_square = metric.products(extrapolated.as_vector() - point.as_vector())
    lost = stopping.lost_to_rounding(point.cov, model)
    converged = good & stopping.has_converged(last.progress, progress, residual.length, leap_square, tolerance, lost)
    too_slow = ~converged & last.guard.is_too_slow(progress.steps, residual.length, tolerance)
    unbounded, separated = guard.running_away(proposal, sums, model)
    trouble = _Trouble(broken, broken | too_slow | unbounded, separated)

    following = choose(rejected, backtracking.shorter_step(accepted), extrapolated)
    search = last._replace(point=following, accepted=accepted, acceleration=mixing, progress=progress)
    search = _with_verdict(search, sums.gram, converged, trouble, model, options)
    if sums.rows is None or sums.rows.outside is None:
        return search
    return search._replace(status=jnp.maximum(search.status, status_of_range(sums.rows.outside)))


def _with_verdict(
    search: Search, gram: Array, converged: Array, trouble: _Trouble, model: OutlinedModel, options: Options
) -> Search:
    steps, (broken, astray, separated) = search.progress.steps, trouble
    failed = ~converged & (broken | (steps >= options.max_steps))
    unidentified = identification.so_far(search.accepted, gram, converged, failed, model, options)
    restart = astray & search.guard.can_step_in(model) & (steps < options.max_steps)
    if options.single_precision:
        # Rounding may be at fault, so a hard case is left unconverged, for double precision to take up.
        failed |= astray | guard.information_vanishes(gram, model) | (steps >= guard.PASSES_TO_SETTLE)
        converged, restart = converged & ~failed, jnp.zeros_like(restart)
    status = jnp.maximum(
        jnp.maximum(search.guard.caveat, unidentified), worst_status({Status.NOT_CONVERGED: ~converged})
    )
    running = restart | (~converged & ~failed & (unidentified == 0))
    point = choose(restart, _guess(model, options), search.point)
    watch = choose(restart, search.guard.stepped_in(steps, separated), search.guard)
    return search._replace(point=point, guard=watch, status=status, starting=restart, running=running)
