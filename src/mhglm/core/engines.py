"""Where the kernels run. A fitting method is written once, against `Engine`.

A kernel takes one shard's part of some local values and then the shared arguments. It returns that shard's
new local value and its share of some sums. Only the sums ever leave a shard.
"""

import abc
import contextvars
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from . import progress

Local = Any  # one value for each shard, in a form that only its engine knows
Kernel = Callable[..., tuple[Any, Any]]
State = TypeVar("State")


class Engine(abc.ABC):
    """The base runs its control flow in Python, so each kernel is compiled once for data of any size."""

    shards: Local

    @abc.abstractmethod
    def map(self, kernel: Kernel, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        """Runs the kernel on every shard, and adds up the sums."""

    @abc.abstractmethod
    def pieces(self, local: Local) -> Iterable[Any]:
        """Each shard's value."""

    def loop(self, proceed: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
        while proceed(state):
            state = body(state)
        return state

    def repeat(self, count: int, body: Callable[[State], State], state: State) -> State:
        """Unlike `loop`, it can be differentiated in reverse."""
        for _ in range(count):
            state = body(state)
        return state

    def when(self, condition: Any, compute: Callable[[], State], otherwise: State) -> State:
        return compute() if condition else otherwise

    def by_code(self, local: Local, defaults: Sequence[Any], sizes: Sequence[int]) -> list[Any]:
        """Per-group results in the user's order. A shard gives (codes, values) for each level, slots first."""
        found = [
            jax.tree.map(lambda value, size=size: np.full((size, *value.shape), value, value.dtype), default)
            for default, size in zip(defaults, sizes, strict=True)
        ]
        for piece in self.pieces(local):
            for level, (codes, values) in zip(found, piece, strict=True):
                count = np.count_nonzero(np.asarray(codes) >= 0)  # Spare slots come last.
                for out, value in zip(jax.tree.leaves(level), jax.tree.leaves(values), strict=True):
                    out[np.asarray(codes)[:count]] = np.asarray(value)[:count]
        return jax.device_put(found)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: threads do not survive a fork."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return ThreadPoolExecutor(min(cores, 32), "mhglm")


def in_threads(function: Callable[[Any], State], items: Iterable[Any]) -> list[State]:
    """XLA and NumPy release the interpreter lock, and XLA alone leaves most cores idle on small shards."""
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    context = contextvars.copy_context()
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def in_callers_settings(item: Any) -> State:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, item)

    return list(_pool(os.getpid()).map(in_callers_settings, items))


def add_up(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *terms: np.sum(terms, axis=0, dtype=terms[0].dtype), *parts)


class Threads(Engine):
    """Shards with known values, on a pool of host threads."""

    def __init__(self, shards: Sequence[Any]) -> None:
        self.shards = list(shards)

    def map(self, kernel: Kernel, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        def run(mine: tuple[Any, ...]) -> tuple[Any, Any]:
            kept, sums = kernel(*mine, *shared)
            return jax.block_until_ready(kept), jax.tree.map(np.asarray, sums)

        results = in_threads(run, zip(*local, strict=True))
        progress.note_pass()
        return [kept for kept, _ in results], add_up([sums for _, sums in results])

    def pieces(self, local: Local) -> Iterable[Any]:
        return local


@jax.tree_util.register_pytree_node_class
class Traced(Engine):
    """Shards stacked along a first axis, inside one JAX program. A mesh splits that axis over devices."""

    def __init__(self, shards: Any, mesh: Mesh | None = None) -> None:
        self.shards, self.mesh = shards, mesh

    def tree_flatten(self) -> tuple[tuple[Any], Mesh | None]:
        return (self.shards,), self.mesh

    @classmethod
    def tree_unflatten(cls, mesh: Mesh | None, children: tuple[Any]) -> "Traced":
        return cls(children[0], mesh)

    def map(self, kernel: Kernel, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        def on_device(local: Sequence[Local], shared: Sequence[Any]) -> tuple[Local, Any]:
            if len(jax.tree.leaves(local)[0]) == 1:
                kept, sums = kernel(*jax.tree.map(lambda leaf: leaf[0], local), *shared)
                kept = jax.tree.map(lambda leaf: leaf[None], kept)
            else:
                kept, sums = jax.lax.map(jax.checkpoint(lambda mine: kernel(*mine, *shared)), local)
                sums = jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0, dtype=leaf.dtype), sums)
            return kept, sums if self.mesh is None else jax.lax.psum(sums, self.mesh.axis_names)

        if self.mesh is None:
            return on_device(local, shared)
        specs = PartitionSpec(self.mesh.axis_names), PartitionSpec()
        return jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False)(local, shared)

    def pieces(self, local: Local) -> Iterable[Any]:
        return [jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), local)]

    def loop(self, proceed: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
        return jax.lax.while_loop(proceed, body, state)

    def repeat(self, count: int, body: Callable[[State], State], state: State) -> State:
        return jax.lax.scan(lambda state, _: (body(state), None), state, length=count)[0] if count else state

    def when(self, condition: Any, compute: Callable[[], State], otherwise: State) -> State:
        return jax.lax.cond(condition, compute, lambda: otherwise)

    def by_code(self, local: Local, defaults: Sequence[Any], sizes: Sequence[int]) -> list[Any]:
        def scatter(codes: jax.Array, size: int, default: jax.Array, values: jax.Array) -> jax.Array:
            out = jnp.broadcast_to(default, (size, *default.shape))
            return out.at[jnp.where(codes < 0, size, codes)].set(values, mode="drop")

        (levels,) = self.pieces(local)
        return [
            jax.tree.map(functools.partial(scatter, codes, size), default, values)
            for (codes, values), default, size in zip(levels, defaults, sizes, strict=True)
        ]
