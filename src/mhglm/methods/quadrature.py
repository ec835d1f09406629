"""The exact fit: Newton's method on ever finer rules of adaptive quadrature.

The search takes the next rule whenever it has nearly converged. The first step on the new rule is the error of the
last, so the refinement ends when that is short.
"""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard, Tree, first_groups
from mhglm.errors import Status, worst_status
from mhglm.families.composite import Composite
from mhglm.linalg.dense import diagonal, dot, einsum, epsilon, identity, symmetric, with_ridge
from mhglm.linalg.factorizations import (
    at_least,
    conjugate_axes,
    definite_inverse,
    eigh,
    positive_part,
    symmetric_root,
    upper_inverse,
)
from mhglm.lmm.covariance import directions, group_noise, is_singular
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel, whitened_shards
from mhglm.lmm.nested import NestedSolver
from mhglm.lmm.precision import Precision, is_plain_logistic, shards_in
from mhglm.lmm.solver import At, Effects, Fitted, LevelEffects, Outcome
from mhglm.methods import driver
from mhglm.methods.density import dispersion_and_theta, joint_with_theta, nuisance_of, status_of_range
from mhglm.methods.driver import Scheme, Search, Solution, Step, Stepper
from mhglm.methods.integrals import (
    Derivatives,
    Groups,
    Posteriors,
    after_last_step,
    no_groups,
    searching_pass,
    settled_pass,
)
from mhglm.methods.integrand import Point, embedding, sum_by_level
from mhglm.methods.rules import MOST_PRODUCTS, rules_for
from mhglm.methods.separation import COV_PRIOR_SD, FIXED_PRIOR_SD, is_separated, log_prior
from mhglm.methods.start import Start, Summit, find_start
from mhglm.methods.working import Expanded, expected_covariances
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static, choose, host_or_traced

# In standard errors: a rule is fine enough if the one before it was this close. The new one is some ten times closer.
_ACCURACY = {1: 1e-5, 2: 3e-3, 3: 1e-2, 4: 5e-2}  # by dimensions, since a rule costs more in each
_ACCURACY_IN_TOLERANCES, _COARSEST = 5, 5e-2
_SCORE_ROUNDING = 20  # in standard errors: times ε and the root of the size of the log-likelihood's terms

_CAUTION = 10  # for each further dimension, in which a needless refinement costs more
_PATIENCE = 15  # passes with a step under one standard error, after which the rule is taken to be at fault

_MOST_WAITS = 10  # passes at one point, for an outer level's nodes to find its posteriors
# At given parameters, two rules agree if their log-likelihoods are this close, times √M.
_AGREEMENT = {1: 1e-8, 2: 1e-6, 3: 1e-4, 4: 1e-3}
_FIRST_RULE = {1: 2}  # Coarser ones are seldom as close as that.

# A step may change β and S by so much on the link's scale, plus a share of their size.
_LONGEST_FIXED_STEP, _LONGEST_ROOT_STEP, _SHARE_OF_SIZE = 2.0, 0.5, 0.5
_LONGEST_NUISANCE_STEP = 1.0
_OFF_A_SADDLE = 0.3  # standard errors: the score alone would leave S = 0 slowly, or never

_SMALL_STEP = 0.1  # of the longest: within this the likelihood is quadratic, so a shorter step after it shows a gain
_FLAT = {"float64": 1e-5, "float32": 1e-4}  # Quadrature cannot tell a smaller curvature from zero.
_LOOSE_ROOT = 30  # times one row's noise: with such a standard error, the data say nothing of S
_NEXT_TO_ZERO = 2e-5  # a variance, over a group's noise: under this, a fall as S⁴ would pass for flat
_ROUNDING = {"float64": 1e-6, "float32": 2e-2}  # Steps this short that have stopped shrinking are rounding.

_LOGLIK_ROUNDING = 16  # times the `rounding` of a pass
_EIGENVALUE_ROUNDING = 16  # times ε and the trace

