"""The solver for crossed factors, on any engine.

The other factors' effects tie the shards together, so a solve takes a few rounds: eliminate the primary factor, invert
what is left, and substitute back. Only sums over the other factors' levels leave a shard.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.tiles import Shard
from mhglm.linalg.dense import dot, einsum, symmetric
from mhglm.linalg.factorizations import positive_inverse_sqrt, upper_inverse
from mhglm.lmm.covariance import Coordinates
from mhglm.lmm.crossed import information, pairs
from mhglm.lmm.crossed.elimination import (
    Blocks,
    Eliminated,
    EliminationSums,
    Prior,
    Reduced,
    Views,
    blocks_of,
    by_factor,
    eliminate,
    identities,
    in_order,
    priors_at,
    pulled,
    row_values,
    scaled_columns,
    stacked,
    times,
    turned,
)
from mhglm.lmm.crossed.inverse import (
    Covariance,
    FullCovariance,
    Inverted,
    Inverter,
    Iterative,
    ProbedCovariance,
    Schur,
    probe_again,
)
from mhglm.lmm.model import LinearModel, OutlinedModel, whiten
from mhglm.lmm.pairs import CubicSums
from mhglm.lmm.solver import (
    At,
    Effects,
    Fitted,
    FixedFit,
    Marginals,
    MomentSums,
    Outcome,
    RowWork,
    Sites,
    Solved,
    Solver,
    fixed_at,
    heeded,
    prior_square,
    residuals,
)
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static


class System(NamedTuple):
    """The model at one covariance and one set of sites, solved for every column and the working response."""

    schur: Schur
    sites: Local
    halves: Local  # as `eliminate` keeps them
    priors: list[Prior]
    sums: EliminationSums
    inverted: Inverted
    tolerance: Array  # of that solve


class _Solved(NamedTuple):
    total: Array  # as in `MomentSums`
    combinations: Float[Array, "width+1 residuals"]
    others: Float[Array, "K residuals"]  # their v


class _Scores(NamedTuple):
    """Of one factor, before they are packed into the `MomentSums` of the same names."""

    square: Float[Array, "q q"]
    restriction: Float[Array, "q q"]
    trace: Float[Array, "q q"]


class _Others(NamedTuple):
    blocks: list[Blocks]
    priors: list[Prior]  # of all factors
    solved: _Solved
    covariance: Covariance


def _kept(both: tuple[Eliminated, Array]) -> Eliminated:
    return both[0]


def _quadratic(sites: Sites) -> Sites:
    return sites._replace(third=None)


def _halves(both: tuple[Eliminated, Array]) -> Array:
    return both[1]


def system_at(engine: Engine, views: Local, sites: Local, at: At, inverter: Inverter, model: LinearModel) -> System:
    assert model.structure.crossing is not None
    priors = priors_at(at.cov, at.coordinates.axes, model)
    local = [views, engine.select(_quadratic, sites)]
    both, sums = engine.map(eliminate, local, priors[0], Static(model.structure.crossing.levels))
    blocks, right, squares = _scaled(sums, priors[1:], model)
    schur = Schur(engine, [views, engine.select(_kept, both)], blocks, priors[1:])
    inverted = inverter.invert(schur, right, at.warm, squares, at.tolerance)
    return System(schur, sites, engine.select(_halves, both), priors, sums, inverted, at.tolerance)


def substituted(
    system: System, at: At, inverter: Inverter, with_marginals: bool, model: OutlinedModel
) -> tuple[MomentSums, FixedFit | None, Local]:
    """If they are wanted, with each shard's `Marginals` and the `Spread` of its primary groups."""
    schur, sites, halves, priors, sums, inverted, _ = system
    fit, solved = _solved(sums.reduced.total, inverted._replace(covariance=None), at, model.linear)
    shared = _Others(schur.blocks, priors, solved, inverted.covariance), Static(with_marginals), model
    marginals, (primary, parts) = schur.engine.map(_substitute, [*schur.local, halves, sites], *shared)
    solution = None
    if isinstance(parts, Reduced):
        right = _scaled_right(parts.right, schur.roots)
        parts, solution = (parts.total, right), inverter.project(schur, inverted.covariance, right, parts.total)
    return _moment_sums(primary, parts, solution, shared[0], (sums.logdet, inverted.logdet), model), fit, marginals


