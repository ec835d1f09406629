"""The coverage of an interval."""

import numbers
from statistics import NormalDist

from mhglm.errors import InputError


def tails(level: float) -> tuple[float, float]:
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"`level` is {level!r}. Use a number between 0 and 1, such as 0.95.")
    return (1 - level) / 2, (1 + level) / 2


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(tails(level)[1])
