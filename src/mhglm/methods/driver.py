"""The one search for a fixed point: its acceleration, its guard, its end and its derivative.

A `Scheme` makes a *pass* over the rows at a point, which also moves what each shard keeps, such as its sites. From the
pass's sums, its `Stepper` proposes the next point. All else is here, and is the same for the moment step, for Newton's
method on quadrature, and for `condition`, whose point is empty.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mhglm.data import layout
from mhglm.errors import Status, worst_status
from mhglm.linalg import anderson
from mhglm.linalg.anderson import History
from mhglm.linalg.gmres import solve_by_gmres
from mhglm.lmm.model import OutlinedModel, WorkingModel
from mhglm.lmm.precision import Precision, single_first
from mhglm.lmm.solver import Solver
from mhglm.methods.start import Summit, from_each_start
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local, Traced
from mhglm.runtime.tracing import choose, host_or_traced, is_traced, keeping_its_rule

_PROGRESS = 0.9  # A step is a new shortest one if it is under this share of the last such.
PATIENCE = 8  # passes without one, after which the search is stuck
_LONGEST_LEAP = 3  # tolerances: a longer extrapolation shows slow convergence, with the end further off than a step
_MOST_BACKTRACKS = 8  # A step of 2⁻⁸ that still loses is lost in rounding, and is taken.

_WORSE = 3  # If mixing made the step so many times longer, the history is misleading, and is dropped.
# As a factor: after an attempt that may have overshot, and each time that the search is stuck.
_DAMPING, _MOST_DAMPING = 0.6, 0.2

_SMALL_STEP, _SMALL_IN_TOLERANCES = 1e-3, 100  # standard errors, or tolerances if those are longer
_PASSES_TO_FINISH = 180  # by when even such steps must have ended

_NOT_SOLVED = (
    "The linear solve for the fit's derivative did not converge. Use float64, simplify the random effects, or pass "
    "throw=False to get NaN for this derivative."
)


class Mixing(NamedTuple):
    """Anderson acceleration of the point, and with the same coefficients of what the shards keep."""

    history: History  # of the point
    depth: Array  # how many of its changes may be used; -1 when even its last value is stale
    coefficients: Array  # for the next pass
    damping: Array  # the share of each plain step that is taken
    last_square: Array  # of the last pass's residual


class Search(NamedTuple):
    """The part of the state that all shards share."""

    point: Float[Array, " P"]  # of the next pass
    base: Float[Array, " P"]  # that of the last good pass,
    target: Float[Array, " P"]  # where its plain step leads,
    height: Array  # its objective, or -∞ if the next pass's cannot be compared with it,
    found: Any  # and what else it found
    backtracks: Array  # since then
    mixing: Mixing | None
    rule: Any  # by which the next pass integrates
    shortest: Array  # of the steps so far
    stalled: Array  # passes since then, or since the search was last stuck
    steps: Array  # in all
    began: Array  # those before this attempt
    prior_status: Array  # the status that the weak prior calls for, or 0 if it is off
    status: Array  # if the search ended now
    running: Array

    @property
    def is_first(self) -> Array:
        """Whether the next pass begins an attempt."""
        return self.steps == self.began


class Step(NamedTuple):
    """What a stepper makes of a pass. It counts only if the pass is good."""

    proposal: Float[Array, " P"]
    length: Array  # in standard errors; NaN if rounding or overflow has taken it
    tolerance: Any
    # Rounding can keep the steps above that. Those under this length that have not shrunk for so many passes are it.
    rounding: tuple[Any, int]
    found: Any
    rule: Any  # for the next pass
    is_final: Any  # whether the search may end here
    is_afresh: Any = False  # whether later passes cannot be compared with this one
    is_void: Any = False  # whether the pass only prepared the shards, and must be made again
    height: Any = 0.0  # the objective, if it is known
    slack: Any = 0.0  # a loss of height that does not show the step to be bad
    # For mixing: the inner products of changes of the point, as rows; and those of the shards' own residuals.
    inner: Callable[[Array], Array] | None = None
    products: Any = 0.0
    # Trouble:
    status: Any = 0  # that ends the search
    prior_status: Any = 0  # for which the weak prior is needed from here on
    is_astray: Any = False  # whether a variance has no end
    is_separated: Any = False  # and whether that is because the groups separate the data
    if_flat: Any = 0  # the status, if the likelihood has no single maximum here


class Stepper(eqx.Module):
    """The work between passes. It knows no family, so all that have the same traits share its programs."""

    model: OutlinedModel
    max_steps: int = eqx.field(static=True)

    is_newton: ClassVar[bool] = False  # Its steps then need no mixing, and its derivative no solve.
    is_held: ClassVar[bool] = False  # whether the parameters are given
    passes_to_settle: ClassVar[Any] = 60  # by when the steps must be small: an ordinary fit takes about ten

    @abc.abstractmethod
    def start(self) -> tuple[Array, Any, Any]:
        """The first point and rule; and a stand-in for `found` before any pass, from which all else is finite."""

    @abc.abstractmethod
    def step(self, search: Search, sums: Any) -> Step: ...

    def fineness(self, rule: Any) -> Any:
        """A rank among rules whose passes differ much in cost."""
        return 0

    def admissible(self, point: Array) -> Array:
        """The point at which to make the pass, for one on the line of a step."""
        return point

    def trusted(self, mixing: Mixing, leap: Array) -> tuple[Array, Array]:
        """The share of a leap from the plain step that is safe to take, and the valid point that this leads to."""
        raise NotImplementedError

    @property
    def is_tentative(self) -> bool:
        """Whether any trouble should end the search, for another in a higher precision to take up."""
        return False


class Solution(NamedTuple):
    point: Float[Array, " P"]
    state: Local  # that the passes have moved to a fixed point too
    found: Any
    # These have no derivative:
    prior_status: Array
    status: Array
    steps: Array
    rest: Any  # that a plain pass needs


class Scheme(eqx.Module):
    """The work on the rows."""

    stepper: Any
    solver: Solver

    @property
    def engine(self) -> Engine:
        return self.solver.engine

    @property
    def model(self) -> WorkingModel:
        return self.solver.model

    @abc.abstractmethod
    def init(self, cov: Array | None) -> tuple[Self, Any, Any, Any]:
        """From this σ, or the usual one: the scheme, its `prior_status` and status, and what the shards keep."""

    @abc.abstractmethod
    def sweep(self, search: Search, kept: Any) -> tuple[Any, Any]:
        """A pass: what the shards now keep, and the sums."""

    @abc.abstractmethod
    def postprocess(self, search: Search, kept: Any) -> Solution: ...

    def plain(self, solution: Solution, point: Array, state: Local) -> tuple[tuple[Array, Local], Any]:
        """The next point and state, and `found`, by a pass with no short cut: the one to differentiate."""
        raise NotImplementedError

    @abc.abstractmethod
    def summit(self, solution: Solution) -> Summit: ...

    def narrowed(self, precision: Precision) -> Self | None:
        """In a lower precision, if it can be."""
        return None

    def tightened(self) -> Self:
        """With a default tolerance that is fit for a derivative."""
        return self

    def cheaper(self) -> Self | None:
        """A rougher scheme, that can go most of the way."""
        return None

    def taking_over(self, cheap: Any, kept: Any) -> tuple[Self, Any]:
        """The scheme and what the shards keep, after that."""
        return self, kept


def solve(scheme: Scheme) -> Solution:
    return _differentiable(scheme) if isinstance(scheme.engine, Traced) else _solve(scheme)


def _solve(scheme: Scheme) -> Solution:
    """In single precision if that will do; and from several starts if the weights call for them."""
    if scheme.stepper.is_held:
        return _search(scheme, None)

    def in_precision(precision: Precision) -> Solution:
        own = scheme if precision is Precision.DOUBLE else scheme.narrowed(precision)
        assert own is not None
        return from_each_start(own.engine, own.model, partial(_search, own), own.summit)

    if scheme.narrowed(Precision.MIXED) is None:
        return in_precision(Precision.DOUBLE)
    return single_first(
        scheme.engine,
        scheme.model,
        in_precision,
        lambda found: host_or_traced(found.status) == Status.NOT_CONVERGED.value,
    )


def _search(scheme: Scheme, cov: Array | None) -> Solution:
    def run(scheme: Scheme, first: Callable[[], tuple[Search, Any]]) -> tuple[Search, Any]:
        def step(state: tuple[Search, Any]) -> tuple[Search, Any]:
            kept, sums = scheme.sweep(*state)
            return _update(state[0], sums, scheme.stepper), kept

        # The loop gets the only reference to the first state, so that it frees it.
        return scheme.engine.search(
            partial(_urgency, scheme.stepper),
            step,
            first(),
            lambda: layout.replicates_in_a_turn([scheme.engine.shards]),
        )

    cheap = scheme.cheaper()
    first, prior_status, status, *kept = (cheap or scheme).init(cov)
    search, kept = run(first, lambda: (_init(prior_status, status, first.stepper), kept.pop()))
    if cheap is None:
        return first.postprocess(search, kept)
    scheme, *kept = scheme.taking_over(first, kept)
    return scheme.postprocess(*run(scheme, lambda: (_resumed(search, status, scheme.stepper), kept.pop())))


def _urgency(stepper: Stepper, state: tuple[Search, Any]) -> Any:
    """Under vmap, a pass costs all its replicates the nodes of the finest rule among them. So coarse rules go first."""
    search = state[0]
    if not is_traced(search):
        return host_or_traced(search.running).astype(np.float32)
    return jnp.where(search.running, 1 / (1 + jnp.float32(stepper.fineness(search.rule))), 0)


def _attempt(stepper: Stepper, prior_status: Any, steps: Any) -> Search:
    """At the start."""
    point, rule, found = stepper.start()
    dtype, zero, mixing = point.dtype, np.int32(0), None
    if not stepper.is_newton:
        damping = jnp.where((steps > 0) | (prior_status == Status.REGULARIZED), dtype.type(_DAMPING), dtype.type(1))
        history = anderson.begin(point, len(point), dtype, dtype)
        mixing = Mixing._make([history, np.int32(-1), np.zeros(anderson.DEPTH, dtype), damping, dtype.type(np.inf)])
    fields = point, point, point, dtype.type(-np.inf), found, zero, mixing, rule, dtype.type(np.inf), zero, steps, steps
    return Search._make([*fields, jnp.asarray(prior_status, np.int32), zero, np.True_])


@compilation.jit_light
def _init(prior_status: Any, status: Any, stepper: Stepper) -> Search:
    status = jnp.asarray(status, np.int32)
    return jax.tree.map(
        jnp.asarray, _attempt(stepper, prior_status, np.int32(0))._replace(status=status, running=status == 0)
    )


@compilation.jit_light
def _resumed(last: Search, first_status: Any, stepper: Stepper) -> Search:
    """From where a cheaper scheme ended; or from the start, if it failed."""
    failed, fresh = last.status > Status.REGULARIZED, _attempt(stepper, last.prior_status, last.began)
    resumed = fresh._replace(point=last.target, base=last.target, target=last.target, rule=last.rule, steps=last.steps)
    status = jnp.asarray(first_status, np.int32)
    return choose(failed, fresh, resumed)._replace(status=status, running=status == 0)


@compilation.jit_light
def _update(last: Search, sums: Any, stepper: Stepper) -> Search:
    """From the sums of a pass at `last.point`: the next point, and whether to go on."""
    step, steps = stepper.step(last, sums), last.steps + 1
    is_afresh, counts = jnp.asarray(step.is_afresh), ~jnp.asarray(step.is_void)

    # A pass that is not finite, or whose objective has fallen, is rejected, and the step to it is halved.
    finite = jnp.isfinite(step.length) & jnp.all(jnp.isfinite(step.proposal))
    can_backtrack = counts & (last.height > -np.inf) & (last.backtracks < _MOST_BACKTRACKS)
    rejected = can_backtrack & ~(finite & (step.height >= last.height - step.slack))
    good, broken = counts & finite & ~rejected, counts & ~finite & ~rejected
    accepted = last.point, step.proposal, jnp.where(is_afresh, -np.inf, step.height), step.found
    base, target, height, found = choose(good, accepted, (last.base, last.target, last.height, last.found))

    improved = step.length < _PROGRESS * last.shortest
    stalled = jnp.where(improved, 0, jnp.where(last.stalled >= PATIENCE, 0, last.stalled) + 1)
    stuck = stalled >= PATIENCE
    shortest = jnp.where(is_afresh, np.inf, jnp.where(counts & (improved | stuck), step.length, last.shortest))

    point, mixing, arrived, backtracks = target, last.mixing, step.length <= step.tolerance, last.backtracks + 1
    if mixing is not None and step.inner is not None:
        # The first backtrack from a leap is to the plain step.
        backtracks = jnp.where((last.backtracks == 0) & (mixing.depth > 0), -1, jnp.maximum(backtracks, 1))
        mixing, point = _mixed(mixing, last.point, step, stuck, stuck | rejected | is_afresh, stepper)
        point = jnp.where(is_afresh, target, point)
        arrived &= step.inner((point - last.point)[None])[0, 0] <= (_LONGEST_LEAP * step.tolerance) ** 2
    share = jnp.exp2(-jnp.maximum(backtracks, 0).astype(point.dtype))
    point = stepper.admissible(jnp.where(good, point, jnp.where(rejected, base + share * (target - base), last.point)))
    backtracks = jnp.where(rejected, backtracks, jnp.where(counts, 0, last.backtracks))

    is_rounding = (step.length < step.rounding[0]) & (stalled >= step.rounding[1])
    converged = good & step.is_final & (arrived | is_rounding)
    rule = choose(good | ~counts, step.rule, last.rule)
    search = last._replace(point=point, base=base, target=target, height=height, found=found, backtracks=backtracks)
    search = search._replace(mixing=mixing, rule=rule, shortest=shortest, stalled=stalled, steps=steps)
    return _guarded(search, step, good, converged, broken, stepper)


def _mixed(
    last: Mixing, point: Array, step: Step, stuck: Array, is_stale: Array, stepper: Stepper
) -> tuple[Mixing, Array]:
    assert step.inner is not None
    history, residuals = anderson.push(
        last.history, point + last.damping * (step.proposal - point), step.proposal - point
    )
    products = step.inner(residuals) + step.products
    worse = (products[0, 0] > _WORSE**2 * last.last_square) & (last.depth > 0)
    depth = jnp.where(is_stale, -1, jnp.where(worse, 0, jnp.minimum(last.depth + 1, anderson.DEPTH)))
    damping = jnp.where(stuck, jnp.maximum(last.damping * _DAMPING, _MOST_DAMPING), last.damping)
    mixing = Mixing(history, depth, anderson.coefficients_from(products, depth), damping, products[0, 0])
    share, point = stepper.trusted(mixing, anderson.mix(history, mixing.coefficients) - history.value)
    return mixing._replace(coefficients=share * mixing.coefficients), point


def _guarded(search: Search, step: Step, good: Array, converged: Array, broken: Array, stepper: Stepper) -> Search:
    """A search that goes astray starts again: with damping, if that can help; and then under the weak prior."""
    traits, is_free, has_steps = stepper.model.traits, search.prior_status == 0, search.steps < stepper.max_steps
    settle = min(stepper.passes_to_settle, stepper.max_steps + 1)
    is_small = ~(step.length > jnp.maximum(_SMALL_STEP, _SMALL_IN_TOLERANCES * step.tolerance))
    too_slow = ~converged & (search.steps - search.began >= jnp.where(is_small, max(_PASSES_TO_FINISH, settle), settle))
    flat = jnp.where(converged & is_free, step.if_flat, 0)
    astray = broken | too_slow | (good & step.is_astray) | (flat > 0)
    search = search._replace(prior_status=jnp.maximum(search.prior_status, step.prior_status))

    def ended(problem: Array, converged: Array, failed: Array) -> Search:
        status = jnp.maximum(
            jnp.maximum(search.prior_status, problem), jnp.where(converged, 0, np.int32(Status.NOT_CONVERGED))
        )
        return search._replace(status=status, running=~converged & ~failed & has_steps & (problem == 0))

    if stepper.is_tentative:  # Rounding may be at fault.
        return ended(step.status, converged & ~astray, astray)
    search = ended(jnp.maximum(flat, step.status), converged, broken)
    if stepper.is_held or traits.is_linear:
        return search
    tried_damping = (search.began > 0) | stepper.is_newton
    again = astray & is_free & has_steps & (step.status == 0) & (~tried_damping | traits.can_separate)
    prior_status = worst_status({Status.REGULARIZED: step.is_separated, Status.PARTLY_IDENTIFIED: tried_damping})
    fresh = _attempt(stepper, jnp.maximum(prior_status, search.prior_status), search.steps)
    # What a new attempt does not read is left as it is.
    history = search.mixing and fresh.mixing and fresh.mixing._replace(history=search.mixing.history)
    return choose(
        again, fresh._replace(base=search.base, target=search.target, found=search.found, mixing=history), search
    )


# The derivative. If a plain pass T leaves the point and the state x unchanged, then
#
#     (I - ∂T/∂x) dx = ∂T/∂data · d(data)
#
# So it takes one pass at the solution, and its memory does not grow with their number. For Newton's method ∂T/∂x is 0.

_differentiable = jax.custom_jvp(_solve)


@_differentiable.defjvp
def _(primals: tuple[Scheme], tangents: tuple[Scheme]) -> tuple[Solution, Solution]:
    (scheme,), stepper = primals, primals[0].stepper
    solution = (keeping_its_rule(_differentiable) if stepper.is_held else _differentiable)(scheme.tightened())
    inputs, rest = eqx.partition(scheme, eqx.is_inexact_array)
    x, held = (solution.point, solution.state), jax.lax.stop_gradient(solution)

    def masked(tangent: Any) -> Any:
        """A failed fit has no derivative. It gets zeros, so that under vmap it cannot spoil a shared gradient."""
        return jax.tree.map(lambda leaf: jnp.where(solution.status <= Status.REGULARIZED, leaf, 0), tangent)

    def one_pass(inputs: Scheme, x: tuple[Array, Local]) -> tuple[tuple[Array, Local], Any]:
        return eqx.combine(inputs, rest).plain(held, *x)

    d_inputs = masked(eqx.filter(tangents[0], jax.tree.map(eqx.is_inexact_array, scheme)))
    d_x = jax.tree.map(jnp.zeros_like, x)
    if stepper.is_newton:
        d_x = d_x if stepper.is_held else masked(jax.jvp(partial(one_pass, x=x), (inputs,), (d_inputs,))[1][0])
        d_found = jax.jvp(one_pass, (inputs, x), (d_inputs, d_x))[1][1]
    else:
        _, linear = jax.linearize(one_pass, inputs, x)
        (right, unravel), unmoved = ravel_pytree(linear(d_inputs, d_x)[0]), jax.tree.map(jnp.zeros_like, d_inputs)

        def operator(vector: Array) -> Array:
            return vector - masked(ravel_pytree(linear(unmoved, unravel(masked(vector)))[0])[0])

        def by_gmres(operator: Callable[[Array], Array], right: Array) -> Array:
            found, failed = solve_by_gmres(operator, right)
            return rest.engine.unless(failed, found, _NOT_SOLVED)

        d_x = masked(unravel(jax.lax.custom_linear_solve(operator, masked(right), by_gmres, by_gmres)))
        d_found = None if solution.found is None else linear(d_inputs, d_x)[1]
    return solution, Solution._make([*d_x, masked(d_found), *jax.tree.map(_no_change, solution[3:])])


def _no_change(value: Array) -> Any:
    return jnp.zeros_like(value) if eqx.is_inexact_array(value) else np.zeros(np.shape(value), jax.dtypes.float0)
