"""The moment step, repeated to its fixed point: on a linear model, or on sites from expectation propagation.

A pass solves the linear mixed model of the sites. The rows' posteriors give their new sites, and the sums give β and
Fisher's scoring step for the other parameters.
"""

import math
import operator
from dataclasses import replace
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.padding import masked
from mhglm.data.products import all_products
from mhglm.data.tiles import Rows, Shard
from mhglm.errors import Status, worst_status
from mhglm.linalg import anderson
from mhglm.linalg.anderson import History
from mhglm.linalg.dense import diagonal, dot, epsilon, with_ridge
from mhglm.linalg.factorizations import inverse, is_degenerate
from mhglm.lmm.covariance import Coordinates, coordinates_at, is_singular, retract, scoring_step
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel, whiten
from mhglm.lmm.precision import Precision, shards_in
from mhglm.lmm.solver import (
    At,
    FixedFit,
    Marginals,
    MomentSums,
    RowWork,
    Sites,
    Solver,
    normal_equations,
    prior_square,
    residual_square,
)
from mhglm.methods import driver
from mhglm.methods.accuracy import error_and_information, rules_for_steps, share_of_pairs
from mhglm.methods.density import status_of_range
from mhglm.methods.driver import Mixing, Scheme, Search, Solution, Step, Stepper
from mhglm.methods.separation import COV_PRIOR_SD, FIXED_PRIOR_SD, SEPARATING_VARIANCE, is_separated
from mhglm.methods.sites import RowSums, site_changes
from mhglm.methods.start import Summit, first_step, guess, own_sites
from mhglm.methods.tilting import Matching, usual_rule
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local, Traced
from mhglm.runtime.fusion import materialized
from mhglm.runtime.tracing import Static, choose, either, is_traced

# The default tolerance on sites is no tighter than this many standard errors, unless a derivative is wanted.
_USEFUL = {"float64": 1e-4, "float32": 1e-2}
_PROBED_TOLERANCE = 1e-2  # It is about the probes' own error, so that after them one direct pass will usually do.
# An iterative solve need only be good to this share of the last step, or of so long a one.
_SOLVE_SHARE, _LONGEST_STEP = 0.01, 30
_ROUNDING = {"float64": (1e-4, driver.PATIENCE - 1), "float32": (0.03, 3)}  # as in `Step`
_LOST_IN_STEPS = 16  # the roundings that add up in a step
_LOGLIK_ROUNDING, _NEGLIGIBLE = 64, 1e-6  # losses of log-likelihood: times ε and the size of its terms; and in itself
_MOST_ROUNDING = 0.05  # that single precision may leave in the log-likelihood

_MOST_DISPERSION_CHANGE = 8  # as a factor in one step, since the sites were matched under the old one
_THETA_RIDGE = 1e-12  # for rows that say nothing of θ
# Separation moves a coefficient for ever, by steps that shrink in standard errors but not in themselves. So a step
# is also long if it is over 1 / √(_DRIFT·N) on the link's scale.
_DRIFT = 10

_MOST_OVERSHOOT = 2  # Mixing may not make a site's precision negative, or more than so many times as negative.

# Far from the solution the map is not linear. So a leap may change the covariance by half its size, the log of the
# dispersion by a half, and use coefficients that add up to half of _LARGEST_MIX.
_LONGEST_LEAP, _LARGEST_MIX = 0.5, 100
_SMALL_COV = 0.01  # of one row's noise: the size of a covariance that is nearly zero
# Once the sites alone have been stuck, a step of over so many posterior standard deviations is not mixed. That can
# throw a group of zero counts far up the exponential, from where it comes back by one unit a pass.
_LONGEST_MIXED_STEP = 0.3

_EARLY_PASSES = 3  # Their posteriors are as wide as the start makes them, and call for no more than the usual nodes.
_NEAR = 5.0  # standard errors: after a shorter step the cubic terms are near enough to their own posteriors to be used
_SETTLED = 0.1  # standard errors: a step so short leaves the sites' error about as it is
_LARGEST_VARIANCE = 1e4  # on the link's scale, for a predictor of unit scale: no sites hold beyond it
_LEAST_INFORMATION = 1e-2  # in the direction of any fixed effect, likewise

_DEVIANCE_ROUNDING = 16  # times ε: what rounding leaves of the rows' deviances
_LEAST_RESTRICTED = 1e-4  # share of a variance's information that the fixed effects must leave
# Limits on the ratio of the covariance to one row's noise, beyond which the dispersion is taken to vanish:
_USED_UP_RATIO = 1e3  # if the effects leave no row over
_FAILED_DIGITS = 0.3  # if the iteration failed: a ratio with this share of a float's digits explains that
_ROUNDED_NOISE = 0.01  # otherwise: the covariance's rounding is this share of the noise