@compilation.jit_heavy
def _scaled(sums: EliminationSums, priors: list[Prior], model: LinearModel) -> tuple[list[Blocks], Array, Array]:
    """The other factors' blocks, the right sides for their v, and the mean square of what is left of each column."""
    blocks = [blocks_of((gram + turned(gram)) / 2, prior) for gram, prior in zip(sums.diagonal, priors, strict=True)]
    squares = jnp.abs(jnp.diagonal(sums.reduced.total)) / model.nobs
    return blocks, _scaled_right(sums.reduced.right, [own.root for own in blocks]), squares


@compilation.jit_heavy
def _scaled_right(right: list[Array], roots: list[Array]) -> Array:
    return stacked([times(turned(root), part) for root, part in zip(roots, right, strict=True)])


@compilation.jit_heavy
def _solved(reduced: Array, inverted: Inverted, at: At, model: LinearModel) -> tuple[FixedFit | None, _Solved]:
    total = symmetric(reduced - inverted.explained)
    fit, combinations = fixed_at(total, at, model)
    return fit, _Solved(total, combinations, dot(inverted.solution, combinations))


def primary_means(views: Views, kept: Eliminated, half: Array, combinations: Array, effects: list[Array]) -> Array:
    """The primary groups' v, given the other factors' effects."""
    return einsum("mqa,ae->mqe", half, combinations) + pulled(views, kept, effects)


def _scores(blocks: Blocks, scores: Float[Array, "m q residuals"], excess: Array) -> _Scores:
    """A group's block of Z'V⁻¹Z is P - U·excess·U'."""
    square, restriction = (einsum("mae,mbe->ab", part, part) for part in (scores[..., :1], scores[..., 1:]))
    return _Scores(square, restriction, jnp.sum(blocks.precision - times(blocks.dual, excess, turned(blocks.dual)), 0))


def _substitute(
    views: Views,
    kept: Eliminated,
    half: Array,
    sites: Sites,
    others: _Others,
    with_marginals: Static,
    model: OutlinedModel,
) -> tuple[tuple[Marginals, pairs.Spread] | None, tuple[_Scores, information.PrimarySums | Reduced]]:
    (blocks, priors, solved, covariance), crossing = others, model.structure.crossing
    roots = [own.root for own in blocks]
    effects = by_factor(solved.others, roots)
    primary = primary_means(views, kept, half, solved.combinations, effects)
    scores, (excess, added) = times(kept.blocks.dual, primary), covariance.spread(views, kept, roots)
    shift = -times(views.columns[..., None, :], solved.combinations[None, None, :-1, :1])[..., 0, 0]

    if isinstance(covariance, FullCovariance) and crossing and crossing.is_small:
        parts = information.primary_sums(views, kept, by_factor(covariance.root, roots), model)
    else:
        every = [own[..., 0] for own in (scores, *by_factor(solved.others, [own.dual for own in blocks]))]
        residual = sites.nu / jnp.where(sites.tau != 0, sites.tau, jnp.inf) - shift
        parts = information.working_variates(views, kept, every, residual, priors, model)

    rows = None
    if with_marginals.value:
        random = row_values(views.by[0], [own[..., :1] for own in (times(kept.blocks.root, primary), *effects)])
        rows = Marginals(shift + random[..., 0], _variances(views, kept, added)), pairs.spread_of(kept.blocks, excess)
    return rows, (_scores(kept.blocks, scores, excess), parts)


