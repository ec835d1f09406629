"""Decide which row goes where in which shard: on the host for known codes, or in JAX for traced ones."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .tiles import Tree

_STACK_ROWS, _SHARD_ROWS = 3 << 15, 3 << 12
_FEWEST_ROWS, _FEWEST_SLOTS = 1 << 9, 1 << 5
REUSE_MARGIN = 1.35


class Shape(NamedTuple):
    length: int
    tiles: int
    slots: tuple[int, ...]
    depth: int = 1  # shards in a stack


class Placement(NamedTuple):
    """For every shard, along a first axis: where each tile starts among the rows sorted by group."""

    start: np.ndarray
    fill: np.ndarray
    tree: Tree


class Census(NamedTuple):
    """The groups that have rows, in an order that keeps each parent's children together."""

    counts: np.ndarray  # the rows of each innermost group
    start: np.ndarray  # and its first position among the rows sorted by innermost code
    codes: list[np.ndarray]
    parents: list[np.ndarray]  # positions in the level above


class Destinations(NamedTuple):
    """Where the rows go among the places of all tiles."""

    kept: np.ndarray | None  # the rows that are used, unless all are
    codes: np.ndarray  # each used row's innermost group
    ranks: np.ndarray  # and its number in that group
    firsts: np.ndarray  # by code, the place of the group's first row

    def of(self, part: slice) -> tuple[slice | np.ndarray, np.ndarray]:
        """Some of the used rows, as an index into the user's arrays, and their places."""
        places = self.firsts.take(self.codes[part].astype(np.intp, copy=False), mode="clip")
        places += self.ranks[part]
        return part if self.kept is None else self.kept[part], places


# A shape that was used before costs no compilation, so it is worth some extra padding.
_recent: collections.deque[tuple[object, Shape]] = collections.deque(maxlen=64)


def tile_length_for(rows: float, groups: float) -> int:
    """Balances the padding of a group's last tile against the fixed cost of a tile."""
    mean = max(rows, 1) / max(groups, 1)
    # Tiles of two or four rows are mostly padding, and too short to vectorise.
    return 1 if mean < 5 else min(128, 2 ** int(math.log2(min(math.sqrt(8 * mean), 1.3 * mean + 0.5)) + 0.25))


def take_census(counts: np.ndarray, ancestors: Sequence[np.ndarray]) -> Census:
    """`counts` and each of `ancestors`, outermost first, are indexed by the innermost code."""
    present = np.flatnonzero(counts)
    if ancestors:
        present = present[np.lexsort([codes[present] for codes in reversed(ancestors)])]
    codes, parents = [present], []
    leaf = present
    for ancestor in reversed(ancestors):
        first = np.diff(ancestor[leaf], prepend=-1) != 0
        parents.insert(0, np.cumsum(first) - 1)
        leaf = leaf[first]
        codes.insert(0, ancestor[leaf])
    return Census(counts[present], (np.cumsum(counts) - counts)[present], codes, parents)