class Options(eqx.Module):
    """What the iteration needs to know of its method."""

    reml: bool = eqx.field(static=True)
    nodes: int = eqx.field(static=True)  # as in `Matching`
    tolerance: float | None = eqx.field(static=True)
    is_pooled: bool = eqx.field(static=True, default=False)  # whether the covariance is held at zero
    has_probes: bool = eqx.field(static=True, default=False)  # whether its solver has, or the cheaper one
    is_probed: bool = eqx.field(static=True, default=False)  # as in `Solver`
    may_narrow: bool = eqx.field(static=True, default=False)  # to single precision
    in_single: bool = eqx.field(static=True, default=False)  # as in `Matching`
    may_skip: bool = eqx.field(static=True, default=False)  # the pairs, if the rows are many and they matter little

    @property
    def is_skewed(self) -> bool:
        """Whether the sites have cubic terms."""
        return self.nodes > 0 and not self.is_pooled


class Rule(NamedTuple):
    nodes: Any  # an index into the `row_rules`
    share: Any  # as in `At`
    age: Any  # the passes since that was first above 0, with this one


class Rest(NamedTuple):
    """The `rest` of a solution."""

    warm: Array | None  # as in `At`
    in_single: Any
    rule: Rule


class Evaluation(NamedTuple):
    """What a pass says about the point where it began."""

    loglik: Array
    root: Array  # of Ω⁻¹, with the prior
    sums: MomentSums
    coordinates: Coordinates  # of the sums
    score: Array  # for σ, in those
    square: Array  # of the working response, in τ
    skewness: Array  # as in `RowSums`
    left_out: Array  # likewise
    outside: Array  # likewise


class PassSums(NamedTuple):
    """All that a pass gives the step."""

    moments: MomentSums
    fit: FixedFit | None
    gram: Array | None
    coordinates: Coordinates
    rows: RowSums | None = None
    prior: tuple[Array, Array] | None = None  # as in `Solved`
    pairs: Array | None = None  # likewise
    products: Array | None = None  # of the sites' residual and its last changes


# The work on the rows.


class Plain(RowWork):
    """From each shard's sites to their update."""

    point: Parameters
    how: Matching
    # Derivatives through the nodes are taken at no smaller variance. A matched site's term is unchanged by that.
    least_variance: Array | None = None

    def update(self, rows: Rows, sites: Sites, marginals: Marginals, model: Any, *local: Any) -> tuple[Sites, RowSums]:
        if self.least_variance is not None:
            lift = jax.lax.stop_gradient(jnp.maximum(self.least_variance - marginals.variance, 0))
            marginals = marginals._replace(variance=marginals.variance + lift)
        changes, _, sums = site_changes(rows, sites, marginals, self.point, self.how, model)
        return _added(sites, changes), sums

    def moved(self, kept: Sites) -> Sites:
        return kept


@compilation.jit_heavy
def _added(sites: Sites, changes: Sites) -> Sites:
    return jax.tree.map(jnp.add, sites, changes)


class _Accelerated(RowWork):
    """From the `History` of each shard's sites to a longer one."""

    point: Parameters
    how: Matching
    coefficients: Array
    damping: Array
    is_first: Array | None  # Each row's site is then its own expansion. None stands for False.

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        first = None if self.is_first is None else (self.is_first, own_sites(rows, self.point.theta, model))
        return _mixed_sites(local[0], self.coefficients, first)

    def update(self, rows: Rows, sites: Sites, marginals: Marginals, model: Any, *local: Any) -> tuple[History, Any]:
        changes, residual, sums = site_changes(rows, sites, marginals, self.point, self.how, model)
        share = self.damping if self.is_first is None else jnp.where(self.is_first, 0, self.damping)
        # The older changes stay out of the program, which would copy them.
        last = local[0].changes
        history, products = _pushed(local[0]._replace(changes=last[:1]), sites, changes, residual, share)
        return history._replace(changes=(*history.changes, *last[:-1])), (sums, products)

    def moved(self, kept: History) -> Sites:
        return kept.value


@compilation.jit_heavy
def _mixed_sites(history: History, coefficients: Array, first: tuple[Array, Sites] | None) -> Sites:
    last, mixed = history.value, anderson.mix(history, coefficients)
    mixed = choose(mixed.tau < jnp.minimum(_MOST_OVERSHOOT * last.tau, 0), last, mixed)
    if first is not None:
        mixed = choose(first[0], first[1]._replace(third=None if last.third is None else 0), mixed)
    return jax.tree.map(materialized, mixed)


@compilation.jit_heavy
def _pushed(history: History, sites: Sites, changes: Sites, residual: Array, share: Array) -> tuple[History, Array]:
    sites = jax.tree.map(
        lambda old, change: old + jnp.where(share > 0, share.astype(old.dtype) * change, 0), sites, changes
    )
    history, residuals = anderson.push(history, sites, residual)
    return history, all_products(residuals, residuals)


