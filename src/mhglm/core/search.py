"""Drive the refinement passes to their fixed point: acceleration, stopping, and the guard against runaways."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import acceleration, compilation, cone, hierarchy, logistic, passes
from .acceleration import DEPTH, History
from .algebra import dot, epsilon
from .arguments import host_or_traced
from .basis import Setting, whiten
from .engines import Local
from .factorizations import is_degenerate
from .frame import frame_at
from .group_fits import least_overdispersion
from .passes import Assessment, Evidence, Options, Problem, flatten
from .sites import Parameters, first_sites
from .status import Status, first_of
from .tiles import Shard

_FIRST_OVERDISPERSION = 0.2
_LARGEST_VARIANCE = 100.0  # on the link's scale, for a predictor of unit scale
_LEAST_INFORMATION = 1e-2  # in the direction of any fixed effect, likewise
_PASSES_TO_SETTLE = 60  # by when the steps must be small
_PATIENCE = 8  # passes without a new shortest step, after which the steps are damped


class Solution(NamedTuple):
    parameters: Parameters
    sites: Local  # None for a linear model
    assessment: Assessment
    penalty: Array  # 1 if the weak priors are on, else 0
    status: Array
    steps: Array


class _Search(NamedTuple):
    point: Parameters  # where the next pass begins
    coefficients: Array  # that mix the sites for it
    history: History
    depth: Array  # how many of the history's changes may be used; -1 before the first pass
    damping: Array
    rough: Array | None  # whether a few nodes will do for it, if the options allow that
    residual: Array  # the last pass's, over parameters and sites together
    shortest: Array
    stalled: Array
    base: Parameters  # the last accepted point,
    proposal: Parameters  # where the plain step from it leads,
    assessment: Assessment  # and what was found there
    retreats: Array
    penalty: Array
    caveat: Array  # the status that the penalty calls for
    status: Array
    steps: Array
    running: Array
    restart: Array


def _first_history(shard: Shard, parameters: Parameters, setting: Setting) -> tuple[History, None]:
    rows = whiten(shard, setting)
    sites = first_sites(rows, parameters.overdispersion, setting)
    # Narrowed rows are fitted to a loose tolerance, for which three digits of a change are plenty.
    change_type = np.float32 if rows.y.dtype == setting.dtype else np.float16
    return acceleration.begin(sites, jnp.zeros((2, rows.tree.slots), setting.dtype), change_type), None


def _first_pass(shard: Shard, parameters: Parameters, setting: Setting) -> tuple[History, Evidence]:
    history, _ = _first_history(shard, parameters, setting)
    return history, passes.linear_pass(passes.site_information(shard, history.value, setting), parameters, setting)[1]


@compilation.step
def _guess(setting: Setting, options: Options) -> Parameters:
    """The paper's start: after standardising, a multiple of the identity."""
    structure, dtype = setting.structure, setting.dtype
    p, q = len(structure.fixed), len(structure.free)
    cov = structure.pack(jnp.eye(q, dtype=dtype)) / (q * setting.row_information)
    root = jnp.zeros((p, p), dtype) if options.reml else None
    return Parameters(jnp.zeros(p, dtype), cov, jnp.zeros((), dtype), jnp.asarray(_FIRST_OVERDISPERSION, dtype), root)


