"""Maximum likelihood by L-BFGS on the Laplace approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..core import hierarchy, passes
from ..core.algebra import dot, einsum, epsilon, identity, symmetric
from ..core.basis import Setting
from ..core.engines import Engine, Local
from ..core.factorizations import inverse, inverse_root, is_degenerate
from ..core.methods import Method
from ..core.refine import check_tolerance
from ..core.report import Fitted
from ..core.sites import Parameters
from ..core.status import InputError, Status, first_of
from . import marginal
from .common import fitted_at, neutral_start, outer, without_derivative
from .marginal import Point

_MOST_GRID_NODES = 10_000
_MOST_FIXED_STEPS = 50
_RUNAWAY = 40.0  # a coefficient or standard deviation of a standardised predictor, on the link's scale


@dataclass(frozen=True)
class Laplace(Method):
    """What lme4's `glmer` does, and for Gaussian data exactly what `lmer` does without REML.

    Attributes:
        nodes: adaptive Gauss-Hermite nodes for each random column; 1 is the Laplace approximation.
        order: with 0, the fixed effects are found with the modes, as by glmer's `nAGQ = 0`.
        tolerance: of the gradient, roughly in standard errors. By default 1e-4, or 2e-2 in float32.
        max_steps: the most L-BFGS steps.
    """

    nodes: int = 1
    order: int = 1
    tolerance: float | None = None
    max_steps: int = 500
    name: ClassVar = "laplace"
    takes_nesting: ClassVar = False
    needs_one_program: ClassVar = True

    def __post_init__(self) -> None:
        self.require_counts("nodes", "max_steps")
        self.require_choice("order", 0, 1)
        check_tolerance(self.tolerance)
        if self.order == 0 and self.nodes > 1:
            raise InputError("`order=0` takes no quadrature. Leave `nodes` at 1.")

    def fit(self, engine: Engine, setting: Setting) -> Fitted:
        family, q = setting.family, len(setting.structure.free)
        if not family.has_likelihood:
            raise InputError(f'The {family.name} family has no likelihood to maximise. Use "refined" or "pql".')
        if not family.is_linear and self.nodes**q > _MOST_GRID_NODES:
            raise InputError(f"{self.nodes} nodes in each of {q} dimensions are too many. Lower `nodes`.")
        return _maximize(without_derivative(engine), setting, self)


class _Inner(NamedTuple):
    """What is found anew for each trial point, and starts the next search."""

    point: Point
    modes: Local


_Objective = Callable[[Array, _Inner], tuple[Array, _Inner]]


def _maximize(engine: Engine, setting: Setting, method: Laplace) -> Fitted:
    structure, family, dtype = setting.structure, setting.family, setting.dtype
    start, omega, status = neutral_start(engine, setting)
    p, q = len(start.fixed), len(structure.free)
    free_fixed = p * (method.order == 1 and not family.is_linear)
    rows, columns = structure.entries
    first = Point(
        start.fixed, jnp.sqrt(structure.unpack(start.cov)), start.log_dispersion, jnp.log(start.overdispersion)
    )
    # L-BFGS works in coordinates where a standard error is about 1.
    fixed_scale = inverse_root(omega).T * jnp.exp(start.log_dispersion / 2)
    root_scale = first.root[0, 0] * jax.lax.rsqrt(jnp.maximum(setting.survey.groups[0], 1).astype(dtype))
    has_scalar = (family.has_dispersion and not family.is_linear) or family.estimates_shape

    def unpack(vector: Array, fixed: Array) -> Point:
        root = first.root.at[rows, columns].add(root_scale * vector[free_fixed : free_fixed + len(rows)])
        point = first._replace(root=root, fixed=first.fixed + dot(fixed_scale, vector[:p]) if free_fixed else fixed)
        name = "log_overdispersion" if family.estimates_shape else "log_dispersion"
        return (
            point._replace(**{name: getattr(first, name) + 2 * vector[-1] / jnp.sqrt(setting.nobs)})
            if has_scalar
            else point
        )

    loglik = _linear_loglik(engine, setting) if family.is_linear else _laplace_loglik(engine, setting, method)

    def bounded(point: Point) -> Array:
        return (jnp.linalg.norm(point.fixed) + jnp.linalg.norm(point.root) < _RUNAWAY) | (not family.can_separate)

    def objective(vector: Array, inner: _Inner) -> tuple[Array, _Inner]:
        value, inner = loglik(unpack(vector, inner.point.fixed), inner.modes)
        return jnp.where(jnp.isfinite(value), -value, jnp.inf), jax.lax.stop_gradient(inner)

    zeros, _ = engine.map(lambda shard: (jnp.zeros((q, shard.tree.slots), dtype), None), [engine.shards])
    tolerance = method.tolerance or (1e-4 if dtype == jnp.float64 else 2e-2)
    vector = jnp.zeros(free_fixed + len(rows) + has_scalar, dtype)
    vector, inner, value, gradient, steps = _lbfgs(
        objective, bounded, vector, _Inner(first, zeros), tolerance, jnp.where(status > 0, 0, method.max_steps)
    )

    point = inner.point
    converged = jnp.max(jnp.abs(gradient)) <= jnp.maximum(tolerance, 30 * jnp.sqrt(epsilon(value) * jnp.abs(value)))
    converged &= bounded(point)
    status = jnp.maximum(status, first_of({Status.NOT_CONVERGED: ~converged}))
    means = zeros if family.is_linear else inner.modes
    means, _ = engine.map(marginal.effects_from_modes, [means], point)
    cov = structure.pack(outer(_on_boundary(point.root, root_scale * 10 * tolerance)))
    found = Parameters(point.fixed, cov, point.log_dispersion, jnp.exp(point.log_overdispersion), None)
    fitted = fitted_at(engine, setting, found, means, status, steps)
    outcome = fitted.outcome._replace(loglik=setting.survey.constant - value)
    if free_fixed:
        hessian = _hessian(objective, vector, inner, gradient)
        # A flat direction of the root, on the boundary, does not matter to the fixed effects.
        hessian += 1e-3 * identity(hessian) * (jnp.arange(len(hessian)) >= p)
        observed = dot(fixed_scale, dot(inverse(hessian)[:p, :p], fixed_scale.T))
        outcome = outcome._replace(
            fixed_cov=jnp.where(is_degenerate(hessian, jnp.diagonal(hessian), 1e-6), outcome.fixed_cov, observed)
        )
    return fitted._replace(outcome=outcome, means=None if family.is_linear else means)


def _on_boundary(root: Array, least: Array) -> Array:
    """The optimiser only approaches a zero of the root's diagonal; within its tolerance, that is a zero."""
    return jnp.where((identity(root) > 0) & (jnp.abs(root) < least), 0, root)


