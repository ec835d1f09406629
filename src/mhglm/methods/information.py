"""The standard errors of a fit on sites, and how far it is from the exact one.

Ω holds the sites fixed, and the other parameters too. That is enough for many groups with nearly normal posteriors.
Otherwise β, σ and the nuisance λ trade off, and Ω⁻¹ can be far too small. The observed information counts that, with
the sites kept matched.

A site answers only to λ and to its *cavity*: the change c that all else makes to its row's mean and variance. Write
its own change as s = (d slope, -dτ / 2), so that s·c is a change of the log-likelihood. Then s = own + C c, where C
holds the row's tilted third and fourth cumulants. A solve gives the cavities c = B + K s, from a move of the parameters
and from the other rows' s. The log-likelihood's Hessian is that with the sites held, plus the series

    (own·B + B·own + own·K own) + c₀·C c₀ + s₁·c₁ + c₁·C c₁ + ...        c₀ = B + K own,  s₁ = C c₀,  c₁ = K s₁

So each round of solves, one for each parameter, gives two more of its terms. Two rounds are made. The rest is
taken to die away as the s did between them.
"""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from mhglm.data.padding import masked
from mhglm.data.products import all_products
from mhglm.data.tiles import Rows
from mhglm.families.calculus import with_partials
from mhglm.linalg.dense import diagonal, dot, epsilon, identity, ramp, symmetric, with_ridge
from mhglm.linalg.factorizations import definite_inverse
from mhglm.lmm.covariance import into_the_cone, is_singular, same_rank
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.precision import is_plain_logistic, may_be_large, may_use_single, with_floats_as
from mhglm.lmm.solver import At, Marginals, MomentSums, Outcome, RowWork, Sites, Solved, Solver, normal_equations
from mhglm.methods.accuracy import error_and_information, remaining_error
from mhglm.methods.density import joint_with_theta, nuisance_of, remainder, row_terms
from mhglm.methods.driver import Solution
from mhglm.methods.propagation import Evaluation, Propagation
from mhglm.methods.separation import COV_PRIOR_SD, FIXED_PRIOR_SD
from mhglm.methods.tilting import Matching, Node, centred, tilt
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local
from mhglm.runtime.fusion import out_of_place
from mhglm.runtime.tracing import Static, either, host_or_traced

_SLOWEST_DECAY = 0.6  # A further round's terms are taken to be no more than this share of the last one's.
# The terms need every direction's cavities at once. Beyond so many, they are kept for a part of the rows at a time,
# which repeats the solves. With the most parts, they take about as much memory as the fit.
_MOST_CAVITIES, _MOST_PARTS = 1 << 24, 4
_PROBED_STEP, _PROBED_TOLERANCE = 1e-2, 1e-4  # The iterative solver's error, in standard errors, must be far less.
# More covariance parameters than these are probed only along σ itself, where most of the trade-off lies. So are β and
# σ of any size, where solves are costly and the rows are many.
_MOST_COV = 21
_LEAST_LEVERAGE = 1e-3  # The cumulants are divided by a row's variance, and below this are at their limit.
_FLAT = 1e-4  # An observed information with so small an eigenvalue, over its diagonal, is not trusted.
_FADING = 0.007, 0.01  # Over these bounds on the change of a standard error, the correction fades in.

# Times B / I: the largest and the typical change that the observed information makes to a standard error. A large
# logistic or crossed fit would take many times as long with it, so it goes by the typical change, and is allowed twice
# as much.
_MOST_CHANGE, _USUAL_CHANGE, _ALLOWANCE = 1 / 2, 1 / 10, 2


@compilation.jit_light
def _consequences(
    cov: Array, found: Evaluation, share: Any, is_hasty: Any, is_costly: Static, model: OutlinedModel
) -> tuple[Array, Array]:
    """The `approximation_error`; and a bound on the observed information's relative change of a standard error."""
    skewness = jnp.abs(found.skewness)
    error, information = error_and_information(cov, found.sums, found.coordinates, skewness, model)
    usual = _USUAL_CHANGE / _ALLOWANCE * skewness / information
    # Among few groups, the scores of any two parameters are correlated by chance.
    others = jnp.sum(masked(jnp.ones_like(cov), model.used.parameters)) + model.traits.own_parameters.size
    most = _MOST_CHANGE * skewness / information + others / jnp.min(model.num_groups)
    bound = jnp.where(is_hasty | is_costly.value, usual, most)
    return remaining_error(error, information, found.left_out, share), bound


