"""The refinement as `init`, `step` and `terminate`. A step is a pass over the shards, and an update from its sums."""

import operator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.lmm.coordinates import coordinates_at
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.sums import MomentSums, solve_fixed
from mhglm.methods.refined import acceleration, backtracking, guard, identification, passes, stopping
from mhglm.methods.refined.acceleration import Acceleration
from mhglm.methods.refined.backtracking import Accepted
from mhglm.methods.refined.guard import Guard
from mhglm.methods.refined.passes import PassSums
from mhglm.methods.refined.problem import Options, Problem, tolerance_of
from mhglm.methods.refined.scoring import Evaluation, propose
from mhglm.methods.refined.stopping import Progress
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local
from mhglm.runtime.tracing import choose, host_or_traced


class Search(NamedTuple):
    """The part of the state that all shards share."""

    point: Parameters  # where the next pass begins
    accepted: Accepted
    acceleration: Acceleration
    progress: Progress
    guard: Guard
    status: Array  # if the iteration ended now
    running: Array


class State(NamedTuple):
    search: Search
    sites: Local  # each shard's `History` of them; None for a linear model
    first: tuple[Search, PassSums]  # the start, and the sums that gave it


class Solution(NamedTuple):
    parameters: Parameters
    sites: Local
    evaluation: Evaluation
    prior: Array  # as in `Guard`
    status: Array
    steps: Array


def solve(problem: Problem) -> Solution:
    # The loop gets the only reference to the first sites, so that it frees them.
    search, sites, _ = problem.engine.loop(lambda state: ~terminate(state), partial(step, problem), init(problem))
    if sites is not None:
        sites = problem.engine.select(operator.attrgetter("value"), sites)
    last = search.accepted
    return Solution(last.proposal, sites, last.evaluation, search.guard.prior, search.status, search.progress.steps)


def init(problem: Problem) -> State:
    """One moment step, from the paper's starting covariance and each row's own expansion."""
    engine, data, model, options = problem
    guess, linear = _guess(model, options), model.family.is_linear
    sites, sums = engine.map(passes.linear_pass if linear else passes.first_pass, [data], guess, model)
    search = _first_search(guess, sums.moments, model, options)
    return State(search, None if linear else sites, (search, sums))


def step(problem: Problem, state: State) -> State:
    engine, data, model, options = problem
    if model.family.is_linear:
        search, sums = _linear_sums(problem, state)
        return state._replace(search=_update(search, sums, None, model, options))

    search = state.search
    mixing = search.acceleration.coefficients, search.acceleration.damping, search.progress.few_nodes
    shared = search.point, *mixing, model, options
    sites, (sums, site_products) = engine.map(passes.accelerated_pass, [data, state.sites], *shared)
    search = _update(search, sums, site_products, model, options)
    restart = partial(_restart, problem, state.first[0], search.progress.steps)
    return State(*engine.when(search.guard.restart, restart, (search, sites)), state.first)


def terminate(state: State) -> Array:
    return ~host_or_traced(state.search.running)


@compilation.jit_light
def _guess(model: WorkingModel, options: Options) -> Parameters:
    """After standardising, Σ is a multiple of the identity."""
    structure, dtype = model.structure, model.dtype
    p, q = len(structure.fixed), len(structure.free)
    cov = structure.pack(jnp.eye(q, dtype=dtype)) / (q * model.row_information)
    root = jnp.zeros((p, p), dtype) if options.reml else None
    return Parameters(jnp.zeros(p, dtype), cov, jnp.zeros((), dtype), model.family.own_parameters.start(dtype), root)


@compilation.jit_light
def _first_search(guess: Parameters, sums: MomentSums, model: WorkingModel, options: Options) -> Search:
    fit = solve_fixed(sums.total, model, ridge=model.status > 0)
    status, dispersion = identification.at_start(sums, fit.fixed, model)
    point = guess._replace(
        fixed=fit.fixed, log_dispersion=jnp.log(dispersion), fixed_root=fit.root if options.reml else None
    )
    # On a bounded link's scale a weak prior means something, and can fill in what the data leave open.
    partly = (status == Status.COVARIANCE_UNIDENTIFIED) & (model.status == 0) & model.family.can_separate
    status = jnp.where(model.status > 0, model.status, jnp.where(partly, 0, status))
    zero = jnp.zeros((), model.dtype)
    evaluation = Evaluation(zero - jnp.inf, fit.omega, sums, coordinates_at(guess.cov, model), zero)
    accepted = Accepted(point, point, evaluation, jnp.zeros((), jnp.int32))
    parts = acceleration.init(point), stopping.init(model, options), guard.init(partly, model)
    return Search(point, accepted, *parts, status, running=status == 0)