# On the link's scale: with a deviation beyond the first, effects that fit every row have separated the data. Beyond
# the second, no rule can follow the likelihood.
_SEPARATING_DEVIATION, _LARGEST_DEVIATION = 25.0, 60.0
_PASSES_IN_SINGLE = 25  # If a large logistic fit needs more, rounding may be at fault.
_PASSES_ON_A_SAMPLE = 30
# Large fits begin with three nodes. Five are final if they move the estimate by under so many standard errors, and are
# then within a tenth of one. They are some thirty times closer than three for a curve, but less for a few binary rows.
_ACCURACY_OF_THREE, _ERROR_OF_FIVE = {1: 0.3, 2: 0.3, 3: 2.0, 4: 2.0}, 0.1
_THINNING_FOR_THREE = 16  # in one or two dimensions, where finer rules cost less


class Rule(NamedTuple):
    number: Array  # among the `Rules`
    is_final: Array
    short_steps: Array  # on it
    waits: Array  # passes at this point with misplaced nodes
    error: Array  # in standard errors, if even the finest was not shown to be fine enough


def _rule(number: Any, dtype: np.dtype) -> Rule:
    return Rule._make([number, np.False_, np.int32(0), np.int32(0), dtype.type(0)])


def _unless_misplaced(step: Step, search: Search, sums: Derivatives) -> Step:
    is_void = (sums.misplaced > 0) & (search.rule.waits < _MOST_WAITS)
    rule = choose(is_void, search.rule._replace(waits=search.rule.waits + 1), step.rule._replace(waits=np.int32(0)))
    return step._replace(is_void=is_void, rule=rule, is_afresh=step.is_afresh & ~is_void)


class Integration(Scheme):
    """What the shards keep is their `Groups`. A solution has `found` those, and the sums."""

    def init(self, cov: Array | None) -> tuple[Self, Any, Any, Local]:
        engine, model, stepper = self.engine, self.model, self.stepper
        groups, _ = engine.map(no_groups, [self.solver.rows], stepper.levels, model.linear)
        if stepper.is_held:
            return self, 0, 0, groups
        start = find_start(engine, model, cov)
        origin, prior_status = _origin(start, is_separated(engine, model), stepper.levels, model.outline)
        return replace(self, stepper=replace(stepper, origin=origin)), prior_status, start.status, groups

    def sweep(self, search: Search, kept: Local) -> tuple[Local, Derivatives]:
        shared = _point_at(search.point, self.stepper), search.rule.number, self.stepper.levels, self.model
        return self.engine.map(searching_pass, [self.solver.rows, kept], *shared)

    def postprocess(self, search: Search, kept: Local) -> Solution:
        passed, final, sums, status = _final(search, self.stepper)
        if not self.stepper.is_held:
            kept, _ = self.engine.map(after_last_step, [kept], passed, final, self.stepper.levels)
        point = search.target if self.stepper.is_held else _as_vector(final)
        return Solution(point, None, (kept, sums), search.prior_status, status, search.steps, search.rule)

    def plain(self, solution: Solution, point: Array, state: None) -> tuple[tuple[Array, None], Any]:
        """No integral depends on where the nodes stand, so they are held."""
        (groups, sums), stepper = solution.found, self.stepper
        shared = stepper.point(point, off_the_boundary=True), solution.rest.number, stepper.levels, self.model
        found = self.engine.map(settled_pass, [self.solver.rows, groups], *shared)
        if stepper.is_held:
            return (point, None), found
        cov = _covariance(stepper.objective(stepper.point(solution.point), sums, solution.prior_status))
        cov = jax.lax.stop_gradient(jnp.where(solution.status <= Status.REGULARIZED, cov, 0))
        return (point + dot(cov, found[1].score), None), found

    def summit(self, solution: Solution) -> Summit:
        return _summit(solution._replace(found=solution.found[1]), self.stepper)

    def cheaper(self) -> Self | None:
        """On a sample of many groups. The faint prior holds a parameter of which they say nothing."""
        if self.stepper.is_held or (share := _thinning(self.model)) == 1:
            return None
        rows, _ = self.engine.map(_sample, [self.engine.shards], Static(share))
        rough = replace(self.stepper, max_steps=min(self.stepper.max_steps, _PASSES_ON_A_SAMPLE), is_rough=True)
        return replace(self, solver=replace(self.solver, rows=rows), stepper=rough)

    def taking_over(self, cheap: Any, kept: Local) -> tuple[Self, Local]:
        groups, _ = self.engine.map(no_groups, [self.solver.rows], self.stepper.levels, self.model.linear)
        return replace(self, stepper=replace(self.stepper, origin=cheap.stepper.origin)), groups

    def narrowed(self, precision: Precision) -> Self | None:
        if self.stepper.tolerance is not None or self.stepper.dimensions > 1 or not is_plain_logistic(self.model):
            return None
        solver = replace(self.solver, rows=shards_in(precision, self.engine, self.solver.rows, self.model))
        hasty = replace(self.stepper, max_steps=min(self.stepper.max_steps, _PASSES_IN_SINGLE), in_single=True)
        return replace(self, solver=solver, stepper=hasty)


