"""The engine for Dask: a local value is a future for each partition, and it stays on the workers.

Tasks are pure, so Dask computes a lost worker's values again from the files.
"""

import contextlib
import contextvars
import logging
import operator
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask.config
import jax
import numpy as np
import pyarrow
from distributed import Client, Scheduler, SpecCluster, Worker, get_client
from distributed.comm import inproc

from mhglm.distributed.stored import Stored, map_stacks
from mhglm.model.record import in_float64
from mhglm.runtime import compilation, progress
from mhglm.runtime.engines import Engine, Local, ShardFunction, add_up, joined, run_on_stack, total_on_host, unpack
from mhglm.runtime.threads import cores
from mhglm.runtime.tracing import Static

# Dask's default client is the whole process's, so fits in other threads would take it up.
fits_client: contextvars.ContextVar[Client | None] = contextvars.ContextVar("fits_client", default=None)


class _WithoutHttp:
    """Dask has no option for this: with no dashboard it still serves its other routes."""

    def start_http_server(self, *_: Any, **__: Any) -> None:
        return


class _Scheduler(_WithoutHttp, Scheduler):
    pass


class _Worker(_WithoutHttp, Worker):
    pass


@contextlib.contextmanager
def some_client() -> Iterator[tuple[Client, str | None]]:
    """The user's client if there is one; else a cluster of threads in this process, and a folder for its arrays."""
    with contextlib.ExitStack() as stack:
        try:
            client, folder = get_client(), None
        except ValueError:
            client, folder = stack.enter_context(_own_client())
        stack.callback(fits_client.reset, fits_client.set(client))
        yield client, folder


@contextlib.contextmanager
def _own_client() -> Iterator[tuple[Client, str]]:
    # Dask names its queues after the machine's address, which it would find by connecting to a public one.
    inproc.global_manager._ip = inproc.global_manager._ip or "127.0.0.1"
    parent = dask.config.get("temporary-directory", None)
    with tempfile.TemporaryDirectory(prefix="mhglm-", dir=parent, ignore_cleanup_errors=True) as folder:
        shared = {"protocol": "inproc", "dashboard": False}
        # Dask's own spilling would write every array again in each pass, and all on one thread.
        worker = {"cls": _Worker, "options": shared | {"nthreads": cores(), "memory_limit": None}}
        options: dict[str, Any] = {"scheduler": {"cls": _Scheduler, "options": shared}, "silence_logs": logging.ERROR}
        with SpecCluster({0: worker}, **options) as cluster, Client(cluster, set_as_default=False) as client:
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
