"""The engine for Dask: a local value is a future for each partition, and it stays on the workers.

Tasks are pure, so Dask computes a lost worker's values again from the files.
"""

import contextlib
import pickle
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import dask.config
import jax
import numpy as np
import pyarrow
from distributed import Client, LocalCluster, get_client

from ..core import compilation, progress
from ..core.engines import Engine, Kernel, Local, add_up, joined, run_on_stack

# Bytes that the default cluster keeps in memory: less than a full partition, so that each is written to disk once
# and stays there. Dask writes a smaller value again each time it has been read, which doubles a pass's writes.
_DEFAULT_MEMORY = 16_000_000


@contextlib.contextmanager
def some_client() -> Iterator[Client]:
    """The user's client if there is one; else a cluster of threads in this process, for as long as the fit."""
    try:
        existing = get_client()
    except ValueError:
        existing = None
    if existing is not None:
        yield existing
        return
    # This process's own memory is not the worker's to manage, so only the size of its values counts.
    memory = {"target": 1.0, "spill": False, "pause": False, "terminate": False}
    settings = {f"distributed.worker.memory.{name}": value for name, value in memory.items()}
    options: dict[str, Any] = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False}
    with (
        dask.config.set(settings),
        LocalCluster(memory_limit=_DEFAULT_MEMORY, silence_logs=40, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def detached(result: Any) -> Any:
    """A full copy. A value read back from disk is one buffer, which a small view of it would keep alive."""
    return pickle.loads(pickle.dumps(result))


class _Zeros:
    """Stands for a stack of zeros, such as the history that no pass has filled yet."""

    nbytes = 0

    def __init__(self, like: np.ndarray) -> None:
        self.shape, self.dtype = like.shape, like.dtype

    def __getitem__(self, index: int) -> np.ndarray:
        return np.zeros(self.shape, self.dtype)


def _stack(*leaves: Any) -> np.ndarray | _Zeros:
    arrays = [np.asarray(leaf) for leaf in leaves]
    blank = arrays[0].dtype == np.float32 and not any(array.any() for array in arrays)
    return _Zeros(arrays[0]) if blank else np.stack(arrays)


class Stored:
    """A partition's stacks of shards as a few large NumPy arrays, which Dask can measure, spill and send cheaply."""

    def __init__(self, values: Sequence[Any], sums: Any = None) -> None:
        self.count, self.sums = len(values), sums
        self.values = jax.tree.map(_stack, *values) if values else None

    def __iter__(self) -> Iterator[Any]:
        return (jax.tree.map(lambda leaf, k=k: leaf[k], self.values) for k in range(self.count))

    def __sizeof__(self) -> int:
        return 1000 + sum(leaf.nbytes for leaf in jax.tree.leaves(self.values))


def _run(kernel: Kernel, shared: Sequence[Any], *local: Stored) -> Stored:
    # Arrow's allocator would keep a gigabyte that reading and the shuffle have freed.
    pyarrow.default_memory_pool().release_unused()
    with jax.enable_x64(True), compilation.outside_any_trace():
        shared = jax.device_put(shared)
        results = [run_on_stack(kernel, stacks, shared) for stacks in zip(*local, strict=True)]
    return Stored([kept for kept, _ in results], add_up([sums for _, sums in results]) if results else None)


def _sums_of(stored: Stored) -> list[Any]:
    return detached([stored.sums] * bool(stored.count))


class Workers(Engine):
    def __init__(self, client: Client, shards: Sequence[Any]) -> None:
        self.client, self.shards = client, list(shards)

    def map(self, kernel: Kernel, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        # An opaque wrapper: Dask would otherwise look inside the arguments for tasks of its own.
        task = _Task(kernel, jax.tree.map(np.asarray, shared))
        kept = self.client.map(task, *local, key=f"mhglm-{uuid.uuid4().hex}", pure=False)
        parts: Any = self.client.gather(self.client.map(_sums_of, kept, priority=10))
        progress.note_pass()
        return kept, add_up([sums for part in parts for sums in part])

    def pieces(self, local: Local) -> Iterable[Any]:
        return (joined(piece) for future in local for piece in future.result())


class _Task:
    def __init__(self, kernel: Kernel, shared: Sequence[Any]) -> None:
        self.kernel, self.shared = kernel, shared

    def __call__(self, *local: Stored) -> Stored:
        return _run(self.kernel, self.shared, *local)
