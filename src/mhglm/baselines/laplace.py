"""Maximum likelihood on Laplace's approximation, as lme4 finds it: by a general optimiser, which here is BFGS.

It is the adaptive rule of one node. Unlike the default's quadrature, a rule so coarse is differentiated as it stands,
with its nodes moving. The covariance's root is Cholesky's, at unit dispersion.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from mhglm.baselines.common import fitted_at, outer, without_derivative
from mhglm.data.products import all_products
from mhglm.data.tiles import Shard, spread
from mhglm.errors import InputError, Status, worst_status
from mhglm.linalg.dense import apply, diagonal, dot, einsum, epsilon, identity, inner, symmetric, with_ridge
from mhglm.linalg.factorizations import inverse, is_degenerate
from mhglm.lmm.covariance import coordinates_at
from mhglm.lmm.model import Parameters, WorkingModel, whiten
from mhglm.lmm.solver import At, Fitted, Solver
from mhglm.lmm.solvers import solver_for
from mhglm.methods import driver
from mhglm.methods.base import Method, require_choice, require_counts, require_tolerance
from mhglm.methods.density import dispersion_and_theta, nuisance_of, remainder, row_terms
from mhglm.methods.driver import Scheme, Search, Solution, Step, Stepper
from mhglm.methods.integrand import Design, Point, design_at, find_modes, newton_ascent, newton_from, root_of
from mhglm.methods.propagation import linear_loglik
from mhglm.methods.rules import gauss_hermite
from mhglm.methods.separation import FIXED_PRIOR_SD, SEPARATING_VARIANCE, count_misclassified, is_separated, log_prior
from mhglm.methods.start import Summit, find_start
from mhglm.pickling import stable_pickle
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import choose

_MOST_GRID_NODES = 10_000
_RUNAWAY = 40.0  # a standard deviation for a standardised predictor, on the link's scale
_TOLERANCE = {"float64": 1e-4, "float32": 2e-2}
_GRADIENT_ROUNDING = 30  # times √(ε·value): no search can tell a gradient this small from zero
_BOUNDARY = 10  # tolerances: the optimiser only approaches a zero of the root's diagonal
_DIFFERENCE = {"float64": 1e-3, "float32": 0.1}  # standard errors, for the Hessian
_RIDGE = 1e-3  # A flat direction of the root, on the boundary, does not matter to the fixed effects.
_FLAT = 1e-6  # A Hessian with so small an eigenvalue, over its diagonal, is not trusted.

_VALUE_ROUNDING = 8  # times ε
_SETTLED = 1e-4  # A squared step of the modes this short is taken, and one more after it.
_LONGEST_STEP = 3  # times √M, in the optimiser's coordinates, where the root starts at √M


@stable_pickle
@dataclass(frozen=True)
class Laplace(Method):
    """What lme4's `glmer` does, and for Gaussian data exactly what `lmer` does without REML.

    Separated data get the weak prior of `Refined`, and its warning.

    Args:
        nodes: adaptive Gauss-Hermite nodes for each random column; 1 is the Laplace approximation.
        order: with 0, the fixed effects are found with the modes, as by glmer's `nAGQ = 0`.
        tolerance: of the gradient, roughly in standard errors. By default 1e-4, or 2e-2 in float32.
        max_steps: the most evaluations of the likelihood.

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
        engine, model = without_derivative((engine, model))
        return _maximize(engine, model, self)


class _Found(NamedTuple):
    """At a point of the optimiser's."""

    point: Point  # with a matrix as its root
    loglik: Array  # less the constant among the totals
    value: Array  # with any prior
    gradient: Array
    misclassified: Array  # as `count_misclassified` gives, at the modes
    inverse: Any = None  # BFGS's estimate of the inverse information


