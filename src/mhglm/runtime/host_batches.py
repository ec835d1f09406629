"""Replicates in batches of one size, which the host deals out to cores or devices. One program serves any number."""

import queue
import tempfile
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from mhglm.errors import InputError
from mhglm.runtime import progress
from mhglm.runtime.devices import Device, default_device, is_accelerator, running_on
from mhglm.runtime.threads import cores, in_threads

Result = TypeVar("Result")

_MOST_HELD = 1 << 28  # bytes of one result. A larger one, such as all groups' effects, goes to a temporary file.
_SHARES = 4  # batches for each core, so that one slow batch does not leave the others idle for long
_ON_AN_ACCELERATOR = 2  # batches at once, so that the host reads one while the other runs


def devices_of(mesh: Any) -> list[Device]:
    """Those of this process; none without a mesh."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"`mesh` is a {type(mesh).__name__}. Pass a jax.sharding.Mesh, as jax.make_mesh makes.")
    return [] if mesh is None else list(mesh.local_devices)


def batch_by_batch(
    work: Callable[[np.ndarray, Any], Result],
    shared: Any,
    count: int,
    size: int,
    devices: Sequence[Device] = (),
    may_be_short: bool = False,
) -> Result:
    """The results of `work(numbers, shared)` for the numbers below `count`, joined on the host along their first axis.

    It always gets `size` numbers, since a short batch repeats its last. If that costs nothing, all `may_be_short`, so
    that every core has some. `shared` is sent to each device once.
    """
    devices, free = list(devices) or [default_device()], queue.SimpleQueue()
    turns = _ON_AN_ACCELERATOR if is_accelerator(devices[0]) else -(-cores() // len(devices))
    for place in [(device, _sent(shared, device)) for device in devices] * turns:
        free.put(place)

    step = min(size, -(-count // (_SHARES * free.qsize()))) if may_be_short else size
    outs, lock = [], threading.Lock()

    def run(first: int) -> Any:
        end, place = min(first + step, count), free.get()
        try:
            with running_on(place[0]):
                found = work(np.minimum(np.arange(first, first + size, dtype=np.int32), end - 1), place[1])
                leaves, tree = jax.tree.flatten(jax.device_get(found))
        finally:
            free.put(place)
        with lock:
            outs[:] = outs or [_room_for(count, leaf) for leaf in leaves]
            progress.note_replicates(end - first)
        for out, leaf in zip(outs, leaves, strict=True):
            out[first:end] = leaf[: end - first]
        return tree

    return in_threads(run, range(0, count, step), spare=max(free.qsize() - cores(), 0))[0].unflatten(outs)


def _sent(values: Any, device: Device) -> Any:
    """It is committed only where it must be, since that would choose another program."""
    return jax.device_put(values, None if device == default_device() else device)


def _room_for(count: int, leaf: np.ndarray) -> np.ndarray:
    shape = count, *leaf.shape[1:]
    if count * leaf[0].nbytes <= _MOST_HELD:
        return np.empty(shape, leaf.dtype)
    with tempfile.TemporaryFile() as file:  # The map outlives it.
        return np.asarray(np.memmap(file, leaf.dtype, "w+", shape=shape))
