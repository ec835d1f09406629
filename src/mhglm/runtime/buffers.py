"""The host's memory: arrays that JAX adopts without a copy."""

import gc
import math

import numpy as np

_ALIGNMENT = 64


def aligned_array(shape: tuple[int, ...], dtype: np.dtype, zeroed: bool = False) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = (np.zeros if zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def release_unused() -> None:
    """JAX keeps the arrays that it has adopted and no longer needs until its next call, or any collection."""
    gc.collect(0)
