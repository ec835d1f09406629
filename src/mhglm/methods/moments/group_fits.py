"""Step 1: each group fitted alone, and reduced to as many pseudo-rows as it has rank."""

import math
import operator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mhglm.data.products import combine_by_group, group_products, linear_form
from mhglm.data.tiles import Rows, Shard, Tree, each_group, spread, sum_into
from mhglm.families.counts import Poisson
from mhglm.families.parameters import InverseShape
from mhglm.linalg.dense import apply, epsilon, half_solve, identity, transpose, with_ridge
from mhglm.linalg.svd import batched_svd
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.methods.moments.firth import GroupData, solve_firth
from mhglm.pickling import stable_pickle
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.fusion import barrier, fused_sums, materialized

# Step 1(a): the singular value decomposition F = U D V' of each group's rows, which gives its rank.
#
# The SVD is taken of a small matrix with the same D and V: the group's rows, padded with zeros, or for a longer group
# their triangular factor. No Gram matrix is formed, since it would halve the digits of the smallest singular value.
# The fitted values do not depend on the basis, so it needs no derivative; at repeated singular values it has none.

_RANK_STEP = 4  # The bound on the ranks is a multiple of this, so that like data share their programs.
_SURE_RANK = 8  # times √ε: a singular value of this share of the largest always counts
_MOST_UNROLLED = 8  # columns. A loop does twice the work, as its shapes cannot shrink, but compiles sooner.


def rank_bound(engine: Engine, model: WorkingModel) -> int:
    """No group's rank is higher. If all groups have fewer rows than columns, all work on them can be that small."""
    width = model.structure.width
    if isinstance(engine, Traced) or width <= _RANK_STEP:
        return width
    largest = 1
    for fill, owner in engine.pieces(engine.select(operator.attrgetter("fill", "tree.owner"), engine.shards)):
        largest = max(largest, int(np.add.reduceat(fill, np.flatnonzero(np.diff(owner, prepend=-1))).max()))
    return min(width, _RANK_STEP * math.ceil(largest / _RANK_STEP))


def row_space(
    rows: Rows, nobs: Int[Array, " slots"], most_rank: int, model: WorkingModel, has_gaps: bool = False
) -> tuple[Float[Array, "rank width slots"], Bool[Array, "rank slots"]]:
    """Each group's V', scaled so that the columns of F V have a mean square of 1; and its rows beyond the rank.

    `has_gaps` is whether masked rows may stand among a group's own.
    """
    columns, weights = jax.lax.stop_gradient((rows.columns, rows.weights))
    weighted = columns * jnp.sqrt(weights)[None]
    factors = _padded_rows(weighted, nobs, most_rank, rows.tree, rows.live if has_gaps else None)
    if most_rank == len(columns):
        factors = jnp.where(nobs[None, None] <= most_rank, factors, _triangular_factors(weighted, rows.tree))
    values, vectors = batched_svd(jnp.where(jnp.isfinite(factors), factors, 0))
    return each_group(partial(_basis, model.basis.condition))(values, vectors, nobs, rows.by_group(weights))


def _basis(condition: Array, values: Array, vectors: Array, nobs: Array, weight: Array) -> tuple[Array, Array]:
    # Whitening leaves rounding in every row, and a sum of n rows has n times its own.
    eps = epsilon(values)
    rounding = jnp.minimum(eps**0.75 * condition + eps * nobs.astype(values.dtype), _SURE_RANK * eps**0.5)
    kept = (values > rounding * values[0]) & (jnp.arange(len(values), dtype=nobs.dtype) < nobs)
    return vectors * (jnp.sqrt(weight) / jnp.where(kept, values, jnp.inf))[:, None], ~kept


