"""Rows to tiles in JAX, where the values or the group codes are traced or on an accelerator."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data import layout
from mhglm.data.arguments import Arguments, column_of
from mhglm.data.tiles import Shard, Tree
from mhglm.errors import Status, worst_status
from mhglm.runtime import compilation, segments
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import Static, is_traced


def _tree(ancestors: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, tuple, tuple]:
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


def _count(values: Array, size: int) -> Array:
    return jnp.zeros(size, jnp.int32).at[values].add(1, mode="drop")


def _in_order(slots: Array, size: int) -> Array:
    """The rows, by slot. Where one integer can hold both, XLA sorts it several times faster than the pair."""
    rows = jnp.arange(len(slots), dtype=jnp.int32)
    for dtype in (np.int32, jax.dtypes.canonicalize_dtype(np.int64)):
        if (size + 1) * len(slots) <= np.iinfo(dtype).max:
            keys = slots.astype(dtype) * len(slots) + rows.astype(dtype)
            return (jax.lax.sort(keys, is_stable=False) % len(slots)).astype(jnp.int32)
    return jax.lax.sort_key_val(slots, rows)[1]


def place_by_slot(slots: Array, size: int, length: int) -> tuple[Array, Array, Array]:
    """One shard that can hold any group sizes: each tile's rows, fill and owner. Slot `size` is left out."""
    rows = len(slots)
    counts = _count(slots, size)
    tiles = -(-counts // length)
    ends = jnp.cumsum(tiles, dtype=jnp.int32)
    position = jnp.arange(min(rows, (rows + min(size, rows) * (length - 1)) // length), dtype=jnp.int32)
    owner = jnp.minimum(jnp.cumsum(_count(ends, len(position)), dtype=jnp.int32), size - 1)
    before = (position - (ends - tiles)[owner]) * length
    start = (jnp.cumsum(counts, dtype=jnp.int32) - counts)[owner] + before
    index = jnp.take(_in_order(slots, size), start[:, None] + jnp.arange(length, dtype=jnp.int32)[None], mode="clip")
    return index, jnp.clip(counts[owner] - before, 0, length), owner


@on_any_mesh
def gather(given: Arguments, index: Any, fill: Any, tree: Tree) -> tuple[Shard, Array]:
    """A stack of traced rows. Values that are not finite become padding values, and set the status."""
    live = np.arange(index.shape[-1], dtype=np.int32)[None, None] < fill[..., None]
    finite = []

    def take(values: Any, pad: int) -> Any:
        if values is None:
            return None
        # Known responses stay known, so that an ordinal family can count their categories.
        xp: Any = jnp if is_traced((values, index, live)) or values is columns else np
        taken = (segments.take if xp is jnp else np.take)(xp.asarray(values, given.dtype), index, axis=-1)
        used = xp.broadcast_to(live, taken.shape)
        finite.append(xp.all(xp.isfinite(taken) | ~used))
        return xp.where(used & xp.isfinite(taken), taken, pad)

    columns = jnp.stack([jnp.asarray(column_of(source), given.dtype) for source in given.sources])
    vectors = take(given.y, 1), take(given.weights, 0), take(given.offset, 0)
    crossed = (jnp.take(jnp.asarray(codes.astype(np.int32)), index, mode="clip") for codes in given.crossed_codes)
    tree = tree._replace(crossed=tuple(jnp.where(live, codes, 0) for codes in crossed))
    stack = Shard(jnp.swapaxes(take(columns, 0), 0, 1), *vectors, fill, tree)
    return stack, worst_status({Status.NON_FINITE_INPUT: ~jnp.all(jnp.stack(finite))})


def _checked_codes(given: Arguments) -> tuple[Array, list[Array], Array]:
    """Each row's innermost code, or the number of groups if it is left out; each tiled level's parents; the status."""
    sizes, problems = given.num_groups, {}
    used = jnp.ones(len(given.groups[0]), bool)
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
    tiled = given.structure.tiled
    codes, sizes = [codes[level] for level in tiled], [sizes[level] for level in tiled]
    ancestors, crossed = [], jnp.zeros((), bool)
    for (outer, inner), size in zip(itertools.pairwise(codes), sizes[1:], strict=True):
        ancestors.append(jnp.zeros(size, jnp.int32).at[inner].max(outer, mode="drop"))
        crossed |= jnp.any(used & (jnp.take(ancestors[-1], inner, mode="clip") != outer))
    return codes[-1], ancestors, worst_status(problems | {Status.GROUPS_NOT_NESTED: crossed})


@on_any_mesh
@compilation.jit_heavy
def place_traced(given: Arguments, tile_length: Static) -> tuple[Shard, Array]:
    """For codes that are not known: one shard, with room for any sizes of the groups."""
    (codes, ancestors, problem), structure = _checked_codes(given), given.structure
    sizes = [given.num_groups[level] for level in structure.tiled]
    slot, parents, slot_codes = _tree(ancestors, sizes)
    length = tile_length.value or layout.traced_tile_length(len(codes), sizes[-1], structure.crossing is not None)
    index, fill, owner = place_by_slot(jnp.take(slot, codes, mode="fill", fill_value=sizes[-1]), sizes[-1], length)
    placed = jax.tree.map(lambda leaf: leaf[None], (index, fill, Tree(owner, parents, slot_codes)))
    stack, status = gather(given, *placed)
    return stack, jnp.maximum(status, problem)


@compilation.jit_heavy
def sort_and_count(given: Arguments) -> tuple[Array, tuple[Array, list[Array], Array]]:
    """The rows by innermost code; and all that the host needs to lay them out: the counts, the parents and a status."""
    (codes, parents, status), size = _checked_codes(given), given.num_groups[given.structure.tiled[-1]]
    return _in_order(codes, size), (_count(codes, size), parents, status)


@compilation.jit_heavy
def place_sorted(given: Arguments, order: Array, placement: layout.Placement, length: Static) -> tuple[Shard, Array]:
    places = placement.start[..., None] + jnp.arange(length.value, dtype=placement.start.dtype)[None, None]
    return gather(given, jnp.take(order, places, mode="clip"), placement.fill, placement.tree)
