"""The engine for Dask: a local value is a future for each partition, and it stays on the workers.

Tasks are pure, so Dask computes a lost worker's values again from the files.
"""

import contextlib
import operator
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask.config
import jax
import numpy as np
import pyarrow
from distributed import Client, LocalCluster, get_client

from mhglm.distributed.stored import Stored, map_stacks
from mhglm.model.record import in_float64
from mhglm.runtime import compilation, progress
from mhglm.runtime.engines import Engine, Local, ShardFunction, add_up, joined, run_on_stack, total_on_host
from mhglm.runtime.packing import unpack
from mhglm.runtime.tracing import Static


@contextlib.contextmanager
def some_client() -> Iterator[tuple[Client, str | None]]:
    """The user's client if there is one; else a cluster of threads in this process, and a folder for its arrays."""
    try:
        existing = get_client()
    except ValueError:
        existing = None
    if existing is not None:
        yield existing, None
        return
    # Dask's own spilling would write every array again in each pass, and all on one thread.
    options: dict[str, Any] = {"processes": False, "n_workers": 1, "memory_limit": None, "silence_logs": 40}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    parent = dask.config.get("temporary-directory", None)
    with (
        LocalCluster(**options) as cluster,
        tempfile.TemporaryDirectory(prefix="mhglm-", dir=parent, ignore_cleanup_errors=True) as folder,
        Client(cluster) as client,
    ):
        yield client, folder


def _result_of(stored: Stored) -> Any:
    return stored.result


def _stacks_of(stored: Stored) -> list[Any]:
    return list(stored)


class Workers(Engine):
    def __init__(self, client: Client, shards: Sequence[Any]) -> None:
        self.client, self.shards = client, list(shards)

    def submit(self, function: Callable[..., Any], *local: Local) -> Local:
        return self.client.map(function, *local, key=f"mhglm-{uuid.uuid4().hex}", pure=False)

    def results(self, local: Local) -> Any:
        return self.client.gather(self.submit(_result_of, local))

    def map(self, function: ShardFunction, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        kept = self.submit(_Task(function, jax.tree.map(np.asarray, shared)), *local)
        parts = self.results(kept)
        progress.note_pass()
        return kept, unpack(add_up([sums for part in parts for sums in part]))

    def select(self, part: Callable[[Any], Any], local: Local) -> Local:
        return self.submit(operator.methodcaller("select", part), local)

    def pieces(self, local: Local) -> Iterable[Any]:
        return (joined(stack) for future in local for stack in self.submit(_stacks_of, [future])[0].result())


class _Task:
    """Opaque, since Dask would look inside plain arguments for tasks of its own."""

    def __init__(self, function: ShardFunction, shared: Sequence[Any]) -> None:
        self.function, self.shared = Static(function), shared

    def __call__(self, *local: Stored) -> Stored:
        # Arrow's allocator would keep a gigabyte that reading and the shuffle have freed.
        pyarrow.default_memory_pool().release_unused()
        with in_float64(), compilation.outside_any_trace():
            shared = jax.device_put(self.shared)
            found = map_stacks(lambda stacks: run_on_stack(self.function, stacks, shared), local)
        found.result = [total_on_host(found.result)] if found.result else []
        return found