def _padded_rows(
    columns: Float[Array, "width tiles length"], nobs: Array, count: int, tree: Tree, live: Array | None
) -> Float[Array, "count width slots"]:
    """Each group's first rows, and zeros after its last."""
    room = sum_into(jnp.full_like(tree.owner, columns.shape[-1]), tree.owner, tree.slots) if live is None else nobs
    number = jnp.arange(count, dtype=room.dtype)[:, None]
    places = (jnp.cumsum(room, dtype=room.dtype) - room)[None] + number
    if live is not None:  # Those count the live rows alone.
        places = jnp.searchsorted(jnp.cumsum(live.ravel(), dtype=room.dtype), places, side="right")
    taken = jnp.take(columns.reshape(len(columns), -1), places, axis=1, mode="clip")
    return transpose(jnp.where((number < nobs[None])[None], taken, 0))


def _triangular_factors(columns: Float[Array, "width tiles length"], tree: Tree) -> Float[Array, "width width slots"]:
    """R of each group's QR factorisation, by modified Gram-Schmidt, whose R is as accurate as Householder's."""
    width = len(columns)
    if width <= _MOST_UNROLLED:
        rows, rest = [], list(columns)
        for j in range(width):
            row, rest = _regress_on_first(rest, tree)
            rows.append(jnp.pad(row, ((j, 0), (0, 0))))
        return jnp.stack(rows)

    def next_row(columns: Array, j: Array) -> tuple[Array, Array]:
        row, rest = _regress_on_first(list(columns), tree)
        return jnp.stack([*rest, jnp.zeros_like(columns[0])]), jnp.roll(row, j, axis=0)

    return jax.lax.scan(next_row, columns, jnp.arange(width))[1]


def _regress_on_first(columns: list[Array], tree: Tree) -> tuple[Float[Array, "columns slots"], list[Array]]:
    """Within each group: a row of R from its diagonal on, and the residuals of the other columns."""
    first, *others = columns
    least_square = jnp.finfo(first.dtype).tiny / epsilon(first)  # Below it, the terms of a square underflow.
    products = sum_into(fused_sums([column * first for column in columns]), tree.owner, tree.slots)
    square = products[:1]
    slopes = products / jnp.where(square > least_square, square, jnp.inf)
    by_tile = barrier(spread(slopes[1:], tree.owner))
    return slopes * jnp.sqrt(square), [
        column - slope[:, None] * first for column, slope in zip(others, by_tile, strict=True)
    ]


# The fits.

_LOOSEST_TOLERANCE = 1e-4  # standard errors; many groups' errors add up, so it is tighter than a large fit's
_UNCONVERGED = 1e-2  # a last step of so many standard errors, which rounding does not explain


class Plan(eqx.Module):
    """How the groups are fitted. It changes only their rounding."""

    most_rank: int = eqx.field(static=True)
    single_precision: bool = eqx.field(static=True, default=False)  # for Firth's steps; never for the information


@stable_pickle
class Tally(NamedTuple):
    """What the second stage needs besides the pseudo-rows: for each group, or summed over groups."""

    nobs: Array  # n
    rank: Array  # r
    pearson: Array  # (n - r) φ̂ᵢ
    constant: Array  # of a linear model's log-likelihood
    unconverged: Array

    def summed(self) -> "Tally":
        return jax.tree.map(lambda leaf: jnp.sum(leaf, dtype=leaf.dtype), self)


class GroupFits(NamedTuple):
    root: Float[Array, "rank width slots"]  # R = D V', so that R'R is the group's information at unit dispersion
    effects: Float[Array, "rank slots"]  # R η̂
    tally: Tally
    tree: Tree

    def as_rows(self) -> Rows:
        """A linear model with the same information, and one tile for each group."""
        y, tree = self.effects.T, self.tree._replace(owner=jnp.arange(self.tree.slots, dtype=jnp.int32))
        return Rows(jnp.moveaxis(self.root, 0, -1), y, jnp.ones_like(y), jnp.zeros((), y.dtype), tree)


