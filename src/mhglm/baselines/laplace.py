"""Maximum likelihood by L-BFGS on the Laplace approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.baselines import lbfgs, marginal
from mhglm.baselines.common import fitted_at, outer, without_derivative
from mhglm.baselines.marginal import Point
from mhglm.data.structure import Structure
from mhglm.errors import InputError, Status, worst_status
from mhglm.linalg.dense import dot, einsum, epsilon, identity, symmetric, with_ridge
from mhglm.linalg.factorizations import inverse, inverse_root, is_degenerate
from mhglm.lmm.covariance import coordinates_at
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.solver import At, Fitted, residual_square, solve_fixed
from mhglm.lmm.solvers import solver_for
from mhglm.methods.base import Method, require_choice, require_counts, require_tolerance
from mhglm.methods.integrand import newton_ascent
from mhglm.methods.restarts import Summit, from_each_start
from mhglm.methods.separation import FIXED_PRIOR_SD, SEPARATING_VARIANCE, is_separated, log_prior
from mhglm.methods.start import Start, find_start
from mhglm.pickling import stable_pickle
from mhglm.runtime.engines import Engine, Local

_MOST_GRID_NODES = 10_000
_RUNAWAY = 40.0  # a standard deviation for a standardised predictor, on the link's scale
_TOLERANCE = {"float64": 1e-4, "float32": 2e-2}
_GRADIENT_ROUNDING = 30  # times √(ε·value): no line search can tell a gradient this small from zero
_BOUNDARY = 10  # tolerances: the optimiser only approaches a zero of the root's diagonal
_DIFFERENCE = {"float64": 1e-3, "float32": 0.1}  # standard errors, for the Hessian
_RIDGE = 1e-3  # A flat direction of the root, on the boundary, does not matter to the fixed effects.
_FLAT = 1e-6  # A Hessian with so small an eigenvalue, over its diagonal, is not trusted.


@stable_pickle
@dataclass(frozen=True)
class Laplace(Method):
    """What lme4's `glmer` does, and for Gaussian data exactly what `lmer` does without REML.

    Separated data get the weak prior of `Refined`, and its warning.

    Args:
        nodes: adaptive Gauss-Hermite nodes for each random column; 1 is the Laplace approximation.
        order: with 0, the fixed effects are found with the modes, as by glmer's `nAGQ = 0`.
        tolerance: of the gradient, roughly in standard errors. By default 1e-4, or 2e-2 in float32.
        max_steps: the most L-BFGS steps.

    Raises:
        InputError: for a value out of range, or `order=0` with quadrature. A fit raises it for nested levels, a
            quasi-family, or over 10,000 nodes in all.
    """

    nodes: int = 1
    order: int = 1
    tolerance: float | None = None
    max_steps: int = 500
    name: ClassVar = "laplace"
    takes_nesting: ClassVar = False
    needs_one_program: ClassVar = True

    def __post_init__(self) -> None:
        require_counts(self, "nodes", "max_steps")
        require_choice(self, "order", 0, 1)
        require_tolerance(self.tolerance)
        if self.order == 0 and self.nodes > 1:
            raise InputError("`order=0` takes no quadrature. Leave `nodes` at 1.")

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        family, q = model.family, len(model.structure.free)
        if not family.has_likelihood:
            raise InputError(f'The {family.name} family has no likelihood to maximise. Use "refined" or "pql".')
        if not family.is_linear and self.nodes**q > _MOST_GRID_NODES:
            raise InputError(f"{self.nodes} nodes in each of {q} dimensions are too many. Lower `nodes`.")
        return _maximize(without_derivative(engine), model, self)


class _Inner(NamedTuple):
    """What is found anew for each trial point, and starts the next search."""

    point: Point
    modes: Local


class _Scaling(NamedTuple):
    """The optimiser's coordinates: zero is the start, and a standard error is about 1."""

    start: Point
    fixed: Array | None  # None if the fixed effects are found with the modes
    root: Array
    scalar: Array  # for log φ and θ
    has_dispersion: bool  # A linear model's is profiled out.
    structure: Structure

    @property
    def sizes(self) -> list[int]:
        fixed = 0 if self.fixed is None else len(self.fixed)
        return [fixed, self.structure.num_parameters, int(self.has_dispersion), len(self.start.free_theta)]

    def point(self, vector: Array, last_fixed: Array) -> Point:
        start, (fixed, root, dispersion, theta) = self.start, jnp.split(vector, np.cumsum(self.sizes[:-1]).tolist())
        return Point(
            last_fixed if self.fixed is None else start.fixed + dot(self.fixed, fixed),
            start.root.at[self.structure.entries].add(self.root * root),
            start.log_dispersion + self.scalar * jnp.sum(dispersion),
            start.free_theta + self.scalar * theta,
        )