def _thinning(model: WorkingModel) -> int:
    return model.family.thinning if isinstance(model.family, Composite) else 1


@compilation.jit_light
def _sample(shard: Shard, share: Static) -> tuple[Shard, None]:
    return first_groups(shard, share.value), None


# Newton's step. Far from the maximum the information may be indefinite, and the step too long.


class Objective(NamedTuple):
    """The log-likelihood with any prior, and its derivatives."""

    value: Array
    score: Float[Array, " P"]
    information: Float[Array, "P P"]
    scale: Float[Array, " P"]  # the root of the size of the terms on the information's diagonal


def _covariance(found: Objective) -> Float[Array, "P P"]:
    scales = found.scale[None] * found.scale[:, None]
    return definite_inverse(found.information / scales)[0] / scales


class Newton(Stepper):
    """Its point is `Point.as_vector`."""

    levels: Structure = eqx.field(static=True)  # the random part, without spare columns
    tolerance: float | None = eqx.field(static=True, default=None)
    in_single: bool = eqx.field(static=True, default=False)
    is_rough: bool = eqx.field(static=True, default=False)  # It keeps the first rule, and ends within a standard error.
    origin: Array | None = None

    is_newton: ClassVar = True
    passes_to_settle: ClassVar = 150  # A hard fit spends some on each rule.

    def fineness(self, rule: Rule) -> Array:
        return rule.number

    @property
    def dimensions(self) -> int:
        """As the tables of accuracy count them."""
        return min(len(self.levels.free), MOST_PRODUCTS)

    @property
    def is_tentative(self) -> bool:
        return self.in_single or self.is_rough

    def point(self, vector: Array, off_the_boundary: bool = False) -> Point:
        p = len(self.model.structure.fixed)
        return Point(*jnp.split(vector, [p, p + self.levels.num_parameters]))

    def admissible(self, point: Array) -> Array:
        """With eigenvalues of both signs, S could turn and leave the covariance nearly unchanged, so it is reflected.

        It keeps half of what lay beyond zero, since steps from S to -S would otherwise repeat for ever.
        """
        if self.is_held:
            return point
        own = self.point(point)
        positive = self.levels.pack(positive_part(self.levels.unpack(own.root)))
        return own._replace(root=positive + (positive - own.root) / 2).as_vector()

    def start(self) -> tuple[Array, Rule, Derivatives]:
        assert self.origin is not None
        return self.origin, _rule(np.int32(0), self.model.dtype), self._no_sums(len(self.origin), 0)

    def _no_sums(self, size: int, loglik: float) -> Derivatives:
        zero, ones = self.model.dtype.type(0), np.ones(size, self.model.dtype)
        outside = zero if self.model.traits.has_edge else None
        return Derivatives._make([zero + loglik, 0 * ones, np.diag(ones), ones, zero, zero, zero, outside])

    def objective(self, point: Point, sums: Derivatives, prior_status: Array) -> Objective:
        """A spare column gets unit information."""
        value, score, information, size = sums.loglik, sums.score, symmetric(sums.information), sums.scale
        if self.model.traits.can_separate:  # The weak prior's log density is -(|β|² / 2.5² + tr S⁴) / 2.
            root, units, prior = self.levels.unpack(point.root), self.levels.units(value.dtype), prior_status > 0
            square, on_fixed, on_root = (
                dot(root, root),
                *(prior.astype(value.dtype) / sd**2 for sd in (FIXED_PRIOR_SD, COV_PRIOR_SD)),
            )
            of_root = (
                2 * on_root * self.levels.pack(2 * einsum("ab,kbc->kac", square, units) + directions(root, self.levels))
            )
            value += jnp.where(prior, log_prior(point.fixed, square), 0)
            score -= Point(on_fixed * point.fixed, dot(of_root, point.root) / 3, 0 * point.nuisance).as_vector()
            of_prior = block_diag(
                on_fixed * np.eye(len(point.fixed), dtype=value.dtype), of_root, jnp.diag(0 * point.nuisance)
            )
            information, size = information + of_prior, size + diagonal(of_prior)
        if faint := self.model.traits.own_parameters.faint_prior:
            ones = point.like(jnp.ones_like(score))
            precisions = (
                faint * Point(self.model.row_information * ones.fixed, 0 * ones.root, ones.nuisance).as_vector()
            )
            value -= dot(precisions, point.as_vector() ** 2) / 2
            score, information, size = (
                score - precisions * point.as_vector(),
                with_ridge(information, precisions),
                size + precisions,
            )
        spare = self._is_spare(len(score)).astype(score.dtype)
        # At a bound of θ, the terms of the information for its root vanish with the score, and give it no scale.
        of_nuisance = (np.arange(len(score)) >= len(score) - len(point.nuisance)).astype(score.dtype)
        scale = jnp.sqrt(jnp.maximum(size + spare + of_nuisance, np.finfo(size.dtype).tiny ** 0.5))
        return Objective(value, score, with_ridge(information, spare), jax.lax.stop_gradient(scale))

    def _is_spare(self, size: int) -> Any:
        used = self.model.used.fixed
        return np.zeros(size, bool) if used is None else jnp.pad(~used, (0, size - len(used)))

    def _size_of(self, steps: Float[Array, "n P"], point: Point) -> Float[Array, " n"]:
        """As a share of the longest step that is ever taken from this point."""
        unit, (fixed, root, nuisance) = jax.lax.rsqrt(self.model.row_information), point.like(steps**2)
        of_fixed = (
            jnp.sum(fixed, axis=1) / (_LONGEST_FIXED_STEP * unit + _SHARE_OF_SIZE * jnp.linalg.norm(point.fixed)) ** 2
        )
        of_root = (
            jnp.sum(root, axis=1) / (_LONGEST_ROOT_STEP * unit + _SHARE_OF_SIZE * jnp.linalg.norm(point.root)) ** 2
        )
        return jnp.sqrt(
            jnp.maximum(jnp.maximum(of_fixed, of_root), jnp.sum(nuisance, axis=1) / _LONGEST_NUISANCE_STEP**2)
        )

    def _direction(self, found: Objective, point: Point) -> tuple[Array, Array, Array]:
        """The step, its length in standard errors before any cut, and the least curvature.

        Along each conjugate axis it leads uphill, and away from a saddle. Each part is cut to the longest step before
        their sum is, so that a flat direction does not hold back the others.
        """
        axes, values = conjugate_axes(found.information / found.scale[None] / found.scale[:, None])
        axes = jnp.where(self._is_spare(len(axes))[None], 0, axes / found.scale[None])  # Each is a standard error long.
        # Under large inner groups the terms for an outer level dwarf its information, so that is also set against M.
        sizes = self._size_of(axes, point)
        curvatures = jnp.sign(values) * jnp.maximum(jnp.abs(values), 1 / (self.model.num_groups[-1] * sizes**2 + 1))
        along = dot(axes, found.score)
        on_a_saddle = (curvatures < -_FLAT[along.dtype.name]) & (jnp.abs(along) < _OFF_A_SADDLE)
        side = jnp.where(along > epsilon(along) ** 0.5, 1, -1)  # At S = 0 the score is rounding, which must not choose.
        along = jnp.where(on_a_saddle, side * jnp.full_like(along, _OFF_A_SADDLE), along)
        step = dot(along / jnp.maximum(jnp.abs(along) * sizes, 1), axes)
        least = jnp.min(curvatures)
        if self.model.traits.own_parameters.faint_prior:  # That holds all but S, however flat.
            is_held = jnp.sum(point.like(axes).root ** 2) * self.model.row_information < _LOOSE_ROOT**2
            least = jnp.where(is_held & (least > -_FLAT[along.dtype.name]), 1, jnp.minimum(least, 0))
        return step / jnp.maximum(self._size_of(step[None], point), 1), jnp.linalg.norm(along), least

    def tolerance_and_accuracy(self, sums: Derivatives) -> tuple[Array, Array]:
        finest, model = _ACCURACY[self.dimensions], self.model
        least = 0 if self.dimensions == 1 else finest / _ACCURACY_IN_TOLERANCES
        tolerance = (
            jnp.maximum(model.tolerance, least) if self.tolerance is None else jnp.asarray(self.tolerance, model.dtype)
        )
        noise = _SCORE_ROUNDING * jnp.sqrt(epsilon(sums.rounding) * sums.rounding)
        return tolerance, jnp.clip(jnp.maximum(_ACCURACY_IN_TOLERANCES * tolerance, noise), finest, _COARSEST)

    def step(self, search: Search, sums: Derivatives) -> Step:
        model, point, rule = self.model, self.point(search.point), search.rule
        found, flat = self.objective(point, sums, search.prior_status), _FLAT[model.dtype.name]
        change, length, curvature = self._direction(found, point)
        length = jnp.where(jnp.isfinite(found.value), length, jnp.nan)
        if self.is_rough:
            return Step(search.point + change, length, 1.0, (0.0, 0), sums, rule, curvature > -flat, height=found.value)

        tolerance, accuracy = self.tolerance_and_accuracy(sums)
        if self.levels.from_three:  # Over so many groups, Newton's last step leaves next to nothing.
            tolerance = accuracy = jnp.where(
                rule.number <= 1, _ACCURACY_OF_THREE[self.dimensions], jnp.full_like(accuracy, _COARSEST)
            )
        is_finest, is_measured = (
            rule.number == rules_for(self.levels.sizes, self.levels.from_three).finest,
            (search.height == -np.inf) & (rule.number > 0),
        )
        is_final = rule.is_final | (is_measured & ((length < accuracy) | is_finest))
        error = jnp.where(is_measured & is_finest & (length >= accuracy), length, rule.error)
        if self.levels.from_three:
            error = jnp.where(is_measured & is_final & (rule.number == 1), _ERROR_OF_FIVE * length / accuracy, error)
        rule = Rule(rule.number, is_final, rule.short_steps + (length < 1).astype(np.int32), rule.waits, error)

        # If the likelihood and its scores disagree, the rule's error is as large as the step.
        slack = _LOGLIK_ROUNDING * sums.rounding
        disagree = found.value < search.height - slack
        is_gain = (self._size_of((search.point - search.base)[None], point)[0] < _SMALL_STEP) & (
            length < search.shortest
        )
        # Newton's step leaves an error of about its square over √M.
        left = length**2 * jax.lax.rsqrt(model.num_groups[0])
        left *= 1 / _CAUTION if self.levels.from_three else _CAUTION ** (self.dimensions - 1)
        is_outgrown = ~is_final & (disagree | ((left < accuracy) & (curvature > -flat)))
        limit = jnp.where(sums.misclassified == 0, _SEPARATING_DEVIATION, _LARGEST_DEVIATION)
        runs_away = (jnp.linalg.norm(point.root) > limit) & model.traits.can_separate
        has_ended = is_final & (length <= tolerance)
        refines = ~is_finest & ~has_ended & (is_outgrown | runs_away | (rule.short_steps >= _PATIENCE))

        has_noise = len(point.nuisance) and not model.traits.own_parameters.faint_prior
        unidentified = Status.DISPERSION_UNIDENTIFIED if has_noise else Status.COVARIANCE_UNIDENTIFIED
        step = Step(
            search.point + change,
            length,
            jnp.maximum(tolerance, error),
            (_ROUNDING[model.dtype.name], 1),
            sums,
            choose(refines, _rule(rule.number + 1, model.dtype), rule),
            is_final,
            is_afresh=refines,
            height=found.value,
            slack=jnp.where(is_gain, np.inf, slack),
            is_astray=is_finest & (runs_away | (self.in_single & (error > 0))),
            is_separated=is_finest & runs_away & (sums.misclassified == 0),
            if_flat=worst_status({unidentified: (curvature < flat) & ~self.is_next_to_zero(point)}),
        )
        return _unless_misplaced(step, search, sums)

    def is_next_to_zero(self, point: Point) -> Any:
        """Counts can tie so that a variance's score is exactly zero at zero. The likelihood then falls only as S⁴."""
        if self.dimensions > 1 or len(point.nuisance):
            return np.False_
        return (point.root[0] ** 2 < _NEXT_TO_ZERO * group_noise(self.model)[0]) & (
            self.model.nobs >= 2 * self.model.num_groups[0]
        )


