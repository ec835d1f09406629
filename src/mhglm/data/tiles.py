"""Rows in padded tiles.

A group owns whole tiles. A shard holds whole top-level groups, and all shards of a data set have one shape.
For a CPU, a shard is small enough for the cache; a stack of them, along a first axis, is large enough to hide a call's
cost. An accelerator holds one stack, of as few shards as its memory allows.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mhglm.data.structure import Structure
from mhglm.errors import InputError
from mhglm.pickling import stable_pickle
from mhglm.runtime import segments
from mhglm.runtime.devices import on_accelerator
from mhglm.runtime.engines import Engine, Streamed, Threads, Traced
from mhglm.runtime.forking import refuse_after_fork
from mhglm.runtime.tracing import PublicModule, inside_a_trace


@stable_pickle
class Tree(NamedTuple):
    """Who belongs to whom in a shard. Levels run from the outermost in, and spare slots have no rows."""

    owner: Int[Array, " tiles"]  # each tile's slot in the innermost level, in rising order
    parents: tuple[Int[Array, " slots"], ...]  # for each level but the first, the slots one level out
    codes: tuple[Int[Array, " slots"], ...]  # the user's code of each slot, or -1
    crossed: tuple[Int[Array, "tiles length"], ...] = ()  # each row's code in each of the other factors

    @property
    def slots(self) -> int:
        return self.codes[-1].shape[-1]


@stable_pickle
class Shard(NamedTuple):
    """Padding has columns of 0, a response of 1 and, where there are weights, weight 0.

    A masked row of `group_padded` is such padding too, but it may stand anywhere, and `fill` counts it.
    """

    columns: Float[Array, "width tiles length"]
    y: Float[Array, "tiles length"]
    weights: Float[Array, "tiles length"] | None
    offset: Float[Array, "tiles length"] | None
    fill: Int[Array, " tiles"]  # how many of a tile's rows are real
    tree: Tree

    @property
    def filled(self) -> Bool[Array, "tiles length"]:
        return (
            jnp.arange(self.y.shape[-1], dtype=jnp.int32).reshape((1,) * self.fill.ndim + (-1,)) < self.fill[..., None]
        )

    @property
    def live(self) -> Bool[Array, "tiles length"]:
        return self.filled if self.weights is None else self.weights > 0


@stable_pickle
class Grouped(PublicModule):
    """Rows arranged by group, as `group` returns them for `estimate` and `summarize`.

    It is a pytree, so it passes through `jit` and `vmap`. Its fields are private.
    """

    stacks: tuple[Shard, ...]
    status: Int[Array, ""]
    structure: Structure = eqx.field(static=True)
    num_groups: tuple[int, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Grouped(fixed columns: {len(self.structure.fixed)}, groups: {', '.join(map(str, self.num_groups))})"


def check_grouped(data: Any) -> np.dtype:
    """That it is one data set which this process can fit. Returns its type of float."""
    refuse_after_fork()
    if not isinstance(data, Grouped):
        raise InputError(f"`data` is a {type(data).__name__}. Pass what `mhglm.group` returns.")
    if np.ndim(data.status):
        raise InputError("`data` is a batch of data sets. Fit it under jax.vmap.")
    dtype = data.stacks[0].y.dtype
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        raise InputError("`data` is in float64, but JAX's 64-bit mode is off. Group and fit in the same mode.")
    return dtype


def held_stacks(stacks: Sequence[Shard], is_streamed: bool) -> tuple[tuple[Shard, ...], Any]:
    """The `stacks` and `status` of valid rows on the host. Even if those stay there, the status marks the device."""
    status = jax.device_put(np.int32(0)) if is_streamed else np.int32(0)
    return tuple(stacks if is_streamed else jax.device_put(stacks, may_alias=True)), status


def takes_one_program(data: Grouped) -> bool:
    """Whether a fit's loop over passes runs in JAX, and not in Python."""
    is_streamed = len(data.stacks) > 1 and isinstance(data.stacks[0].y, np.ndarray)
    return inside_a_trace(data) or (on_accelerator() and not is_streamed)


def engine_for(data: Grouped) -> Engine:
    if inside_a_trace(data):
        return Traced(one_stack(data.stacks))
    return (Streamed if on_accelerator() else Threads)(data.stacks)


def one_stack(stacks: Sequence[Shard]) -> Shard:
    """Rows on the host stay there."""
    on_host = len(stacks) > 1 and all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(stacks))
    return jax.tree.map(lambda *leaves: (np if on_host else jnp).concatenate(leaves), *stacks)


class Rows(NamedTuple):
    """A shard as the methods use it: with whitened columns, and explicit weights."""

    columns: Float[Array, "width tiles length"]
    y: Float[Array, "tiles length"]
    weights: Float[Array, "tiles length"]
    offset: Array  # a scalar 0 if there is none
    tree: Tree
    covariates: Any = None  # of a `Composite`

    @property
    def live(self) -> Array:
        return self.weights > 0

    @property
    def safe_weights(self) -> Array:
        return jnp.where(self.live, self.weights, 1)

    def total(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.live, values, 0))

    def by_group(self, values: Array) -> Float[Array, " slots"]:
        return sum_into(jnp.sum(jnp.where(self.live, values, 0), axis=-1), self.tree.owner, self.tree.slots)


def first_groups(shard: Shard, share: int) -> Shard:
    """One in so many of its tiles and slots, for one level. The last group may lose rows."""
    tiles, slots, tree = max(len(shard.fill) // share, 1), max(shard.tree.slots // share, 1), shard.tree
    is_kept = tree.owner[:tiles] < slots
    columns, y, weights, offset = jax.tree.map(lambda own: own[..., :tiles, :], shard[:4])
    weights = None if weights is None else jnp.where(is_kept[:, None], weights, 0)
    tree = Tree(jnp.minimum(tree.owner[:tiles], slots - 1), (), (tree.codes[0][:slots],))
    return Shard(columns, y, weights, offset, jnp.where(is_kept, shard.fill[:tiles], 0), tree)


def sum_into(values: Float[Array, "... n"], index: Int[Array, " n"], size: int) -> Float[Array, "... size"]:
    """Sums along the last axis by a sorted index."""
    return segments.sum_by(values, index, size, -1, is_sorted=True)


def spread(values: Float[Array, "... size"], index: Int[Array, " n"]) -> Float[Array, "... n"]:
    return segments.take(values, index, -1, is_sorted=True)


def each_tile(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function written for one tile's rows, mapped over a shard's tiles."""
    return jax.vmap(function)


def each_group(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function written for one group, mapped over a shard's slots, which are the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)
