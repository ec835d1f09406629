"""Drive the refinement passes to their fixed point: acceleration, stopping, and the guard against runaways."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import acceleration, cone, hierarchy, passes
from .acceleration import DEPTH, History
from .algebra import dot, epsilon
from .factorizations import is_degenerate
from . import compilation
from .basis import Setting, whiten
from .engines import Local
from .group_fits import least_overdispersion
from .hierarchy import inform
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


def _first_pass(shard: Shard, parameters: Parameters, setting: Setting) -> tuple[History, Evidence]:
    rows = whiten(shard, setting)
    sites = first_sites(rows, parameters.overdispersion, setting)
    _, evidence = passes.linear_pass(inform(rows, *sites, setting), parameters, setting)
    return acceleration.begin(sites, np.zeros((2, rows.tree.slots), setting.dtype)), evidence  # pyright: ignore[reportArgumentType]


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
        size = sums.total[-1, -1] * 8 * epsilon(square) + jnp.sum(setting.basis.origin**2) * setting.survey.weight * (16 * epsilon(square)) ** 2
        exact = ~(square > size) | (setting.nobs <= len(fixed))
        confounded = hierarchy.is_unidentified(2 * passes.cov_information(sums, setting), jnp.diagonal(sums.information))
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
        residual=zero + jnp.inf,
        shortest=zero + jnp.inf,
        stalled=count,
        base=point,
        proposal=point,
        assessment=Assessment(zero - jnp.inf, omega, sums, zero),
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


def _choose(condition: Array, first: object, second: object) -> object:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _between(start: Parameters, end: Parameters, share: Array) -> Parameters:
    return jax.tree.map(lambda a, b: a + share * (b - a), start, end)


def _trouble(proposal: Parameters, evidence: Evidence, converged: Array, setting: Setting, options: Options) -> tuple[Array, Array]:
    """Whether the estimates are running away, and the status if the model turns out not to be identified."""
    family, sums = setting.family, evidence.sums
    dispersion, largest = jnp.exp(proposal.log_dispersion), jnp.linalg.norm(proposal.cov)
    away, problems = jnp.zeros((), bool), {Status.OK: False}
    if family.can_separate:
        gram, _ = hierarchy.normal_equations(evidence.gram, setting)
        unit = dispersion if family.has_dispersion else jnp.minimum(setting.survey.weight / setting.nobs, 1)
        away = is_degenerate(gram, jnp.full(len(gram), unit), _LEAST_INFORMATION) | (largest * dispersion > _LARGEST_VARIANCE)
    else:
        problems[Status.DISPERSION_UNIDENTIFIED] = largest * setting.row_information > 0.01 / epsilon(largest)
    if options.reml:
        # Fixed columns that span a level's random ones leave its restricted likelihood flat.
        left, whole = (jnp.diagonal(setting.structure.unpack(v)) for v in (sums.trace - sums.restriction, sums.trace))
        problems[Status.COVARIANCE_UNIDENTIFIED] = converged & jnp.any(left < 1e-4 * whole)
    return away, first_of(problems)


@compilation.step
def _advance(search: _Search, evidence: Evidence, site_products: Array | None, setting: Setting, options: Options) -> _Search:
    point, single = search.point, setting.dtype == np.float32
    proposal, assessment, metric = passes.propose(point, evidence, search.penalty, setting, options)
    step = flatten(proposal) - flatten(point)
    history, products = acceleration.push(search.history, _between(point, proposal, search.damping), step, metric)
    length = products[0, 0]
    if site_products is not None:
        length += site_products[0, 0] / jnp.maximum(setting.survey.groups[-1], 1)
        products += site_products
    length, residual = jnp.sqrt(jnp.maximum(length, 0)), products[0, 0]
    finite = jnp.isfinite(length) & jnp.all(jnp.isfinite(flatten(proposal)))

    rejected = jnp.zeros((), bool)
    if setting.family.is_linear:
        # Here the likelihood is exact, so it can veto a step.
        total = evidence.sums.total
        noise = 64 * epsilon(total) * (evidence.gram[-1, -1] / jnp.exp(proposal.log_dispersion) + jnp.abs(assessment.loglik))
        fell = assessment.loglik < search.assessment.loglik - noise - 1e-6
        rejected = (search.retreats < 8) & (fell | ~finite)
    accepted = finite & ~rejected

    improved = length < 0.9 * search.shortest
    stalled = jnp.where(improved, 0, search.stalled + 1)
    at_rounding = (length < (0.03 if single else 1e-4)) & (stalled >= (3 if single else _PATIENCE - 1))
    stuck = stalled >= _PATIENCE
    depth = jnp.where((residual > 9 * search.residual) & (search.depth > 0), 0, jnp.minimum(search.depth + 1, DEPTH))
    depth = jnp.where(stuck | rejected, -1, depth)
    coefficients = acceleration.coefficients_from(products, depth)
    mixed = acceleration.mix(history, coefficients)
    # Far from the solution the map is not linear: keep the extrapolation within the size of the covariance.
    reach = jnp.linalg.norm(mixed.cov - history.value.cov) / (jnp.linalg.norm(proposal.cov) + 0.01 / setting.row_information)
    reach = jnp.maximum(reach, jnp.maximum(jnp.abs(mixed.log_dispersion - proposal.log_dispersion), jnp.sum(jnp.abs(coefficients)) / 100))
    share = 1 / jnp.maximum(2 * reach, 1)
    following = _between(history.value, mixed, share)
    following = following._replace(
        cov=cone.clip(following.cov, setting.structure),
        overdispersion=jnp.maximum(following.overdispersion, jnp.maximum(history.value.overdispersion / 2, least_overdispersion(length))),
    )
    leap = flatten(following) - flatten(point)
    tolerance = passes.tolerance_of(setting, options)
    converged = accepted & (((length <= tolerance) & (dot(leap, dot(metric, leap)) <= 9 * tolerance**2)) | at_rounding)
    converged &= search.steps > 0
    retreats = jnp.where(rejected, search.retreats + 1 + ((search.retreats == 0) & (search.depth <= 0)), 0)
    retreat = _between(search.base, search.proposal, 0.5 ** (retreats - 1).astype(length.dtype))
    retreat = retreat._replace(fixed=search.proposal.fixed)

    steps = search.steps + 1
    away, unidentified = _trouble(proposal, evidence, converged, setting, options)
    unidentified = jnp.where(accepted, unidentified, 0)
    broken = ~finite & ~rejected
    if setting.family.is_linear:
        # The likelihood is greatest at a dispersion of zero, and the chase ends in rounding.
        vanished = (broken | (steps >= options.max_steps)) & (jnp.linalg.norm(search.base.cov) * setting.row_information > epsilon(length) ** -0.3)
        unidentified = jnp.maximum(unidentified, first_of({Status.DISPERSION_UNIDENTIFIED: vanished}))
    slow = ~converged & (steps >= jnp.where(length > jnp.maximum(1e-3, 100 * tolerance), _PASSES_TO_SETTLE, 3 * _PASSES_TO_SETTLE))
    restart = (away | broken | slow) & (search.penalty == 0) & (steps < options.max_steps) & (not setting.family.is_linear)
    running = ~(converged | broken) & (unidentified == 0) & (steps < options.max_steps)
    status = jnp.maximum(search.caveat, first_of({Status.NOT_CONVERGED: ~converged}))
    return _Search(
        _choose(rejected, retreat, following),  # pyright: ignore[reportArgumentType]
        share * coefficients,
        history,
        depth,
        jnp.where(stuck, jnp.maximum(search.damping * 0.6, 0.2), search.damping),
        residual,
        jnp.where(improved | stuck, length, search.shortest),
        jnp.where(stuck, 0, stalled),
        *_choose(accepted, (point, proposal, assessment), (search.base, search.proposal, search.assessment)),  # pyright: ignore
        retreats,
        search.penalty,
        search.caveat,
        jnp.maximum(status, unidentified),
        steps,
        running,
        restart,
    )


def start(problem: Problem) -> tuple[_Search, Local]:
    """The first moment step, and the sites that it used."""
    engine, data, setting, options = problem
    guess, linear = _guess(setting, options), setting.family.is_linear
    histories, evidence = engine.map(passes.linear_pass if linear else _first_pass, [data], guess, setting)
    return _begin(guess, evidence, setting, options), None if linear else histories


def solve(problem: Problem) -> Solution:
    engine, data, setting, options = problem
    first, linear = start(problem), setting.family.is_linear

    def iterate(state: tuple[_Search, Local]) -> tuple[_Search, Local]:
        search, histories = state
        if linear:
            _, evidence = engine.map(passes.linear_pass, [data], search.point, setting)
            if options.reml:
                # With Ω⁻¹ a step behind, the restricted score need not point uphill.
                search = search._replace(point=_with_fixed(search.point, evidence.sums.total, setting))
                _, evidence = engine.map(passes.linear_pass, [data], search.point, setting)
            return _advance(search, evidence, None, setting, options), None
        shared = search.coefficients, search.point, search.damping, setting, options
        histories, (evidence, products) = engine.map(passes.accelerated_pass, [data, histories], *shared)
        search = _advance(search, evidence, products, setting, options)

        def guarded() -> tuple[_Search, Local]:
            return first[0]._replace(penalty=setting.dtype.type(1), caveat=np.int32(Status.REGULARIZED * setting.family.can_separate), damping=setting.dtype.type(0.6), steps=search.steps), first[1]

        return engine.when(search.restart, guarded, (search, histories))

    search, histories = engine.loop(lambda state: state[0].running, iterate, first)
    sites = None if linear else engine.map(_last_sites, [histories])[0]
    return Solution(search.proposal, sites, search.assessment, search.penalty, search.status, search.steps)


def _last_sites(history: History) -> tuple[object, None]:
    return history.value, None