def _variances(views: Views, kept: Eliminated, added: Array) -> Array:
    return jnp.sum(scaled_columns(views, kept.blocks) ** 2, axis=-1) + added


@compilation.jit_heavy
def _moment_sums(
    primary: _Scores, parts: Any, solution: Array | None, others: _Others, logdets: tuple, model: OutlinedModel
) -> MomentSums:
    """`parts` are the `PrimarySums`; or the working variates' products and right sides, which have this solution."""
    blocks, _, solved, covariance = others
    scores = by_factor(solved.others, [own.dual for own in blocks])
    found = [primary, *map(_scores, blocks, scores, covariance.excess([own.root for own in blocks]))]
    square, restriction, trace = (information.packed(part, model) for part in zip(*found, strict=True))
    logdet = jnp.sum(jnp.stack([*logdets, *(own.logdet for own in blocks)]))
    sums = MomentSums(solved.total, logdet, square, restriction, trace, trace)
    if solution is None:
        assert isinstance(covariance, FullCovariance)
        return sums._replace(information=information.expected_information(parts, covariance, blocks, model))
    products = parts[0] - dot(parts[1].T, solution)
    return sums._replace(
        information=information.average_information(products, sums, model.traits.estimates_dispersion, model)
    )


def _with_pairs(system: System, both: Local, share: Any, model: LinearModel) -> tuple[Local, Array]:
    """From what is `substituted`: the corrected marginals, and the `pairs` of `Solved`."""
    engine, local = system.schur.engine, [system.schur.local[0], system.sites]
    spreads = _spreads(system.schur.blocks, system.inverted.covariance)
    kept, sums = engine.map(_cubic_sums, [*local, both], spreads)
    others, marginals = _skewed(spreads, sums), engine.select(operator.itemgetter(0), both)
    marginals, scores = engine.map(pairs.corrected_marginals, [*local, marginals, kept], others, share)
    return marginals, _pairs_score(scores, others, share, model)


@compilation.jit_heavy
def _spreads(blocks: list[Blocks], covariance: Covariance) -> list[pairs.Spread]:
    return list(map(pairs.spread_of, blocks, covariance.excess([own.root for own in blocks])))


def _cubic_sums(views: Views, sites: Sites, both: tuple[Marginals, pairs.Spread], others: list) -> tuple[Any, Any]:
    return pairs.cubic_sums(views, sites, both[0].variance, [both[1], *others])


@compilation.jit_heavy
def _skewed(spreads: list[pairs.Spread], sums: list[CubicSums]) -> list[pairs.Skewed]:
    return list(map(pairs.skewed, spreads, sums))


@compilation.jit_heavy
def _pairs_score(scores: list[Array], others: list[pairs.Skewed], share: Any, model: LinearModel) -> Array:
    scores = [scores[0], *map(jnp.add, scores[1:], map(pairs.own_score, others))]
    return heeded(information.packed(scores, model), share)


# Every factor's posteriors, in the user's coordinates.

_POWER_STEPS = 2  # of (I + F)⁻¹. The modes that matter have variances many times those of the rest.


class _Posterior(NamedTuple):
    """Of the other factors' v."""

    solution: Float[Array, "K width+1"]
    covariance: Covariance
    modes: Float[Array, "K modes"] | None  # whose outer product is all of the covariance, or its greatest part
    roots: list[Array]
    spreads: list[pairs.Spread] | None  # if the sites have cubic terms


def crossed_effects(
    system: System, inverter: Inverter, is_skewed: bool, model: LinearModel, outcome: Outcome, paths: Static
) -> tuple[Local, list[Effects]]:
    """Those of each shard's primary groups, with their codes; and those of the other factors."""
    inverted, schur = system.inverted, system.schur
    modes = _modes(system, inverter, model) if paths.value else None
    spreads = _spreads(schur.blocks, inverted.covariance) if is_skewed else None
    posterior = _Posterior(inverted.solution, inverted.covariance, modes, schur.roots, spreads)
    local = [*schur.local, system.halves, system.sites]
    local, sums = schur.engine.map(_primary_effects, local, posterior, outcome, model)
    return local, _other_effects(posterior, sums, outcome, model)