def _linear_sums(problem: Problem, state: State) -> tuple[Search, PassSums]:
    (engine, data, model, options), search = problem, state.search

    def sums_at(point: Parameters) -> PassSums:
        return engine.map(passes.linear_pass, [data], point, model)[1]

    # The start's sums are at the least-squares coefficients, which will do for the first step.
    sums = engine.when(host_or_traced(search.progress.steps) > 0, partial(sums_at, search.point), state.first[1])
    if not options.reml:
        return search, sums
    # With Ω⁻¹ a step behind, the restricted score need not point uphill.
    point = _with_fixed(search.point, sums.moments.total, model)
    return search._replace(point=point), sums_at(point)


@compilation.jit_light
def _with_fixed(point: Parameters, total: Array, model: WorkingModel) -> Parameters:
    fit = solve_fixed(total, model)
    return point._replace(fixed=fit.fixed, fixed_root=fit.root)


@compilation.jit_light
def _update(last: Search, sums: PassSums, site_products: Array | None, model: WorkingModel, options: Options) -> Search:
    """From the sums of a pass at `last.point`: the moment step, the next point, and whether to go on."""
    point, tolerance = last.point, tolerance_of(model, options)
    proposal, evaluation, metric = propose(point, sums, last.guard.prior, model, options)
    mixing, residual = acceleration.record(last.acceleration, point, proposal, metric, site_products, tolerance, model)

    trial = Accepted(point, proposal, evaluation, last.accepted.backtracks)
    rejected = backtracking.rejects(last.accepted, trial, residual.finite, sums.gram, model)
    good, broken = residual.finite & ~rejected, ~residual.finite & ~rejected
    accepted = backtracking.update(last.accepted, trial, good, rejected, extrapolated=mixing.depth > 0)

    progress = stopping.update(last.progress, residual.length, evaluation, model)
    mixing, extrapolated = acceleration.extrapolate(mixing, residual, progress.stuck, rejected, model)
    leap_square = metric.products(extrapolated.as_vector() - point.as_vector())
    converged = good & stopping.has_converged(last.progress, progress, residual.length, leap_square, tolerance)
    too_slow = ~converged & guard.is_too_slow(progress.steps, residual.length, tolerance)
    astray = broken | too_slow | guard.is_running_away(proposal, sums.gram, model)

    following = choose(rejected, backtracking.shorter_step(accepted), extrapolated)
    search = last._replace(point=following, accepted=accepted, acceleration=mixing, progress=progress)
    return _with_verdict(search, sums.gram, converged, broken, astray, model, options)


def _with_verdict(
    search: Search, gram: Array, converged: Array, broken: Array, astray: Array, model: WorkingModel, options: Options
) -> Search:
    steps = search.progress.steps
    failed = ~converged & (broken | (steps >= options.max_steps))
    unidentified = identification.so_far(search.accepted, gram, converged, failed, model, options)
    restart = astray & (search.guard.prior == 0) & (steps < options.max_steps) & (not model.family.is_linear)
    if options.single_precision:
        # Rounding may be at fault, so a hard case is left unconverged, for double precision to take up.
        failed |= astray | (steps >= guard.PASSES_TO_SETTLE)
        converged, restart = converged & ~failed, jnp.zeros_like(restart)
    status = jnp.maximum(
        jnp.maximum(search.guard.caveat, unidentified), worst_status({Status.NOT_CONVERGED: ~converged})
    )
    running = ~converged & ~failed & (unidentified == 0)
    return search._replace(guard=search.guard._replace(restart=restart), status=status, running=running)


def _restart(problem: Problem, first: Search, steps: Array) -> tuple[Search, Local]:
    engine, data, model, _ = problem
    search = first._replace(
        acceleration=first.acceleration._replace(damping=model.dtype.type(guard.RESTART_DAMPING)),
        progress=first.progress._replace(steps=steps),
        guard=guard.restarted(model),
    )
    return search, engine.map(passes.fresh_sites, [data], first.point, model)[0]