class _Secant(Stepper):
    """BFGS, in coordinates where the start is zero and a standard error is about 1."""

    method: Laplace = eqx.field(static=True)
    origin: Any = None  # a `Point`
    axes: Any = None  # from the coordinates to β, the root's entries and λ, but for those that are profiled out

    is_newton: ClassVar = True
    passes_to_settle: ClassVar = math.inf

    @property
    def tolerance(self) -> float:
        return self.method.tolerance or _TOLERANCE[self.model.dtype.name]

    def point(self, vector: Array) -> Point:
        origin, p, structure = self.origin, len(self.origin.fixed), self.model.structure
        fixed, root, nuisance = jnp.split(dot(self.axes, vector), [p, p + structure.num_parameters])
        return Point(origin.fixed + fixed, origin.root.at[structure.entries].add(root), origin.nuisance + nuisance)

    def start(self) -> tuple[Array, None, _Found]:
        zeros, zero = jnp.zeros_like(self.axes[0]), self.model.dtype.type(0)
        return zeros, None, _Found._make([self.origin, zero, zero, zeros, zero, jnp.diag(zeros + 1)])

    def step(self, search: Search, sums: _Found) -> Step:
        last, moved, traits = search.found, search.point - search.base, self.model.traits
        change = last.gradient - sums.gradient
        curvature, unit = dot(moved, change), identity(last.inverse)
        turn = unit - jnp.outer(moved, change) / curvature
        updated = dot(turn, dot(last.inverse, turn.T)) + jnp.outer(moved, moved) / curvature
        # Where the likelihood curves upwards the secant says nothing, but that the steps are too short.
        inverse = jnp.where(search.is_first, unit, jnp.where(curvature > 0, updated, 2 * last.inverse))
        step = dot(inverse, sums.gradient)
        longest = _LONGEST_STEP * jnp.sqrt(
            self.model.nobs if traits.is_linear else self.model.num_groups[0]
        ) + jnp.linalg.norm(search.point)
        step *= jnp.minimum(longest / jnp.linalg.norm(step), 1)

        length, rounding = jnp.max(jnp.abs(sums.gradient)), epsilon(step) * jnp.abs(sums.value)
        is_separated = (sums.misclassified == 0) & (jnp.linalg.norm(outer(sums.point.root)) > SEPARATING_VARIANCE)
        return Step(
            search.point + step,
            jnp.where(jnp.isfinite(sums.value), length, jnp.nan),
            self.tolerance,
            (_GRADIENT_ROUNDING * jnp.sqrt(rounding), driver.PATIENCE - 1),
            sums._replace(inverse=inverse),
            None,
            True,
            height=sums.value,
            slack=_VALUE_ROUNDING * rounding,
            is_astray=(is_separated | (jnp.linalg.norm(sums.point.root) > _RUNAWAY)) & traits.can_separate,
            is_separated=is_separated,
        )

    def is_on_the_boundary(self, root: Array) -> Array:
        """For each entry of the diagonal."""
        return jnp.abs(diagonal(root)) < _BOUNDARY * self.tolerance * self.origin.root[0, 0] * jax.lax.rsqrt(
            self.model.num_groups[0]
        )


class _Descent(Scheme):
    """What the shards keep is the last modes, with the β that goes with them. A solution's `rest` is its stepper."""

    def init(self, cov: Array | None) -> tuple[Self, Any, Any, tuple[Array, Local]]:
        engine, model, structure = self.engine, self.model, self.model.structure
        start, is_linear = find_start(engine, model, cov), model.family.is_linear
        root = jnp.diag(jnp.sqrt(diagonal(structure.unpack(start.point.cov))))
        origin = Point(start.point.fixed, root, nuisance_of(start.point, model))
        of_fixed, unit = start.fit.root * jnp.exp(start.point.log_dispersion / 2), partial(np.eye, dtype=model.dtype)
        axes = block_diag(
            of_fixed if self.stepper.method.order and not is_linear else of_fixed[:, :0],
            unit(structure.num_parameters) * root[0, 0] * jax.lax.rsqrt(model.num_groups[0]),
            unit(len(origin.nuisance), 0 if is_linear else None) * 2 / jnp.sqrt(model.nobs),
        )
        modes, _ = engine.map(
            lambda shard: (jnp.zeros((len(root), shard.tree.slots), model.dtype), None), [engine.shards]
        )
        reasons = {Status.PARTLY_IDENTIFIED: start.partly_identified, Status.REGULARIZED: is_separated(engine, model)}
        begun = replace(self, stepper=replace(self.stepper, origin=origin, axes=axes))
        return begun, worst_status(reasons), start.status, (origin.fixed, modes)

    def sweep(self, search: Search, kept: tuple[Array, Local]) -> tuple[tuple[Array, Local], _Found]:
        found, modes = self.at(search.point, kept, search.prior_status > 0)
        # The modes at a point that is rejected would be a poor start.
        return choose(
            jnp.isfinite(found.value) & (found.value >= search.height - 1), (found.point.fixed, modes), kept
        ), found

    def at(self, vector: Array, kept: tuple[Array, Local], has_prior: Array) -> tuple[_Found, Local]:
        engine, model, method = self.engine, self.model, self.stepper.method

        def objective(vector: Array) -> tuple[Array, tuple[Point, Array, Array, Local]]:
            point, modes = self.stepper.point(vector), kept[1]
            if model.family.is_linear:
                point, loglik, misclassified = *_profiled(self.solver, point), jnp.zeros((), model.dtype)
            else:
                if method.order == 0:
                    point, modes = _joint_mode(engine, model, point._replace(fixed=kept[0]), modes, has_prior)
                of_shard = partial(_marginal, nodes=method.nodes, finds_modes=method.order == 1)
                modes, (loglik, misclassified) = engine.map(of_shard, [engine.shards, modes], point, model)
            return loglik + jnp.where(has_prior, log_prior(point.fixed, outer(point.root)), 0), (
                point,
                loglik,
                misclassified,
                modes,
            )

        (value, (point, loglik, misclassified, modes)), gradient = jax.value_and_grad(objective, has_aux=True)(vector)
        return _Found(point, loglik, value, gradient, misclassified), modes

    def postprocess(self, search: Search, kept: tuple[Array, Local]) -> Solution:
        return Solution(search.base, kept, search.found, search.prior_status, search.status, search.steps, self.stepper)

    def summit(self, solution: Solution) -> Summit:
        is_singular = jnp.any(solution.rest.is_on_the_boundary(solution.found.point.root))
        return Summit(jnp.where(solution.steps > 0, solution.found.loglik, -jnp.inf), solution.status, is_singular)


