"""Where the work on shards runs. A fitting method is written once, against `Engine`.

A shard function takes one shard's part of some local values and then the shared arguments. It returns that shard's
new local value and its share of some sums. Only the sums ever leave a shard. These functions are compiled by
identity, so they must be made once, not for each call.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from mhglm.runtime import compilation, progress
from mhglm.runtime.batching import in_turns
from mhglm.runtime.host import aligned_array
from mhglm.runtime.threads import in_threads
from mhglm.runtime.tracing import Static, choose, in_any_replicate

Local = Any  # one value for each shard, in a form that only its engine knows
ShardFunction = Callable[..., tuple[Any, Any]]
State = TypeVar("State")


class Engine(abc.ABC):
    """The base runs its control flow in Python, so each function is compiled once for data of any size."""

    shards: Local

    @abc.abstractmethod
    def map(self, function: ShardFunction, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        """Runs the function on every shard, and adds up the sums."""

    @abc.abstractmethod
    def select(self, part: Callable[[Any], Any], local: Local) -> Local:
        """A branch of every shard's value. No array is read."""

    @abc.abstractmethod
    def pieces(self, local: Local) -> Iterable[Any]:
        """The shards' values, joined along their first axis into a few pieces."""

    def constant(self, value: State) -> State:
        """Without its derivative."""
        return value

    def traced_size(self, local: Local) -> int:
        """The number of values in its first array that one program holds; 0 if each shard is run apart."""
        return 0

    def loop(self, proceed: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
        while proceed(state):
            state = body(state)
        return state

    def search(
        self, urgency: Callable[[State], Any], body: Callable[[State], State], state: State, width: Callable[[], int]
    ) -> State:
        """A `loop` while the urgency is positive. Under vmap, so many of the most urgent replicates take each turn."""
        while urgency(state) > 0:
            state = body(state)
        return state

    def over(self, function: Callable[[Any], tuple[Local, Any]], count: int) -> tuple[Local, Any]:
        """The local values and the sums for each index below `count`, along a new first axis."""
        local, sums = zip(*map(function, np.arange(count, dtype=np.int32)), strict=True)
        stacked = None if local[0] is None else self.map(_stacked, local)[0]
        return stacked, jax.tree.map(lambda *leaves: np.stack(leaves), *sums)

    def repeat(self, count: int, body: Callable[[State], State], state: State) -> State:
        """Unlike `loop`, it can be differentiated in reverse."""
        for _ in range(count):
            state = body(state)
        return state

    def when(self, condition: Any, compute: Callable[[], State], otherwise: State) -> State:
        return compute() if condition else otherwise

    def unless(self, failed: Array, value: Array, message: str) -> Array:
        """`value`, or NaN if its computation failed. For derivatives, which have no status to set."""
        return jnp.where(failed, jnp.nan, value)

    def by_code(self, local: Local, defaults: Sequence[Any], sizes: Sequence[int]) -> list[Any]:
        """Per-group results in the user's order. A shard gives (codes, values) for each level, slots first."""
        found = [
            jax.tree.map(functools.partial(_repeated, size), default)
            for default, size in zip(defaults, sizes, strict=True)
        ]
        for piece in self.pieces(local):
            for level, (codes, values) in zip(found, piece, strict=True):
                used = codes >= 0
                for out, value in zip(jax.tree.leaves(level), jax.tree.leaves(values), strict=True):
                    out[codes[used]] = value[used]
        return jax.device_put(found)


def _stacked(*values: Any) -> tuple[Any, None]:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *values), None


def _repeated(count: int, value: Any) -> np.ndarray:
    out = aligned_array((count, *value.shape), value.dtype)
    out[:] = value
    return out


def add_up(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)


def joined(stack: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), stack)


def _each_shard(function: Callable[[Sequence[Any]], tuple[Any, Any]], stacks: Sequence[Any]) -> tuple[Any, Any]:
    if len(jax.tree.leaves(stacks)[0]) == 1:
        kept, sums = function(jax.tree.map(lambda leaf: leaf[0], stacks))
        return jax.tree.map(lambda leaf: leaf[None], kept), sums
    kept, sums = jax.lax.map(jax.checkpoint(function), stacks)
    return kept, jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0, dtype=leaf.dtype), sums)


@compilation.jit_heavy
def _new_arrays(function: Static, stacks: Sequence[Any], shared: Sequence[Any]) -> tuple[Any, Any]:
    """The arrays that the function makes, and how its local value is built from those and the ones it was given."""

    def on_shard(mine: Sequence[Any]) -> tuple[Any, Any]:
        kept, sums = function.value(*mine, *shared)
        given, (leaves, tree) = jax.tree.leaves(mine), jax.tree.flatten(kept)
        new = list({id(leaf): leaf for leaf in leaves if not any(leaf is old for old in given)}.values())
        position = {id(leaf): k for k, leaf in enumerate(given + new)}
        return (new, Static((tree, tuple(position[id(leaf)] for leaf in leaves)))), pack(sums)

    return _each_shard(on_shard, stacks)


def run_on_stack(function: Static, stacks: Sequence[Any], shared: Sequence[Any]) -> tuple[Any, Any]:
    """As one program. What the function only passes on is not copied, and the sums are packed."""
    (new, recipe), sums = _new_arrays(function, tuple(stacks), tuple(shared))
    (tree, positions), arrays = recipe.value, jax.tree.leaves(stacks) + new
    # The thread waits for its program, so that no more are running than there are threads.
    return jax.tree.unflatten(tree, [arrays[k] for k in positions]), _to_host(sums)


def _to_host(values: Any) -> Any:
    return jax.tree.map(np.asarray, values)


