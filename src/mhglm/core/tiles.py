"""Rows in padded tiles, and the products that lead from rows to groups and back.

A group owns whole tiles. A shard holds whole top-level groups, and all shards of a data set have one shape.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .algebra import UNROLLED, apply, einsum, inner
from .structure import Structure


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


class Grouped(eqx.Module):
    """Rows arranged by group, as `group` returns them for `estimate` and `summarize`. Its fields are private."""

    shards: tuple[Shard, ...]
    status: Int[Array, ""]
    structure: Structure = eqx.field(static=True)
    num_groups: tuple[int, ...] = eqx.field(static=True)


class Rows(NamedTuple):
    """A shard as the kernels use it: with whitened columns, and explicit weights."""

    columns: Float[Array, "width tiles length"]
    y: Float[Array, "tiles length"]
    weights: Float[Array, "tiles length"]
    offset: Float[Array, "tiles length"]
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


def sum_into(values: Float[Array, "... n"], index: Int[Array, " n"], size: int) -> Float[Array, "... size"]:
    """Sums along the last axis by a sorted index."""
    summed = jax.ops.segment_sum(
        jnp.moveaxis(values, -1, 0), index, size, indices_are_sorted=True, mode="promise_in_bounds"
    )
    return jnp.moveaxis(summed, 0, -1)


def spread(values: Float[Array, "... size"], index: Int[Array, " n"]) -> Float[Array, "... n"]:
    return values.at[..., index].get(indices_are_sorted=True, mode="promise_in_bounds")


def group_products(left: Float[Array, "a tiles length"], right: Float[Array, "b tiles length"], tree: Tree) -> Array:
    """Each group's sums of products of columns, as (a, b, slots)."""
    return sum_into(einsum("akt,bkt->abk", left, right), tree.owner, tree.slots)


def combine_columns(matrix: Float[Array, "a b"], columns: Float[Array, "b tiles length"]) -> Array:
    if len(columns) <= UNROLLED:
        return apply(matrix[..., None, None], columns)
    return einsum("ab,bkt->akt", matrix, columns)


def combine_by_group(matrices: Float[Array, "a b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    by_tile = spread(matrices, tree.owner)
    if len(columns) <= UNROLLED or len(matrices) == 1:
        return apply(by_tile[..., None], columns)
    return einsum("abk,bkt->akt", by_tile, columns)


def linear_form(vectors: Float[Array, "b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    return combine_by_group(vectors[None], columns, tree)[0]


def quadratic_form(matrices: Float[Array, "b b slots"], columns: Float[Array, "b tiles length"], tree: Tree) -> Array:
    return inner(combine_by_group(matrices, columns, tree), columns)
