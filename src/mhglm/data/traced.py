"""Rows to tiles in JAX, where the values or the group codes are traced."""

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
from mhglm.runtime.tracing import is_traced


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


def gather(given: Arguments, index: Any, fill: Any, tree: Tree) -> tuple[Shard, Array]:
    """A stack of traced rows. Values that are not finite become padding values, and set the status."""
    live = np.arange(index.shape[-1], dtype=np.int32)[None, None] < fill[..., None]
    finite = []

    def take(values: Any, pad: int) -> Any:
        if values is None:
            return None
        # Known responses stay known, so that an ordinal family can count their categories.
        xp: Any = jnp if is_traced((values, index, live)) or values is columns else np
        taken = xp.take(xp.asarray(values, given.dtype), index, axis=-1, mode="clip")
        used = xp.broadcast_to(live, taken.shape)
        finite.append(xp.all(xp.isfinite(taken) | ~used))
        return xp.where(used & xp.isfinite(taken), taken, pad)

    columns = jnp.stack([jnp.asarray(column_of(source), given.dtype) for source in given.sources])
    vectors = take(given.y, 1), take(given.weights, 0), take(given.offset, 0)
    crossed = (jnp.take(jnp.asarray(codes.astype(np.int32)), index, mode="clip") for codes in given.crossed_codes)
    tree = tree._replace(crossed=tuple(jnp.where(live, codes, 0) for codes in crossed))
    stack = Shard(jnp.swapaxes(take(columns, 0), 0, 1), *vectors, fill, tree)
    return stack, worst_status({Status.NON_FINITE_INPUT: ~jnp.all(jnp.stack(finite))})


def place_traced(given: Arguments, tile_length: int | None) -> tuple[Shard, Array]:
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
    tiled = given.structure.tiled
    codes, sizes = [codes[level] for level in tiled], [sizes[level] for level in tiled]
    ancestors, crossed = [], jnp.zeros((), bool)
    for (outer, inner), size in zip(itertools.pairwise(codes), sizes[1:], strict=True):
        ancestors.append(jnp.zeros(size, jnp.int32).at[inner].max(outer, mode="drop"))
        crossed |= jnp.any(used & (jnp.take(ancestors[-1], inner, mode="clip") != outer))
    problems[Status.GROUPS_NOT_NESTED] = crossed

    slot, parents, slot_codes = _tree(ancestors, sizes)
    length = tile_length or layout.traced_tile_length(len(used), sizes[-1], given.structure.crossing is not None)
    slots = jnp.take(slot, codes[-1], mode="fill", fill_value=sizes[-1])
    index, fill, owner = place_by_slot(slots, sizes[-1], length)
    placed = jax.tree.map(lambda leaf: leaf[None], (index, fill, Tree(owner, parents, slot_codes)))
    stack, status = gather(given, *placed)
    return stack, jnp.maximum(status, worst_status(problems))