@compilation.step
def _begin(guess: Parameters, evidence: Evidence, setting: Setting, options: Options) -> _Search:
    sums, family = evidence.sums, setting.family
    fixed, omega, root, _ = passes.fixed_step(sums.total, (setting.status > 0).astype(setting.dtype), setting)
    problems = {Status.COVARIANCE_UNIDENTIFIED: hierarchy.is_unidentified(sums.information)}
    point = guess._replace(fixed=fixed, fixed_root=root if options.reml else None)
    if family.has_dispersion:
        square = hierarchy.residual_square(sums.total, fixed, setting)
        size = (
            sums.total[-1, -1] * 8 * epsilon(square)
            + jnp.sum(setting.basis.origin**2) * setting.survey.weight * (16 * epsilon(square)) ** 2
        )
        exact = ~(square > size) | (setting.nobs <= len(fixed))
        confounded = hierarchy.is_unidentified(sums.profiled(setting.nobs, family), jnp.diagonal(sums.information))
        problems[Status.DISPERSION_UNIDENTIFIED] = exact | (confounded & ~problems[Status.COVARIANCE_UNIDENTIFIED])
        point = point._replace(log_dispersion=jnp.log(jnp.where(exact, 1, square / setting.nobs)))
    status = jnp.where(setting.status > 0, setting.status, first_of(problems))
    # On a bounded link's scale a weak prior means something, and can fill in what the data leave open.
    partly = (status == Status.COVARIANCE_UNIDENTIFIED) & (setting.status == 0) & family.can_separate
    status = jnp.where(partly, 0, status)
    zero, count = jnp.zeros((), setting.dtype), jnp.zeros((), jnp.int32)
    return _Search(
        point=point,
        coefficients=jnp.zeros(DEPTH, setting.dtype),
        history=acceleration.begin(point, flatten(point)),
        depth=count - 1,
        damping=zero + 1,
        rough=jnp.ones((), bool) if options.coarse else None,
        residual=zero + jnp.inf,
        shortest=zero + jnp.inf,
        stalled=count,
        base=point,
        proposal=point,
        assessment=Assessment(zero - jnp.inf, omega, sums, frame_at(guess.cov, setting), zero),
        retreats=count,
        penalty=zero + partly,
        caveat=count + partly * int(Status.PARTLY_IDENTIFIED),
        status=status,
        steps=count,
        running=status == 0,
        restart=jnp.zeros((), bool),
    )


@compilation.step
def _with_fixed(point: Parameters, total: Array, setting: Setting) -> Parameters:
    fixed, _, root, _ = passes.fixed_step(total, jnp.zeros((), total.dtype), setting)
    return point._replace(fixed=fixed, fixed_root=root)


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _between(start: Parameters, end: Parameters, share: Array) -> Parameters:
    return jax.tree.map(lambda a, b: a + share * (b - a), start, end)


def _is_running_away(proposal: Parameters, evidence: Evidence, setting: Setting) -> Array | bool:
    if not setting.family.can_separate:
        return False
    dispersion, (gram, _) = jnp.exp(proposal.log_dispersion), hierarchy.normal_equations(evidence.gram, setting)
    unit = dispersion if setting.family.has_dispersion else jnp.minimum(setting.survey.weight / setting.nobs, 1)
    separated = is_degenerate(gram, jnp.full(len(gram), unit), _LEAST_INFORMATION)
    return separated | (jnp.linalg.norm(proposal.cov) * dispersion > _LARGEST_VARIANCE)


def _unidentified(
    point: Parameters,
    found: Assessment,
    gram: Array,
    converged: Array,
    failed: Array,
    setting: Setting,
    options: Options,
) -> Array:
    """The status, if the iteration has shown the model not to be identified."""
    cov, exact = point.cov, (converged | failed) & _fits_exactly(point, gram, setting)
    problems: dict[Status, Any] = {Status.DISPERSION_UNIDENTIFIED: exact}
    if not setting.family.can_separate:
        # Where the likelihood is greatest at a dispersion of zero, the effects use up every row, or rounding ends
        # the chase.
        ratio, eps = jnp.linalg.norm(cov) * setting.row_information, epsilon(cov)
        used_up = setting.nobs - dot(dot(found.frame.into, cov), found.sums.trace) < len(setting.structure.fixed) + 0.5
        limit = jnp.where(used_up, 1e3, jnp.where(failed, eps**-0.3, 0.01 / eps))
        problems[Status.DISPERSION_UNIDENTIFIED] |= ratio > limit
    if options.reml:
        # Fixed columns that span a level's random ones leave its restricted likelihood flat.
        traces = jnp.stack([found.sums.trace - found.sums.restriction, found.sums.trace])
        left, whole = jnp.diagonal(setting.structure.unpack(dot(traces, found.frame.into)), axis1=1, axis2=2)
        problems[Status.COVARIANCE_UNIDENTIFIED] = converged & jnp.any(left < 1e-4 * whole)
    return first_of(problems)


