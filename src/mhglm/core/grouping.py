"""`group`: arrays in any row order to shards of padded tiles."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import layout
from .arguments import Arguments, column_of, is_count, is_traced, read_arguments
from .filling import fill_stacks, not_finite
from .sorting import rank_rows
from .status import InputError, Status, first_of
from .tiles import Grouped, Shard, Tree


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

    Bad values raise `InputError`; when they are traced, they set the status of the fit instead.
    """
    given = read_arguments(x, z, y, groups, num_groups, weights, offset)
    if tile_length is not None and not is_count(tile_length):
        raise InputError(f"`tile_length` is {tile_length!r}. Use a positive integer, or None.")
    if not len(given.y):
        raise InputError("`x` has no rows.")
    return arrange(given, tile_length)


def arrange(given: Arguments, tile_length: int | None = None) -> Grouped:
    if is_traced((given.groups, given.weights)):
        stack, status = _place_traced(given, tile_length)
        return Grouped((stack,), status, given.structure, given.num_groups)
    kept, groups = _used_rows(given)
    ancestors = _ancestors(groups, given.num_groups)
    ranks, counts = rank_rows(groups[-1], given.num_groups[-1])
    census = layout.take_census(counts, ancestors)
    shape = layout.choose_shape(census, len(given.sources), tile_length)
    placement = layout.place(census, shape)
    destinations = layout.Destinations(kept, groups[-1], ranks, layout.first_places(census, placement, shape.length))
    if is_traced(([source[0] for source in given.sources], given.y, given.weights, given.offset)):
        index = np.zeros((*placement.fill.shape, shape.length), np.int64)
        rows, places = destinations.of(slice(None))
        index.put(places, np.arange(len(given.y))[rows])
        stack, status = _gather(given, index, *placement[1:])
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


def _ancestors(groups: list[np.ndarray], sizes: tuple[int, ...]) -> list[np.ndarray]:
    """For each outer level, the code there of every innermost group."""
    ancestors: list[np.ndarray] = [np.arange(sizes[-1])]
    for level in range(len(groups) - 1, 0, -1):
        parent = np.zeros(sizes[level], np.int32)
        parent[groups[level]] = groups[level - 1]
        if not np.array_equal(parent.take(groups[level]), groups[level - 1]):
            raise InputError(Status.GROUPS_NOT_NESTED.message)
        ancestors.insert(0, parent[ancestors[0]])
    return ancestors[:-1]


def _gather(given: Arguments, index: Any, fill: Any, tree: Tree) -> tuple[Shard, Array]:
    """A stack of traced rows. Values that are not finite become padding values, and set the status."""
    live = np.arange(index.shape[-1]) < fill[..., None]
    finite = []

    def take(values: Any, pad: int) -> Any:
        if values is None:
            return None
        taken = jnp.take(jnp.asarray(values, given.dtype), index, axis=-1, mode="clip")
        finite.append(jnp.all(jnp.isfinite(taken) | ~live))
        return jnp.where(live & jnp.isfinite(taken), taken, pad)

    columns = jnp.stack([jnp.asarray(column_of(source), given.dtype) for source in given.sources])
    vectors = take(given.y, 1), take(given.weights, 0), take(given.offset, 0)
    stack = Shard(jnp.swapaxes(take(columns, 0), 0, 1), *vectors, fill, tree)
    return stack, first_of({Status.NON_FINITE_INPUT: ~jnp.all(jnp.stack(finite))})


def _place_traced(given: Arguments, tile_length: int | None) -> tuple[Shard, Array]:
    sizes, problems = given.num_groups, {}
    used = jnp.ones(len(given.y), bool)
    if given.weights is not None:
        used = jnp.asarray(given.weights > 0)
        problems[Status.NON_FINITE_INPUT] = ~jnp.all(jnp.isfinite(given.weights))
        problems[Status.NEGATIVE_WEIGHT] = jnp.any(given.weights < 0)
    inside = jnp.all(
        jnp.stack(
            [(c >= 0) & (c <= min(n - 1, np.iinfo(c.dtype).max)) for c, n in zip(given.groups, sizes, strict=True)]
        ),
        axis=0,
    )
    problems[Status.GROUP_OUT_OF_RANGE] = jnp.any(used & ~inside)
    used &= inside
    codes = [jnp.where(used, jnp.asarray(c.astype(np.int32)), n) for c, n in zip(given.groups, sizes, strict=True)]
    ancestors, crossed = [], jnp.zeros((), bool)
    for (outer, inner), size in zip(itertools.pairwise(codes), sizes[1:], strict=True):
        ancestors.append(jnp.zeros(size, jnp.int32).at[inner].max(outer, mode="drop"))
        crossed |= jnp.any(used & (jnp.take(ancestors[-1], inner, mode="clip") != outer))
    problems[Status.GROUPS_NOT_NESTED] = crossed

    slot, parents, slot_codes = layout.traced_tree(ancestors, sizes)
    length = tile_length or max(layout.tile_length_for(len(used), sizes[-1]) // 2, 1)  # Every group may pad.
    slots = jnp.take(slot, codes[-1], mode="fill", fill_value=sizes[-1])
    index, fill, owner = layout.traced_placement(slots, sizes[-1], length)
    placed = jax.tree.map(lambda leaf: leaf[None], (index, fill, Tree(owner, parents, slot_codes)))
    stack, status = _gather(given, *placed)
    return stack, jnp.maximum(status, first_of(problems))
