"""`read_table`: from a frame, a dict, a file or a folder to a `Table`."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mhglm.errors import InputError
from mhglm.io.arrow import from_arrow, read_arrow
from mhglm.io.columns import EXACT_INTEGERS, Column, as_factor, from_series, is_missing, length, take
from mhglm.io.mistyped import refuse_spreadsheet_errors
from mhglm.io.names import HEADLESS, Wanted
from mhglm.io.table import OFFSET, WEIGHTS, Table
from mhglm.io.totals import refuse_totals


def read_table(
    source: Any,
    names: Sequence[str],
    labels: Collection[str] = (),
    weights: Any = None,
    offset: Any = None,
    optional: Collection[str] = (),
) -> Table:
    """Takes the named columns, by position and without copying numbers. See `Wanted` for `labels` and `optional`.

    `weights` and `offset` are each a column's name, a value for each row, or one value for all.
    """
    arguments = {key: value for key, value in ((WEIGHTS, weights), (OFFSET, offset)) if value is not None}
    named = [value for value in arguments.values() if isinstance(value, str)]
    table = _read(source, Wanted(list(dict.fromkeys([*names, *named])), labels, set(optional) - set(named)))
    for name, column in table.columns.items():
        refuse_spreadsheet_errors(column, name, table)
    columns = {name: table.columns[name] for name in names if name in table.columns}
    for key, value in arguments.items():
        columns[key] = table.columns[value] if isinstance(value, str) else _argument(value, key.strip("`"), table)
    return replace(table, columns=columns)


def read_whole_table(source: Any, optional: Sequence[str] = ()) -> Table:
    """Every column. The `optional` ones are labels, if it has them."""
    table = _read(source, Wanted(optional, optional, optional, rest=True))
    for name, column in table.columns.items():
        if not name.startswith(HEADLESS):
            refuse_spreadsheet_errors(column, name, table)
        elif not is_missing(column).all():  # An empty one is the trace of a spare delimiter.
            raise InputError(
                f"Column {name.removeprefix(HEADLESS)} has values but no heading. Give it one; or if the header has "
                "several rows, keep only that of the columns' own names."
            )
    return replace(table, columns={name: own for name, own in table.columns.items() if not name.startswith(HEADLESS)})


def _read(source: Any, wanted: Wanted) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        from mhglm.io.formats.files import read_path

        refuse_totals(table := read_path(source, wanted), wanted.labels)
        return table
    if isinstance(source, pa.Table | pa.RecordBatch):
        return read_arrow(source, wanted)
    if isinstance(source, pd.DataFrame):
        available, size = list(source.columns), len(source)
    elif isinstance(source, Mapping):
        sizes = [len(v) for v in source.values() if pd.api.types.is_list_like(v) and hasattr(v, "__len__")]
        available, size = list(source), sizes[0] if sizes else 1
    else:
        source = _eager_frame(source)
        available, size = source.columns, len(source)
    columns = {name: _column(source[available[k]], name, size) for name, k in wanted.positions(available).items()}
    return Table({name: _of_size(column, name, size) for name, column in columns.items()}, size)


def _eager_frame(source: Any) -> Any:
    import narwhals

    try:
        return narwhals.from_native(source, eager_only=True)
    except TypeError:
        raise InputError(
            "The table must be a pandas, polars or pyarrow table, a dict of columns or a file's path, not a "
            f"{type(source).__name__}. Collect a lazy frame first."
        ) from None


def _argument(values: Any, name: str, table: Table) -> Column:
    """An array may leave out the empty rows of a file."""
    column = _column(values, name, table.size)
    if table.empty is not None and 0 < length(column) == table.size - table.empty.sum():
        return take(column, np.maximum(np.cumsum(~table.empty) - 1, 0))
    return _of_size(column, name, table.size)


def _of_size(column: Column, name: str, size: int) -> Column:
    if length(column) != size:
        raise InputError(f"`{name}` has {length(column)} values, but the table has {size} rows. Give one a row.")
    return column


def _column(values: Any, name: str, size: int) -> Column:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(values, name)
    if hasattr(values, "to_arrow"):
        is_enum = type(values.dtype).__name__ == "Enum"
        column = from_arrow(values.to_arrow(), name, chosen_order=is_enum)
        return replace(as_factor(column), ordered=True) if is_enum else column
    series = _series(values, name, size)
    if isinstance(series.dtype, pd.ArrowDtype):
        return from_arrow(pa.array(series.array), name)
    return from_series(series, name)


def _series(values: Any, name: str, size: int) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if not pd.api.types.is_list_like(values):
        return pd.Series([values] * size)
    if getattr(values, "ndim", 1) != 1 or isinstance(values, Mapping | set):
        raise InputError(f"`{name}` must be a one-dimensional sequence, with one value a row.")
    if isinstance(values, list | tuple):
        series = pd.Series(values)
        # A None among integers makes floats of them, which merges large ids.
        rounded = series.dtype == float and series.abs().max() >= EXACT_INTEGERS
        return pd.Series(values, dtype=object) if rounded else series
    plain = isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(values if plain or not hasattr(values, "__array__") else np.asarray(values), copy=False)
