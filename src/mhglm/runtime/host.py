"""The memory and cores that this process may use.

Docker, Kubernetes, Slurm and systemd set their limits on a control group or on any group above it. Dask's and joblib's
counts each look in one place only.
"""

import contextlib
import functools
import gc
import math
import os
from pathlib import Path, PurePosixPath

import numpy as np

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def machine_memory() -> float:
    """Bytes of physical memory, or this process's share of it; infinity where the system does not tell."""
    found = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in _folders("memory"):
        found += _limit(folder / "memory.max") + _limit(folder / "memory.limit_in_bytes")
    return min(size for size in found if size > 0)


def machine_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *_core_quotas()])


@functools.cache  # Every parallel loop asks.
def _core_quotas() -> tuple[int, ...]:
    """Rounded up, so that no granted time is left unused."""
    shares = (
        _limit(folder / "cpu.max") or _limit(folder / "cpu.cfs_quota_us") + _limit(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return tuple(math.ceil(share[0] / share[1]) for share in shares if len(share) == 2 and min(share) > 0)


def _folders(controller: str) -> set[Path]:
    """Of this process's groups and those above them, in both versions. A container sees its own group at the top."""
    found = {_GROUPS, _GROUPS / controller}
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # Version 2 names none.
                group = PurePosixPath(path.lstrip("/"))
                tops = {_GROUPS / controllers, _GROUPS / controller} if controllers else {_GROUPS}
                found |= {top / own for top in tops for own in (group, *group.parents)}
    return found


def _limit(path: Path) -> list[int]:
    """The numbers in a file; none if it is absent or says "max"."""
    try:
        return list(map(int, path.read_text("utf-8").split()))
    except (OSError, ValueError):
        return []


# The host's memory: arrays that JAX adopts without a copy.

_ALIGNMENT = 64


def aligned_array(shape: tuple[int, ...], dtype: np.dtype, zeroed: bool = False) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = (np.zeros if zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def release_unused() -> None:
    """JAX keeps the arrays that it has adopted and no longer needs until its next call, or any collection."""
    gc.collect(0)