def _scaling(start: Parameters, omega: Array, model: WorkingModel, method: Laplace) -> _Scaling:
    family, root = model.family, jnp.diag(jnp.sqrt(jnp.diagonal(model.structure.unpack(start.cov))))
    point = Point(start.fixed, root, start.log_dispersion, family.own_parameters.unconstrained(start.theta))
    has_fixed = method.order == 1 and not family.is_linear and len(start.fixed) > 0
    return _Scaling(
        start=point,
        fixed=inverse_root(omega).T * jnp.exp(start.log_dispersion / 2) if has_fixed else None,
        root=root[0, 0] * jax.lax.rsqrt(model.num_groups[0]),
        scalar=2 / jnp.sqrt(model.nobs),
        has_dispersion=family.has_dispersion and not family.is_linear,
        structure=model.structure,
    )


class _Attempt(NamedTuple):
    found: lbfgs.Descent
    prior: Array  # whether the weak prior is on
    due: Array  # whether the attempt is yet to be made


class _Solution(NamedTuple):
    start: Start
    found: lbfgs.Descent
    prior: Array
    summit: Summit


def _maximize(engine: Engine, model: WorkingModel, method: Laplace) -> Fitted:
    search = partial(_search, engine, model, method)
    start, found, prior, summit = from_each_start(engine, model, search, lambda solution: solution.summit)
    scaling = _scaling(start.point, start.fit.omega, model, method)
    likelihood = found._replace(value=-summit.loglik)
    fitted = _fitted(engine, model, likelihood, _least_root(scaling, model, method), summit.status, prior)
    if scaling.fixed is None:
        return fitted
    objective = partial(_objective(engine, model, method, scaling), prior)
    fixed_cov = _observed_fixed_cov(objective, found, scaling.fixed, fitted.outcome.fixed_cov)
    return fitted._replace(outcome=fitted.outcome._replace(fixed_cov=fixed_cov))


def _tolerance(model: WorkingModel, method: Laplace) -> float:
    return method.tolerance or _TOLERANCE[model.dtype.name]


def _least_root(scaling: _Scaling, model: WorkingModel, method: Laplace) -> Array:
    return scaling.root * _BOUNDARY * _tolerance(model, method)


def _objective(engine: Engine, model: WorkingModel, method: Laplace, scaling: _Scaling) -> Callable[..., Any]:
    loglik = _linear_loglik(engine, model) if model.family.is_linear else _laplace_loglik(engine, model, method)

    def objective(prior: Array, vector: Array, inner: _Inner) -> tuple[Array, _Inner]:
        value, inner = loglik(scaling.point(vector, inner.point.fixed), inner.modes, prior)
        value += _log_prior(inner.point, prior)
        return jnp.where(jnp.isfinite(value), -value, jnp.inf), jax.lax.stop_gradient(inner)

    return objective


def _search(engine: Engine, model: WorkingModel, method: Laplace, cov: Array | None) -> _Solution:
    start = point, (_, omega, *_), status, partly = find_start(engine, model, cov)
    scaling, tolerance = _scaling(point, omega, model, method), _tolerance(model, method)
    objective = _objective(engine, model, method, scaling)

    def bounded(inner: _Inner) -> Array:
        return (jnp.linalg.norm(inner.point.root) < _RUNAWAY) | (not model.family.can_separate)

    q, origin = len(scaling.start.root), jnp.zeros(sum(scaling.sizes), model.dtype)
    modes, _ = engine.map(lambda shard: (jnp.zeros((q, shard.tree.slots), model.dtype), None), [engine.shards])
    first, max_steps = _Inner(scaling.start, modes), jnp.where(status > 0, 0, method.max_steps)

    def attempt(last: _Attempt) -> _Attempt:
        found = lbfgs.minimize(partial(objective, last.prior), bounded, origin, first, tolerance, max_steps)
        again = ~last.prior & _groups_separate(engine, found.inner, model)
        return _Attempt(found, last.prior | again, again)

    separated = jnp.asarray(is_separated(engine, model))
    none = _Attempt(lbfgs.before_start(origin, first), partly | separated, jnp.ones((), bool))
    found, prior, _ = engine.loop(lambda last: last.due, attempt, none)

    rounding = _GRADIENT_ROUNDING * jnp.sqrt(epsilon(found.value) * jnp.abs(found.value))
    converged = (jnp.max(jnp.abs(found.gradient)) <= jnp.maximum(tolerance, rounding)) & bounded(found.inner)
    caveats = {Status.PARTLY_IDENTIFIED: partly, Status.REGULARIZED: separated | (prior & ~partly)}
    status = jnp.maximum(status, worst_status(caveats | {Status.NOT_CONVERGED: ~converged}))
    singular = jnp.any(jnp.abs(jnp.diagonal(found.inner.point.root)) < _least_root(scaling, model, method))
    loglik = -found.value - _log_prior(found.inner.point, prior)
    return _Solution(start, found, prior, Summit(loglik, status, singular))