def _with_cubic_terms(history: History) -> tuple[History, None]:
    """Zero if it has none; and in any case with no past, in which they would have leapt from zero."""
    value, changes, _ = history
    zeros, no_change = _zeros_like((value.tau, changes[0].tau))
    value = value._replace(third=zeros) if value.third is None else value
    return history._replace(value=value, changes=tuple(own._replace(third=no_change) for own in changes)), None


@compilation.jit_heavy
def _zeros_like(values: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, values)


def _first_history(data: Shard | Rows, theta: Array, is_skewed: Static, model: WorkingModel) -> tuple[History, None]:
    history = _begun(own_sites(whiten(data, model), theta, model), data.tree.codes[-1], model.linear)
    return _with_cubic_terms(history) if is_skewed.value else (history, None)


@compilation.jit_heavy
def _begun(sites: Sites, codes: Array, model: LinearModel) -> History:
    # Narrowed rows are fitted to a loose tolerance, for which three digits of a change are plenty.
    return anderson.begin(
        sites, 2 * len(codes), model.dtype, np.float32 if sites.tau.dtype == model.dtype else np.float16
    )


class Propagation(Scheme):
    """What the shards keep is the history of their sites, unless the model is linear; and the solver's `warm`."""

    def init(self, cov: Array | None) -> tuple[Self, Any, Any, Any]:
        engine, model, stepper = self.engine, self.model, self.stepper
        histories = None
        if not model.traits.is_linear:
            theta = (stepper.given if stepper.is_held else guess(stepper.model)).theta
            histories = self._first_histories(theta)
        if stepper.is_held:
            return self, 0, model.status, (histories, self.solver.cold())
        # In single precision any sign of trouble ends the search, so it can do without the test.
        separated = np.False_ if stepper.is_tentative else is_separated(engine, model)
        prior_status = separated.astype(np.int32) * np.int32(Status.REGULARIZED)
        return replace(self, stepper=replace(stepper, first_cov=cov)), prior_status, 0, (histories, self.solver.cold())

    @property
    def _waits(self) -> bool:
        """Whether the sites lack cubic terms, which are dear, until the rule calls for them. A trace cannot wait."""
        return self.stepper.options.may_skip and not isinstance(self.engine, Traced)

    def _is_skewed(self, age: Any) -> bool:
        """Whether the sites have cubic terms, at this `age` of the rule."""
        return self.stepper.options.is_skewed and (not self._waits or int(age) > 0)

    def _first_histories(self, theta: Array) -> Local:
        is_skewed = Static(self._is_skewed(0))
        return self.engine.map(_first_history, [self.solver.rows], theta, is_skewed, self.model)[0]

    def sweep(self, search: Search, kept: tuple[Local, Array | None]) -> tuple[tuple[Local, Array | None], PassSums]:
        (histories, warm), (at, work), solver = kept, _plan(search, self.stepper), self.solver
        at = replace(at, warm=warm)
        if work is not None:
            work = replace(work, is_skewed=self._is_skewed(search.rule.age))
            if self._waits and int(search.rule.age) in (1, 2):
                histories, _ = self.engine.map(_with_cubic_terms, [histories])

        def whole(work: _Accelerated | None) -> tuple[tuple[Local, Array | None], PassSums]:
            solved = solver.solve(at, work, [histories] if work else [])
            rows, products = solved.rows or (None, None)
            return (solved.local, solved.warm), PassSums(*solved[:3], at.coordinates, rows, *solved[-2:], products)

        def start(theta: Array) -> tuple[tuple[Local, Array | None], PassSums]:
            own = self._first_histories(theta) if int(search.steps) else histories
            solved = solver.holding(RowWork(), [self.engine.select(operator.attrgetter("value"), own)]).solve(at)
            return (own, solved.warm), PassSums(*solved[:3], at.coordinates, *_no_rows(self.stepper))

        # A program holds one pass, which serves the start too. The host can leave out what that does not need.
        if work is None or work.is_first is None or is_traced(work.is_first):
            return whole(work)
        return either(work.is_first, partial(start, work.point.theta), partial(whole, replace(work, is_first=None)))

    def postprocess(self, search: Search, kept: tuple[Local, Array | None]) -> Solution:
        histories, warm = kept
        sites = None if histories is None else self.engine.select(operator.attrgetter("value"), histories)
        status = search.status if self.stepper.is_held else _final_status(search, self.stepper)
        rest = Rest(warm, np.bool_(self.stepper.options.in_single), search.rule)
        return Solution(search.target, sites, search.found, search.prior_status, status, search.steps, rest)

    def plain(self, solution: Solution, point: Array, state: Local) -> tuple[tuple[Array, Local], Evaluation | None]:
        sites, sums = self.plain_pass(point, state, solution.prior_status, solution.rest.warm, solution.rest.rule)
        if self.stepper.is_held:
            return (point, sites), None
        proposal, found, _ = self.stepper.propose(self.stepper.parameters(point), sums, solution.prior_status > 0)
        return (proposal.as_vector(), sites), found

    def plain_pass(
        self, point: Array, sites: Local, prior_status: Any, warm: Array | None, rule: Any = None
    ) -> tuple[Local, PassSums]:
        at, parameters = solve_at(point, prior_status, self.stepper)
        options, work = self.stepper.options, None
        if sites is not None:
            how = Matching(options.nodes, False, rule.nodes)
            at = replace(at, share=rule.share if options.may_skip else None)
            work = Plain(parameters, how, self.stepper.least_variance, is_skewed=options.is_skewed)
        solved = self.solver.solve(replace(at, warm=warm), work, [sites] if work else [])
        return solved.local, PassSums(*solved[:3], at.coordinates, *solved[-3:])

    def at_solution(self, solution: Solution) -> tuple[Solver, At]:
        """The solver that is `holding` its sites, and where it stands."""
        work = RowWork(is_skewed=self._is_skewed(solution.rest.rule.age))
        solver = self.solver if solution.state is None else self.solver.holding(work, [solution.state])
        return solver, replace(
            solve_at(solution.point, solution.prior_status, self.stepper)[0], warm=solution.rest.warm
        )

    def summit(self, solution: Solution) -> Summit:
        left_out = np.zeros(0, self.model.dtype)
        if self.solver.is_probed:
            solver, at = self.at_solution(solution)
            left_out = solver.left_out(at)
        is_known = self.model.family.is_linear or (self.model.family.has_likelihood and self.stepper.options.nodes > 0)
        return _summit(solution._replace(state=None, rest=None), left_out, Static(is_known), self.model.outline)

    def narrowed(self, precision: Precision) -> Self | None:
        if not (options := self.stepper.options).may_narrow:
            return None
        solver = (
            replace(self.solver, rows=shards_in(precision, self.engine, self.solver.rows, self.model))
            if self.solver.takes_single
            else self.solver
        )
        return replace(self, solver=solver, stepper=replace(self.stepper, options=replace(options, in_single=True)))

    def tightened(self) -> Self:
        return self if self.stepper.is_held else replace(self, stepper=replace(self.stepper, is_tight=np.True_))

    def cheaper(self) -> Self | None:
        if self.stepper.is_held or (solver := self.solver.cheaper) is None:
            return None
        return replace(
            self, solver=solver, stepper=replace(self.stepper, options=replace(self.stepper.options, is_probed=True))
        )

    def taking_over(self, cheap: Any, kept: tuple[Local, Array | None]) -> tuple[Self, tuple[Local, Array | None]]:
        return self, (kept[0], self.solver.cold())