class Refining(Newton):
    """At given parameters: ever finer rules, until two in a row agree."""

    given: Any = None
    floors: Any = None  # for each level, the least variance at which derivatives are taken
    is_held: ClassVar = True

    def point(self, vector: Array, off_the_boundary: bool = False) -> Point:
        """The covariance's root has no derivative where it is singular, though the likelihood has."""
        structure, cov = self.model.structure, self.model.structure.unpack(self.given.cov)
        if off_the_boundary:
            floors = self.floors + _EIGENVALUE_ROUNDING * epsilon(cov) * jnp.trace(cov)
            cov = block_diag(
                *(at_least(cov[span, span], floor) for span, floor in zip(structure.spans, floors, strict=True))
            )
        root = symmetric_root(jnp.exp(self.given.log_dispersion) * cov)
        return Point(self.given.fixed, structure.pack(root), nuisance_of(self.given, self.model))

    def start(self) -> tuple[Array, Rule, Derivatives]:
        size = len(self.given.fixed) + len(self.given.cov) + len(nuisance_of(self.given, self.model))
        rule = _rule(np.int32(_FIRST_RULE.get(self.dimensions, 0)), self.model.dtype)
        return jnp.zeros(0, self.model.dtype), rule, self._no_sums(size, np.inf)

    def step(self, search: Search, sums: Derivatives) -> Step:
        gap, number = jnp.abs(sums.loglik - search.found.loglik), search.rule.number
        agree = (
            gap <= _AGREEMENT[self.dimensions] * jnp.sqrt(self.model.num_groups[0]) + _LOGLIK_ROUNDING * sums.rounding
        )
        is_final = agree | (number == rules_for(self.levels.sizes, self.levels.from_three).finest)
        # A log-likelihood that is off by δ has its maximum within 2 √δ standard errors of the true one.
        rule = _rule(jnp.where(is_final, number, number + 1), gap.dtype)._replace(
            error=jnp.where(agree, 0, 2 * jnp.sqrt(gap))
        )
        # Its derivatives by the parameters go unused, and so are not computed.
        found = search.found._replace(loglik=sums.loglik, outside=sums.outside)
        step = Step(
            search.point, jnp.zeros_like(gap), 0.0, (0.0, 0), found, rule, is_final, is_afresh=jnp.ones((), bool)
        )
        return _unless_misplaced(step, search, sums)


