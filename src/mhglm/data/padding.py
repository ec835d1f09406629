"""Small data, padded to a few common shapes, so that many models share their programs.

Spare columns are zero. They have no information, so their coefficients and variances stay zero, and a matrix that is
to be inverted is `filled` in their places.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mhglm.data import layout
from mhglm.data.structure import Structure
from mhglm.data.tiles import Grouped, Shard

_WIDTHS = (8, 64)  # Most published models have at most 8 fixed columns.
_RANDOM_COLUMNS, _MOST_LEVELS = 3, 3  # Beyond so many levels, spare variances would outnumber the others.
_LENGTH, _TILES, _SLOTS = 4, 512, 256  # of the smallest shard: most small tables fill a few
_GROWTH = 8  # from there to the shard for a table with a larger top-level group
_MOST_PLACES = 1 << 15  # for rows. Beyond, a fit in common shapes runs for about as long as its own take to compile.


class Used(NamedTuple):
    """The part of a padded structure that is the model. If nothing is padded, all are None."""

    stored: Int[Array, " p+q"] | None = None  # where each fixed column is stored, and then each random one
    fixed: Bool[Array, " p"] | None = None
    random: Bool[Array, " q"] | None = None
    parameters: Bool[Array, " k"] | None = None  # of the covariance


class Padded(NamedTuple):
    shards: list[Shard]
    structure: Structure
    used: Used


def masked(vector: Float[Array, " n"], used: Array | None) -> Array:
    return vector if used is None else jnp.where(used, vector, 0)


def filled(matrix: Float[Array, "n n"], used: Array | None) -> Array:
    """With a multiple of the identity in the spare places, which changes neither extreme eigenvalue of the rest."""
    if used is None:
        return matrix
    size = jnp.max(jnp.where(used, jnp.diagonal(matrix), -jnp.inf))
    return jnp.where(used[:, None] & used[None], matrix, size * jnp.eye(len(matrix), dtype=matrix.dtype))


def pad(data: Grouped, structure: Structure) -> Padded | None:
    """None if the data are too large to gain by it, or crossed: those programs depend on the numbers of levels."""
    places = sum(stack.y.size for stack in data.stacks)
    if structure.crossing or not structure.fixed or structure.width > _WIDTHS[-1] or places > 2 * _MOST_PLACES:
        return None
    stack = jax.tree.map(lambda *leaves: np.concatenate(leaves), *data.stacks)
    census, positions = layout.census_of(stack)
    for scale in (1, _GROWTH):
        shape = layout.Shape(_LENGTH, scale * _TILES, (scale * _SLOTS,) * len(structure.random))
        if 0 < layout.count_shards(census, shape) * shape.tiles * shape.length <= _MOST_PLACES:
            common = _common_structure(structure)
            shards = _shards(stack, positions, layout.place(census, shape), common.width)
            return Padded(shards, common, jax.device_put(_used(structure, common)))
    return None


def _common_structure(own: Structure) -> Structure:
    """Only its sizes count. Where its columns are stored is data."""
    p, width = (min(size for size in _WIDTHS if size >= count) for count in (len(own.fixed), own.width))
    sizes, blocks = [len(columns) for columns in own.random], own.blocks
    if len(blocks) == len(sizes) <= _MOST_LEVELS and max(sizes) <= _RANDOM_COLUMNS:
        sizes = blocks = (_RANDOM_COLUMNS,) * len(sizes)
    end = max(own.random_width, _RANDOM_COLUMNS)
    random = tuple(tuple(max(end - size + j, 0) for j in range(size)) for size in sizes)
    return Structure(tuple(range(width - p, width)), random, nested=True, weighted=True, blocks=blocks)


def _used(own: Structure, common: Structure) -> Any:
    def extended(columns: Sequence[int], room: Sequence[int]) -> np.ndarray:
        return np.array([*columns, *[-1] * (len(room) - len(columns))], np.int32)

    fixed, random = extended(own.fixed, common.fixed), np.concatenate(list(map(extended, own.random, common.random)))
    rows, columns = common.entries
    parameters = (random[rows] >= 0) & (random[columns] >= 0)
    return Used._make([np.concatenate([fixed, random]), fixed >= 0, random >= 0, parameters])


def _shards(stack: Any, positions: np.ndarray, placement: layout.Placement, width: int) -> list[Shard]:
    """With weights and an offset, whether or not the model has them."""
    ones = np.ones_like(stack.y)
    stack = stack._replace(
        weights=ones if stack.weights is None else stack.weights,
        offset=0 * ones if stack.offset is None else stack.offset,
    )
    whole: Any = layout.retiled(stack, positions, placement, _LENGTH)
    whole = whole._replace(columns=np.pad(whole.columns, ((0, 0), (0, width - stack.columns.shape[1]), (0, 0), (0, 0))))
    return jax.device_put([jax.tree.map(lambda leaf, k=k: leaf[k], whole) for k in range(len(whole.fill))])