def _no_rows(stepper: "MomentStep") -> tuple[RowSums, Any, Any, Any]:
    model, zero = stepper.model, np.zeros((), stepper.model.dtype)
    pairs = np.zeros(model.structure.num_parameters, model.dtype) if stepper.options.is_skewed else None
    return RowSums.of_none(model), (zero, zero), pairs, np.zeros((anderson.DEPTH + 1,) * 2, model.dtype)


@compilation.jit_light
def solve_at(point: Array, prior_status: Any, stepper: "MomentStep") -> tuple[At, Parameters]:
    """Where a pass at this point solves. It takes its own β, under the ridge of any weak prior, unless β is held."""
    parameters, model = stepper.parameters(point), stepper.model
    at = At(parameters.cov, coordinates_at(parameters.cov, model.linear), parameters.fixed, tolerance=stepper.tolerance)
    if stepper.is_held:
        return at, parameters
    ridge = fixed_ridge(parameters, prior_status > 0, model)
    return replace(at, ridge=ridge, restricted=stepper.options.reml), parameters


@compilation.jit_light
def _plan(search: Search, stepper: "MomentStep") -> tuple[At, _Accelerated | None]:
    (at, parameters), options = solve_at(search.point, search.prior_status, stepper), stepper.options
    at = replace(at, tolerance=jnp.maximum(at.tolerance, _SOLVE_SHARE * jnp.minimum(search.shortest, _LONGEST_STEP)))
    if stepper.model.traits.is_linear or search.mixing is None:
        return at, None
    how, mixing = Matching(options.nodes, options.in_single, search.rule.nodes), search.mixing
    is_first = None if stepper.is_held else search.is_first
    work = _Accelerated(parameters, how, mixing.coefficients, mixing.damping, is_first)
    return replace(at, share=search.rule.share), work


