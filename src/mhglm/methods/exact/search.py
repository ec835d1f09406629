"""Newton's method within a trust radius, on ever finer rules. A step is a pass, and an update from its sums."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.linalg.dense import dot
from mhglm.linalg.factorizations import eigh, positive_part
from mhglm.lmm.model import OutlinedModel
from mhglm.lmm.precision import Precision, shards_in, single_first
from mhglm.methods.exact import climbing, newton, passes
from mhglm.methods.exact.climbing import Rule
from mhglm.methods.exact.newton import Directions
from mhglm.methods.exact.passes import PassSums
from mhglm.methods.exact.point import Point, embedding
from mhglm.methods.exact.problem import Options, Problem
from mhglm.methods.quadrature.density import nuisance_of, status_of_range
from mhglm.methods.restarts import Summit, from_each_start
from mhglm.methods.separation import is_separated
from mhglm.methods.start import Start, find_start
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local
from mhglm.runtime.tracing import choose, host_or_traced

_ROUNDING = {"float64": 1e-6, "float32": 2e-2}  # Steps this short that have stopped shrinking are rounding.
LOGLIK_ROUNDING = 16  # times the `rounding` of a pass
_SMALL_STEP = 0.1  # of the longest: within this the likelihood is quadratic, so its scores tell a step's gain
_SHRINK, _GROW = 3, 2  # the radius, after a step is rejected or accepted
MOST_WAITS = 10  # passes at one point, for an outer level's nodes to find its posteriors
# On the link's scale: with a deviation beyond the first, effects that fit every row have separated the data. Beyond
# the second, no rule can follow the likelihood.
_SEPARATING_DEVIATION, _LARGEST_DEVIATION = 25.0, 60.0
_PASSES_TO_FINISH = 150  # An ordinary fit takes about ten.
_PASSES_IN_SINGLE = 25  # If a large logistic fit needs more, rounding may be at fault.


class Accepted(NamedTuple):
    point: Point
    value: Array
    score: Array
    directions: Directions
    sums: PassSums


class Search(NamedTuple):
    point: Point  # where the next pass is made
    origin: Point  # of the search, and of any restart
    accepted: Accepted
    rule: Rule
    step: Array  # from the accepted point to `point`
    radius: Array  # within which Newton's step is trusted, as `size_of` measures it
    waits: Array  # passes at this point with misplaced nodes
    caveat: Array  # the status that the weak prior calls for, or 0 if it is off
    status: Array  # if the search ended now
    steps: Array
    running: Array


class Solution(NamedTuple):
    point: Point
    groups: Local
    sums: PassSums
    rung: Array
    caveat: Array
    status: Array
    steps: Array
    error: Array


def solve(problem: Problem) -> Solution:
    engine, _, model, options = problem
    if options.tolerance is not None or options.dimensions > 1:
        return _solve(problem)

    def solve_in(precision: Precision) -> Solution:
        if precision is Precision.DOUBLE:
            return _solve(problem)
        hasty = replace(options, max_steps=min(options.max_steps, _PASSES_IN_SINGLE))
        return _solve(Problem(engine, shards_in(precision, engine, model), model, hasty))

    def has_failed(found: Solution) -> Any:
        return (host_or_traced(found.status) != Status.OK.value) | (host_or_traced(found.error) != 0)

    return single_first(engine, model, solve_in, has_failed)


def _solve(problem: Problem) -> Solution:
    def summit_of(found: Solution) -> Summit:
        return _summit(found._replace(groups=None), problem.options)

    return from_each_start(problem.engine, problem.model, partial(_solve_from, problem), summit_of)


@compilation.jit_light
def _summit(found: Solution, options: Options) -> Summit:
    roots = eigh(options.levels.unpack(found.point.root))[0]
    loglik = jnp.where(found.steps > 0, found.sums.loglik, -jnp.inf)
    return Summit(loglik, found.status, roots[0] <= _ROUNDING[roots.dtype.name] * roots[-1])


def _solve_from(problem: Problem, cov: Array | None) -> Solution:
    engine, data, model, options = problem
    first = _init(find_start(engine, model, cov), is_separated(engine, model), model.outline, options)
    state = first, engine.map(passes.no_groups, [data], options.levels, model.linear)[0]
    search, groups = engine.loop(lambda state: host_or_traced(state[0].running), partial(_step, problem), state)
    point, sums, status = _final(search.accepted, search.status, model.outline, options)
    groups, _ = engine.map(passes.after_last_step, [groups], search.accepted.point, point, options.levels)
    rule = search.rule
    return Solution(point, groups, sums, rule.rung, search.caveat, status, search.steps, rule.error)


def _step(problem: Problem, state: tuple[Search, Local]) -> tuple[Search, Local]:
    (engine, data, model, options), (search, groups) = problem, state
    shared = search.point, search.rule.rung, options.levels, model
    groups, sums = engine.map(passes.searching_pass, [data, groups], *shared)
    return _update(search, sums, model.outline, options), groups


@compilation.jit_light
def _init(start: Start, separated: Array, model: OutlinedModel, options: Options) -> Search:
    (fixed, cov, log_dispersion, *_), levels = start.point, options.levels
    own = embedding(levels, model)
    root = jnp.sqrt(jnp.exp(log_dispersion) * dot(own.T, dot(model.structure.unpack(cov), own)))  # It is diagonal.
    point = Point(fixed, levels.pack(root), nuisance_of(start.point, model))

    zero, count, ones = jnp.zeros((), model.dtype), jnp.zeros((), jnp.int32), jnp.ones_like(point.as_vector())
    sums = PassSums(zero, 0 * ones, jnp.diag(ones), ones, zero, zero, zero, zero if model.traits.has_edge else None)
    accepted = Accepted(point, zero, 0 * ones, Directions(0 * jnp.diag(ones), zero, zero), sums)
    caveat = worst_status({Status.PARTLY_IDENTIFIED: start.partly_identified, Status.REGULARIZED: separated})
    rule, running = climbing.first_rule(model), start.status == 0
    return Search(point, point, accepted, rule, 0 * ones, zero + 1, count, caveat, start.status, count, running)


@compilation.jit_light
def _update(last: Search, sums: PassSums, model: OutlinedModel, options: Options) -> Search:
    """From the sums of a pass at `last.point`: the next point and rule, and whether to go on."""
    tolerance, accuracy = climbing.tolerance_and_accuracy(sums, model, options)
    found = newton.objective(last.point, sums, (last.caveat > 0).astype(model.dtype), options.levels, model)
    trial = Accepted(last.point, found.value, found.score, newton.directions_of(found, last.point, model), sums)
    length, size = trial.directions.length, newton.size_of(last.step, last.accepted.point, model)
    finite, waiting = jnp.isfinite(found.value + length), (sums.misplaced > 0) & (last.waits < MOST_WAITS)
    rose, by_scores = _has_risen(trial, last), (size < _SMALL_STEP) & _scores_show_a_gain(trial, last)
    good = finite & ~waiting & (rose | by_scores)
    accepted = choose(good, trial, last.accepted)

    rule = climbing.judged(last.rule, accepted.directions.length, good, accuracy, options)
    is_rounding = length < _ROUNDING[model.dtype.name]
    stalled = ~last.rule.is_new & is_rounding & (length > last.accepted.directions.length / 2)
    converged = good & rule.is_final & ((length <= jnp.maximum(tolerance, rule.error)) | stalled)
    running_away = good & _is_running_away(trial, model)
    # If the likelihood and its scores disagree, the rule's error is as large as the step.
    outgrown = good & ~rule.is_final & (~rose | climbing.has_arrived(trial.directions, accuracy, model, options))
    at_top = rule.is_top(options)
    climb = ~at_top & ~converged & (outgrown | running_away | rule.is_strained)
    rule = choose(climb, climbing.first_rule(model)._replace(rung=rule.rung + 1), rule)

    radius = jnp.where(good, jnp.clip(_GROW * last.radius, _SMALL_STEP / _GROW, 1), size / _SHRINK)
    step = newton.step_within(radius, accepted.directions, accepted.point, model)
    following = _with_positive_root(accepted.point.moved(step), options), step, radius
    point, step, radius = choose(waiting, (last.point, last.step, last.radius), following)
    search = last._replace(point=point, accepted=accepted, rule=rule, step=step, radius=radius)
    search = search._replace(waits=jnp.where(waiting, last.waits + 1, 0), steps=last.steps + 1)
    broken = ~finite & last.rule.is_new & ~waiting
    return _with_verdict(search, converged, broken, running_away & at_top, model, options)


def _has_risen(trial: Accepted, last: Search) -> Array:
    return last.rule.is_new | (trial.value >= last.accepted.value - LOGLIK_ROUNDING * trial.sums.rounding)


def _scores_show_a_gain(trial: Accepted, last: Search) -> Array:
    """By the trapezoid rule."""
    return dot(trial.score + last.accepted.score, trial.point.as_vector() - last.accepted.point.as_vector()) > 0


def _with_positive_root(point: Point, options: Options) -> Point:
    """It is the same covariance. With eigenvalues of both signs, S could turn and leave it nearly unchanged."""
    levels = options.levels
    return point._replace(root=2 * levels.pack(positive_part(levels.unpack(point.root))) - point.root)


def _is_running_away(trial: Accepted, model: OutlinedModel) -> Array:
    limit = jnp.where(trial.sums.contrary == 0, _SEPARATING_DEVIATION, _LARGEST_DEVIATION)
    return (jnp.linalg.norm(trial.point.root) > limit) & model.traits.can_separate


def _with_verdict(
    search: Search, converged: Array, broken: Array, unbounded: Array, model: OutlinedModel, options: Options
) -> Search:
    """Where the likelihood has no single maximum, the search starts again under any weak prior."""
    last, free = search.accepted, search.caveat == 0
    flat = converged & free & (last.directions.least_curvature < newton.flat_below(last.value))
    astray = unbounded | flat | broken | (~converged & (search.steps >= _PASSES_TO_FINISH))
    restart = astray & free & (search.steps < options.max_steps) & model.traits.can_separate
    separated = unbounded & (last.sums.contrary == 0)
    caveat = worst_status({Status.PARTLY_IDENTIFIED: restart, Status.REGULARIZED: restart & separated})
    unidentified = Status.DISPERSION_UNIDENTIFIED if len(search.point.nuisance) else Status.COVARIANCE_UNIDENTIFIED
    problems = {Status.NOT_CONVERGED: ~converged, unidentified: flat & ~restart}
    return search._replace(
        point=choose(restart, search.origin, search.point),
        rule=choose(restart, climbing.first_rule(model), search.rule),
        radius=jnp.where(restart, 1, search.radius),
        caveat=jnp.maximum(search.caveat, caveat),
        status=jnp.maximum(search.caveat, worst_status(problems)),
        running=restart | (~converged & ~broken & (search.steps < options.max_steps)),
    )


@compilation.jit_light
def _final(last: Accepted, status: Array, model: OutlinedModel, options: Options) -> tuple[Point, PassSums, Array]:
    """After the last step. The search only approaches a zero of S, so one within the tolerance is made exact."""
    step = newton.step_within(jnp.asarray(_SMALL_STEP, model.dtype), last.directions, last.point, model)
    point, levels = last.point.moved(step), options.levels
    information = jnp.max(point.like(last.sums.scale).root)
    values, vectors = eigh(levels.unpack(point.root))
    tolerance = jnp.maximum(climbing.tolerance_and_accuracy(last.sums, model, options)[0], _ROUNDING[model.dtype.name])
    zeros = jnp.where(values**2 * information < tolerance**2, values, 0)
    root = point.root - levels.pack(dot(vectors * zeros[None], vectors.T))
    gain = dot(last.sums.score, step) / 2
    status = jnp.where(model.status > 0, status, jnp.maximum(status, status_of_range(last.sums.outside)))
    return point._replace(root=root), last.sums._replace(loglik=last.sums.loglik + gain), status
