"""Expectation propagation at given parameters: the sites alone move, to their fixed point.

Where every site matches its row's moments the likelihood is stationary in the sites, so its gradient holds them still.
Only its second derivatives, and the derivatives of the effects, need the sites' own, which take a linear solve.
"""

import operator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.errors import Status, worst_status
from mhglm.families.names import is_log_concave
from mhglm.linalg import anderson
from mhglm.linalg.anderson import History
from mhglm.lmm.interface import Sites
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.whitening import whiten
from mhglm.methods.base import split_floats
from mhglm.methods.conditional.linear import Solved, solve
from mhglm.methods.conditional.parameters import least_variance
from mhglm.methods.refined import acceleration, crossed_passes, passes, stopping
from mhglm.methods.refined.acceleration import Acceleration
from mhglm.methods.refined.derivative import change_of_fixed_point
from mhglm.methods.refined.passes import Controls
from mhglm.methods.refined.problem import Options, Problem, tolerance_of
from mhglm.methods.refined.stopping import Progress
from mhglm.methods.start import own_sites
from mhglm.runtime.engines import Local
from mhglm.runtime.tracing import choose, keeping_its_rule


class Settled(NamedTuple):
    sites: Local
    warm: Array | None  # where an iterative solve starts
    status: Array
    steps: Array


class _State(NamedTuple):
    histories: Local
    warm: Array | None
    mixing: Acceleration
    progress: Progress
    converged: Array
    running: Array


def evaluate(problem: Problem, point: Parameters, settled: Settled) -> Solved:
    """One pass at the fixed point, for the likelihood. If there is none, it has no derivative."""
    inputs, rest = eqx.partition((problem, point), eqx.is_inexact_array)
    problem, point = eqx.combine(choose(settled.status > 0, jax.lax.stop_gradient(inputs), inputs), rest)
    # The update bounds a negative precision, which leaves its site unmatched. A log-concave likelihood needs none.
    sites = jax.tree.map(_stationary, settled.sites) if is_log_concave(problem.model.family) else settled.sites
    return _plain_pass(problem, point, sites, settled.warm)[1]


def _plain_pass(problem: Problem, point: Parameters, sites: Local, warm: Array | None) -> tuple[Local, Solved]:
    (engine, _, model, options), solved = problem, solve(problem, point, sites, warm)
    marginals, _ = engine.map(_off_zero, [solved.marginals], jnp.min(least_variance(engine, point, model)))
    sites, rows = engine.map(passes.plain_update, [engine.shards, sites, marginals], point, model, options)
    return sites, solved._replace(sums=solved.sums._replace(rows=rows))


def _off_zero(marginals: tuple[Array, Array], floor: Array) -> tuple[tuple[Array, Array], None]:
    """A matched site leaves its row's term unchanged by this, to first order."""
    mean, variance = marginals
    return (mean, variance + jax.lax.stop_gradient(jnp.maximum(floor - variance, 0))), None


@jax.custom_jvp
def _stationary(value: Array) -> Array:
    """A constant to the first derivative. A second one sees the value itself, in the rule for the first."""
    return value


@_stationary.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], jnp.zeros_like(primals[0])


def _iterate(problem: Problem, point: Parameters) -> Settled:
    engine, _, model, options = problem
    histories, _ = engine.map(_begin, [engine.shards], point.theta, model)
    mixing, no = acceleration.init(point, jnp.ones((), model.dtype)), jnp.zeros((), bool)
    progress = stopping.init(jnp.zeros((), jnp.int32), model, options)
    first = _State(histories, crossed_passes.cold(problem), mixing, progress, converged=no, running=model.status == 0)
    last = engine.loop(lambda state: state.running, partial(_step, problem, point), first)
    status = worst_status({Status.NOT_CONVERGED: ~last.converged})
    return Settled(engine.select(operator.attrgetter("value"), last.histories), last.warm, status, last.progress.steps)


def _step(problem: Problem, point: Parameters, last: _State) -> _State:
    engine, _, model, options = problem
    controls = Controls(jnp.zeros((), bool), last.mixing.coefficients, last.mixing.damping, None)
    sites, _ = engine.map(_mixed, [last.histories], controls.coefficients)
    solved = solve(problem, point, sites, last.warm, last.progress.shortest)
    local = [engine.shards, last.histories, sites, solved.marginals]
    histories, products = engine.map(_update, local, point, controls, model, options)

    length = jnp.sqrt(products[0, 0] / model.num_groups[model.structure.tiled[-1]])  # a typical group's
    progress, no_leap = stopping.update(last.progress, length, None, model), jnp.zeros_like(length)
    converged = stopping.has_converged(last.progress, progress, length, no_leap, tolerance_of(model, options))
    running = ~converged & jnp.isfinite(length) & (progress.steps < options.max_steps)
    mixing = acceleration.extrapolate_sites(last.mixing, products, progress.stuck)
    return _State(histories, solved.warm, mixing, progress, converged, running)


def _begin(shard: Shard, theta: Array, model: WorkingModel) -> tuple[History, None]:
    sites = own_sites(whiten(shard, model), theta, model)
    return anderson.begin(sites, jnp.zeros((2, shard.tree.slots), model.dtype)), None


def _mixed(history: History, coefficients: Array) -> tuple[Sites, None]:
    return passes.mixed_sites(history, coefficients), None


def _update(
    shard: Shard,
    history: History,
    sites: Sites,
    marginals: tuple[Array, Array],
    point: Parameters,
    controls: Controls,
    model: WorkingModel,
    options: Options,
) -> tuple[History, Array]:
    update = passes.moved_sites(whiten(shard, model), sites, passes.of_rows(marginals), point, controls, model, options)
    return passes.push(history, update.sites, update.residual)


settle = jax.custom_jvp(_iterate)


@settle.defjvp
def _(primals: tuple[Problem, Parameters], tangents: tuple) -> tuple[Settled, Settled]:
    settled = keeping_its_rule(settle)(*primals)
    inputs, d_inputs, rest = split_floats(primals, tangents)

    def one_pass(inputs: tuple[Problem, Parameters], sites: Local) -> tuple[Local]:
        return (_plain_pass(*eqx.combine(inputs, rest), sites, settled.warm)[0],)

    _, by_both = jax.linearize(one_pass, inputs, settled.sites)
    d_sites = change_of_fixed_point(by_both, d_inputs, settled.sites, settled.status, primals[0].engine)
    none: Any = np.zeros((), jax.dtypes.float0)
    return settled, Settled(d_sites, jax.tree.map(jnp.zeros_like, settled.warm), none, none)