def fixed_ridge(point: Parameters, prior: Array, model: OutlinedModel) -> Array:
    """That of the weak prior; and for bad input, one that keeps the numbers finite."""
    weak = (prior & model.traits.can_separate).astype(model.dtype) * jnp.exp(point.log_dispersion) / FIXED_PRIOR_SD**2
    if faint := model.traits.own_parameters.faint_prior:
        weak += faint * model.row_information
    return weak + (model.status > 0).astype(model.dtype)


# The step.


class MomentStep(Stepper):
    """Its point is `Parameters.as_vector`."""

    options: Options
    first_cov: Array | None = None  # by default, that of the `guess`
    few_nodes: Any = np.False_  # whether passes may take them. It is data, so that all links share the step's program.
    is_tight: Any = np.False_  # whether a derivative is wanted
    least_variance: Array | None = None  # as in `Plain`

    def parameters(self, point: Array) -> Parameters:
        return Parameters.of(point, self.model.structure)

    @property
    def is_tentative(self) -> bool:
        return self.options.in_single

    @property
    def tolerance(self) -> Array:
        """In standard errors."""
        model = self.model
        if self.options.tolerance is not None:
            return jnp.asarray(self.options.tolerance, model.dtype)
        if self.options.has_probes:
            return jnp.maximum(model.tolerance, _PROBED_TOLERANCE)
        is_tight = self.is_tight | model.traits.is_linear | self.options.is_pooled  # Those two are exact, and quick.
        return jnp.where(is_tight, model.tolerance, jnp.maximum(model.tolerance, _USEFUL[model.dtype.name]))

    def start(self) -> tuple[Array, Any, Evaluation | None]:
        model, point = self.model, guess(self.model)
        cov = 0 * point.cov if self.options.is_pooled else point.cov if self.first_cov is None else self.first_cov
        structure, zero = model.structure, model.dtype.type(0)
        sizes = structure.width + 1, len(structure.fixed), structure.num_parameters, len(structure.free)
        total, root, unit, axes = (np.eye(size, dtype=model.dtype) for size in sizes)
        sums = MomentSums._make([total, zero, *[0 * unit[0]] * 3, unit])
        coordinates = Coordinates._make([axes, unit, unit])
        found = Evaluation._make([zero - np.inf, root, sums, coordinates, 0 * unit[0], *[zero] * 4])
        return point._replace(cov=cov).as_vector(), Rule(np.int32(0), zero, np.int32(0)), found

    def propose(self, point: Parameters, sums: PassSums, has_prior: Array) -> tuple[Parameters, Evaluation, Array]:
        """The next parameters, what was found at these, and the information for σ in the sums' coordinates.

        The score for σ is (Â / φ - tr V⁻¹E) / 2 and its information Ω₂ / 2, so inside the cone the step is the paper's
        equation (6).
        """
        model, options, (moments, fit, gram, coordinates, rows, *_) = self.model, self.options, sums
        assert fit is not None and gram is not None
        restricted, zero = model.num_fixed if options.reml else 0, jnp.zeros((), model.dtype)
        if rows is None:
            dispersion, loglik = linear_loglik(moments, fit.fixed, restricted, model)
            new_dispersion, theta = dispersion, point.theta
        else:
            dispersion, new_dispersion, theta = jnp.exp(point.log_dispersion), model.plain_dispersion, point.theta
            loglik = propagated_loglik(point, sums)
            if model.traits.estimates_dispersion:  # For Gaussian rows this is r' V⁻¹ r / N.
                misfit = rows.misfit + prior_square(point.cov, moments, coordinates)
                matched = misfit / jnp.maximum(rows.degrees - restricted, 1)
                new_dispersion = jnp.clip(
                    matched, dispersion / _MOST_DISPERSION_CHANGE, dispersion * _MOST_DISPERSION_CHANGE
                )
            if len(theta):
                of_theta, metric = model.traits.own_parameters.with_prior(
                    theta, rows.theta_score, rows.theta_information
                )
                step = dot(inverse(with_ridge(metric, _THETA_RIDGE)), of_theta)
                theta = model.traits.own_parameters.limit_step(theta, theta + step)
        if options.reml:  # To integrate out the user's β adds (p log 2πφ - log det Ω) / 2.
            jacobian = jnp.sum(jnp.log(jnp.abs(diagonal(model.basis.fixed_back))))
            loglik += (model.num_fixed * jnp.log(2 * math.pi * dispersion) - fit.logdet) / 2 + jacobian

        trace = moments.trace if sums.pairs is None else moments.trace - sums.pairs
        score = (moments.square / new_dispersion + moments.restriction - trace) / 2
        cov, out, information = point.cov, coordinates.out, moments.profiled(model.nobs, model.traits) / 2
        if model.traits.can_separate:
            precision = jnp.where(has_prior, (new_dispersion / COV_PRIOR_SD) ** 2, 0)
            score, information = score - precision * dot(cov, out), information + precision * dot(out.T, out)
        if not options.is_pooled:
            cov = dot(out, scoring_step(dot(coordinates.into, cov), score, information, model, self.tolerance))
        own = rows or RowSums.of_none(model)
        of_rows = gram[-1, -1], own.skewness, own.left_out, zero if own.outside is None else own.outside
        found = Evaluation(loglik + model.totals.constant, fit.root, moments, coordinates, score, *of_rows)
        return Parameters(fit.fixed, cov, jnp.log(new_dispersion), theta), found, information

    def step(self, search: Search, sums: PassSums) -> Step:
        model, options, rows, tolerance = self.model, self.options, sums.rows, self.tolerance
        assert sums.fit is not None and sums.gram is not None
        point, is_first = self.parameters(search.point), search.is_first
        proposal, found, of_cov = self.propose(point, sums, search.prior_status > 0)
        start = first_step(point, sums.fit, sums.moments, model)
        # The first sites, from each row's own response, give β and φ a start. They say too little of the rest.
        proposal = proposal if rows is None else choose(is_first, start.point, proposal)

        drift = _DRIFT * model.nobs * tolerance**2 * int(model.traits.can_separate)
        of_fixed = with_ridge(sums.fit.omega * jnp.exp(-proposal.log_dispersion), drift)

        def inner(changes: Array) -> Array:
            fixed, cov, dispersion, theta = jnp.split(
                changes, np.cumsum([len(of_fixed), len(of_cov), 1]).tolist(), axis=1
            )
            parts = [(fixed, of_fixed), (dot(cov, sums.coordinates.into.T), of_cov)]
            if rows is not None and model.traits.estimates_dispersion:  # A linear model's only follows the others.
                parts.append((dispersion, model.nobs.reshape(1, 1) / 2))
            if rows is not None and theta.shape[1]:
                own = model.traits.own_parameters
                parts.append((theta, own.with_prior(point.theta, rows.theta_score, rows.theta_information)[1]))
            return reduce(jnp.add, (dot(dot(own, metric), own.T) for own, metric in parts))

        vector = proposal.as_vector()
        square = inner((vector - search.point)[None])[0, 0]
        if sums.products is not None:
            square += _of_a_typical_group(sums.products, model)
        # A negative square means that rounding has taken the information, and the step with it.
        length = jnp.where(square > -(tolerance**2), jnp.sqrt(jnp.maximum(square, 0)), jnp.nan)
        vanishes = _dispersion_vanishes(point.cov, found, np.False_, model)
        status = jnp.where(is_first, start.status, worst_status({Status.DISPERSION_UNIDENTIFIED: vanishes}))
        prior_status = worst_status({Status.PARTLY_IDENTIFIED: is_first & start.partly_identified})
        step = Step(vector, length, tolerance, _rounding(point.cov, model), found, search.rule, ~is_first)
        step = step._replace(inner=inner, status=status, prior_status=prior_status)
        if rows is None:  # A linear model's likelihood is exact, so it can veto a step.
            size = found.square * jnp.exp(-proposal.log_dispersion) + jnp.abs(found.loglik)
            height = 0.0 if options.is_probed else found.loglik
            return step._replace(height=height, slack=_LOGLIK_ROUNDING * epsilon(size) * size + _NEGLIGIBLE)

        step = self._with_sites(step, search, sums)
        lost = float(np.finfo(np.float32).eps) * jnp.sqrt(rows.rounding)
        is_rounded = self.is_tentative and ~is_first & ~(lost < _MOST_ROUNDING)
        if not model.traits.can_separate:
            return step._replace(is_astray=is_rounded)
        variance = jnp.linalg.norm(proposal.cov) * jnp.exp(proposal.log_dispersion)
        # The sites can settle where the likelihood still rises. An infinite variance is √I standard errors away, as
        # measured in its inverse, so beyond that error they cannot tell their own from it.
        error, of_scale = error_and_information(point.cov, sums.moments, sums.coordinates, rows.skewness, model)
        may_be_infinite = (error**2 > of_scale) & (step.length < _SETTLED)
        is_separated = ((variance > SEPARATING_VARIANCE) | may_be_infinite) & (rows.misclassified == 0)
        is_astray = is_separated | (variance > _LARGEST_VARIANCE) | is_rounded
        if self.is_tentative:  # For want of the test for separation: whether a fixed effect's information vanishes.
            information, _ = normal_equations(sums.gram, model)
            is_astray |= is_degenerate(information, jnp.ones(len(information), model.dtype), _LEAST_INFORMATION)
        # On the way to an infinite variance the steps grow, and mixing would take that for a reason to turn back.
        is_rising = jnp.linalg.norm(proposal.cov) > jnp.linalg.norm(point.cov)
        is_afresh = step.is_afresh | ((rows.misclassified == 0) & is_rising & (step.length > _SETTLED))
        return step._replace(is_astray=is_astray, is_separated=is_separated, is_afresh=is_afresh)

    def _next_nodes(self, search: Search, rows: RowSums, length: Array) -> tuple[Array, Array]:
        """Their rule, after a step of this length; and whether this pass's were enough to end on."""
        nodes, tolerance = self.options.nodes, self.tolerance
        # The next step is some ten times shorter than this.
        lengths = jnp.stack([jnp.maximum(length / 10, tolerance), tolerance])
        rule, least = rules_for_steps(rows.width, lengths, nodes, self.model)
        rule = jnp.where(search.steps - search.began < _EARLY_PASSES, jnp.minimum(rule, usual_rule(nodes)), rule)
        return jnp.maximum(rule, search.rule.nodes), search.rule.nodes >= least

    def _with_sites(self, step: Step, search: Search, sums: PassSums) -> Step:
        """With the next pass's rule. The first pass of an attempt takes no nodes."""
        rows, is_first = sums.rows, search.is_first
        assert rows is not None
        rule, is_enough = self._next_nodes(search, rows, step.length)
        rule = jnp.where(is_first, jnp.where(self.few_nodes, np.int32(1), usual_rule(self.options.nodes)), rule)
        share, age, near = jnp.ones_like(step.length), search.rule.age, _NEAR
        if self.options.may_skip:  # They then need a pass to find the cubic terms.
            cov, near = self.parameters(search.point).cov, 10 * _NEAR
            bound, _ = error_and_information(cov, sums.moments, sums.coordinates, rows.skewness, self.model)
            share = share_of_pairs(bound, self.model)
        is_ready = (age > int(self.options.may_skip)) | ((age == 0) & (share == 0))
        is_final = ~is_first & is_enough & is_ready
        age += (~is_first & ((age > 0) | ((step.length < near) & (share > 0)))).astype(np.int32)
        rule = Rule(rule, jnp.where(age > 0, share, 0), age)
        step = step._replace(length=jnp.where(is_first, 1, step.length), rule=rule, is_final=is_final)
        return step._replace(products=sums.products, is_afresh=is_first, height=-np.inf)

    def trusted(self, mixing: Mixing, leap: Array) -> tuple[Array, Array]:
        model, plain, change = self.model, self.parameters(mixing.history.value), self.parameters(leap)
        of_cov = jnp.linalg.norm(change.cov) / (jnp.linalg.norm(plain.cov) + _SMALL_COV / model.row_information)
        size = jnp.maximum(
            jnp.maximum(of_cov, jnp.abs(change.log_dispersion)), jnp.sum(jnp.abs(mixing.coefficients)) / _LARGEST_MIX
        )
        share = 1 / jnp.maximum(size / _LONGEST_LEAP, 1)
        point = self.parameters(mixing.history.value + share * leap)
        theta = model.traits.own_parameters.limit_extrapolation(plain.theta, point.theta)
        return share, point._replace(
            cov=masked(retract(point.cov, model.structure), model.used.parameters), theta=theta
        ).as_vector()


