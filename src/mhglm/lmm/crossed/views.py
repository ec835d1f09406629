"""A shard's rows in tiles of each factor's groups, and the products with Z that they serve.

Every product is then a gather and a sum along tiles, which on a CPU is several times quicker than a scatter.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mhglm.data.layout import traced_tile_length
from mhglm.data.tiles import Shard
from mhglm.data.traced import place_by_slot
from mhglm.linalg.dense import einsum
from mhglm.lmm.crossed.blocks import in_order, times
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.runtime.fusion import barrier, summed_by_tile
from mhglm.runtime.segments import sum_by, take

ByFactor = Sequence[Float[Array, "m q r"] | None]  # None leaves a factor out


class View(NamedTuple):
    """The rows by one factor. Padding has columns of 0."""

    random: tuple[Float[Array, "tiles length q"], ...]  # every factor's working columns
    codes: tuple[Int[Array, "tiles length"] | None, ...]  # in every other factor; of the primary one, its slots
    owner: Int[Array, " tiles"]
    source: Int[Array, "tiles length"] | None  # each row's place in the shard, unless that is where it lies


class Views(NamedTuple):
    """All of a shard that the solver needs, but for its sites."""

    columns: Float[Array, "tiles length width"]  # whitened
    by: tuple[View, ...]
    # A cell is the rows that share a primary group and a level of another factor. The place of its first row names it.
    cells: tuple[Int[Array, "tiles length"], ...]
    groups: Int[Array, " slots"]  # the codes of the primary factor


def views_of(shard: Shard, model: WorkingModel) -> tuple[Views, None]:
    rows, structure = whiten(shard, model), model.structure
    assert structure.crossing is not None
    tree, whitened = rows.tree, rows.columns[: structure.random_width]
    random = tuple(einsum("atl,aq->tlq", whitened, model.basis.random[:, structure.spans[k]]) for k in in_order(model))
    codes = jnp.broadcast_to(tree.owner[:, None], rows.y.shape), *tree.crossed
    by, cells = [View(random, (None, *tree.crossed), tree.owner, None)], []
    for factor, levels in enumerate(structure.crossing.levels, 1):
        length = traced_tile_length(rows.y.size, levels, crossed=True)
        source, fill, owner = place_by_slot(jnp.where(rows.live, codes[factor], levels).ravel(), levels, length)
        live = jnp.arange(length, dtype=jnp.int32)[None] < fill[:, None]
        moved = tuple(None if other == factor else fetch(own, source) for other, own in enumerate(codes))
        by.append(View(tuple(jnp.where(live[..., None], fetch(z, source), 0) for z in random), moved, owner, source))
        cells.append(_cells(by[-1], live, rows.y.shape))
    return Views(jnp.moveaxis(rows.columns, 0, -1), tuple(by), tuple(cells), tree.codes[0]), None


def _cells(view: View, live: Array, shape: tuple[int, ...]) -> Array:
    """A level's rows keep the shard's order, so those of one cell are neighbours in its view."""
    assert view.source is not None and view.codes[0] is not None
    source, slots = view.source.ravel(), view.codes[0].ravel()
    levels, places = jnp.repeat(view.owner, live.shape[1]), jnp.arange(len(source), dtype=jnp.int32)
    begins = (slots != jnp.roll(slots, 1)) | (levels != jnp.roll(levels, 1))
    first = source[jax.lax.cummax(jnp.where(begins, places, 0))]
    own = jnp.arange(shape[0] * shape[1], dtype=jnp.int32)
    return own.at[jnp.where(live.ravel(), source, len(own))].set(first, mode="drop").reshape(shape)


def fetch(values: Float[Array, "tiles length ..."], places: Array | None) -> Array:
    """The values of the shard's rows at these places."""
    return values if places is None else take(values.reshape(len(values) * values.shape[1], *values.shape[2:]), places)


def row_values(view: View, effects: ByFactor) -> Float[Array, "tiles length r"]:
    """Z u."""
    parts = zip(view.random, (view.owner[:, None] if own is None else own for own in view.codes), effects, strict=True)
    return reduce(jnp.add, [times(z[..., None, :], take(u, own))[..., 0, :] for z, own, u in parts if u is not None])


def row_products(
    view: View, left: Sequence[Array], right: Sequence[Array] | None = None
) -> Float[Array, "tiles length"]:
    """The diagonal of Z·left·right'·Z', or of Z·left·left'·Z'. It holds one column at a time."""

    def add(sums: Array, columns: tuple[ByFactor, ByFactor | None]) -> tuple[Array, None]:
        first = row_values(view, columns[0])
        return sums + (first * (first if columns[1] is None else row_values(view, columns[1])))[..., 0], None

    columns = jax.tree.map(lambda effects: jnp.moveaxis(effects, -1, 0)[..., None], (left, right))
    return jax.lax.scan(jax.checkpoint(add), jnp.zeros_like(view.random[0][..., 0]), columns)[0]


def _by_level(view: View, term: Callable[[Any], Array], rows: Any, columns: int, levels: int) -> Array:
    by_tile = summed_by_tile(term, rows, columns * view.random[0][..., 0].size)
    return sum_by(by_tile, view.owner, levels, is_sorted=True)


def collect(view: View, factor: int, values: Float[Array, "tiles length r"], levels: int) -> Float[Array, "m q r"]:
    """Z_k' values, for the view's own factor k and values in the shard's order."""
    moved = values if view.source is None else barrier(fetch(barrier(values), view.source))
    rows = view.random[factor][..., None], moved[..., None, :]
    return _by_level(view, lambda rows: rows[0] * rows[1], rows, values.shape[-1], levels)


def coupled(view: View, factor: int, tau: Array, effects: ByFactor, levels: int) -> Float[Array, "m q r"]:
    """Z_k'T Z u over all factors but the view's own, k. `tau` is in the view's order."""
    used = {other: u for other, u in enumerate(effects) if other != factor and u is not None}
    count = next(iter(used.values())).shape[-1]

    def term(rows: tuple[Any, Any, Array]) -> Array:
        random, codes, tau = rows
        weighted = (tau[..., None] * random[factor])[..., None]
        return reduce(jnp.add, [times(weighted * random[k][..., None, :], take(u, codes[k])) for k, u in used.items()])

    return _by_level(view, term, (view.random, view.codes, tau), count, levels)
