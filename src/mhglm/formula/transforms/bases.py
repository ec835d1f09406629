"""Transforms that learn from the training rows, with R's meaning and arguments.

Each fills an empty `state` with plain numbers, and afterwards only reads it. Saved models hold these
states, so their keys must not change.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

State = dict[str, Any]

_MOST_COLUMNS = 100


def statistic(function: Callable[[np.ndarray], Any]) -> Callable[[State, np.ndarray], float]:
    """`mean(x)` and the like keep their training value, so `I(x - mean(x))` predicts correctly.

    `na.rm` changes nothing, since rows with a missing value are gone by now.
    """

    def remembered(state: State, x: np.ndarray, *, na_rm: bool = True) -> float:
        if not state:
            state["value"] = float(function(x))
        return state["value"]

    return remembered


def scale(state: State, x: np.ndarray, center: bool | float = True, scale: bool | float = True) -> np.ndarray:
    if not state:
        state["center"] = float(x.mean() if center is True else center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / max(len(x) - 1, 1))
        # A constant column stays constant, and is then dropped by name like any other.
        state["scale"] = float(spread if scale is True else scale) or 1.0
    return (x - state["center"]) / state["scale"]


def center(state: State, x: np.ndarray) -> np.ndarray:
    return scale(state, x, scale=False)


def poly(state: State, x: np.ndarray, degree: float = 1, raw: bool = False) -> np.ndarray:
    """Orthonormal polynomials: each is x times the last, made orthogonal to the two before it."""
    degree = _count(degree, "degree")
    if raw:
        state["raw"] = True
        return x[:, None] ** np.arange(1, degree + 1)
    learning = not state
    if learning:
        if len(np.unique(x[:10_000])) <= degree and len(np.unique(x)) <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        state.update(center=float(x.mean()), shifts=[], norms=[float(np.sqrt(len(x)))])
    x, shifts, norms = x - state["center"], state["shifts"], state["norms"]
    basis = np.empty((len(x), degree), order="F")
    before, last = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for k in range(degree):
        if learning:
            shifts.append(float(np.sum(x * last**2)))
        following = (x - shifts[k]) * last - norms[k] * before
        if learning:
            norms.append(float(np.sqrt(np.sum(following**2))))
        before, last = last, following / norms[k + 1]
        basis[:, k] = last
    return basis


def bs(
    state: State,
    x: np.ndarray,
    df: float | None = None,
    knots: Any = None,
    degree: float = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> np.ndarray:
    """B-splines. Beyond the boundary knots the outer polynomials continue."""
    degree = _count(degree, "degree")
    if not state:
        state["knots"] = _knots(x, df, degree + intercept, knots, Boundary_knots, degree)
    return _splines(state["knots"], degree)(x)[:, 0 if intercept else 1 :]


def ns(
    state: State,
    x: np.ndarray,
    df: float | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> np.ndarray:
    """Natural cubic splines: B-splines with no curvature at the boundary knots, and linear beyond."""
    first = 0 if intercept else 1
    if not state:
        state["knots"] = _knots(x, df, 1 + intercept, knots, Boundary_knots, 3)
        curvature = _splines(state["knots"], 3)([state["knots"][0], state["knots"][-1]], nu=2)[:, first:]
        state["projection"] = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:].tolist()
    splines = _splines(state["knots"], 3)
    inside = np.clip(x, state["knots"][0], state["knots"][-1])
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    return basis[:, first:] @ np.array(state["projection"])


def _knots(x: np.ndarray, df: float | None, least_df: int, knots: Any, boundary: Any, degree: int) -> list:
    low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
    if knots is None:
        count = 0 if df is None else _count(df, "df") - least_df
        if count < 0:
            raise ValueError(f"df must be at least {least_df}")
        knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
    knots = np.sort(np.atleast_1d(knots))
    if not low < high or np.any((knots <= low) | (knots >= high)):
        raise ValueError("the knots must lie inside the range of the values; lower df, or give the knots")
    return np.concatenate([[low] * (degree + 1), knots, [high] * (degree + 1)]).tolist()


def _splines(knots: list[float], degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(np.array(knots), np.eye(_count(len(knots) - degree - 1, "the number of splines")), degree)


def _count(value: Any, name: str) -> int:
    if np.ndim(value) or value not in range(1, _MOST_COLUMNS + 1):
        raise ValueError(f"{name} must be a whole number from 1 to {_MOST_COLUMNS}")
    return int(value)
