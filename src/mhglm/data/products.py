"""The products that lead from rows to groups, and back."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.structure import Structure
from mhglm.data.tiles import Tree, spread, sum_into
from mhglm.linalg.dense import UNROLLED, apply, einsum, inner
from mhglm.runtime.fusion import barrier, fused_sums, materialized
from mhglm.runtime.segments import sum_by, take

_MOST_FUSED_PRODUCTS = 128  # Beyond so many, a matrix product is quicker, and compiles sooner.
_FEW_SUMS = 36  # So few are quicker in a few loops than as a matrix product.
_MOST_TRIANGULAR = 8  # As the first, for the rows of a triangular matrix.
_SHORT_TILE = 8  # rows, which are quicker to add one by one than in a loop
_LONGEST_RUN = 1 << 14  # terms in single precision, which a loop may add one by one and keep four digits
_SMALL_SHARD, _FEW_COLUMNS = 1 << 11, 4  # On so few rows, a matrix product is as quick for any more columns than these.


def _suits_matrix_product(columns: Array) -> bool:
    return len(columns) > _FEW_COLUMNS and math.prod(columns.shape[1:]) <= _SMALL_SHARD


def _distinct_products(
    columns: Array, count: int, weights: Array, other: Array | None
) -> tuple[Array, np.ndarray] | None:
    """Tile sums of the distinct products, and where each entry is among them. None if they are too many."""
    width = len(columns)
    pairs = [(i, j) for i in range(count) for j in range(i, width + (other is not None))]
    if not 0 < len(pairs) <= _MOST_FUSED_PRODUCTS:
        return None
    left = list(columns)
    right = [column * weights for column in left] + ([] if other is None else [other])
    index = [[pairs.index((min(i, j), max(i, j))) for j in range(width + (other is not None))] for i in range(count)]
    return fused_sums([left[i] * right[j] for i, j in pairs]), np.array(index)


def _weighted(columns: Array, weights: Array, other: Array | None) -> Array:
    weighted = columns * weights[None]
    return weighted if other is None else jnp.concatenate([weighted, other[None]])


def group_products(
    columns: Float[Array, "width tiles length"],
    count: int,
    weights: Array,
    other: Array | None,
    tree: Tree,
    dtype: np.dtype | None = None,
) -> Float[Array, "count products slots"]:
    """Each group's sums of products: the first `count` columns times every weighted column, then times `other`.

    The tiles' sums are added in `dtype`, if that is wider than the rows' type.
    """
    if distinct := _distinct_products(columns, count, weights, other):
        return take(sum_into(distinct[0].astype(dtype or columns.dtype), tree.owner, tree.slots), distinct[1])
    by_tile = einsum("akt,bkt->abk", columns[:count], _weighted(columns, weights, other))
    return sum_into(by_tile.astype(dtype or columns.dtype), tree.owner, tree.slots)


def _triples(width: int) -> tuple[list[tuple[int, ...]], np.ndarray] | None:
    """The distinct products of three columns, and where each entry is among them. None if they are too many."""
    triples = list(itertools.combinations_with_replacement(range(width), 3))
    if len(triples) > _MOST_FUSED_PRODUCTS:
        return None
    places = [triples.index(tuple(sorted(entry))) for entry in np.ndindex(width, width, width)]
    return triples, np.array(places, np.int32).reshape(width, width, width)


def cubic_products(columns: Float[Array, "b tiles length"], weights: Array, tree: Tree) -> Float[Array, "b b b slots"]:
    """Each group's weighted sum of x⊗x⊗x."""
    if (distinct := _triples(len(columns))) is None:
        return jax.lax.map(lambda own: group_products(columns, len(columns), weights * own, None, tree), columns)
    x = list(columns)
    weighted = [column * weights for column in x]
    squares = {(i, j): weighted[i] * x[j] for i in range(len(x)) for j in range(i, len(x))}
    by_tile = fused_sums([squares[i, j] * x[k] for i, j, k in distinct[0]])
    return materialized(take(sum_into(by_tile, tree.owner, tree.slots), distinct[1]))


def group_sums(rows: Float[Array, "tiles length width"], weights: Array, tree: Tree) -> Float[Array, "width slots"]:
    """Each group's sum of its weighted rows. With a row's entries side by side, one scatter adds them all."""
    if (length := weights.shape[1]) <= _SHORT_TILE:
        by_tile = reduce(jnp.add, (rows[:, j] * weights[:, j, None] for j in range(length)))
    else:
        by_tile = jnp.sum(rows * weights[..., None], axis=1)
    return sum_by(by_tile, tree.owner, tree.slots, is_sorted=True).T


