"""The host's memory: arrays that JAX adopts without a copy, and how much there is."""

import contextlib
import gc
import math
import os
from pathlib import Path

import numpy as np

_ALIGNMENT = 64


def aligned_array(shape: tuple[int, ...], dtype: np.dtype, zeroed: bool = False) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = (np.zeros if zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def release_unused() -> None:
    """JAX keeps the arrays that it has adopted and no longer needs until its next call, or any collection."""
    gc.collect(0)


def machine_memory() -> float:
    """Bytes of physical memory, or the container's share of it; infinity where the system does not tell."""
    found = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            found.append(int(Path(path).read_text()))
    return min(size for size in found if size > 0)