@compilation.jit_light
def _point_at(vector: Array, stepper: Newton) -> Point:
    return stepper.point(vector)


@compilation.jit_light
def _as_vector(point: Point) -> Array:
    return point.as_vector()


@compilation.jit_light
def _origin(start: Start, separated: Array, levels: Structure, model: OutlinedModel) -> tuple[Array, Array]:
    """The first point and `prior_status`."""
    (fixed, cov, log_dispersion, _), own = start.point, embedding(levels, model)
    variances = jnp.exp(log_dispersion) * dot(own.T, dot(model.structure.unpack(cov), own))
    point = Point(fixed, levels.pack(jnp.sqrt(variances * identity(variances))), nuisance_of(start.point, model))
    return point.as_vector(), worst_status(
        {Status.PARTLY_IDENTIFIED: start.partly_identified, Status.REGULARIZED: separated}
    )


@compilation.jit_light
def _final(search: Search, stepper: Newton) -> tuple[Any, Any, Derivatives, Array]:
    """The last pass's point, and the point, sums and status after its step.

    The search only approaches a zero of S, so one within the tolerance is made exact.
    """
    model, levels, sums = stepper.model, stepper.levels, search.found
    status = jnp.where(model.status > 0, search.status, jnp.maximum(search.status, status_of_range(sums.outside)))
    if stepper.is_held:
        return (
            None,
            None,
            sums,
            jnp.maximum(status, worst_status({Status.NOT_CONVERGED: ~jnp.isfinite(sums.loglik + search.rule.error)})),
        )
    point = stepper.point(search.target)
    values, vectors = eigh(levels.unpack(point.root))
    tolerance = jnp.maximum(stepper.tolerance_and_accuracy(sums)[0], _ROUNDING[model.dtype.name])
    is_zero = values**2 * jnp.max(point.like(sums.scale).root) < tolerance**2
    zeros = jnp.where(is_zero | stepper.is_next_to_zero(point), values, 0)
    point = point._replace(root=point.root - levels.pack(dot(vectors * zeros[None], vectors.T)))
    gain = jnp.where(search.status <= Status.REGULARIZED, dot(sums.score, search.target - search.base) / 2, 0)
    return stepper.point(search.base), point, sums._replace(loglik=sums.loglik + gain), status