def _maximize(engine: Engine, model: WorkingModel, method: Laplace) -> Fitted:
    scheme = _Descent(_Secant(model.outline, method.max_steps, method), solver_for(engine, model))
    solution = driver.solve(scheme)
    scheme, found, has_prior = replace(scheme, stepper=solution.rest), solution.found, solution.prior_status > 0
    (fixed, root, nuisance), p = found.point, len(found.point.fixed)
    log_dispersion, theta = dispersion_and_theta(nuisance, model)
    means = einsum("ab,sbm->sma", root, solution.state[1]) * jnp.exp(log_dispersion / 2)
    root = jnp.where(jnp.diag(scheme.stepper.is_on_the_boundary(root)), 0, root)
    parameters = Parameters(fixed, model.structure.pack(outer(root)), log_dispersion, theta)
    fitted = fitted_at(engine, model, parameters, means, solution.status, solution.steps, has_prior)
    outcome = fitted.outcome._replace(loglik=model.totals.constant + found.loglik)
    if model.family.is_linear:  # It finds no modes.
        return fitted._replace(outcome=outcome, means=None)
    if method.order == 0 or not p:
        return fitted._replace(outcome=outcome)

    # The Hessian is from differences of the gradient, since the modes carry only their first derivative.
    shift, size = _DIFFERENCE[model.dtype.name], len(solution.point)
    moved = solution.point[None] + shift * np.eye(size, dtype=model.dtype)
    gradients = jax.lax.map(lambda vector: scheme.at(vector, solution.state, has_prior)[0].gradient, moved)
    hessian = with_ridge(symmetric((found.gradient[None] - gradients) / shift), _RIDGE * (np.arange(size) >= p))
    axes = scheme.stepper.axes[:p]
    observed = dot(axes, dot(inverse(hessian), axes.T))
    is_flat = is_degenerate(hessian, diagonal(hessian), _FLAT)
    return fitted._replace(outcome=outcome._replace(fixed_cov=jnp.where(is_flat, outcome.fixed_cov, observed)))


def _profiled(solver: Solver, point: Point) -> tuple[Point, Array]:
    """A linear model's likelihood is exact, and gives the fixed effects and the dispersion."""
    model, cov = solver.model, solver.model.structure.pack(outer(point.root))
    solved = solver.solve(At(cov, coordinates_at(cov, model.linear), point.fixed, ridge=0))
    assert solved.fit is not None
    dispersion, loglik = linear_loglik(solved.sums, solved.fit.fixed, 0, model)
    return Point(solved.fit.fixed, point.root, jnp.log(dispersion)[None]), loglik


