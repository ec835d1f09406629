"""P-values and quantiles of t statistics: for each alone, or for a family by Tukey's or Holm's method; q-values."""

import numpy as np

from mhglm.inference.levels import t_p_value, t_quantile

_QUANTILE_NODES = 7  # Tukey's quantile takes a search for each df, but its log is smooth in 1 / df.
_LEAST_TUKEY = 1e-9  # Below this, the range's tail is lost in its integral's error, and Bonferroni's bound is as close.


def adjusted(
    statistics: np.ndarray, df: np.ndarray, alpha: float, adjust: str | None, means: int
) -> tuple[np.ndarray, ...]:
    """Two-sided p-values, and the quantiles for intervals that miss with chance α. A NaN counts towards the family."""
    chances, known = t_p_value(statistics, df), np.isfinite(statistics)
    if adjust is None or len(chances) == 1 or not known.any():
        return chances, t_quantile(df, alpha)
    quantiles = t_quantile(df, alpha / len(chances))  # Bonferroni's: Holm's steps have no intervals.
    if adjust == "holm":
        chances = _holm(chances)
    else:
        chances[known] = _tukey(statistics[known], df[known], means, bound=chances[known] * len(chances))
        quantiles[known] = _tukey_quantiles(df[known], alpha, means)
    return chances, quantiles


def _holm(chances: np.ndarray) -> np.ndarray:
    order = np.argsort(chances)  # NaN comes last.
    stepped = np.maximum.accumulate(chances[order] * np.arange(len(chances), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def q_values(chances: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, down each column. A NaN stays one, and does not count."""
    order = np.argsort(chances, axis=0)  # NaN comes last.
    ranks = np.arange(1, len(chances) + 1)[:, None]
    scaled = np.take_along_axis(chances, order, 0) * np.count_nonzero(~np.isnan(chances), axis=0) / ranks
    found = np.empty_like(scaled)
    np.put_along_axis(found, order, np.fmin.accumulate(scaled[::-1], axis=0)[::-1], 0)
    return found


def _tukey(statistics: np.ndarray, df: np.ndarray, means: int, bound: np.ndarray) -> np.ndarray:
    from scipy.stats import studentized_range

    chances, large = bound.copy(), bound > _LEAST_TUKEY
    chances[large] = np.minimum(
        studentized_range.sf(np.sqrt(2) * np.abs(statistics[large]), means, df[large]), bound[large]
    )
    return chances


def _tukey_quantiles(df: np.ndarray, alpha: float, means: int) -> np.ndarray:
    from scipy.stats import studentized_range

    def log_quantile(inverse_df: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(studentized_range.ppf(1 - alpha, means, 1 / inverse_df) / np.sqrt(2))

    distinct, places = np.unique(np.round(1 / df, 7), return_inverse=True)
    if len(distinct) <= _QUANTILE_NODES:
        return np.exp(log_quantile(distinct))[places]
    return np.exp(np.polynomial.Chebyshev.interpolate(log_quantile, _QUANTILE_NODES - 1, distinct[[0, -1]])(1 / df))