@compilation.jit_light
def _summit(solution: Solution, stepper: Newton) -> Summit:
    roots = eigh(stepper.levels.unpack(stepper.point(solution.point).root))[0]
    loglik = jnp.where(solution.steps > 0, solution.found.loglik, -jnp.inf)
    return Summit(loglik, solution.status, roots[0] <= _ROUNDING[roots.dtype.name] * roots[-1])


# The result.


def without_effects(engine: Engine, model: WorkingModel, outcome: Outcome) -> Fitted:
    """For a fit whose covariance is held at zero."""
    groups, _ = engine.map(no_groups, [engine.shards], model.structure.random_part, model.linear)
    return Fitted(outcome, partial(posterior_effects, engine, engine.select(attrgetter("posteriors"), groups), model))


def maximize(engine: Engine, model: WorkingModel, levels: Structure, tolerance: float | None, max_steps: int) -> Fitted:
    dimensions, thinning = len(levels.free), _thinning(model)
    is_large = thinning > 1 and model.family._is_joint if dimensions > 2 else thinning >= _THINNING_FOR_THREE
    levels = replace(levels, from_three=is_large and dimensions <= MOST_PRODUCTS and tolerance is None)
    stepper, solver = (
        Newton(model.outline, max_steps, levels, tolerance),
        NestedSolver(engine, whitened_shards(engine, model), model),
    )
    solution = driver.solve(Integration(stepper, solver))
    groups, sums = solution.found
    outcome, point, singular = _outcome(solution._replace(found=sums), stepper)
    posteriors, _ = engine.map(_with_spare, [groups], levels, model.linear)

    def on_the_boundary() -> Array:
        """There Σ does not move with S, so the information for S says nothing of it."""
        means, at = engine.map(_means, [posteriors])[0], At.given(point, model)
        sums = solver.holding(Expanded(point), [means]).solve(at).sums
        return expected_covariances(sums, at, point, False, model.outline)[1]

    cov_cov = engine.when(host_or_traced(singular), on_the_boundary, outcome.cov_cov)
    return Fitted(outcome._replace(cov_cov=cov_cov), partial(posterior_effects, engine, posteriors, model))