class _Covariances(NamedTuple):
    """As in `Outcome`."""

    fixed_cov: Array
    cov_cov: Array
    joint_cov: Array | None


def with_observed_information(outcome: Outcome, scheme: Propagation, solution: Solution) -> Outcome:
    """From the outcome with the expected information. It also gets its `approximation_error`."""
    solver, model, options = scheme.solver, scheme.model, scheme.stepper.options
    (warm, in_single, rule), shared = solution.rest, solution._replace(state=None, rest=None)
    is_hasty = in_single & is_plain_logistic(model)
    error = bound = np.zeros((), model.dtype)
    if not options.is_pooled:
        error, bound = _consequences(
            outcome.cov, solution.found, rule.share, is_hasty, Static(solver.is_costly), model.outline
        )
    expected, matters = _Covariances(outcome.fixed_cov, outcome.cov_cov, None), host_or_traced(bound) > _FADING[0]

    is_costly = solver.is_costly and may_be_large(solver.engine, model)
    may_be_single = options.may_narrow and may_use_single(solver.engine, model)

    def observed() -> _Covariances:
        # Where only θ calls for it, a large fit leaves out σ and the sites' response to each other.
        is_brief = is_hasty & ~matters if model.traits.own_parameters.size and options.may_narrow else None
        point, plan = _plan(
            shared, is_brief, Static((is_costly, solver.is_probed, options.tolerance is not None)), model.outline
        )

        def cumulants(in_single: bool) -> Solved:
            work = _Cumulants(point, Matching(options.nodes, in_single, rule.nodes))
            return solver.solve(replace(plan.at, warm=warm), work, [solution.state])

        in_double = partial(cumulants, False)
        base = either(in_single, partial(cumulants, True), in_double) if may_be_single else in_double()
        plan = plan._replace(at=replace(plan.at, warm=base.warm))
        series = solver.in_parts(_responses, [solution.state, base.local], plan)
        return _blend(series, base.sums._replace(total=None), base.rows, plan, expected, shared, bound, model.outline)

    found = observed() if model.traits.own_parameters.size else solver.engine.when(matters, observed, expected)
    outcome = outcome._replace(
        fixed_cov=found.fixed_cov, joint_cov=found.joint_cov, approximation_error=error, expected_cov=expected.fixed_cov
    )
    return outcome._replace(cov_cov=found.cov_cov) if model.family.has_likelihood else outcome


class _Plan(NamedTuple):
    """The D directions: those of β, then those of σ at a held φ, in the sums' coordinates; then each entry of λ."""

    at: At
    dispersion: Array
    of_fixed: Float[Array, "_ p"]
    of_cov: Float[Array, "_ k"]
    moves: Float[Array, "D p+k"]  # of β and of the plain σ
    scaling: Float[Array, " D"]  # their sum that is σ itself, which no choice of coordinates changes
    step: Array  # of the differences
    wanted: Bool[Array, "2 D"] | None  # unless all are
    # Whether to extrapolate from differences over one step and two, for a user who has set a tolerance. One alone errs
    # by about 1e-5. A step back would serve too, but could leave the cone.
    extrapolates: Static