def total_on_host(parts: Sequence[Any]) -> Any:
    return add_up(_to_host(parts))


class InPython(Engine):
    """An engine whose local values are lists in this process."""

    def __init__(self, shards: Sequence[Any]) -> None:
        self.shards = list(shards)

    def select(self, part: Callable[[Any], Any], local: Local) -> Local:
        return list(map(part, local))


class Threads(InPython):
    """Stacks of shards with known values, on a pool of host threads."""

    def map(self, function: ShardFunction, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        static = Static(function)
        results = self._each(lambda stacks: run_on_stack(static, stacks, shared), zip(*local, strict=True))
        progress.note_pass()
        return [kept for kept, _ in results], unpack(total_on_host([sums for _, sums in results]))

    def pieces(self, local: Local) -> Iterable[Any]:
        return (joined(_to_host(stack)) for stack in local)

    def _each(self, work: Callable[[Any], Any], stacks: Iterable[Any]) -> list[Any]:
        return in_threads(work, stacks, spare=1)  # The spare thread has the next call ready when a core comes free.


class Streamed(Threads):
    """Stacks that are too many for an accelerator. They stay on the host, and visit it one at a time."""

    def _each(self, work: Callable[[Any], Any], stacks: Iterable[Any]) -> list[Any]:
        return [_to_host(work(own)) for own in stacks]


class Stepwise(InPython):
    """A few small shards, in no stack. A shard function runs in Python, and each compiled step of it is a program.

    That makes more calls than `Threads`, but passes and families share most of the programs.
    """

    def map(self, function: ShardFunction, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        kept, sums = zip(*in_threads(lambda mine: function(*mine, *shared), zip(*local, strict=True)), strict=True)
        progress.note_pass()
        return list(kept), sums[0] if len(sums) == 1 else total_on_host(sums)

    def pieces(self, local: Local) -> Iterable[Any]:
        return _to_host(local)


class Traced(Engine, eqx.Module):
    """Shards stacked along a first axis, inside one JAX program. A mesh splits that axis over devices."""

    shards: Any
    mesh: Mesh | None = eqx.field(static=True, default=None)
    throw: bool = eqx.field(static=True, default=False)  # whether it may call the host, to raise an error

    def map(self, function: ShardFunction, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        def on_device(local: Sequence[Local], shared: Sequence[Any]) -> tuple[Local, Any]:
            kept, sums = _each_shard(lambda mine: function(*mine, *shared), local)
            return kept, sums if self.mesh is None else jax.lax.psum(sums, self.mesh.axis_names)

        if self.mesh is None:
            return on_device(local, shared)
        specs = PartitionSpec(self.mesh.axis_names), PartitionSpec()
        return jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False)(local, shared)

    def select(self, part: Callable[[Any], Any], local: Local) -> Local:
        return part(local)

    def pieces(self, local: Local) -> Iterable[Any]:
        return [joined(local)]

    def constant(self, value: State) -> State:
        return jax.lax.stop_gradient(value)

    def traced_size(self, local: Local) -> int:
        return jax.tree.leaves(local)[0].size

    def loop(self, proceed: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
        return jax.lax.while_loop(proceed, body, state)

    def search(
        self, urgency: Callable[[State], Any], body: Callable[[State], State], state: State, width: Callable[[], int]
    ) -> State:
        return in_turns(urgency, body, state, width())

    def over(self, function: Callable[[Any], tuple[Local, Any]], count: int) -> tuple[Local, Any]:
        local, sums = jax.lax.map(jax.checkpoint(function, prevent_cse=False), np.arange(count, dtype=np.int32))
        return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), local), sums

    def repeat(self, count: int, body: Callable[[State], State], state: State) -> State:
        return jax.lax.scan(lambda state, _: (body(state), None), state, length=count)[0] if count else state

    def when(self, condition: Any, compute: Callable[[], State], otherwise: State) -> State:
        some = in_any_replicate(condition)
        return jax.lax.cond(some, lambda: choose(condition, compute(), otherwise), lambda: otherwise)

    def unless(self, failed: Array, value: Array, message: str) -> Array:
        value = super().unless(failed, value, message)
        return eqx.error_if(value, failed, message) if self.throw else value

    def by_code(self, local: Local, defaults: Sequence[Any], sizes: Sequence[int]) -> list[Any]:
        def scatter(codes: jax.Array, size: int, default: jax.Array, values: jax.Array) -> jax.Array:
            out = jnp.broadcast_to(default, (size, *default.shape))
            beyond = size + jnp.arange(len(codes), dtype=codes.dtype)
            return out.at[jnp.where(codes < 0, beyond, codes)].set(values, mode="drop", unique_indices=True)

        (levels,) = self.pieces(local)
        return [
            jax.tree.map(functools.partial(scatter, codes, size), default, values)
            for (codes, values), default, size in zip(levels, defaults, sizes, strict=True)
        ]


# Many small arrays as one vector of each type: a program's every result costs as much as a call.


class Packed(NamedTuple):
    vectors: list[Any]
    layout: Static  # the tree, and each leaf's vector and shape


def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    types = list(dict.fromkeys(leaf.dtype for leaf in leaves))
    vectors = [jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype == dtype]) for dtype in types]
    return Packed(vectors, Static((structure, tuple((types.index(leaf.dtype), leaf.shape) for leaf in leaves))))


def unpack(packed: Packed) -> Any:
    """On the host."""
    (structure, places), leaves = packed.layout.value, []
    rests: list[np.ndarray] = list(packed.vectors)
    for k, shape in places:
        leaves.append(rests[k][: math.prod(shape)].reshape(shape))
        rests[k] = rests[k][math.prod(shape) :]
    return jax.tree.unflatten(structure, leaves)