def all_products(left: Float[Array, "a ..."], right: Float[Array, "b ..."], dtype: Any = None) -> Float[Array, "a b"]:
    """The sum of each array of `left` times each of `right`. Long ones are summed in runs, and those in `dtype`."""
    count, dtype = math.prod(left.shape[1:]), dtype or left.dtype
    runs = -(-count // _LONGEST_RUN) if left.dtype == np.float32 and count else 1

    def in_runs(part: Array) -> Array:
        padded = jnp.pad(part.reshape(len(part), count), ((0, 0), (0, -count % runs)))
        return padded.reshape(len(part), runs, -(-count // runs))

    left, right = in_runs(left), in_runs(right)
    if not 1 < len(left) * len(right) <= _FEW_SUMS or count <= _SMALL_SHARD:
        return jnp.sum(einsum("akm,bkm->abk", left, right), axis=-1, dtype=dtype)
    by_run = fused_sums([first * second for first in left for second in right])
    return jnp.sum(by_run, axis=-1, dtype=dtype).reshape(len(left), len(right))


def total_products(
    columns: Float[Array, "width tiles length"], weights: Array, other: Array | None, dtype: np.dtype
) -> Float[Array, "width products"]:
    """The whole shard's sums of every column times every weighted column, then times any `other`."""
    if not _suits_matrix_product(columns) and (distinct := _distinct_products(columns, len(columns), weights, other)):
        return take(jnp.sum(distinct[0], axis=-1, dtype=dtype), distinct[1])
    columns, weights, other = jax.tree.map(lambda part: part.astype(dtype), (columns, weights, other))
    return einsum("akt,bkt->ab", columns, _weighted(columns, weights, other))


def combine_lower(matrix: Float[Array, "b b"], columns: Float[Array, "b tiles length"]) -> Array:
    """`combine_columns` for a lower triangular matrix."""
    if len(columns) > _MOST_TRIANGULAR or _suits_matrix_product(columns):
        return einsum("ab,bkt->akt", matrix, columns)
    return jnp.stack([inner(matrix[i, : i + 1, None, None], columns[: i + 1]) for i in range(len(columns))])


def combine_columns(matrix: Float[Array, "a b"], columns: Float[Array, "b tiles length"]) -> Array:
    """New columns: `matrix` times each row."""
    matrix = matrix.astype(columns.dtype)
    if len(columns) <= UNROLLED:
        return apply(matrix[..., None, None], columns)
    return einsum("ab,bkt->akt", matrix, columns)


def combine_by_group(matrices: Float[Array, "a b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    """New columns: each row times its own group's matrix."""
    by_tile = materialized(spread(matrices.astype(columns.dtype), tree.owner))
    if len(columns) <= UNROLLED or len(matrices) == 1:
        return apply(by_tile[..., None], columns)
    return einsum("abk,bkt->akt", by_tile, columns)


def linear_form(vectors: Float[Array, "b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    """v'x for each row x, with its own group's v."""
    return materialized(combine_by_group(vectors[None], columns, tree)[0])


def quadratic_form(matrices: Float[Array, "b b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    """x'M x for each row x, with its own group's M."""
    return materialized(inner(combine_by_group(matrices, columns, tree), columns))


def cubic_form(tensors: Float[Array, "b b b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    """N(x, x, x) for each row x, with its own group's symmetric N."""
    if (distinct := _triples(len(columns))) is None:
        return inner(jax.lax.map(lambda own: quadratic_form(own, columns, tree), tensors), columns)
    _, first, counts = np.unique(distinct[1], return_index=True, return_counts=True)
    coefficients = take(tensors.reshape(-1, tree.slots), first.astype(np.int32)) * counts.astype(tensors.dtype)[:, None]
    by_triple, x = iter(materialized(spread(barrier(coefficients), tree.owner))[..., None]), list(columns)

    def by_horner(start: int, degree: int) -> Array:
        terms = (x[j] * (by_horner(j, degree - 1) if degree > 1 else next(by_triple)) for j in range(start, len(x)))
        return reduce(jnp.add, terms)

    return materialized(by_horner(0, 3))


def random_part(
    tiled: Sequence[Float[Array, "q slots"]],
    others: Sequence[Float[Array, "q groups"]],
    columns: Sequence[Float[Array, "q tiles length"]],
    tree: Tree,
    structure: Structure,
) -> Float[Array, "tiles length"]:
    """Each row's z'u over all levels, whose z are `columns`."""
    terms = [
        inner(take(effects, codes, -1), columns[level])
        for level, effects, codes in zip(structure.others, others, tree.crossed, strict=True)
    ]
    for depth, (level, effects) in enumerate(zip(structure.tiled, tiled, strict=True)):
        terms.append(linear_form(reduce(spread, tree.parents[depth:], effects), columns[level], tree))
    return reduce(jnp.add, terms)