@compilation.jit_light
def _plan(solution: Solution, is_brief: Any, choices: Static, model: OutlinedModel) -> tuple[Parameters, _Plan]:
    point, found = Parameters.of(solution.point, model.structure), solution.found
    is_costly, is_probed, extrapolates = choices.value
    (p,), (k,), n, used = point.fixed.shape, point.cov.shape, len(nuisance_of(point, model)), model.used
    dispersion, coordinates = jnp.exp(point.log_dispersion), found.coordinates
    # Each direction is about as long as a group's own standard error.
    of_fixed = point.fixed[None] if is_costly and p > 1 else jnp.eye(p, dtype=model.dtype)
    squares = jnp.sum(dot(of_fixed, normal_equations(found.sums.total, model)[0]) * of_fixed, axis=1, keepdims=True)
    of_fixed *= jax.lax.stop_gradient(
        jnp.sqrt(dispersion * jnp.min(model.num_groups) / jnp.where(squares > 0, squares, 1))
    )
    is_whole = k <= (1 if is_costly else _MOST_COV)
    of_cov = (
        jnp.asarray(into_the_cone(model.structure, model.dtype)) if is_whole else dot(coordinates.into, point.cov)[None]
    )
    moves = jnp.pad(block_diag(of_fixed, dot(of_cov, coordinates.out.T)), ((0, n), (0, 0)))

    own = np.ones(1, model.dtype)
    if is_whole:
        own = dot(dot(coordinates.into, point.cov), np.linalg.inv(into_the_cone(model.structure, model.dtype)))
    scaling = jnp.pad(own, (len(of_fixed), n))

    wanted, sizes = None, (len(of_fixed), len(of_cov), n)
    if used.fixed is not None:
        masks = used.fixed, used.parameters if is_whole else np.ones(1, bool), np.ones(n, bool)
        wanted = jnp.broadcast_to(jnp.concatenate([jnp.asarray(mask) for mask in masks]), (2, len(moves)))
    if is_brief is not None:
        briefly = ~is_brief | ((np.arange(2)[:, None] == 0) & np.repeat([True, False, True], sizes))
        wanted = briefly if wanted is None else wanted & briefly
    step = jnp.asarray(_PROBED_STEP if is_probed else epsilon(moves) ** (1 / 4 if extrapolates else 1 / 3), model.dtype)
    at = At(point.cov, coordinates, point.fixed, tolerance=jnp.asarray(_PROBED_TOLERANCE, model.dtype))
    return point, _Plan(at, dispersion, of_fixed, of_cov, moves, scaling, step, wanted, Static(extrapolates))


_Pair = tuple[Array, Array]  # of each row: for its mean, and for its variance


class _Base(NamedTuple):
    """Each row's posterior at the fit; and moments of its tilted distribution, with f = ∂(log density)/∂λ."""

    marginals: Marginals
    third: Float[Array, "tiles length"]  # κ₃ / v³
    fourth: Float[Array, "tiles length"]  # κ₄ / v⁴
    own: _Pair  # cov(η, f) / v, and cov((η - m)², f) / 2v², for each entry of λ


class _Cumulants(RowWork):
    point: Parameters
    how: Matching

    def update(self, rows: Rows, sites: Sites, marginals: Marginals, model: Any, *local: Any) -> tuple[_Base, Array]:
        return _tilted_cumulants(rows, sites, marginals, self, model)


@compilation.jit_heavy
@out_of_place
def _tilted_cumulants(
    rows: Rows, sites: Sites, marginals: Marginals, work: _Cumulants, model: WorkingModel
) -> tuple[_Base, Array]:
    """Stein's lemma makes κ₃ and κ₄ Hermite moments of g'' + g'². The sum is Σ E[∂f/∂λ] + var f: λ's own Hessian."""
    nuisance = nuisance_of(work.point, model)
    shape, at = rows.y.shape, centred(rows, sites, marginals, work.point, work.how, model.family)
    rows, nuisance = at.rows, nuisance.astype(at.mean.dtype)
    floor = _LEAST_LEVERAGE / (jnp.abs(at.sites.tau) / at.dispersion + model.row_information.astype(nuisance.dtype))
    at = at._replace(variance=jnp.maximum(at.variance, floor))

    def by_nuisance(eta: Array) -> tuple[Array, Array]:
        y, weights = (jnp.broadcast_to(part, eta.shape) for part in (rows.y, rows.weights))
        first = partial(
            with_partials, lambda own: row_terms(rows._replace(y=y, weights=weights), [eta], own, model).value
        )
        return with_partials(lambda own: first(own)[1], nuisance)

    # It is left out of f, to keep the digits.
    at_mean = by_nuisance(at.mean + rows.offset)[0][:, None] if len(nuisance) else None

    def integrands(node: Node) -> tuple[Any, ...]:
        second, hermite = node.second, (node.position, node.position**2 - 1)
        if at_mean is None:
            return hermite[0] * second, hermite[1] * second, None
        f, twice = by_nuisance(node.eta)
        f, both = f - at_mean, jnp.stack(hermite)
        return (
            hermite[0] * second,
            hermite[1] * second,
            (both, f, f[:, None] * both[None], twice + f[None] * f[:, None]),
        )

    def where_live(values: Array) -> Array:
        return jnp.where(jax.lax.broadcast_to_rank(rows.live, values.ndim), values, 0)

    third, fourth, of_nuisance = jax.tree.map(where_live, tilt(at, work.how, integrands)[1])
    own, direct, deviation = (
        [jnp.zeros((0, *third.shape), third.dtype)] * 2,
        jnp.zeros((0, 0), model.dtype),
        jnp.sqrt(at.variance),
    )
    if of_nuisance is not None:
        hermite, f, both, square = of_nuisance
        own = [(both[:, k] - f * hermite[k][None]) / size[None] for k, size in enumerate([deviation, 2 * at.variance])]
        _, (_, of_rest) = with_partials(partial(with_partials, partial(remainder, rows, model=model)), nuisance)
        direct = jnp.sum(square - f[None] * f[:, None], axis=(2, 3), dtype=model.dtype) + of_rest.astype(model.dtype)
    fourth -= 2 * at.by_spread / at.variance  # as in `hermite_means`, for a matched site
    found = with_floats_as(
        marginals.mean.dtype, (third / deviation, where_live(fourth) / at.variance, (own[0], own[1]))
    )
    return _Base(marginals, *jax.tree.map(lambda part: part.reshape(*part.shape[:-2], *shape), found)), direct