def _fits_exactly(point: Parameters, gram: Array, setting: Setting) -> Array | bool:
    """Whether the dispersion is no more than the rounding of a row's deviance."""
    family = setting.family
    if family.is_linear or not family.has_dispersion:
        return False
    size = gram[-1, -1] if family.functions.positive else setting.survey.curvature
    return jnp.exp(point.log_dispersion) * setting.nobs < 16 * epsilon(size) * size


def _lost_likelihood(search: _Search, evidence: Evidence, proposal: Parameters, loglik: Array) -> Array:
    """For a linear model, whose likelihood is exact and so can veto a step."""
    size = evidence.gram[-1, -1] / jnp.exp(proposal.log_dispersion) + jnp.abs(loglik)
    return loglik < search.assessment.loglik - 64 * epsilon(loglik) * size - 1e-6


def _extrapolate(history: History, products: Array, depth: Array, setting: Setting) -> tuple[Parameters, Array]:
    """The next point, and the coefficients that mix the sites to match."""
    coefficients, plain = acceleration.coefficients_from(products, depth), history.value
    mixed = acceleration.mix(history, coefficients)
    # Far from the solution the map is not linear, so the leap stays within the size of the parameters.
    reach = jnp.stack(
        [
            jnp.linalg.norm(mixed.cov - plain.cov) / (jnp.linalg.norm(plain.cov) + 0.01 / setting.row_information),
            jnp.abs(mixed.log_dispersion - plain.log_dispersion),
            jnp.sum(jnp.abs(coefficients)) / 100,
        ]
    )
    share = 1 / jnp.maximum(2 * jnp.max(reach), 1)
    point = _between(plain, mixed, share)
    least = jnp.maximum(plain.overdispersion / 2, least_overdispersion(share))
    point = point._replace(
        cov=cone.clip(point.cov, setting.structure), overdispersion=jnp.maximum(point.overdispersion, least)
    )
    return point, share * coefficients


@compilation.step
def _advance(
    search: _Search, evidence: Evidence, site_products: Array | None, setting: Setting, options: Options
) -> _Search:
    point, linear, tolerance = search.point, setting.family.is_linear, passes.tolerance_of(setting, options)
    proposal, assessment, metric = passes.propose(point, evidence, search.penalty, setting, options)
    step = flatten(proposal) - flatten(point)
    history, products = acceleration.push(
        search.history, _between(point, proposal, search.damping), step, metric.products
    )
    length = products[0, 0]
    if site_products is not None:
        length += site_products[0, 0] / jnp.maximum(setting.survey.groups[-1], 1)
        products += site_products
    # A negative square means that rounding has taken the information, and the step with it.
    finite = jnp.isfinite(length) & (length > -(tolerance**2)) & jnp.all(jnp.isfinite(flatten(proposal)))
    length, residual = jnp.sqrt(jnp.maximum(length, 0)), products[0, 0]

    rejected = (
        linear & (search.retreats < 8) & (~finite | _lost_likelihood(search, evidence, proposal, assessment.loglik))
    )
    accepted, broken = finite & ~rejected, ~finite & ~rejected
    # The first retreat from an extrapolated point is to the plain step; later ones halve that.
    retreats = jnp.where(rejected, search.retreats + 1 + ((search.retreats == 0) & (search.depth <= 0)), 0)
    retreat = _between(search.base, search.proposal, 0.5 ** (retreats - 1).astype(length.dtype))

    improved = length < 0.9 * search.shortest
    stalled = jnp.where(improved, 0, search.stalled + 1)
    stuck, worse = stalled >= _PATIENCE, (residual > 9 * search.residual) & (search.depth > 0)
    depth = jnp.where(stuck | rejected, -1, jnp.where(worse, 0, jnp.minimum(search.depth + 1, DEPTH)))
    following, coefficients = _extrapolate(history, products, depth, setting)

    leap, steps = flatten(following) - flatten(point), search.steps + 1
    arrived = (length <= tolerance) & (metric.products(leap) <= 9 * tolerance**2)
    noise, patience = (0.03, 3) if setting.dtype == np.float32 else (1e-4, _PATIENCE - 1)
    converged = accepted & (steps > 1) & (arrived | ((length < noise) & (stalled >= patience)))
    rough = None
    if search.rough is not None:
        converged, rough = converged & ~search.rough, logistic.rough_is_enough(length, assessment.blur, setting)
    failed = ~converged & (broken | (steps >= options.max_steps))
    last = _choose(accepted, (point, proposal, assessment), (search.base, search.proposal, search.assessment))
    unidentified = _unidentified(last[0], last[2], evidence.gram, converged, failed, setting, options)
    allowed = jnp.where(length > jnp.maximum(1e-3, 100 * tolerance), _PASSES_TO_SETTLE, 3 * _PASSES_TO_SETTLE)
    astray = broken | (~converged & (steps >= allowed)) | _is_running_away(proposal, evidence, setting)
    if options.coarse:
        # Rounding may be at fault, so a hard case is left unconverged, for double precision to take up.
        failed, astray = failed | astray | (steps >= _PASSES_TO_SETTLE), False
        converged &= ~failed
    return search._replace(
        point=_choose(rejected, retreat._replace(fixed=search.proposal.fixed), following),
        coefficients=coefficients,
        history=history,
        depth=depth,
        damping=jnp.where(stuck, jnp.maximum(search.damping * 0.6, 0.2), search.damping),
        rough=rough,
        residual=residual,
        shortest=jnp.where(improved | stuck, length, search.shortest),
        stalled=jnp.where(stuck, 0, stalled),
        base=last[0],
        proposal=last[1],
        assessment=last[2],
        retreats=retreats,
        status=jnp.maximum(jnp.maximum(search.caveat, unidentified), first_of({Status.NOT_CONVERGED: ~converged})),
        steps=steps,
        running=~converged & ~failed & (unidentified == 0),
        restart=astray & (search.penalty == 0) & (steps < options.max_steps) & (not linear),
    )


