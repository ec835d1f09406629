"""A column is a series of numbers, booleans or times, or else a factor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.io import dates, labels
from mhglm.io.labels import Factor, factorize, kind_of

Column = pd.Series | Factor  # text and categoricals are factorised once, on the way in

EXACT_INTEGERS = 2**53  # From here on, float64 cannot tell neighbouring integers apart.


def from_series(series: pd.Series, name: str) -> Column:
    if series.dtype.kind == "f":
        # Nullable floats can hold NaN as well as NA.
        return series if isinstance(series.dtype, np.dtype) else pd.Series(series.to_numpy(float, na_value=np.nan))
    if series.dtype.kind in "iubmM":
        return series
    if series.dtype.kind == "c":
        raise InputError(f"`{name}` holds complex numbers. Use their real part or their modulus.")
    try:
        return factorize(series, declared=False)
    except (TypeError, NotImplementedError):
        raise InputError(f"`{name}` holds lists or other containers. Give it one value a row.") from None


def length(column: Column) -> int:
    return len(column.codes if isinstance(column, Factor) else column)


def is_missing(column: Column) -> np.ndarray:
    if isinstance(column, Factor):
        return column.codes < 0
    return np.isnan(column.to_numpy()) if column.dtype == float else column.isna().to_numpy()


def take(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, Factor):
        return replace(column, codes=column.codes[rows])
    return pd.Series(column.array[rows], copy=False)


def concatenate(parts: Sequence[Column]) -> Column:
    """One column from its parts. A part with no values says nothing of the type, and takes the others'."""
    if len(parts) == 1:
        return parts[0]
    vacant = [is_missing(part).all() for part in parts]
    filled = [part for part, nothing in zip(parts, vacant, strict=True) if not nothing] or parts[:1]
    series = [part for part in filled if isinstance(part, pd.Series)]
    if len(series) < len(filled) or len({part.dtype.kind in "iufb" or part.dtype.kind for part in series}) > 1:
        return labels.concatenate([p if isinstance(p, Factor) else factorize(p, declared=False) for p in parts])
    if len({getattr(part.dtype, "tz", None) for part in series} - {None}) > 1:
        series = [part.dt.tz_convert("UTC") for part in series]
    joined = pd.concat(series, ignore_index=True)
    if not any(vacant):
        return from_series(joined, "")
    present = np.repeat(np.logical_not(vacant), list(map(length, parts)))
    rows = np.where(present, np.cumsum(present) - 1, -1)
    nullable = pd.array(joined.to_numpy()) if joined.dtype in (np.int64, np.uint64, bool) else joined.array
    return from_series(pd.Series(nullable.take(rows, allow_fill=True)), "")


def as_factor(value: Any) -> Factor:
    return replace(value, declared=True) if isinstance(value, Factor) else factorize(value)


def is_categorical(value: Any) -> bool:
    """Whether a predictor gets a column for each level. Python objects that are numbers do not."""
    return isinstance(value, Factor) and (value.declared or kind_of(value.levels) == "text")


def as_numbers(value: Any, name: str, row_of: Callable[[Any], str] | None = None) -> np.ndarray:
    """Values as float64, NaN where missing. Times count days since 1970, and durations days.

    `row_of` names a row, for errors.
    """
    if isinstance(value, Factor):
        return np.append(_level_numbers(value, name, row_of), np.float64(np.nan))[value.codes]
    if not isinstance(value, pd.Series):
        return np.asarray(value, dtype=float)
    if value.dtype.kind == "M":
        value = value - pd.Timestamp(0, unit="s", tz=value.dt.tz)
    if value.dtype.kind == "m":
        value = value / pd.Timedelta(1, "D")
    if isinstance(value.dtype, np.dtype):
        return value.to_numpy(float)
    return value.to_numpy(float, na_value=np.nan)


def _level_numbers(factor: Factor, name: str, row_of: Callable[[Any], str] | None) -> np.ndarray:
    levels = pd.Series(factor.levels)
    if kind_of(factor.levels) != "text":
        return as_numbers(levels, name)
    numbers = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)
    if np.isnan(numbers).all():
        numbers = as_numbers(pd.Series(dates.read_dates(factor.levels, name)), name)
    stray = np.append(np.isnan(numbers), False)[factor.codes]
    if stray.any():
        row = stray.argmax()
        raise InputError(
            f"`{name}` must be numeric, but {row_of(row) if row_of else 'it'} holds the text "
            f"{levels[factor.codes[row]]!r}. Correct that value, or make it missing."
        )
    return numbers
