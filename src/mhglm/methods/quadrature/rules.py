"""Quadrature rules."""

from typing import Any

import numpy as np


def gauss_hermite(nodes: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Positions and weights for the standard normal."""
    positions, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return positions.astype(dtype), (weights / weights.sum()).astype(dtype)
