"""The columns that a model reads, out of any kind of table."""

import difflib
import os
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.core.status import InputError
from mhglm.tables.labels import Factor, factorize, kind_of, spell

Column = pd.Series | Factor  # text and categoricals are factorised once, on the way in

# Where the `weights` and `offset` arguments stand among the columns. No formula can spell these.
WEIGHTS, OFFSET = "`weights`", "`offset`"

_NUMBER_LIKE = r"[-+−(]?\s?[$€£¥]?\s?[-+]?[.,]?\d[\d.,'’\s\u00a0\u202f/:-]*(?:[eE][-+]?\d+)?\s?[%$€£¥)]?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_LIKE = rf"(?:\d\d?[ -]{_MONTH}[ -]|{_MONTH} \d\d?,? )\d{{2,4}}"


@dataclass(frozen=True)
class Table:
    columns: dict[str, Column]
    size: int
    positions: np.ndarray | None = None  # of these rows in the user's table, if some were left out

    def row(self, index: Any) -> str:
        """A row as messages name it, counting from 1."""
        return f"row {(index if self.positions is None else self.positions[index]) + 1}"

    def missing(self, names: Iterable[str]) -> np.ndarray:
        missing = np.zeros(self.size, bool)
        for column in (self.columns[name] for name in names):
            if isinstance(column, Factor):
                missing |= column.codes < 0
            else:
                missing |= np.isnan(column.to_numpy()) if column.dtype == float else column.isna().to_numpy()
        return missing

    def without(self, dropped: np.ndarray) -> "Table":
        if not dropped.any():
            return self
        kept = np.flatnonzero(~dropped)
        columns = {
            name: replace(c, codes=c.codes[kept]) if isinstance(c, Factor) else pd.Series(c.array[kept], copy=False)
            for name, c in self.columns.items()
        }
        return Table(columns, len(kept), kept if self.positions is None else self.positions[kept])


def read_table(
    source: Any, names: Sequence[str], labels: Collection[str] = (), weights: Any = None, offset: Any = None
) -> Table:
    """Take the named columns, by position and without copying numbers. `labels` matters only for files."""
    arguments = {key: value for key, value in ((WEIGHTS, weights), (OFFSET, offset)) if value is not None}
    if isinstance(source, str | os.PathLike):
        from mhglm.tables.files import read_file

        source = read_file(source, [*names, *(v for v in arguments.values() if isinstance(v, str))], labels)
    available, size, fetch = _open(source)
    spelled = [unicodedata.normalize("NFC", str(name)) for name in available]

    def take(name: str) -> Column:
        return _column(fetch(available[find_column(name, spelled)]), name, size)

    columns = {name: take(name) for name in names}
    for key, value in arguments.items():
        columns[key] = take(value) if isinstance(value, str) else _column(value, key.strip("`"), size)
    return Table(columns, size)


def find_column(name: str, available: Sequence[str]) -> int:
    name = unicodedata.normalize("NFC", name)
    if available.count(name) == 1:
        return available.index(name)
    if name in available:
        raise InputError(f"The table has {available.count(name)} columns named `{name}`. Rename all but one.")
    folded = {other.strip().casefold(): other for other in available}
    nearest = [folded[other] for other in difflib.get_close_matches(name.casefold(), folded)]
    listed = ", ".join(f"`{other[:60]}`" for other in nearest or available[:12])
    advice = f"Did you mean {listed}?" if nearest else f"Its columns are {listed}{' ...' * (len(available) > 12)}."
    if name == "pi":
        advice += " For the number, write `np.pi`."
    raise InputError(f"The table has no column `{name}`. {advice if available else 'It has no columns.'}")


def _open(source: Any) -> tuple[list[Any], int, Callable[[Any], Any]]:
    """The names of a table's columns, its number of rows, and a way to get a column."""
    if isinstance(source, pd.DataFrame):
        return list(source.columns), len(source), source.__getitem__
    if isinstance(source, Mapping):
        sizes = [len(v) for v in source.values() if pd.api.types.is_list_like(v) and hasattr(v, "__len__")]
        return list(source), sizes[0] if sizes else 1, source.__getitem__
    import narwhals

    try:
        frame = narwhals.from_native(source, eager_only=True)
    except TypeError:
        raise InputError(
            "The table must be a pandas, polars or pyarrow table, a dict of columns or a file's path, not a "
            f"{type(source).__name__}. Collect a lazy frame first."
        ) from None
    from_pandas = b"pandas" in (getattr(getattr(source, "schema", None), "metadata", None) or {})

    def fetch(name: str) -> pd.Series:
        column = frame.get_column(name)
        return _from_arrow(column.to_arrow(), ordered=from_pandas or column.dtype == narwhals.Enum)

    return frame.columns, len(frame), fetch


