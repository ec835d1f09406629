"""Decide, on the host, which row goes where in which shard."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.data import budget
from mhglm.data.crossing import Crossing
from mhglm.data.tiles import Shard, Tree
from mhglm.runtime.devices import on_accelerator
from mhglm.runtime.tracing import is_traced

# Rows are counted with their padding. Wider rows than those named make a stack or a shard that much shorter.
_STACK_ROWS, _STACK_WIDTH = 3 << 15, 16  # enough to hide the cost of a call
_SHARD_ROWS, _SHARD_WIDTH = 3 << 12, 8  # few enough for a CPU's cache
_TURN_ROWS = 1 << 16  # of replicates: few enough for the cache that the cores share, and enough to split among them
_DEVICE_TURN_ROWS = 1 << 22  # enough to keep an accelerator busy
_TURNS = 4  # in a batch on a CPU: with more, a slow replicate holds up fewer others, but the rest leaves the cache
_FEWEST_STACKS, _UNSPLIT_ROWS = 8, 1 << 13  # so that all cores have work, unless the data are tiny
_FEWEST_ROWS, _FEWEST_SLOTS = 1 << 9, 1 << 5  # so that all tiny data sets share their programs
_SPARE_SLOTS = 1.05  # A shard may hold more than its share of the groups.

_TILE_COST = 8  # in rows
LONGEST_TILE = 128  # Longer ones vectorise no better.
_FEWEST_TILED_ROWS = 5  # in a mean group: tiles of two or four rows are mostly padding, and too short to vectorise

_LONGEST_CROSSED_TILE = 8  # Products with crossed factors are written out for each row of a tile.
_ROWS_A_LEVEL = 24  # of the other factors, in a shard: each shard hands back vectors over all those levels
_FEWEST_CROSSED_ROWS = 1 << 15  # in a shard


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


def tile_length_for(rows: float, groups: float) -> int:
    """A power of two that balances the padding of a group's last tile against the fixed cost of a tile."""
    mean = max(rows, 1) / max(groups, 1)
    if mean < _FEWEST_TILED_ROWS:
        return 1
    whole_group = 1.3 * mean + 0.5  # Most groups then fit in one tile.
    best = min(math.sqrt(_TILE_COST * mean), whole_group)
    return min(LONGEST_TILE, 2 ** int(math.log2(best) + 0.25))  # Too short costs less than too long.


