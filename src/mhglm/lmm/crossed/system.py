"""One solve with crossed factors, on any engine.

The other factors' effects tie the shards together, so it takes a few rounds: eliminate the primary factor, invert
what is left, and substitute back. Only sums over the other factors' levels leave a shard.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, einsum, symmetric
from mhglm.lmm.crossed import information
from mhglm.lmm.crossed.blocks import Blocks, Prior, blocks_of, by_factor, priors_at, stacked, times, turned
from mhglm.lmm.crossed.direct import FullCovariance
from mhglm.lmm.crossed.elimination import Eliminated, EliminationSums, Reduced, eliminate, pulled, scaled_columns
from mhglm.lmm.crossed.inverse import Covariance, Inverted, Inverter, Schur
from mhglm.lmm.crossed.views import Views, row_values
from mhglm.lmm.model import LinearModel, OutlinedModel
from mhglm.lmm.solver import At, FixedFit, Marginals, MomentSums, Sites, fixed_at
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


def _halves(both: tuple[Eliminated, Array]) -> Array:
    return both[1]


def system_at(engine: Engine, views: Local, sites: Local, at: At, inverter: Inverter, model: LinearModel) -> System:
    assert model.structure.crossing is not None
    priors = priors_at(at.cov, at.coordinates.axes, model)
    both, sums = engine.map(eliminate, [views, sites], priors[0], Static(model.structure.crossing.levels))
    blocks, right, squares = _scaled(sums, priors[1:], model)
    schur = Schur(engine, [views, engine.select(_kept, both)], blocks, priors[1:])
    inverted = inverter.invert(schur, right, at.warm, squares, at.tolerance)
    return System(schur, sites, engine.select(_halves, both), priors, sums, inverted, at.tolerance)


def substituted(
    system: System, at: At, inverter: Inverter, with_marginals: bool, model: OutlinedModel
) -> tuple[MomentSums, FixedFit | None, Local]:
    """With each shard's `Marginals`, if they are wanted."""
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
) -> tuple[Marginals | None, tuple[_Scores, information.PrimarySums | Reduced]]:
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
        rows = Marginals(shift + random[..., 0], jnp.sum(scaled_columns(views, kept.blocks) ** 2, axis=-1) + added)
    return rows, (_scores(kept.blocks, scores, excess), parts)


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