class Settling(MomentStep):
    """Expectation propagation at given parameters: the sites alone move."""

    given: Any = None
    is_held: ClassVar = True

    def parameters(self, point: Array) -> Parameters:
        return self.given

    def start(self) -> tuple[Array, Any, None]:
        rule = Rule(usual_rule(self.options.nodes), self.model.dtype.type(0), np.int32(0))
        return jnp.zeros(0, self.model.dtype), rule, None

    def step(self, search: Search, sums: PassSums) -> Step:
        assert sums.products is not None and sums.rows is not None
        length = jnp.sqrt(_of_a_typical_group(sums.products, self.model))
        age = search.rule.age + ((search.rule.age > 0) | (length < _LONGEST_MIXED_STEP)).astype(np.int32)
        nodes, is_enough = self._next_nodes(search, sums.rows, length)
        rule = Rule(nodes, (age > 0).astype(length.dtype), age)
        is_final = (search.rule.age > 0) & is_enough
        step = Step(search.point, length, self.tolerance, _ROUNDING[length.dtype.name], None, rule, is_final)
        return step._replace(inner=lambda changes: dot(changes, changes.T), products=sums.products, height=-np.inf)

    def trusted(self, mixing: Mixing, leap: Array) -> tuple[Array, Array]:
        is_wild = (mixing.damping < 1) & (mixing.last_square > _LONGEST_MIXED_STEP**2)
        size = jnp.sum(jnp.abs(mixing.coefficients)) / _LARGEST_MIX
        return jnp.where(is_wild, 0, 1 / jnp.maximum(size / _LONGEST_LEAP, 1)), leap