def _modes(system: System, inverter: Inverter, model: LinearModel) -> Array:
    """Factors covary mostly along a few directions, such as that which raises one's effects and lowers another's."""
    crossing, covariance, schur = model.structure.crossing, system.inverted.covariance, system.schur
    assert crossing is not None
    if crossing.is_small and isinstance(covariance, FullCovariance):
        return covariance.root
    size, dtype = crossing.size, model.dtype
    start = np.eye(size) if crossing.is_small else np.random.RandomState(0).randn(size, crossing.modes)
    modes, unit = jax.device_put((start.astype(dtype), np.eye(crossing.modes, dtype=dtype)))
    for _ in range(0 if crossing.is_small else _POWER_STEPS):
        modes = _orthonormal(inverter.project(schur, covariance, modes, unit), None)
    return _orthonormal(modes, schur.off_diagonal(modes))


@compilation.jit_heavy
def _orthonormal(vectors: Array, image: Array | None) -> Array:
    """In the plain metric; or, given F times them, in that of I + F."""
    gram = dot(vectors.T, vectors if image is None else vectors + image)
    return dot(vectors, positive_inverse_sqrt(symmetric(gram)))


def _combinations(posterior: _Posterior, outcome: Outcome, model: LinearModel) -> Array:
    return residuals(outcome.fixed, None if posterior.modes is None else upper_inverse(model.basis.fixed_back), model)


def _primary_effects(
    views: Views, kept: Eliminated, half: Array, sites: Sites, others: _Posterior, outcome: Outcome, model: LinearModel
) -> tuple[list[tuple[Array, Effects]], list[CubicSums] | None]:
    combinations = _combinations(others, outcome, model)
    means = primary_means(views, kept, half, combinations, by_factor(dot(others.solution, combinations), others.roots))
    (excess, added), sums = others.covariance.spread(views, kept, others.roots), None
    if others.spreads is not None:
        spreads = [pairs.spread_of(kept.blocks, excess), *others.spreads]
        (_, own), sums = pairs.cubic_sums(views, sites, _variances(views, kept, added), spreads)
        change = own.change(own.spread.with_scaled)
    else:
        change = 0
    modes = None if others.modes is None else pulled(views, kept, by_factor(others.modes, others.roots))
    return [(views.groups, _effects(0, kept.blocks.root, means, excess, change, modes, outcome, model))], sums


@compilation.jit_heavy
def _other_effects(posterior: _Posterior, sums: Any, outcome: Outcome, model: LinearModel) -> list[Effects]:
    roots = posterior.roots
    means = by_factor(dot(posterior.solution, _combinations(posterior, outcome, model)), identities(roots))
    modes = [None] * len(roots) if posterior.modes is None else by_factor(posterior.modes, identities(roots))
    changes: list[Any] = [0] * len(roots)
    if posterior.spreads is not None:
        changes = [own.change(own.spread.with_scaled) for own in _skewed(posterior.spreads, sums)]
    parts = zip(roots, means, posterior.covariance.excess(roots), changes, modes, strict=True)
    return [_effects(factor, *own, outcome, model) for factor, own in enumerate(parts, 1)]


def _effects(
    factor: int,
    root: Array,
    means: Array,
    excess: Array,
    change: Any,
    modes: Array | None,
    outcome: Outcome,
    model: LinearModel,
) -> Effects:
    """`change` is what pairs of rows add to the excess."""
    span = model.structure.spans[in_order(model)[factor]]
    to_user = times(model.basis.random_back[span, span][None], root)
    # An excess is never negative, but its probes' noise may be.
    least = jnp.minimum(jnp.min(jnp.diagonal(excess, axis1=1, axis2=2), axis=1), 0)[:, None, None]
    cov = (1 - least) * identities([root])[0] + (excess + turned(excess)) / 2 + change
    means = times(to_user, means)
    effects = Effects(means[..., 0], outcome.dispersion * times(to_user, cov, turned(to_user)))
    if modes is None:
        return effects
    return effects._replace(path_slope=-means[..., 1:], loadings=jnp.sqrt(outcome.dispersion) * times(to_user, modes))