def fit_groups(shard: Shard, theta: Array, model: WorkingModel, plan: Plan) -> GroupFits:
    rows, family = whiten(shard, model), model.family.with_parameters(theta)
    tree, nobs = rows.tree, rows.by_group(jnp.ones(rows.y.shape, jnp.int32)).astype(jnp.int32)

    # (a) F = F₀ V', where F₀ has full rank.
    basis, spare = row_space(rows, nobs, plan.most_rank, model, has_gaps=shard.weights is not None)
    own = rows._replace(columns=materialized(combine_by_group(basis, rows.columns, tree)))

    # (b) Firth's estimate from (y, F₀). For a linear model it is least squares, which (c) finds on its way.
    eta, weights, converged = rows.y, rows.weights, jnp.ones(tree.slots, bool)
    if not family.is_linear:
        data = GroupData(own, spare, theta, jnp.minimum(model.tolerance, _LOOSEST_TOLERANCE), model.family)
        unknowns, last_square, _ = solve_firth(data, plan.single_precision and shard.offset is None)
        eta, converged = data.predictor(unknowns)[0], last_square < _UNCONVERGED**2
        weights = rows.weights * family.information(eta)

    # (c), (d) D² = F₀' Λ F₀ for the working weights Λ, and η̂ = V η̂₀.
    both = jnp.concatenate([own.columns, rows.columns])
    products = group_products(both, len(spare), weights, weights * (eta - rows.offset), tree)
    root, effects, coefficients = each_group(_pseudo_rows)(products, spare)

    # (e) Pearson's statistic.
    constant = jnp.zeros(tree.slots, model.dtype)
    if family.is_linear:
        eta = linear_form(coefficients, own.columns, tree)
        prior_weights = rows.safe_weights if model.structure.weighted else jnp.ones_like(rows.y)
        constant = rows.by_group(family.constant(rows.y, prior_weights))
    pearson = rows.by_group(rows.weights * family.pearson(rows.y, eta))
    rank = jnp.sum(~spare, axis=0, dtype=jnp.int32)
    return GroupFits(root, effects, Tally(nobs, rank, pearson, constant, (~converged).astype(jnp.int32)), tree)


def _pseudo_rows(products: Float[Array, "rank rank+width+1"], spare: Array) -> tuple[Array, Array, Array]:
    """For one group, from F₀' Λ [F₀ F F η̂] with F₀' Λ F₀ = D'D: R = D⁻ᵀ F₀' Λ F, then R η̂, then η̂₀."""
    rank = len(spare)
    gram = with_ridge(products[:, :rank], spare)
    solved, _ = half_solve(gram, jnp.concatenate([identity(gram), products[:, rank:]], axis=1))
    inverse_root, root, effects = solved[:, :rank], solved[:, rank:-1], solved[:, -1]
    return root, effects, apply(inverse_root.T, effects)


# θ for a method that does not estimate it along with the rest.


def pilot_theta(engine: Engine, model: WorkingModel) -> Any:
    """For the negative binomial, α from the variance that Poisson fits of the groups leave over.

    Under var(y) = μ + α μ², a group's Pearson statistic exceeds its n - r degrees of freedom by α (n - r) mean(μ).
    """
    none = np.zeros(0, model.dtype)
    if not model.family.own_parameters.size:
        return none
    poisson, plan = model.of_family(Poisson()), Plan(rank_bound(engine, model))
    _, (excess, exposure) = engine.map(_excess_variance, [engine.shards], none, poisson, plan)
    return jnp.maximum(excess / jnp.where(exposure > 0, exposure, jnp.inf), InverseShape.least(excess))[None]


def _excess_variance(shard: Shard, theta: Array, model: WorkingModel, plan: Plan) -> tuple[None, tuple[Array, Array]]:
    rows, tally = whiten(shard, model), fit_groups(shard, theta, model, plan).tally
    nobs, free = tally.nobs.astype(model.dtype), (tally.nobs - tally.rank).astype(model.dtype)
    exposure = rows.by_group(rows.y) * free / jnp.maximum(nobs, 1)
    return None, (jnp.sum(jnp.where(free > 0, tally.pearson - free, 0)), jnp.sum(exposure))
