"""The coverage of an interval, and the quantiles and tails of normal and t statistics."""

import numbers
from statistics import NormalDist

import numpy as np

from mhglm.errors import InputError


def tails(level: float) -> tuple[float, float]:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"`level` is {level!r}. Use a number between 0 and 1, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(tails(level)[1])


def t_quantile(df: np.ndarray, alpha: float) -> np.ndarray:
    """The size that a t statistic passes with chance α."""
    from scipy.special import stdtrit

    return -stdtrit(df, alpha / 2)


def t_p_value(statistics: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Two-sided."""
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistics))