def _linear_loglik(engine: Engine, setting: Setting) -> Callable[[Point, Local], tuple[Array, _Inner]]:
    """Exact, from the summaries alone, with the fixed effects and the dispersion profiled out."""
    information, _ = engine.map(passes.linear_information, [engine.shards], setting)

    def loglik(point: Point, modes: Local) -> tuple[Array, _Inner]:
        _, sums = engine.map(
            hierarchy.sweep_sums, [information], point.fixed, setting.structure.pack(outer(point.root)), None, setting
        )
        fixed, *_ = passes.fixed_step(sums.total, jnp.zeros((), setting.dtype), setting)
        log_dispersion = jnp.log(hierarchy.residual_square(sums.total, fixed, setting) / setting.nobs)
        value = -(setting.nobs * (log_dispersion + 1) + sums.logdet) / 2
        return value, _Inner(point._replace(fixed=fixed, log_dispersion=log_dispersion), modes)

    return loglik


def _laplace_loglik(
    engine: Engine, setting: Setting, method: Laplace
) -> Callable[[Point, Local], tuple[Array, _Inner]]:
    def joint_step(point: Point, at: tuple[Array, Local]) -> tuple[tuple[Array, Local], Array, Array]:
        fixed, modes = at
        moves, (height, length, score, omega) = engine.map(
            marginal.joint_sums, [engine.shards, modes], point._replace(fixed=fixed), setting
        )
        step = dot(inverse(omega), score)
        return (
            (fixed + step, modes + moves[0] - einsum("sapm,p->sam", moves[1], step)),
            height,
            length + dot(step, score),
        )

    def joint_mode(point: Point, modes: Local) -> tuple[Point, Local]:
        """Penalised iteratively reweighted least squares, with step halving."""
        held = jax.lax.stop_gradient(point)

        def iterate(state: tuple) -> tuple:
            trial, base, best, _, count = state
            stepped, height, length = joint_step(held, trial)
            rose = height >= best - 64 * epsilon(height) * (1 + jnp.abs(best))
            halved = jax.tree.map(lambda a, b: (a + b) / 2, base, trial)
            found = jax.tree.map(lambda a, b: jnp.where(rose, a, b), (stepped, trial, height), (halved, base, best))
            return *found, ~rose | (length > marginal.SETTLED), count + 1

        start = held.fixed, modes
        state = (start, start, jnp.full((), -jnp.inf, setting.dtype), jnp.ones((), bool), jnp.zeros((), jnp.int32))
        (fixed, modes), *_ = joint_step(
            point, engine.loop(lambda state: state[3] & (state[4] < _MOST_FIXED_STEPS), iterate, state)[0]
        )
        return point._replace(fixed=fixed), modes

    def kernel(*arguments: Any) -> tuple[Array, Array]:
        return marginal.loglik(*arguments, nodes=method.nodes, search=method.order == 1)

    def loglik(point: Point, modes: Local) -> tuple[Array, _Inner]:
        if method.order == 0:
            point, modes = joint_mode(point, modes)
        modes, value = engine.map(kernel, [engine.shards, modes], point, setting)
        return value, _Inner(point, modes)

    return loglik


