"""Arrow's columns, as pyarrow, polars, Parquet and Feather give them, with their types kept."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mhglm.io import labels
from mhglm.io.columns import Column, as_factor, from_series
from mhglm.io.labels import Factor
from mhglm.io.names import Wanted
from mhglm.io.table import Table


def read_arrow(table: pa.Table | pa.RecordBatch, wanted: Wanted, written: pa.Schema | None = None) -> Table:
    """`written` is the schema that a file was written from, which may say more than the table's."""
    schema, columns = written or table.schema, {}
    described, from_r = pandas_columns(schema), b"r" in (schema.metadata or ())
    for name, k in wanted.positions(table.column_names).items():
        field = schema.field(table.column_names[k])
        from_pandas = described.get(field.name, {}).get("pandas_type") == "categorical"
        from_polars = any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())
        column = from_arrow(table.column(k), name, from_pandas or from_polars or from_r or _is_ordered(field.type))
        # Parquet keeps a dictionary only of text, so other categories come back as plain values.
        columns[name] = as_factor(column) if from_pandas or pa.types.is_dictionary(field.type) else column
        if from_polars or getattr(field.type, "ordered", False):
            columns[name] = replace(as_factor(column), ordered=True)
    return Table(columns, table.num_rows)


def _is_ordered(kind: pa.DataType) -> bool:
    """pandas and R make narrow signed codes for their categories. Arrow's and polars' own encoders do not."""
    return pa.types.is_dictionary(kind) and (kind.ordered or kind.index_type in (pa.int8(), pa.int16()))


def pandas_columns(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """What pandas recorded of each column, if it wrote the table."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    return {str(column.get("field_name", column.get("name"))): column for column in described}


def from_arrow(array: Any, name: str, chosen_order: bool = False) -> Column:
    """`chosen_order` says that someone chose the order of a dictionary. Others are in order of appearance."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        return replace(_factor(array, name, chosen_order or _is_ordered(kind)), ordered=kind.ordered)
    if pa.types.is_null(kind):
        array = array.cast(pa.float64())
    elif pa.types.is_string_view(kind):
        array = array.cast(pa.large_string())
    elif pa.types.is_binary_view(kind):
        array = array.cast(pa.large_binary())
    if array.type in (pa.string(), pa.large_string()):
        return from_series(pd.Series(pd.arrays.ArrowExtensionArray(array)), name)
    if array.null_count and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        values, missing = np.asarray(array.fill_null(pa.scalar(0).cast(kind))), np.asarray(array.is_null())
        masked: Any = pd.arrays.BooleanArray if pa.types.is_boolean(kind) else pd.arrays.IntegerArray
        return pd.Series(masked(values, missing))
    return from_series(array.to_pandas(date_as_object=False), name)


def _factor(array: Any, name: str, keep_order: bool) -> Factor:
    chunks = (array.chunks or [pa.array([], array.type)]) if isinstance(array, pa.ChunkedArray) else [array]
    parts: list[Factor] = []
    dictionary, entries = None, None
    for chunk in chunks:
        if entries is None or not chunk.dictionary.equals(dictionary):
            dictionary, entries = chunk.dictionary, as_factor(from_arrow(chunk.dictionary, name))
            if keep_order:
                entries = entries.reorder(pd.unique(entries.codes[entries.codes >= 0]))
        indices = np.asarray(chunk.indices.cast(pa.int64()).fill_null(-1))
        parts.append(replace(entries, codes=np.append(entries.codes, np.int32(-1))[indices], declared=keep_order))
    return replace(labels.concatenate(parts), declared=True)
