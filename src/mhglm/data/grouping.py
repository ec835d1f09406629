"""`group`: arrays in any row order to shards of padded tiles."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mhglm.data import budget, layout
from mhglm.data.arguments import Arguments, is_count, read_arguments, sent_to_device
from mhglm.data.filling import fill_stacks, not_finite
from mhglm.data.predictors import has_predictors, joined, with_upper
from mhglm.data.sorting import rank_rows
from mhglm.data.tiles import Grouped, Shard, held_stacks
from mhglm.data.traced import gather, place_sorted, place_traced, sort_and_count
from mhglm.errors import InputError, Status
from mhglm.runtime.devices import on_accelerator, where_the_data_are
from mhglm.runtime.tracing import Static, is_staging, is_traced


@where_the_data_are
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
    columns: Mapping[str, Any] | None = None,
    upper: Any = None,
) -> Grouped:
    """Arranges rows by group, for `estimate` or `summarize`.

    Args:
        x: (n, p) fixed-effect columns. For several predictors, a dict of them by name: "eta" for the linear predictor,
            a family's parameter, or an argument of a nonlinear mean. Results have "eta" first and the rest in the
            dict's order, which JAX makes alphabetical if the dict is an argument of `jit` or `vmap`.
        z: (n, q) random-effect columns, or a tuple of column indices into `x`; or likewise a dict of those.
        y: (n,) responses.
        groups: (n,) integer codes in [0, num_groups), in any order. Groups may be empty.
        num_groups: a static integer. For nested levels, `z`, `groups` and `num_groups` are lists with the
            outermost level first, and each inner group has a code of its own.
        weights: (n,) prior weights. A row of weight 0 is padding, whatever it holds.
        offset: (n,) a known part of the linear predictor.
        tile_length: the rows in a tile. It changes the speed only; the default suits the mean group size.
        crossed: whether the factors in those lists need not be nested. They may then come in any order.
        columns: what a nonlinear mean reads besides its predictors, by name: (n,) or (n, k) arrays.
        upper: (n,) for a censored response, the upper ends; `y` is then the lower ones. An open end is infinite.

    Returns:
        The rows in padded tiles, on the device of the arguments, or else on JAX's default one. Rows that are too
        many for an accelerator stay on the host.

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
    if has_predictors(x, columns, upper):
        is_list = isinstance(num_groups, Sequence)
        several, y = with_upper(joined(x, z, columns, len(num_groups) if is_list else None), y, upper)
        length = several.tile_length if tile_length is None else tile_length
        options = {"weights": weights, "offset": offset, "tile_length": length, "crossed": crossed}
        return several.grouped(lambda x, z: group(x, z if is_list else z[0], y, groups, num_groups, **options))
    given = read_arguments(x, z, y, groups, num_groups, weights, offset, bool(crossed))
    if tile_length is not None and not is_count(tile_length):
        raise InputError(f"`tile_length` is {tile_length!r}. Use a positive integer, or None.")
    if not len(given.y):
        raise InputError("`x` has no rows.")
    return arrange(given, tile_length)


def arrange(given: Arguments, tile_length: int | None = None) -> Grouped:
    if is_traced((given.groups, given.weights)):
        stack, status = place_traced(given, Static(tile_length))
        return Grouped((stack,), status, given.structure, given.num_groups)
    cut, found = None, None
    if on_accelerator():
        tile_length, cut = _plan_for_device(given, tile_length)
        if not (cut.is_streamed or is_staging()):
            found = _on_device(sent_to_device(given), tile_length, cut)
    return Grouped(*(found or _on_host(given, tile_length, cut)), given.structure, given.num_groups)


def _plan_for_device(given: Arguments, length: int | None) -> tuple[int, budget.Cut]:
    """The length of a tile, and the shards. The groups are not yet counted, so each may pad nearly a whole tile."""
    rows, groups = len(given.y), given.num_groups[given.structure.tiled[-1]]
    crossed = given.structure.crossing is not None
    length = length or (
        layout.traced_tile_length(rows, groups, True) if crossed else layout.tile_length_for(rows, groups)
    )
    places = rows + min(groups, rows) * (length - 1)
    return length, budget.cut_for(budget.Size(places, places / length, len(given.picks), given.dtype.itemsize, crossed))


def _on_device(given: Arguments, length: int, cut: budget.Cut) -> tuple[tuple[Shard], Any] | None:
    """Only a count for each group comes to the host. None if a value is bad, since the host says best which."""
    order, found = sort_and_count(replace(given, arrays=[], y=None, offset=None))
    counts, parents, status = jax.device_get(found)
    if status or not counts.any():
        return None
    census = layout.take_census(counts.astype(np.int64), parents)
    placement = layout.place(census, layout.device_shape(census, length, cut))
    stack, status = place_sorted(given, order, jax.device_put(placement), Static(length))
    return ((stack,), status) if is_traced(given) or not jax.device_get(status) else None


def _on_host(given: Arguments, length: int | None, cut: budget.Cut | None) -> tuple[tuple[Shard, ...], Any]:
    given = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), given)
    tiled = given.structure.tiled
    kept, groups = _used_rows(given)
    groups, sizes = [groups[level] for level in tiled], [given.num_groups[level] for level in tiled]
    ranks, counts = rank_rows(groups[-1], sizes[-1])
    census = layout.take_census(counts, _parents(groups, sizes))
    if cut and length:
        shape = layout.device_shape(census, length, cut)
    elif (
        is_traced(given)
        and given.structure.crossing is None
        and (tight := layout.tight_shape(census, len(given.picks), length))
    ):
        shape = tight
    else:
        shape = layout.choose_shape(census, len(given.picks), length, crossing=given.structure.crossing)
    placement = layout.place(census, shape)
    destinations = layout.Destinations(kept, groups[-1], ranks, layout.first_places(census, placement, shape.length))
    if not is_traced(given):
        return held_stacks(fill_stacks(given, destinations, placement, shape), bool(cut and cut.is_streamed))
    index = np.zeros((*placement.fill.shape, shape.length), np.int64)
    rows, places = destinations.of(slice(None))
    index.put(places, np.arange(len(given.y))[rows])
    stack, status = gather(given, index, *placement[1:])
    return (stack,), status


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


def _parents(groups: list[np.ndarray], sizes: list[int]) -> list[np.ndarray]:
    """For each level but the outermost, the code one level out of each of its groups."""
    parents = [np.zeros(size, np.int32) for size in sizes[1:]]
    for parent, (outer, inner) in zip(parents, itertools.pairwise(groups), strict=True):
        parent[inner] = outer
        if not np.array_equal(parent.take(inner), outer):
            raise InputError(Status.GROUPS_NOT_NESTED.message)
    return parents