class _Descent(NamedTuple):
    vector: Array
    inner: _Inner
    value: Array
    gradient: Array
    memory: Any
    direction: Array
    share: Array  # of `direction` that is tried next
    steps: Array


def _lbfgs(
    objective: _Objective,
    bounded: Callable[[Point], Array],
    vector: Array,
    inner: _Inner,
    tolerance: float,
    max_steps: Array,
) -> tuple[Array, _Inner, Array, Array, Array]:
    """Optax's directions, with backtracking in the same loop: the objective is compiled once, and keeps its modes."""
    directions = optax.scale_by_lbfgs(memory_size=20)

    def iterate(now: _Descent) -> _Descent:
        trial = now.vector - now.share * now.direction
        (value, inner), gradient = jax.value_and_grad(objective, has_aux=True)(trial, now.inner)
        slope = dot(now.gradient, now.direction)
        slack = 8 * epsilon(value) * jnp.abs(now.value)
        fell = (value <= now.value - 1e-4 * now.share * slope + slack) & jnp.all(jnp.isfinite(gradient))
        direction, memory = cast(tuple[Array, Any], directions.update(gradient, now.memory, trial))
        # Without a curvature condition the memory may point uphill; it then starts afresh.
        uphill = ~(dot(direction, gradient) > 0) | (dot(gradient - now.gradient, trial - now.vector) < 0)
        direction, memory = jax.tree.map(
            lambda a, b: jnp.where(uphill, a, b), (gradient, directions.init(trial)), (direction, memory)
        )
        moved = _Descent(trial, inner, value, gradient, memory, direction, jnp.ones_like(value), now.steps + 1)
        shorter = jnp.clip(slope * now.share / (2 * (value - now.value + now.share * slope)), 0.1, 0.5)
        stayed = now._replace(share=now.share * jnp.where(jnp.isfinite(shorter), shorter, 0.1))
        return jax.tree.map(lambda a, b: jnp.where(fell, a, b), moved, stayed)

    def proceed(now: _Descent) -> Array:
        return (
            ((now.steps == 0) | (jnp.max(jnp.abs(now.gradient)) > tolerance))
            & (now.steps < max_steps)
            & (now.share > 1e-8)
            & bounded(now.inner.point)
        )

    zeros, worst = jnp.zeros_like(vector), jnp.full((), jnp.finfo(vector.dtype).max / 2, vector.dtype)
    first = _Descent(
        vector, inner, worst, zeros, directions.init(vector), zeros, jnp.ones_like(worst), jnp.zeros((), jnp.int32)
    )
    last = jax.lax.while_loop(proceed, iterate, first)
    return last.vector, last.inner, last.value, jnp.where(last.steps > 0, last.gradient, jnp.inf), last.steps


def _hessian(objective: _Objective, vector: Array, inner: _Inner, gradient: Array) -> Array:
    """By differences of the gradient: the modes carry only their first derivative."""
    shift = 1e-3 if vector.dtype == jnp.float64 else 0.1
    moved = vector + shift * jnp.eye(len(vector), dtype=vector.dtype)
    return symmetric(
        (jax.lax.map(lambda at: jax.grad(objective, has_aux=True)(at, inner)[0], moved) - gradient) / shift
    )