@compilation.jit_light
def _outcome(solution: Solution, stepper: Newton) -> tuple[Outcome, Parameters, Array]:
    """With the same estimates as `Parameters`, and whether they are singular."""
    model, levels, point = stepper.model, stepper.levels, stepper.point(solution.point)
    own, p = embedding(levels, model), len(point.fixed)
    joint = _covariance(stepper.objective(point, solution.found, solution.prior_status))

    root, of_root = dot(own, levels.unpack(point.root)), slice(p, p + len(point.root))
    slope = 2 * model.structure.pack(einsum("ia,kab,jb->kij", root, levels.units(model.dtype), own)).T  # of Σ, by S
    log_dispersion, theta = dispersion_and_theta(point.nuisance, model)
    cov = model.structure.pack(dot(root, root.T)) * jnp.exp(-log_dispersion)
    outcome = Outcome(
        fixed=point.fixed,
        fixed_cov=joint[:p, :p],
        cov=cov,
        cov_cov=dot(slope, dot(joint[of_root, of_root], slope.T)),
        dispersion=jnp.exp(log_dispersion),
        theta=theta,
        loglik=solution.found.loglik + model.totals.constant,
        status=solution.status,
        steps=solution.steps,
        approximation_error=solution.rest.error,
        joint_cov=joint_with_theta(joint, p, theta, model),
    )
    return outcome, Parameters(point.fixed, cov, log_dispersion, theta), is_singular(cov, model)