def _from_arrow(array: Any, ordered: bool = False) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        series = array.to_pandas()
        # Arrow's and polars' dictionaries are in order of appearance, which no user chose.
        keep = ordered or array.type.ordered
        return series if keep else series.cat.reorder_categories(series.cat.categories.sort_values())
    if pa.types.is_string_view(array.type):
        array = array.cast(pa.large_string())
    exact = array.null_count and pa.types.is_integer(array.type)
    if exact or pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(array))
    return array.to_pandas(date_as_object=False)


def _column(values: Any, name: str, size: int) -> Column:
    series = _series(values, name, size)
    if len(series) != size:
        raise InputError(f"`{name}` has {len(series)} values, but the table has {size} rows. Give one a row.")
    if isinstance(series.dtype, pd.ArrowDtype):
        import pyarrow as pa

        series = _from_arrow(pa.array(series.array))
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


def _series(values: Any, name: str, size: int) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if not pd.api.types.is_list_like(values):
        return pd.Series([values] * size)
    if hasattr(values, "to_arrow") or type(values).__module__.startswith("pyarrow"):
        return _open_series(values)
    if getattr(values, "ndim", 1) != 1 or isinstance(values, Mapping | set):
        raise InputError(f"`{name}` must be a one-dimensional sequence, with one value a row.")
    if isinstance(values, list | tuple):
        series = pd.Series(values)
        # A None among integers makes floats of them, which merges ids past 2^53.
        rounded = series.dtype == float and series.abs().max() >= 2**53
        return pd.Series(values, dtype=object) if rounded else series
    plain = isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(values if plain or not hasattr(values, "__array__") else np.asarray(values), copy=False)


def _open_series(values: Any) -> pd.Series:
    if hasattr(values, "to_arrow"):
        return _from_arrow(values.to_arrow(), ordered=type(values.dtype).__name__ == "Enum")
    return _from_arrow(values)


def as_factor(value: Any) -> Factor:
    return replace(value, declared=True) if isinstance(value, Factor) else factorize(value)


def is_categorical(value: Any) -> bool:
    """Whether a predictor gets a column for each level. Python objects that are numbers do not."""
    return isinstance(value, Factor) and (value.declared or kind_of(value.levels) == "text")


def as_numbers(value: Any, name: str) -> np.ndarray:
    """Values as float64, NaN where missing. Times count days since 1970, and durations days."""
    if isinstance(value, Factor):
        return np.append(_level_numbers(value, name), np.nan)[value.codes]
    if not isinstance(value, pd.Series):
        return np.asarray(value, dtype=float)
    if value.dtype.kind == "M":
        value = value - pd.Timestamp(0, unit="s", tz=value.dt.tz)
    if value.dtype.kind == "m":
        value = value / pd.Timedelta(days=1)
    if isinstance(value.dtype, np.dtype):
        return value.to_numpy(float)
    return value.to_numpy(float, na_value=np.nan)


def _level_numbers(factor: Factor, name: str) -> np.ndarray:
    levels = pd.Series(factor.levels)
    if kind_of(factor.levels) != "text":
        return as_numbers(levels, name)
    numbers = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)
    stray = np.append(np.isnan(numbers), False)[factor.codes]
    if stray.any():
        raise InputError(
            f"`{name}` must be numeric, but it holds the text {levels[factor.codes[stray.argmax()]]!r}. "
            "Correct that value, or make it missing."
        )
    return numbers


def refuse_numbers_as_text(factor: Factor, name: str, table: Table) -> None:
    """Text that is nearly all numbers is a numeric column gone wrong, not a factor."""
    if factor.declared:
        return
    numeric = np.asarray(factor.levels.str.strip().str.fullmatch(f"(?:{_NUMBER_LIKE}|{_DATE_LIKE})"), dtype=bool)
    words = ~numeric[factor.codes]
    many_numbers = numeric.sum() >= 10 and numeric.mean() > 0.5
    remedy = f"If its values are categories, write `factor({name})`."
    if words.any() and numeric.sum() > 1 and (many_numbers or words.sum() <= max(1, 0.1 * len(words))):
        first = words.argmax()
        raise InputError(
            f"`{name}` looks numeric, but {table.row(first)} holds {factor.levels[factor.codes[first]]!r}. "
            f"Correct that value, or make it missing. {remedy}"
        )
    if not words.any() and (numeric.sum() > 20 or factor.levels.str.contains(r"\d[.,]\d|[%$€£¥]").all()):
        raise InputError(
            f"`{name}` holds numbers or dates as text, such as {spell(factor.levels)[-1]!r}. Convert it to "
            f"plain numbers. {remedy}"
        )