def traced_tile_length(rows: int, groups: int, crossed: bool) -> int:
    """With sizes that are not known, there must be room for every group to pad."""
    return min(max(tile_length_for(rows, groups) // 2, 1), _LONGEST_CROSSED_TILE if crossed else LONGEST_TILE)


def take_census(counts: np.ndarray, parent_codes: Sequence[np.ndarray]) -> Census:
    """`counts` are by innermost code. `parent_codes` lead from each inner level's codes to its parents'."""
    ancestors: list[np.ndarray] = []  # of every innermost group, outermost first
    for parent in reversed(parent_codes):
        ancestors.insert(0, parent[ancestors[0]] if ancestors else parent)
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


def census_of(stack: Shard) -> tuple[Census, np.ndarray]:
    """The groups of known shards in the order that they lie in, and the flat positions of their rows."""
    fill, tree = np.asarray(stack.fill), jax.tree.map(np.asarray, stack.tree)
    positions = np.flatnonzero(np.arange(stack.y.shape[-1]) < fill[..., None])
    used = [codes >= 0 for codes in tree.codes]
    firsts = [(np.cumsum(mask.sum(axis=1)) - mask.sum(axis=1))[:, None] for mask in used]
    counts = np.bincount((tree.owner + firsts[-1])[fill > 0], fill[fill > 0], used[-1].sum()).astype(np.int64)
    parents = [(own + first)[mask] for own, first, mask in zip(tree.parents, firsts, used[1:], strict=False)]
    codes = [own[mask] for own, mask in zip(tree.codes, used, strict=True)]
    return Census(counts, np.cumsum(counts) - counts, codes, parents), positions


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


def count_shards(census: Census, shape: Shape) -> int:
    """0 if a top-level group is too large for the shape."""
    return len(_cuts(_boundaries(census, shape.length), shape) or [0]) - 1


def _round_up(size: float, floor: int) -> int:
    """To 2^k or 1.5·2^k."""
    power = 2 ** math.ceil(math.log2(max(size, floor)))
    return power * 3 // 4 if power * 0.75 >= max(size, floor, 3) else power


def _stack_rows(rows: int, width: int, parts: int) -> float:
    shared_out = max(rows / _FEWEST_STACKS, min(rows, _UNSPLIT_ROWS))
    return min(shared_out, _STACK_ROWS * min(1, _STACK_WIDTH / width), rows / parts)


def _shard_rows(stack_rows: float, width: int) -> float:
    return min(stack_rows, _SHARD_ROWS * min(1, _SHARD_WIDTH / width))


def size_of(stacks: Sequence[Shard]) -> budget.Size:
    places, tiles = sum(stack.y.size for stack in stacks), sum(stack.fill.size for stack in stacks)
    return budget.Size(
        places, tiles, stacks[0].columns.shape[1], stacks[0].y.dtype.itemsize, bool(stacks[0].tree.crossed)
    )


def replicates_at_once(stacks: Sequence[Shard]) -> int:
    """How many data sets of this shape to fit side by side."""
    size = size_of(stacks)
    if on_accelerator():
        return budget.replicates_in_memory(size)
    return _TURNS * replicates_in_a_turn(stacks)


def replicates_in_a_turn(stacks: Sequence[Shard]) -> int:
    """How many of those take a pass together."""
    size = size_of(stacks)
    rows = _DEVICE_TURN_ROWS if on_accelerator() else _TURN_ROWS * min(1, _SHARD_WIDTH / size.width)
    return max(int(rows // size.places), 1)


def replicates_in_a_batch(stacks: Sequence[Shard]) -> int:
    """How many the host gives to a core or a device at a time. A device may have two such batches."""
    return max(min(replicates_in_a_turn(stacks), replicates_at_once(stacks) // 2), 1)


def choose_shape(
    census: Census, width: int, length: int | None, parts: int = 1, crossing: Crossing | None = None
) -> Shape:
    """Of every shard for a CPU, from these arguments alone. `parts` is the fewest shards that the data should fill.

    Sizes are rounded up, so that like data share a shape and its programs. Any top-level group fits in one shard.
    """
    if crossing is not None:
        return _crossed_shape(census, length, parts, crossing)
    fewest = _FEWEST_SLOTS if length == 1 else _FEWEST_ROWS  # Single rows are asked for where each costs much.
    length = length or tile_length_for(census.counts.sum(), len(census.counts))
    boundaries = _boundaries(census, length)
    *all_slots, all_tiles = boundaries[:, -1]
    *most_slots, most_tiles = np.diff(boundaries).max(axis=1, initial=1)  # of one top-level group

    rows = max(int(all_tiles), 1) * length
    stack_rows = _stack_rows(rows, width, parts)
    tiles = _round_up(max(_shard_rows(stack_rows, width) / length, most_tiles), max(fewest // length, 1))
    share = min(1, _SPARE_SLOTS * tiles * length / rows)
    slots = (_round_up(max(share * n, most), _FEWEST_SLOTS) for n, most in zip(all_slots, most_slots, strict=True))
    return Shape(length, tiles, tuple(slots), depth=max(round(stack_rows / (tiles * length)), 1))


def tight_shape(census: Census, width: int, length: int | None) -> Shape | None:
    """Of one shard, for a user's own program, which shares nothing by rounding up. None if the rows need more."""

    def tiles(length: int) -> int:
        return int(np.sum(-(-census.counts // length)))

    lengths = {tile_length_for(census.counts.sum(), len(census.counts)), min(int(census.counts.max()), LONGEST_TILE)}
    length = length or min(sorted(lengths), key=lambda length: tiles(length) * (length + _TILE_COST))
    fits = tiles(length) * length <= _shard_rows(math.inf, width)
    return Shape(length, tiles(length), tuple(map(len, census.codes))) if fits else None


def tensor_shape(groups: int, rows: int, width: int, cut: budget.Cut | None) -> tuple[Shape, int]:
    """For groups that all have room for so many rows; and how many a shard holds. Even cuts waste little.

    `cut` is an accelerator's, or None on a CPU.
    """

    def evenly(count: int, most: float) -> int:
        return math.ceil(count / math.ceil(count / max(most, 1)))

    rows = max(rows, 1)
    length, stack_rows = evenly(rows, LONGEST_TILE), _stack_rows(groups * rows, width, 1)
    if cut is None:
        held = evenly(groups, _shard_rows(math.inf, width) // rows)
        depth = evenly(math.ceil(groups / held), stack_rows // (held * rows))
    else:
        held = math.ceil(groups / cut.shards)
        depth = 1 if cut.is_streamed else math.ceil(groups / held)
    return Shape(length, held * math.ceil(rows / length), (max(held, _FEWEST_SLOTS),), depth), held


def place_tensor(groups: int, rows: int, shape: Shape, held: int) -> tuple[Any, Any]:
    """The fill and the tree of whole stacks, with the groups in their own order."""
    shards, each = math.ceil(groups / (held * shape.depth)) * shape.depth, shape.tiles // held
    codes = np.arange(shards * held, dtype=np.int32).reshape(shards, held)
    codes[codes >= groups] = -1
    fill = (codes >= 0)[..., None] * np.clip(rows - np.arange(each) * shape.length, 0, shape.length)
    owner = np.tile(np.arange(held, dtype=np.int32).repeat(each), (shards, 1))
    codes = np.pad(codes, ((0, 0), (0, shape.slots[0] - held)), constant_values=-1)
    return fill.reshape(owner.shape).astype(np.int32), Tree._make([owner, (), (codes,), ()])


def _crossed_shape(census: Census, length: int | None, parts: int, crossing: Crossing) -> Shape:
    """A few large shards, as many for each part, and a power of two so that cores get equal shares."""
    rows = int(census.counts.sum())
    length = length or traced_tile_length(rows, len(census.counts), crossed=True)
    fewest = max(_ROWS_A_LEVEL * sum(crossing.levels), _FEWEST_CROSSED_ROWS)
    count = parts * 2 ** int(math.log2(max(rows / (parts * fewest), 1 + (rows > parts * _FEWEST_CROSSED_ROWS))))
    return even_shape(census, length, count)


def device_shape(census: Census, length: int, cut: budget.Cut) -> Shape:
    """An accelerator has no cache to fit and needs long loops, so its shards are as large as its memory allows."""
    shape = even_shape(census, length, cut.shards)
    return shape if cut.is_streamed else shape._replace(depth=count_shards(census, shape))


def even_shape(census: Census, length: int, count: int) -> Shape:
    """Of which at most so many shards hold the rows."""
    boundaries = _boundaries(census, length)
    shares = np.linspace(0, boundaries[-1, -1], min(count, boundaries.shape[1]) + 1)
    cuts = np.searchsorted(boundaries[-1], shares)
    *slots, tiles = map(_round_finely, np.diff(boundaries[:, cuts]).max(axis=1, initial=1))
    return Shape(length, tiles, tuple(slots))


def _round_finely(size: int) -> int:
    """Up, to its first five bits."""
    step = 1 << max(int(size).bit_length() - 5, 0)
    return -(-int(size) // step) * step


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


def retiled(stack: Shard, positions: np.ndarray, placement: Placement, length: int) -> Shard:
    """The rows at the `positions` of `census_of`, in a new placement. Those that are on the host stay there."""
    within = np.arange(length)
    index, live = positions.take(placement.start[..., None] + within, mode="clip"), within < placement.fill[..., None]
    xp: Any = np if isinstance(stack.y, np.ndarray) and not is_traced(stack) else jnp

    def take(values: Any, padding: int) -> Any:
        return None if values is None else xp.where(live, xp.ravel(values)[index], padding)

    columns = xp.stack([take(stack.columns[:, j], 0) for j in range(stack.columns.shape[1])], axis=1)
    tree = placement.tree._replace(crossed=tuple(take(codes, 0) for codes in stack.tree.crossed))
    return Shard(
        columns, take(stack.y, 1), take(stack.weights, 0), take(stack.offset, 0), xp.asarray(placement.fill), tree
    )


def first_places(census: Census, placement: Placement, length: int) -> np.ndarray:
    """The `firsts` of `Destinations`."""
    tiles, firsts = -(-census.counts // length), np.zeros(census.codes[-1].max() + 1, np.intp)
    firsts[census.codes[-1]] = np.flatnonzero(placement.fill)[np.cumsum(tiles) - tiles] * length
    return firsts