def _of_a_typical_group(products: Array, model: LinearModel) -> Array:
    return products[0, 0] / model.num_groups[model.structure.tiled[-1]]


def _rounding(cov: Array, model: OutlinedModel) -> tuple[Any, int]:
    """Integrating out its effects takes a heavy row's information from w to 1 / Σ, so rounding takes ε w Σ of it."""
    length, passes = _ROUNDING[cov.dtype.name]
    if model.totals.weight_powers is None:
        return length, passes
    lost = epsilon(cov) * jnp.linalg.norm(cov) * model.row_information * model.heavy_weight
    return jnp.clip(_LOST_IN_STEPS * lost, length, _ROUNDING["float32"][0]), passes


def linear_loglik(sums: MomentSums, fixed: Array, restricted: Any, model: OutlinedModel) -> tuple[Array, Array]:
    """For a linear model: φ = r' V⁻¹ r / N, or over N - p for REML, unless it is known; and the log-likelihood."""
    free, square = jnp.maximum(model.nobs - restricted, 1), residual_square(sums.total, fixed, model)
    dispersion, misfit = jnp.where(square > 0, square / free, 1), free
    if not model.traits.estimates_dispersion:
        dispersion, misfit = model.plain_dispersion, square / model.plain_dispersion
    return dispersion, -(model.nobs * jnp.log(dispersion) + misfit + sums.logdet) / 2