def start(problem: Problem) -> tuple[_Search, Evidence, Local]:
    """The first moment step, with the sums and the sites that it used."""
    engine, data, setting, options = problem
    guess, linear = _guess(setting, options), setting.family.is_linear
    histories, evidence = engine.map(passes.linear_pass if linear else _first_pass, [data], guess, setting)
    return _begin(guess, evidence, setting, options), evidence, None if linear else histories


def solve(problem: Problem) -> Solution:
    engine, data, setting, options = problem
    (first, first_evidence, *handed), linear = start(problem), setting.family.is_linear

    def sweep(point: Parameters) -> Evidence:
        return engine.map(passes.linear_pass, [data], point, setting)[1]

    def iterate(state: tuple[_Search, Local]) -> tuple[_Search, Local]:
        search, histories = state
        if linear:
            # The start's sums are at the least-squares coefficients, which will do for the first step.
            moved = host_or_traced(search.steps) > 0
            evidence = engine.when(moved, functools.partial(sweep, search.point), first_evidence)
            if options.reml:
                # With Ω⁻¹ a step behind, the restricted score need not point uphill.
                search = search._replace(point=_with_fixed(search.point, evidence.sums.total, setting))
                evidence = sweep(search.point)
            return _advance(search, evidence, None, setting, options), None
        shared = search.coefficients, search.point, search.damping, search.rough, setting, options
        histories, (evidence, products) = engine.map(passes.accelerated_pass, [data, histories], *shared)
        search = _advance(search, evidence, products, setting, options)

        def guarded() -> tuple[_Search, Local]:
            anew = first._replace(
                penalty=setting.dtype.type(1),
                caveat=np.int32(Status.REGULARIZED * setting.family.can_separate),
                damping=setting.dtype.type(0.6),
                steps=search.steps,
            )
            return anew, engine.map(_first_history, [data], first.point, setting)[0]

        return engine.when(search.restart, guarded, (search, histories))

    # The loop gets the only reference to the first sites, so that it frees them.
    search, histories = engine.loop(lambda state: state[0].running, iterate, (first, handed.pop()))
    sites = None if linear else engine.select(operator.attrgetter("value"), histories)
    return Solution(search.proposal, sites, search.assessment, search.penalty, search.status, search.steps)