# What the iterative solver's probes give the log-likelihood, and how much noise they add to a fit.
#
# The probes' terms of a sum are independent. Those of the score are found again with other signs, and their differences
# give its variance. Those of the log determinant are alike, so their scatter will do. The effects' variances are
# found with both sets of signs too.


def with_probes(outcome: Outcome, system: System, coordinates: Coordinates, model: LinearModel) -> Outcome:
    """`coordinates` are those at the system's covariance."""
    schur, covariance = system.schur, system.inverted.covariance
    if not isinstance(covariance, ProbedCovariance):
        return outcome
    again, logdets = probe_again(schur, covariance.probes.shape[1], system.tolerance)
    scores = []
    for own in (covariance, again):
        _, primary = schur.engine.map(_primary_terms, schur.local, own, schur.roots)
        scores.append(_score_terms(primary, own, schur.blocks, model))
    both = schur.engine.constant((covariance, again))
    _, of_primary = schur.engine.map(_primary_noise, schur.engine.constant(schur.local), both, schur.roots)
    outcome = outcome._replace(ranef_error=_ranef_error(of_primary, both, schur.roots, model))
    return _completed(outcome, scores, logdets, coordinates, model)


def _noise(first: Float[Array, "m q q"], second: Array) -> Array:
    """From two estimates of the groups' excess: the sum of the fourth powers of their standard errors' noise."""
    first, second = (jnp.diagonal(excess, axis1=1, axis2=2) for excess in (first, second))
    relative = (first - second) / (1 + jnp.maximum((first + second) / 2, 0))
    return jnp.sum(jnp.max(relative**2 / 8, axis=1) ** 2)  # A root halves it, and a difference has twice the variance.


def _primary_noise(views: Views, kept: Eliminated, both: tuple, roots: list) -> tuple[None, Array]:
    return None, _noise(*(own.spread(views, kept, roots)[0] for own in both))


@compilation.jit_light
def _ranef_error(of_primary: Array, both: tuple, roots: list, model: LinearModel) -> Array:
    """That of the worst factor. Fourth powers heed the few groups that share a probe with a close neighbour."""
    sums = jnp.stack([of_primary, *map(_noise, *(own.excess(roots) for own in both))])
    return jnp.max(jax.lax.stop_gradient(sums) / model.num_groups[np.array(in_order(model), np.int32)]) ** 0.25


def _trace_terms(blocks: Blocks, left: Array, right: Array) -> Float[Array, "r q q"]:
    return einsum("mar,mbr->rab", times(blocks.dual, left), times(blocks.dual, right))


def _primary_terms(views: Views, kept: Eliminated, covariance: ProbedCovariance, roots: list) -> tuple[None, Array]:
    return None, _trace_terms(kept.blocks, *covariance.primary_terms(views, kept, roots))


@compilation.jit_light
def _score_terms(primary: Array, covariance: ProbedCovariance, blocks: list[Blocks], model: LinearModel) -> Array:
    pairs = zip(blocks, covariance.excess_terms([own.root for own in blocks]), strict=True)
    traces = [primary, *(_trace_terms(own, *pair) for own, pair in pairs)]
    return jax.vmap(lambda matrices: information.packed(matrices, model))(traces) / 2