def propagated_loglik(point: Parameters, sums: PassSums) -> Array:
    """Expectation propagation's: the rows' tilted terms, less (u' Σ⁻¹ u / φ + log det V) / 2."""
    assert sums.rows is not None and sums.prior is not None
    square, logdet = sums.prior
    return sums.rows.loglik - (square * jnp.exp(-point.log_dispersion) + logdet) / 2


@compilation.jit_light
def _summit(solution: Solution, left_out: Any, is_known: Static, model: OutlinedModel) -> Summit:
    """Without a likelihood of the rows, that of the sites' linear model stands in."""
    point, loglik = Parameters.of(solution.point, model.structure), solution.found.loglik
    if not is_known.value:
        loglik = jnp.where(solution.steps > 1, linear_loglik(solution.found.sums, point.fixed, 0, model)[1], -jnp.inf)
    return Summit(loglik - jnp.sum(left_out) / 2, solution.status, is_singular(point.cov, model))


# Whether the data identify the covariance and the dispersion, as the last pass shows it.


@compilation.jit_light
def _final_status(search: Search, stepper: MomentStep) -> Array:
    model, point, found = stepper.model, stepper.parameters(search.base), search.found
    failed = search.status == Status.NOT_CONVERGED
    vanishes = _dispersion_vanishes(point.cov, found, failed, model)
    if model.traits.estimates_dispersion and not model.traits.is_linear:  # as the rounding of a row's deviance
        size = found.square if model.traits.is_bounded else model.totals.curvature
        vanishes |= jnp.exp(point.log_dispersion) * model.nobs < _DEVIANCE_ROUNDING * epsilon(size) * size
    problems = {Status.DISPERSION_UNIDENTIFIED: vanishes}
    if stepper.options.reml and not stepper.options.is_pooled:
        problems[Status.COVARIANCE_UNIDENTIFIED] = ~failed & _fixed_span_random(point.cov, found, model)
    status = jnp.maximum(worst_status(problems), status_of_range(found.outside if model.traits.has_edge else None))
    return jnp.where(search.steps > 1, jnp.maximum(search.status, status), search.status)


def _dispersion_vanishes(cov: Array, found: Evaluation, failed: Any, model: OutlinedModel) -> Any:
    """If the likelihood is greatest at φ = 0, Σ / φ grows until the effects use up every row, or rounding ends it."""
    if model.traits.can_separate or not model.traits.estimates_dispersion:
        return np.False_
    fitted_effects = dot(dot(found.coordinates.into, cov), found.sums.trace)  # tr(V⁻¹ Z Σ Z')
    used_up, eps = model.nobs - fitted_effects < model.num_fixed + 0.5, epsilon(cov)
    limit = jnp.where(used_up, _USED_UP_RATIO, jnp.where(failed, eps**-_FAILED_DIGITS, _ROUNDED_NOISE / eps))
    return jnp.linalg.norm(cov) * model.row_information > limit


def _fixed_span_random(cov: Array, found: Evaluation, model: OutlinedModel) -> Array:
    """Fixed columns that span a level's random ones leave its restricted likelihood flat.

    Near a variance of zero they can also take all that a few heavy rows say, and leave only the light rows' share.
    """
    traces = jnp.stack([found.sums.trace - found.sums.restriction, found.sums.trace])
    left, whole = jnp.diagonal(model.structure.unpack(dot(traces, found.coordinates.into)), axis1=1, axis2=2)
    light = model.light_weight * (1 + jnp.diagonal(model.structure.unpack(cov)) * model.row_information)
    return jnp.any(left < jnp.clip(_LEAST_RESTRICTED * light, epsilon(cov) ** 0.75, _LEAST_RESTRICTED) * whole)
