"""A shard's log density, as a function of its groups' standard normal effects v.

Whatever belongs to a group of an outer level is repeated in the slot of each innermost group under it. So v has a
column for each innermost group, with the effects of its ancestors and then its own.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mhglm.data.products import combine_columns
from mhglm.data.structure import Structure
from mhglm.data.tiles import Rows, Tree, spread, sum_into
from mhglm.linalg.dense import dot
from mhglm.lmm.model import LinearModel
from mhglm.methods.exact.point import Point, embedding
from mhglm.runtime import compilation


def ancestors(tree: Tree, level: int) -> Array:
    """For each innermost slot, the slot of its group at this level."""
    index = jnp.arange(tree.slots, dtype=jnp.int32)
    for parents in reversed(tree.parents[level:]):
        index = parents[index]
    return index


def first_of_each(tree: Tree, level: int) -> Bool[Array, " slots"]:
    """One innermost slot for each group of this level."""
    return jnp.diff(ancestors(tree, level), prepend=-1) > 0


def sum_by_level(values: Float[Array, "... slots"], tree: Tree, level: int, counted: int) -> Array:
    """In the slots of `level`, with the value of each group of the level `counted` taken once."""
    once = first_of_each(tree, counted).reshape((1,) * (values.ndim - 1) + (-1,))
    return sum_into(jnp.where(once, values, 0), ancestors(tree, level), len(tree.codes[level]))


def gathered(values: Float[Array, "... slots"], tree: Tree, level: int) -> Array:
    """For each group of this level, the sum of its children's values."""
    return spread(sum_by_level(values, tree, level, counted=level + 1), ancestors(tree, level))


def top_totals(by_level: list[Array], tree: Tree) -> Array:
    """For each group of the top level, its own value plus all its descendants'."""
    total = by_level[-1]
    for level in reversed(range(len(by_level) - 1)):
        total = by_level[level] + gathered(total, tree, level)
    return total


class Design(eqx.Module):
    """The rows at a point ψ, where η = offset + b'v. The columns of `rows` are x, and its offset includes x'β."""

    levels: Structure = eqx.field(static=True)
    rows: Rows
    offset: Array  # the user's
    random: Float[Array, "d tiles length"]  # z
    loading: Float[Array, "d tiles length"]  # b = S z
    occupied: list[Bool[Array, " slots"]]  # by level, whether the group has a row

    def predictor(self, effects: Float[Array, "d slots"]) -> Array:
        by_tile = spread(effects, self.rows.tree.owner)[..., None]
        return self.rows.offset + sum(self.loading[i] * by_tile[i] for i in range(len(effects)))

    def counted(self, level: int) -> Bool[Array, " slots"]:
        """One slot for each group of this level that has a row."""
        return self.occupied[level] & first_of_each(self.rows.tree, level)


@compilation.jit_heavy
def design_at(rows: Rows, point: Point, levels: Structure, model: LinearModel) -> Design:
    fixed = combine_columns(model.basis.fixed.T, rows.columns)
    axes = dot(model.basis.random, embedding(levels, model))
    random = combine_columns(axes.T, rows.columns[: len(axes)])
    offset = rows.offset + combine_columns(point.fixed[None], fixed)[0]
    counts = [rows.by_group(jnp.ones_like(rows.y))]
    for level in reversed(range(len(levels.random) - 1)):
        counts.insert(0, gathered(counts[0], rows.tree, level))
    loading = combine_columns(levels.unpack(point.root), random)
    return Design(
        levels,
        rows._replace(columns=fixed, offset=offset),
        rows.offset,
        random,
        loading,
        [count > 0 for count in counts],
    )
