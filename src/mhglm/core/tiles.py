"""Rows in padded tiles, and the products that lead from rows to groups and back.

A group owns whole tiles. A shard holds whole top-level groups, and all shards of a data set have one shape.
A shard is small enough for the cache; a stack of them, along a first axis, is large enough to hide a call's cost.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, Float, Int

from .algebra import UNROLLED, apply, einsum, inner
from .compilation import in_any_replicate
from .structure import Structure

_MOST_FUSED_PRODUCTS = 128
_SUMS_IN_REGISTERS = 9
Values = TypeVar("Values")


class Tree(NamedTuple):
    """Who belongs to whom in a shard. Levels run from the outermost in, and spare slots have no rows."""

    owner: Int[Array, " tiles"]  # each tile's slot in the innermost level, in rising order
    parents: tuple[Int[Array, " slots"], ...]  # for each level but the first, the slots one level out
    codes: tuple[Int[Array, " slots"], ...]  # the user's code of each slot, or -1

    @property
    def slots(self) -> int:
        return self.codes[-1].shape[-1]


class Shard(NamedTuple):
    """Padding has columns of 0, a response of 1 and, where there are weights, weight 0."""

    columns: Float[Array, "width tiles length"]
    y: Float[Array, "tiles length"]
    weights: Float[Array, "tiles length"] | None
    offset: Float[Array, "tiles length"] | None
    fill: Int[Array, " tiles"]  # how many of a tile's rows are real
    tree: Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Grouped:
    """Rows arranged by group, as `group` returns them for `estimate` and `summarize`. Its fields are private."""

    stacks: tuple[Shard, ...]
    status: Int[Array, ""]
    structure: Structure = field(metadata={"static": True})
    num_groups: tuple[int, ...] = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Grouped(fixed columns: {len(self.structure.fixed)}, groups: {', '.join(map(str, self.num_groups))})"


def one_stack(stacks: Sequence[Shard]) -> Shard:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *stacks)


class Rows(NamedTuple):
    """A shard as the kernels use it: with whitened columns, and explicit weights."""

    columns: Float[Array, "width tiles length"]
    y: Float[Array, "tiles length"]
    weights: Float[Array, "tiles length"]
    offset: Array  # a scalar 0 if there is none
    tree: Tree

    @property
    def live(self) -> Array:
        return self.weights > 0

    @property
    def safe_weights(self) -> Array:
        return jnp.where(self.live, self.weights, 1)

    def total(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.live, values, 0))

    def by_group(self, values: Array) -> Float[Array, " slots"]:
        return sum_into(jnp.sum(jnp.where(self.live, values, 0), axis=-1), self.tree.owner, self.tree.slots)


def stored(compute: Callable[[], Values], tree: Tree) -> Values:
    """`compute()`, held in memory. XLA would otherwise repeat it inside every loop that reads the result.

    On the CPU only control flow stops that, so this is a branch that is always taken.
    """
    jaxpr, shapes = jax.make_jaxpr(compute, return_shape=True)()
    always = in_any_replicate(tree.owner[0] >= 0)
    return jax.tree.unflatten(jax.tree.structure(shapes), _in_a_branch(jaxpr.jaxpr, always, jaxpr.consts))


def _replay(jaxpr: Jaxpr, inputs: list[Array]) -> list[Array]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, inputs))()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_a_branch(jaxpr: Jaxpr, always: Array, inputs: list[Array]) -> list[Array]:
    shapes: list[Any] = [var.aval for var in jaxpr.outvars]
    return jax.lax.cond(always, partial(_replay, jaxpr, inputs), lambda: [jnp.zeros(a.shape, a.dtype) for a in shapes])


@_in_a_branch.defjvp
def _(jaxpr: Jaxpr, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    # Branches are slow to differentiate.
    return jax.jvp(partial(_replay, jaxpr), primals[1:], tangents[1:])


def sum_into(values: Float[Array, "... n"], index: Int[Array, " n"], size: int) -> Float[Array, "... size"]:
    """Sums along the last axis by a sorted index."""
    summed = jax.ops.segment_sum(
        jnp.moveaxis(values, -1, 0), index, size, indices_are_sorted=True, mode="promise_in_bounds"
    )
    return jnp.moveaxis(summed, 0, -1)


def spread(values: Float[Array, "... size"], index: Int[Array, " n"]) -> Float[Array, "... n"]:
    return values.at[..., index].get(indices_are_sorted=True, mode="promise_in_bounds")


@jax.custom_jvp
def _tile_sums(terms: list[Float[Array, "tiles length"]]) -> Float[Array, "terms tiles"]:
    """As a few reductions, each of which XLA makes into one loop over the rows with nothing stored between."""
    sums, size = [], math.ceil(len(terms) / math.ceil(len(terms) / _SUMS_IN_REGISTERS))
    for start in range(0, len(terms), size):
        some = terms[start : start + size]
        zeros = [np.zeros((), term.dtype) for term in some]
        sums += jax.lax.reduce(some, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (1,))
    return jnp.stack(sums)


@_tile_sums.defjvp
def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Array, Array]:
    return _tile_sums(*primals), jnp.sum(jnp.stack(tangents[0]), axis=-1)


def _distinct_products(
    columns: Array, count: int, weights: Array, other: Array | None
) -> tuple[Array, np.ndarray] | None:
    """Tile sums of the distinct products, and where each entry is among them. None if they are too many."""
    width = len(columns)
    pairs = [(i, j) for i in range(count) for j in range(i, width + (other is not None))]
    if not 0 < len(pairs) <= _MOST_FUSED_PRODUCTS:
        return None
    left = list(columns)
    right = [column * weights for column in left] + [other]
    index = [[pairs.index((min(i, j), max(i, j))) for j in range(width + (other is not None))] for i in range(count)]
    return _tile_sums([left[i] * right[j] for i, j in pairs]), np.array(index)


def _weighted(columns: Array, weights: Array, other: Array | None) -> Array:
    return columns * weights if other is None else jnp.concatenate([columns * weights, other[None]])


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
        return sum_into(distinct[0].astype(dtype or columns.dtype), tree.owner, tree.slots)[distinct[1]]
    by_tile = einsum("akt,bkt->abk", columns[:count], _weighted(columns, weights, other))
    return sum_into(by_tile.astype(dtype or columns.dtype), tree.owner, tree.slots)


def total_products(
    columns: Float[Array, "width tiles length"], weights: Array, other: Array, dtype: np.dtype
) -> Float[Array, "width width+1"]:
    if distinct := _distinct_products(columns, len(columns), weights, other):
        return jnp.sum(distinct[0], axis=-1, dtype=dtype)[distinct[1]]
    return einsum("akt,bkt->ab", columns.astype(dtype), _weighted(columns.astype(dtype), weights, other))


def combine_lower(matrix: Float[Array, "b b"], columns: Float[Array, "b tiles length"]) -> Array:
    """`combine_columns` for a lower triangular matrix."""
    if len(columns) > 8:
        return einsum("ab,bkt->akt", matrix, columns)
    return jnp.stack([inner(matrix[i, : i + 1, None, None], columns[: i + 1]) for i in range(len(columns))])


def combine_columns(matrix: Float[Array, "a b"], columns: Float[Array, "b tiles length"]) -> Array:
    matrix = matrix.astype(columns.dtype)
    if len(columns) <= UNROLLED:
        return apply(matrix[..., None, None], columns)
    return einsum("ab,bkt->akt", matrix, columns)


def combine_by_group(matrices: Float[Array, "a b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    by_tile = stored(lambda: spread(matrices.astype(columns.dtype), tree.owner), tree)
    if len(columns) <= UNROLLED or len(matrices) == 1:
        return apply(by_tile[..., None], columns)
    return einsum("abk,bkt->akt", by_tile, columns)


def linear_form(vectors: Float[Array, "b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    return stored(lambda: combine_by_group(vectors[None], columns, tree)[0], tree)


def quadratic_form(matrices: Float[Array, "b b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    return stored(lambda: inner(combine_by_group(matrices, columns, tree), columns), tree)