def _log_prior(point: Point, prior: Array) -> Array:
    return jnp.where(prior, log_prior(point.fixed, outer(point.root)), 0)


def _groups_separate(engine: Engine, found: _Inner, model: WorkingModel) -> Array:
    if not model.family.can_separate:
        return jnp.zeros((), bool)
    _, contrary = engine.map(marginal.contrary_rows, [engine.shards, found.modes], found.point, model)
    return (contrary == 0) & (jnp.linalg.norm(outer(found.point.root)) > SEPARATING_VARIANCE)


def _fitted(
    engine: Engine, model: WorkingModel, found: lbfgs.Descent, least_root: Array, status: Array, prior: Array
) -> Fitted:
    point, modes = found.inner
    root = jnp.where((identity(point.root) > 0) & (jnp.abs(point.root) < least_root), 0, point.root)
    theta = model.family.own_parameters.constrained(point.free_theta)
    parameters = Parameters(point.fixed, model.structure.pack(outer(root)), point.log_dispersion, theta)
    means, _ = engine.map(marginal.effects_from_modes, [modes], point)
    fitted = fitted_at(engine, model, parameters, means, status, found.steps, prior)
    outcome = fitted.outcome._replace(loglik=model.totals.constant - found.value)
    return fitted._replace(outcome=outcome, means=None if model.family.is_linear else means)  # It finds no modes.


def _observed_fixed_cov(objective: lbfgs.Objective, found: lbfgs.Descent, scale: Array, expected: Array) -> Array:
    """From the Hessian, by differences of the gradient: the modes carry only their first derivative."""
    shift, p = _DIFFERENCE[found.vector.dtype.name], len(scale)
    moved = found.vector[None] + shift * jnp.eye(len(found.vector), dtype=found.vector.dtype)
    gradients = jax.lax.map(lambda at: jax.grad(objective, has_aux=True)(at, found.inner)[0], moved)
    hessian = with_ridge(symmetric((gradients - found.gradient[None]) / shift), _RIDGE * (np.arange(len(moved)) >= p))
    observed = dot(scale, dot(inverse(hessian)[:p, :p], scale.T))
    return jnp.where(is_degenerate(hessian, jnp.diagonal(hessian), _FLAT), expected, observed)


_Loglik = Callable[[Point, Local, Array], tuple[Array, _Inner]]  # The last is whether the weak prior is on.


def _linear_loglik(engine: Engine, model: WorkingModel) -> _Loglik:
    """Exact, from the summaries alone, with the fixed effects and the dispersion profiled out."""
    solver = solver_for(engine, model)

    def loglik(point: Point, modes: Local, prior: Array) -> tuple[Array, _Inner]:
        cov = model.structure.pack(outer(point.root))
        sums = solver.solve(At(cov, coordinates_at(cov, model.linear), point.fixed)).sums
        fixed = solve_fixed(sums.total, model).fixed
        log_dispersion = jnp.log(residual_square(sums.total, fixed, model) / model.nobs)
        value = -(model.nobs * (log_dispersion + 1) + sums.logdet) / 2
        return value, _Inner(point._replace(fixed=fixed, log_dispersion=log_dispersion), modes)

    return loglik


def _laplace_loglik(engine: Engine, model: WorkingModel, method: Laplace) -> _Loglik:
    of_shard = partial(marginal.loglik, nodes=method.nodes, search=method.order == 1)

    def loglik(point: Point, modes: Local, prior: Array) -> tuple[Array, _Inner]:
        if method.order == 0:
            point, modes = _joint_mode(engine, model, point, modes, prior)
        modes, value = engine.map(of_shard, [engine.shards, modes], point, model)
        return value, _Inner(point, modes)

    return loglik


def _joint_mode(engine: Engine, model: WorkingModel, point: Point, modes: Local, prior: Array) -> tuple[Point, Local]:
    """Of the fixed and random effects together, by penalised iteratively reweighted least squares."""
    ridge = prior.astype(model.dtype) / FIXED_PRIOR_SD**2

    def newton(point: Point, at: tuple[Array, Local]) -> tuple[tuple[Array, Local], Array, Array]:
        fixed, modes = at
        (move, coupling), sums = engine.map(
            marginal.joint_sums, [engine.shards, modes], point._replace(fixed=fixed), model
        )
        height, square, score, omega = sums
        height, score, omega = height - ridge * dot(fixed, fixed) / 2, score - ridge * fixed, with_ridge(omega, ridge)
        step = dot(inverse(omega), score)
        return (fixed + step, modes + move - einsum("sapm,p->sam", coupling, step)), height, square + dot(step, score)

    constant = jax.lax.stop_gradient(point)
    mode = newton_ascent(partial(newton, constant), (constant.fixed, modes), (), marginal.SETTLED)
    (fixed, modes), *_ = newton(point, mode)  # At a root, a Newton step has the root's implicit derivative.
    return point._replace(fixed=fixed), modes