class _Probe(RowWork):
    """From the sites, their `_Base` and their changes s, to the cavities c."""

    step: Array
    dispersion: Array

    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        tau, nu, _ = super().sites(rows, model, *local)
        slope, half = (self.step * self.dispersion * part for part in local[2])
        return Sites(tau - 2 * half, nu + slope - 2 * half * local[1].marginals.mean)

    def update(self, rows: Rows, sites: Sites, marginals: Marginals, model: Any, *local: Any) -> tuple[_Pair, None]:
        """The change of each row's posterior, less what its own site did."""
        base, (slope, half) = local[1].marginals, local[2]
        variance, change = self.dispersion * base.variance, self.dispersion * (marginals.variance - base.variance)
        return (
            (marginals.mean - base.mean) / self.step - variance * slope,
            change / self.step - 2 * variance**2 * half,
        ), None


class _Series(NamedTuple):
    terms: Float[Array, "2 D D"]  # by round, but for their symmetry
    sizes: Float[Array, " 2"]  # Σ s² along σ after each, in the rows' posterior standard deviations

    def total(self) -> Float[Array, "D D"]:
        """With a geometric tail."""
        decay = jnp.minimum(self.sizes[1] / jnp.where(self.sizes[0] > 0, self.sizes[0], 1), _SLOWEST_DECAY)
        return self.terms[0] + self.terms[1] / (1 - decay)