def _design(shard: Shard, point: Point, model: WorkingModel) -> Design:
    root = point.root * jnp.exp(dispersion_and_theta(point.nuisance, model)[0] / 2)
    return design_at(whiten(shard, model), point._replace(root=root), model.structure.random_part, model.linear)


def _marginal(
    shard: Shard, modes: Array, point: Point, model: WorkingModel, nodes: int, finds_modes: bool
) -> tuple[Array, tuple[Array, Array]]:
    """The modes; and the log-likelihood, and the rows that are misclassified there."""
    design, nuisance = _design(shard, point, model), point.nuisance
    if finds_modes:
        modes = find_modes(*jax.lax.stop_gradient((design, modes, nuisance)), model, _SETTLED)
        modes += newton_from(design, modes, nuisance, [], model)[2][:, 0]  # At a root, this has the root's derivative.
    rows, root = design.rows, root_of(newton_from(design, modes, nuisance, [], model)[1])

    def height(position: Any) -> Array:
        effects = modes + apply(root, position[:, None]) if nodes > 1 else modes
        return (
            rows.by_group(row_terms(rows, design.predictors(effects), nuisance, model).value)
            - inner(effects, effects) / 2
        )

    positions, weights = gauss_hermite(nodes, model.dtype)
    grid = np.array(list(itertools.product(range(nodes), repeat=len(modes))))
    heights = jax.lax.map(jax.checkpoint(height), positions[grid]) if nodes > 1 else height(positions[grid[0]])[None]
    by_group = jax.nn.logsumexp(
        heights + np.sum(np.log(weights[grid]) + positions[grid] ** 2 / 2, axis=1, keepdims=True), axis=0
    )
    loglik = jnp.sum(by_group) + jnp.sum(jnp.log(jnp.diagonal(root))) + remainder(rows, nuisance, model)
    misclassified = count_misclassified(rows, design.predictors(modes)[0], model.family)
    return jax.lax.stop_gradient(modes), (loglik, misclassified)


def _joint_mode(
    engine: Engine, model: WorkingModel, point: Point, modes: Local, has_prior: Array
) -> tuple[Point, Local]:
    """Of the fixed and random effects together, by penalised iteratively reweighted least squares."""
    ridge = has_prior.astype(model.dtype) / FIXED_PRIOR_SD**2

    def newton(point: Point, at: tuple[Array, Local]) -> tuple[tuple[Array, Local], Array, Array]:
        fixed, modes = at
        solved, (height, square, score, omega) = engine.map(
            _joint_sums, [engine.shards, modes], point._replace(fixed=fixed), model
        )
        score, coupling = score - ridge * fixed, jax.lax.stop_gradient(solved[:, :, :-1])
        step = dot(inverse(with_ridge(omega, ridge)), score)
        moved = fixed + step, modes + solved[:, :, -1] - einsum("sapm,p->sam", coupling, step)
        return moved, height - ridge * dot(fixed, fixed) / 2, square + dot(step, score)

    constant = jax.lax.stop_gradient(point)
    mode = newton_ascent(partial(newton, constant), (constant.fixed, modes), (), _SETTLED)
    (fixed, modes), *_ = newton(point, mode)  # At a root, this has the root's derivative.
    return point._replace(fixed=fixed), modes


def _joint_sums(shard: Shard, modes: Array, point: Point, model: WorkingModel) -> tuple[Array, tuple[Array, ...]]:
    """The modes' slopes against β, and then their own step.

    The sums are the joint log density, that step's squared length, and β's score and curvature, less the modes'.
    """
    design = _design(shard, point, model)
    rows, (x,), (loading,) = design.rows, design.fixed, design.loading
    terms, _, solved = newton_from(design, modes, point.nuisance, [[x]], model)
    coupling, tau = jax.lax.stop_gradient((solved[:, :-1], jnp.maximum(-terms.second[0][0], 0)))
    rest = x - inner(loading[:, None], spread(coupling, rows.tree.owner)[..., None])
    score = jnp.sum(rest * terms.first[0][None], axis=(1, 2)) + einsum("apm,am->p", coupling, modes)
    square = jnp.sum(tau * design.shifts(solved[:, -1])[0] ** 2) + jnp.sum(solved[:, -1] ** 2)
    omega = jax.lax.stop_gradient(all_products(x * tau[None], rest))
    return solved, (jnp.sum(terms.value) - jnp.sum(modes**2) / 2, square, score, omega)
