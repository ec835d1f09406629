"""`group`: arrays in any row order to shards of padded tiles."""

from typing import Any

import numpy as np

from mhglm.data import layout
from mhglm.data.arguments import Arguments, is_count, read_arguments
from mhglm.data.filling import fill_stacks, not_finite
from mhglm.data.sorting import rank_rows
from mhglm.data.tiles import Grouped
from mhglm.data.traced import gather, place_traced
from mhglm.errors import InputError, Status
from mhglm.runtime.tracing import is_traced


def group(
    x: Any,
    z: Any,
    y: Any,
    groups: Any,
    num_groups: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    tile_length: int | None = None,
    crossed: bool = False,
) -> Grouped:
    """Arranges rows by group, for `estimate` or `summarize`.

    Args:
        x: (n, p) fixed-effect columns.
        z: (n, q) random-effect columns, or a tuple of column indices into `x`.
        y: (n,) responses.
        groups: (n,) integer codes in [0, num_groups), in any order. Groups may be empty.
        num_groups: a static integer. For nested levels, `z`, `groups` and `num_groups` are lists with the
            outermost level first, and each inner group has a code of its own.
        weights: (n,) prior weights. A row of weight 0 is padding, whatever it holds.
        offset: (n,) a known part of the linear predictor.
        tile_length: the rows in a tile. It changes the speed only; the default suits the mean group size.
        crossed: whether the factors in those lists need not be nested. They may then come in any order.

    Returns:
        The rows in padded tiles. They depend on the arguments alone.

    Raises:
        InputError: for a wrong shape or type; a value that is not finite; a negative weight; a code out of range;
            or levels that are not nested, without `crossed`. Bad values that are traced set the fit's status instead.

    Examples:
        >>> x = np.column_stack([np.ones(6), np.arange(6.0)])
        >>> mhglm.group(x, (0,), np.array([1.0, 2, 4, 3, 6, 5]), np.array([0, 1, 2, 0, 1, 2]), num_groups=3)
        Grouped(fixed columns: 2, groups: 3)
    """
    if not isinstance(crossed, bool | np.bool_):
        raise InputError(f"`crossed` is {crossed!r:.60}. Use True or False; under jit it must be static.")
    given = read_arguments(x, z, y, groups, num_groups, weights, offset, bool(crossed))
    if tile_length is not None and not is_count(tile_length):
        raise InputError(f"`tile_length` is {tile_length!r}. Use a positive integer, or None.")
    if not len(given.y):
        raise InputError("`x` has no rows.")
    return arrange(given, tile_length)


def arrange(given: Arguments, tile_length: int | None = None) -> Grouped:
    if is_traced((given.groups, given.weights)):
        stack, status = place_traced(given, tile_length)
        return Grouped((stack,), status, given.structure, given.num_groups)
    kept, groups = _used_rows(given)
    tiled = given.structure.tiled
    groups, sizes = [groups[level] for level in tiled], [given.num_groups[level] for level in tiled]
    ranks, counts = rank_rows(groups[-1], sizes[-1])
    census = layout.take_census(counts, _ancestors(groups, sizes))
    shape = layout.choose_shape(census, len(given.sources), tile_length, crossing=given.structure.crossing)
    placement = layout.place(census, shape)
    destinations = layout.Destinations(kept, groups[-1], ranks, layout.first_places(census, placement, shape.length))
    if is_traced(([source[0] for source in given.sources], given.y, given.weights, given.offset)):
        index = np.zeros((*placement.fill.shape, shape.length), np.int64)
        rows, places = destinations.of(slice(None))
        index.put(places, np.arange(len(given.y))[rows])
        stack, status = gather(given, index, *placement[1:])
        return Grouped((stack,), status, given.structure, given.num_groups)
    stacks = fill_stacks(given, destinations, placement, shape)
    return Grouped(tuple(stacks), np.int32(0), given.structure, given.num_groups)  # pyright: ignore[reportArgumentType]


def _used_rows(given: Arguments) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The rows of positive weight, or None if all are; and their codes."""
    kept, groups = None, given.groups
    if given.weights is not None and not (given.weights > 0).all():
        if not (finite := np.isfinite(given.weights)).all():
            raise not_finite("weights", given.weights.dtype, finite.argmin())
        if (given.weights < 0).any():
            raise InputError(f"{Status.NEGATIVE_WEIGHT.message} The first is at index {given.weights.argmin()}.")
        kept = np.flatnonzero(given.weights)
        if not len(kept):
            raise InputError(Status.TOO_FEW_GROUPS.message)
        groups = [codes[kept] for codes in groups]
    for codes, size in zip(groups, given.num_groups, strict=True):
        if codes.min() < 0 or codes.max() >= size:
            raise InputError(
                f"{Status.GROUP_OUT_OF_RANGE.message} Its codes run from {codes.min()} to {codes.max()}, and "
                f"`num_groups` is {size}."
            )
    return kept, groups


def _ancestors(groups: list[np.ndarray], sizes: list[int]) -> list[np.ndarray]:
    """For each outer level, the code there of every innermost group."""
    ancestors: list[np.ndarray] = [np.arange(sizes[-1])]
    for level in range(len(groups) - 1, 0, -1):
        parent = np.zeros(sizes[level], np.int32)
        parent[groups[level]] = groups[level - 1]
        if not np.array_equal(parent.take(groups[level]), groups[level - 1]):
            raise InputError(Status.GROUPS_NOT_NESTED.message)
        ancestors.insert(0, parent[ancestors[0]])
    return ancestors[:-1]