def _responses(solver: Solver, sites: Local, base: Local, plan: _Plan) -> tuple[_Series, Float[Array, "D k"]]:
    """With the score for σ after a step along each direction, or its part of the extrapolation, with the sites held."""
    engine, count = solver.engine, len(plan.moves)
    parts = Static(min(count * engine.traced_size(base) // _MOST_CAVITIES + 1, _MOST_PARTS))

    def of_part(part: Any) -> tuple[None, tuple[_Series, Array]]:
        def along(direction: Any) -> tuple[Local, Any]:
            *cavities, score = _two_rounds(solver, sites, base, plan, direction)
            return engine.map(_part_of, cavities, part, parts)[0], score

        both, scores = engine.over(along, count)
        return None, (engine.map(_terms, [base, both], plan.dispersion, plan.scaling, part, parts)[1], scores)

    if parts.value == 1:
        return of_part(np.int32(0))[1]
    series, scores = engine.over(of_part, parts.value)[1]
    return jax.tree.map(partial(jnp.sum, axis=0), series), scores[0]


def _two_rounds(solver: Solver, sites: Local, base: Local, plan: _Plan, direction: Any) -> tuple[Local, Local, Any]:
    """The cavities c₀ and c₁ along one direction, and the first round's score."""
    engine, no_score = solver.engine, np.zeros(len(plan.at.cov), plan.moves.dtype)
    first, _ = engine.map(_own_changes, [base], direction - len(plan.moves))
    own, none = (engine.select(operator.itemgetter(k), first) for k in (0, 1))

    def one_round(state: tuple[Any, Local, Local, Local, Any]) -> tuple[Any, Local, Local, Local, Any]:
        number, changes, _, last, score = state
        solve = partial(_cavities, solver, [sites, base, changes], plan, number, direction)
        if plan.wanted is None:
            new, found = solve()
        else:
            new, found = engine.when(host_or_traced(plan.wanted)[number, direction], solve, (none, no_score))
        score = score + (number == 0).astype(score.dtype) * found
        return number + 1, engine.map(_answers, [base, new])[0], last, new, score

    return engine.repeat(2, one_round, (np.int32(0), own, none, none, no_score))[2:]


def _cavities(solver: Solver, local: list[Local], plan: _Plan, number: Any, direction: Any) -> tuple[Local, Array]:
    """Those of one round, by differences of solves; and the score."""

    def after(further: Any) -> tuple[Local, Array]:
        solved = solver.solve(*_probe(plan, number, direction, further), local)
        return solved.local, _score(solved.sums.square, solved.sums.trace, plan.dispersion)

    if not plan.extrapolates.value:
        return after(np.int32(0))
    both, scores = solver.engine.over(after, 2)
    return solver.engine.map(_extrapolated, [both])[0], 2 * scores[0] - scores[1] / 2


def _extrapolated(cavities: _Pair) -> tuple[_Pair, None]:
    return jax.tree.map(lambda own: 2 * own[0] - own[1], cavities), None


def _own_changes(base: _Base, from_the_end: Array) -> tuple[tuple[_Pair, _Pair], None]:
    """Along a direction, of which only the last ones, λ's, have any; and cavities of zero."""
    chosen = (np.arange(-len(base.own[0]), 0, dtype=np.int32) == from_the_end)[:, None, None]
    changes = jax.tree.map(lambda own: jnp.sum(jnp.where(chosen, own, 0), axis=0), base.own)
    return (changes, (jnp.zeros_like(base.third), jnp.zeros_like(base.third))), None


@compilation.jit_light
def _probe(plan: _Plan, number: Any, direction: Any, further: Any) -> tuple[At, _Probe]:
    """Only the first round moves the parameters. It goes one step, and so many `further`."""
    plan = plan._replace(step=(1 + further).astype(plan.step.dtype) * plan.step)
    assert plan.at.fixed is not None
    fixed, cov = jnp.split(jnp.where(number == 0, plan.step * plan.moves[direction], 0), [len(plan.at.fixed)])
    return replace(plan.at, fixed=plan.at.fixed + fixed, cov=plan.at.cov + cov), _Probe(plan.step, plan.dispersion)


@compilation.jit_light
def _score(square: Array, trace: Array, dispersion: Array) -> Array:
    return (square / dispersion - trace) / 2


def _answers(base: _Base, cavities: _Pair) -> tuple[_Pair, None]:
    """C c."""
    mean, variance = cavities
    third, fourth = (jax.lax.broadcast_to_rank(part, mean.ndim) for part in (base.third, base.fourth))
    return (third * variance / 2, third * mean / 2 + fourth * variance / 4), None


def _part_of(*arguments: Any) -> tuple[Any, None]:
    """Of the tiles. The last part is filled with zeros."""
    *values, part, parts = arguments

    def cut(leaf: Array) -> Array:
        size = -(-leaf.shape[-2] // parts.value)
        return jnp.take(leaf, part * size + np.arange(size, dtype=np.int32), axis=-2, mode="fill", fill_value=0)

    return values if parts.value == 1 else jax.tree.map(cut, values), None


def _terms(
    base: _Base, cavities: list[_Pair], dispersion: Array, scaling: Array, part: Array, parts: Static
) -> tuple[None, _Series]:
    """From both rounds' cavities along all directions."""
    (base,), (older, newer) = _part_of(base, part, parts)[0], cavities
    first, second = (_answers(base, own)[0] for own in cavities)

    def products(changes: _Pair, cavities: _Pair) -> Array:
        return all_products(changes[0], cavities[0]) + all_products(changes[1], cavities[1])

    terms = products(first, older)
    if n := len(base.own[0]):  # With B, `own` stands on both sides, but with K own only once.
        of_own, others = products(base.own, older), len(terms) - n
        terms += jnp.pad(of_own * np.repeat([[2, 1]], [others, n], axis=1).astype(terms.dtype), ((others, 0), (0, 0)))
    spread = dispersion * base.marginals.variance
    scaled = jax.tree.map(lambda own: jnp.sum(scaling[:, None, None] * own, axis=0), (first, second))
    sizes = [jnp.sum(spread * (slope**2 + 2 * spread * half**2)) for slope, half in scaled]
    return None, _Series(jnp.stack([terms, products(jax.tree.map(jnp.add, first, second), newer)]), jnp.stack(sizes))


@compilation.jit_light
def _blend(
    responses: tuple[_Series, Array],
    base: MomentSums,
    direct: Array,
    plan: _Plan,
    expected: _Covariances,
    solution: Solution,
    bound: Any,
    model: OutlinedModel,
) -> _Covariances:
    """From the expected covariances to the observed ones, smoothly, so that they keep a derivative."""
    structure, point, own = model.structure, Parameters.of(solution.point, model.structure), model.traits.own_parameters
    (_, into, out), p, k, n = plan.at.coordinates, len(point.fixed), len(point.cov), len(direct)
    of_fixed, of_cov = (
        normal_equations(solution.found.sums.total, model)[0] / plan.dispersion,
        solution.found.sums.information / 2,
    )

    # Along the directions: the observed information, less the expected one.
    series, scores = responses[0].total(), responses[1]
    before, after = len(plan.of_fixed), len(series) - n
    origin = (1.5 if plan.extrapolates.value else 1) * _score(base.square, base.trace, plan.dispersion)[None]
    held = (origin - scores[:after]) / plan.step
    held = dot(jnp.concatenate([2 * held[:before], held[before:] - dot(plan.of_cov, of_cov)]), plan.of_cov.T)
    excess = symmetric(jnp.pad(held, ((0, n), (before, n))) - series - jnp.pad(direct, (after, 0)))
    if plan.wanted is not None:
        excess = jnp.where(plan.wanted[:1] & plan.wanted[:1].T, excess, 0)

    def dual(direction: Array, information: Array) -> Array:
        """What is orthogonal to a single direction keeps its expected information."""
        return dot(direction, information) / (jnp.sum(dot(direction, information) * direction) + epsilon(excess))

    duals = block_diag(
        jnp.diag(1 / diagonal(plan.of_fixed)) if before == p else dual(plan.of_fixed, of_fixed),
        np.linalg.inv(into_the_cone(structure, model.dtype)).T if after - before == k else dual(plan.of_cov, of_cov),
        np.eye(n, dtype=model.dtype),
    )
    prior = (solution.prior_status > 0).astype(model.dtype)
    of_cov += prior * dot(out.T, out) * (plan.dispersion / COV_PRIOR_SD) ** 2
    observed = block_diag(with_ridge(of_fixed, prior / FIXED_PRIOR_SD**2), of_cov, 0 * direct) + dot(
        duals.T, dot(excess, duals)
    )

    if own.faint_prior:
        faint = jnp.concatenate([jnp.full(p, model.row_information), 0 * point.cov, jnp.ones_like(point.theta)])
        observed = with_ridge(observed, own.faint_prior * faint)

    # On the boundary Σ may turn, but keeps its rank. A dispersion that Pearson's statistic gave is not free either.
    tangent, curvature = same_rank(dot(into, point.cov), solution.found.score, model.linear)
    observed += jnp.pad(curvature, (p, n))
    estimated = np.arange(n) >= (model.traits.estimates_dispersion and model.traits.can_separate)
    free = block_diag(np.eye(p, dtype=model.dtype), tangent, np.diag(estimated).astype(model.dtype))
    stuck = identity(free) - free
    observed = dot(free.T, dot(observed, free)) + dot(stuck.T, stuck) * jnp.max(diagonal(of_cov))
    # At a bound of θ the information for its root vanishes, and gives it no scale.
    scale = jax.lax.rsqrt(
        jax.lax.stop_gradient(jnp.abs(diagonal(observed))) + (np.arange(p + k + n) >= p + k).astype(model.dtype)
    )
    joint, least = definite_inverse(observed * scale[None] * scale[:, None])
    joint *= scale[None] * scale[:, None]

    share = ramp(bound, *_FADING)
    # The expected ones take θ as known, so they are of no use where it is coupled.
    share = jnp.ones_like(bound) if own.is_coupled else jnp.where(least > _FLAT, share**2 * (3 - 2 * share), 0)

    def blended(expected: Array, observed: Array, share: Array) -> Array:
        return expected + jnp.where((share > 0) & jnp.all(jnp.isfinite(observed)), share * (observed - expected), 0)

    fixed_cov = blended(expected.fixed_cov, joint[:p, :p], share)
    cov_cov = plan.dispersion**2 * dot(out, dot(joint[p : p + k, p : p + k], out.T))
    cov_cov = blended(expected.cov_cov, cov_cov, jnp.where(is_singular(point.cov, model), 0, share))
    with_theta = joint_with_theta(joint, p, point.theta, model)
    return _Covariances(fixed_cov, cov_cov, None if with_theta is None else with_theta.at[:p, :p].set(fixed_cov))
