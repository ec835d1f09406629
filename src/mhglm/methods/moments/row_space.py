"""Step 1(a): the singular value decomposition F = U D V' of each group's rows, which gives its rank.

The SVD is taken of a small matrix with the same D and V: the group's rows, padded with zeros, or for a longer group
their triangular factor. No Gram matrix is formed, since it would halve the digits of the smallest singular value.
The fitted values do not depend on the basis, so it needs no derivative; at repeated singular values it has none.
"""

import math
import operator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mhglm.data.tiles import Rows, Tree, each_group, spread, sum_into
from mhglm.linalg.dense import epsilon, transpose
from mhglm.linalg.svd import batched_svd
from mhglm.lmm.model import WorkingModel
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.fusion import barrier, fused_sums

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