def _boundaries(census: Census, length: int) -> np.ndarray:
    """Where each top-level group starts, among the slots of each level and then among the tiles."""
    edges = [np.arange(len(census.codes[0]) + 1)]
    for parent in census.parents:
        edges.append(np.searchsorted(parent, edges[-1]))
    return np.stack([*edges, np.concatenate([[0], np.cumsum(-(-census.counts // length))])[edges[-1]]])


def _cuts(boundaries: np.ndarray, shape: Shape) -> list[int] | None:
    """The top-level groups at which shards start, or None if one of them is too large for the shape."""
    cuts = [0]
    while cuts[-1] < boundaries.shape[1] - 1:
        limits = zip(boundaries, (*shape.slots, shape.tiles), strict=True)
        cuts.append(min(int(np.searchsorted(at, at[cuts[-1]] + room, "right")) - 1 for at, room in limits))
        if cuts[-1] == cuts[-2]:
            return None
    return cuts if len(cuts) > 1 else [0, 0]


def _round_up(size: float, floor: int) -> int:
    """To 2^k or 1.5·2^k."""
    power = 2 ** math.ceil(math.log2(max(size, floor)))
    return power * 3 // 4 if power * 0.75 >= max(size, floor, 3) else power


def choose_shape(census: Census, width: int, length: int | None, parts: int = 1) -> Shape:
    """`parts` is the fewest shards that the data should fill."""
    given = length
    length = length or tile_length_for(census.counts.sum(), len(census.counts))
    boundaries = _boundaries(census, length)
    totals, largest = boundaries[:, -1], np.diff(boundaries).max(axis=1, initial=1)
    rows = max(int(totals[-1]), 1) * length
    wanted = min(max(rows / 8, min(rows, 8192)), _STACK_ROWS * min(1, 16 / width), rows / parts)
    # An accelerator has no cache to fit, and needs long loops.
    cached = min(wanted, _SHARD_ROWS * min(1, 8 / width)) if jax.default_backend() == "cpu" else wanted
    tiles = _round_up(max(cached / length, largest[-1]), max(_FEWEST_ROWS // length, 1))
    depth = max(round(wanted / (tiles * length)), 1)
    share = min(1, 1.05 * tiles * length / rows)
    slots = (_round_up(max(share * n, most), _FEWEST_SLOTS) for n, most in zip(totals[:-1], largest[:-1], strict=True))
    ideal, key = Shape(length, tiles, tuple(slots), depth), (width, len(census.codes), parts)

    def cost(shape: Shape) -> float:
        cuts = _cuts(boundaries if shape.length == length else _boundaries(census, shape.length), shape)
        size = shape.depth * (shape.tiles * (shape.length + 2) + 8 * shape.slots[-1]) + 1000
        return math.ceil((len(cuts) - 1) / shape.depth) * size if cuts else math.inf

    usable = [shape for used, shape in list(_recent) if used == key and given in (None, shape.length)]
    if ideal in usable:
        return ideal
    allowed = REUSE_MARGIN * cost(ideal)
    for shape in usable:
        if depth * tiles * length / 3 <= shape.depth * shape.tiles * shape.length and cost(shape) <= allowed:
            return shape
    _recent.appendleft((key, ideal))
    return ideal


def place(census: Census, shape: Shape, parts: int = 1, shards_each: int = 1) -> Placement:
    """`parts` runs of shards with about equal rows. Empty shards make the runs equally long, and whole stacks."""
    boundaries = _boundaries(census, shape.length)
    middles = (boundaries[-1, :-1] + boundaries[-1, 1:]) / 2
    edges = np.searchsorted(middles, np.linspace(0, boundaries[-1, -1], parts + 1))
    runs = [low + np.array(_cuts(boundaries[:, low : high + 1], shape)) for low, high in itertools.pairwise(edges)]
    longest = 1 + math.ceil(max(shards_each, *(len(run) - 1 for run in runs)) / shape.depth) * shape.depth
    cuts = np.concatenate([[0], *(np.pad(run, (0, longest - len(run)), "edge")[1:] for run in runs)])
    tiles = -(-census.counts // shape.length)
    owner = np.repeat(np.arange(len(tiles)), tiles)
    before = (np.arange(len(owner)) - (np.cumsum(tiles) - tiles)[owner]) * shape.length
    start, fill = census.start[owner] + before, np.minimum(census.counts[owner] - before, shape.length)

    starts = boundaries[:, cuts]

    def dealt(values: np.ndarray, level: int, spare: int, within: int | None = None, dtype: type = np.int32) -> Any:
        """A level's values, or the tiles', by shard. Positions in the level `within` count from the shard's first."""
        counts, room = np.diff(starts[level]), (*shape.slots, shape.tiles)[level]
        out = np.full((len(counts), room), spare, dtype)
        out[np.arange(room) < counts[:, None]] = values - (0 if within is None else starts[within, :-1].repeat(counts))
        return out

    tree = Tree(
        dealt(owner, -1, shape.slots[-1] - 1, -2),
        tuple(dealt(parent, k + 1, shape.slots[k] - 1, k) for k, parent in enumerate(census.parents)),
        tuple(dealt(codes, k, -1) for k, codes in enumerate(census.codes)),
    )
    return Placement(dealt(start, -1, 0, dtype=np.int64), dealt(fill, -1, 0), tree)


def first_places(census: Census, placement: Placement, length: int) -> np.ndarray:
    """The `firsts` of `Destinations`."""
    tiles, firsts = -(-census.counts // length), np.zeros(census.codes[-1].max() + 1, np.intp)
    firsts[census.codes[-1]] = np.flatnonzero(placement.fill)[np.cumsum(tiles) - tiles] * length
    return firsts


def traced_tree(ancestors: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, tuple, tuple]:
    """Slots for all groups. `ancestors[k]` maps the codes of level k + 1 to those of level k.

    Returns the slot of each innermost code, and the parents and codes of a `Tree`.
    """
    slot = jnp.arange(sizes[0], dtype=jnp.int32)
    codes, parents = [slot], []
    for parent in ancestors:
        order = jnp.argsort(slot[parent]).astype(jnp.int32)
        codes.append(order)
        parents.append(slot[parent][order])
        slot = jnp.argsort(order).astype(jnp.int32)
    return slot, tuple(parents), tuple(codes)


def traced_placement(slots: Array, size: int, length: int) -> tuple[Array, Array, Array]:
    """One shard that can hold any group sizes: each tile's rows, fill and owner. Slot `size` is left out."""
    rows = len(slots)
    counts = jnp.zeros(size, jnp.int32).at[slots].add(1, mode="drop")
    tiles = -(-counts // length)
    ends = jnp.cumsum(tiles, dtype=jnp.int32)
    position = jnp.arange(min(rows, (rows + min(size, rows) * (length - 1)) // length), dtype=jnp.int32)
    owner = jnp.minimum(jnp.searchsorted(ends, position, side="right"), size - 1).astype(jnp.int32)
    before = (position - (ends - tiles)[owner]) * length
    start = (jnp.cumsum(counts, dtype=jnp.int32) - counts)[owner] + before
    _, order = jax.lax.sort_key_val(slots, jnp.arange(rows, dtype=jnp.int32))
    index = jnp.take(order, start[:, None] + jnp.arange(length, dtype=jnp.int32), mode="clip")
    return index, jnp.clip(counts[owner] - before, 0, length), owner