@compilation.jit_heavy
def _with_spare(groups: Groups, levels: Structure, model: LinearModel) -> tuple[Posteriors, None]:
    (mean, cov, slope), own = (part.astype(model.dtype) for part in groups.posteriors), embedding(levels, model)
    return Posteriors(dot(own, mean), einsum("ia,abm,jb->ijm", own, cov, own), einsum("ia,apm->ipm", own, slope)), None


@compilation.jit_heavy
def _means(posteriors: Posteriors) -> tuple[Array, None]:
    return posteriors.mean.T, None


def posterior_effects(
    engine: Engine, posteriors: Local, model: LinearModel, outcome: Outcome, paths: Static
) -> tuple[Local, list[Effects]]:
    return engine.map(_shard_effects, [engine.shards, posteriors], outcome, paths, model.linear)[0], []


def _shard_effects(
    shard: Shard, found: Posteriors, outcome: Outcome, paths: Static, model: LinearModel
) -> tuple[LevelEffects, None]:
    return _by_level(shard.tree, found, outcome, paths, model), None


@compilation.jit_heavy
def _by_level(tree: Tree, found: Posteriors, outcome: Outcome, paths: Static, model: LinearModel) -> LevelEffects:
    """In the user's coordinates."""
    basis, structure, width = model.basis, model.structure, model.structure.random_width
    prior = outcome.dispersion * structure.unpack(outcome.cov)[..., None]
    to_stored, levels = dot(basis.transform[:width, :width].T, basis.random), []

    def both_sides(matrix: Array, cov: Array) -> Array:
        return einsum("ia,abm,jb->mij", matrix, cov, matrix)

    for level, (span, codes) in enumerate(zip(structure.spans, tree.codes, strict=True)):
        mean, cov, slope = found
        if level + 1 < len(tree.codes):  # A group with no innermost slot keeps its prior.
            mean, cov, slope = (sum_by_level(part, tree, level, counted=level) for part in (mean, cov - prior, slope))
            cov += prior
        to_user, path = basis.random_back[span, span], slice(span.stop)
        effects = Effects(dot(to_user, mean[span]).T, both_sides(to_user, cov[span, span]))
        if paths.value:
            effects = effects._replace(
                path_var=both_sides(to_stored[:, path], cov[path, path]) if level else None,
                path_slope=einsum("ia,apm,pq->miq", to_stored[:, path], slope[path], upper_inverse(basis.fixed_back)),
            )
        levels.append((codes, effects))
    return levels