@compilation.jit_light
def _completed(
    outcome: Outcome, scores: list[Array], logdets: Float[Array, " r"], coordinates: Coordinates, model: LinearModel
) -> Outcome:
    assert model.structure.crossing is not None
    # A change of the score moves φσ by its covariance times that.
    moves = dot(dot(scores[0] - scores[1], coordinates.into), outcome.cov_cov) / outcome.dispersion
    error = jnp.sqrt(jax.lax.stop_gradient(jnp.max(jnp.sum(moves**2, axis=0) / (2 * jnp.diagonal(outcome.cov_cov)))))
    shared = max(1 - len(logdets) / model.structure.crossing.size, 0)  # With a probe for each effect there is no noise.
    earlier = outcome.approximation_error
    return outcome._replace(
        loglik=None if outcome.loglik is None else outcome.loglik - jnp.sum(logdets) / 2,
        approximation_error=None if earlier is None else earlier + error,
        probe_error=error,
        loglik_error=jnp.std(logdets, ddof=1) * (len(logdets) * shared) ** 0.5 / 2,
    )


# All that, as a `Solver`.


class CrossedSolver(Solver):
    views: Local
    inverter: Inverter
    starter: Iterative | None  # a cheaper one
    held: Local = None  # the sites that it is `holding`
    is_skewed: bool = eqx.field(static=True, default=False)  # as in `RowWork`, of those

    def solve(self, at: At, work: RowWork | None = None, local: Sequence[Local] = ()) -> Solved:
        """It ties all shards together, so a pass has just one: under the old sites, with marginals at its own β."""
        system = (self.holding(work, local) if work else self)._system(at)
        sums, fit, both = substituted(system, at, self.inverter, work is not None, self.model.outline)
        kept = rows = prior = by_pairs = None
        if work:
            marginals = self.engine.select(operator.itemgetter(0), both)
            if work.is_skewed:
                marginals, by_pairs = _with_pairs(system, both, at.share, self.model.linear)
            kept, rows = self.engine.map(_update, [self.rows, system.sites, marginals, *local], work, self.model)
            prior = prior_square(at.cov, sums, at.coordinates), sums.logdet
        return Solved(sums, fit, system.sums.gram, system.inverted.warm, kept, rows, prior, by_pairs)

    def holding(self, work: RowWork, local: Sequence[Local] = ()) -> "CrossedSolver":
        held = self.engine.map(_sites, [self.rows, *local], work, self.model)[0]
        return replace(self, held=held, is_skewed=work.is_skewed)

    def fitted(self, outcome: Outcome, at: At) -> Fitted:
        system, model = self._system(at), self.model.linear
        effects = partial(crossed_effects, system, self.inverter, self.is_skewed, model)
        return Fitted(with_probes(outcome, system, at.coordinates, model), effects)

    def in_parts(self, function: Callable[..., Any], local: Sequence[Local], *shared: Any) -> Any:
        return function(self, *local, *shared)

    def cold(self) -> Array | None:
        structure = self.model.structure
        return self.inverter.cold(structure.crossing.size, structure.width + 1, self.model.dtype)

    def left_out(self, at: At) -> Any:
        if not isinstance(self.inverter, Iterative):
            return super().left_out(at)
        return probe_again(self._system(at).schur, self.inverter.probes, at.tolerance)[1]

    @property
    def is_probed(self) -> bool:
        return isinstance(self.inverter, Iterative)

    @property
    def is_costly(self) -> bool:
        return not self.model.structure.crossing.is_small

    @property
    def cheaper(self) -> "CrossedSolver | None":
        return self.starter and replace(self, inverter=self.starter, starter=None)

    def _system(self, at: At) -> System:
        return system_at(self.engine, self.views, self.held, at, self.inverter, self.model.linear)


def _sites(shard: Shard, *arguments: Any) -> tuple[Sites, None]:
    *local, work, model = arguments
    return work.sites(whiten(shard, model), model, *local), None


def _update(shard: Shard, *arguments: Any) -> tuple[Any, Any]:
    sites, marginals, *local, work, model = arguments
    return work.update(whiten(shard, model), sites, marginals, model, *local)
