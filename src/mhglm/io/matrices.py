"""Many columns of numbers, as an array, a sparse matrix or a table, read a few at a time."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.io.columns import as_numbers, is_categorical
from mhglm.io.labels import Factor
from mhglm.io.reading import read_whole_table
from mhglm.runtime.host import aligned_array


@dataclass(frozen=True)
class Matrix:
    values: Any  # an array, which may be on disk; a sparse matrix by columns; or a pandas frame of numbers
    names: pd.Index | None = None
    labelled: Mapping[int, Factor] = field(default_factory=dict)  # the columns of labels, which are NaN in `values`
    # Where each row and each column stands in `values`, if not in its own place:
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.values.shape
        return rows if self.rows is None else len(self.rows), columns if self.columns is None else len(self.columns)

    def take(self, columns: np.ndarray) -> np.ndarray:
        """As float64, with NaN where a value is missing."""
        columns = columns if self.columns is None else self.columns[columns]
        distinct, places = np.unique(columns, return_inverse=True)
        is_run = distinct[-1] - distinct[0] < len(distinct)
        chosen: Any = slice(int(distinct[0]), int(distinct[-1]) + 1) if is_run else distinct
        if isinstance(self.values, pd.DataFrame):
            block = self.values.iloc[:, chosen].to_numpy(float, na_value=np.nan)
        elif _is_sparse(block := self.values[:, chosen]):
            block = block.toarray(order="C")
        elif isinstance(block, np.ma.MaskedArray):
            block = np.ma.filled(block.astype(float), np.nan)
        block = block if self.rows is None else np.asarray(block)[self.rows]
        block = block if np.array_equal(distinct, columns) else np.asarray(block)[:, places]
        out = aligned_array(block.shape, np.dtype(float))  # JAX then makes no copy of its own.
        out[:] = block
        return out

    def with_labels_as(self, numbers: Callable[[int, Factor], np.ndarray]) -> "Matrix":
        if not self.labelled:
            return self
        columns = {j: self.values.iloc[:, j] for j in range(self.values.shape[1])}
        columns |= {j: numbers(j, factor) for j, factor in self.labelled.items()}
        return replace(self, values=pd.DataFrame(columns, copy=False))


def _is_sparse(values: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def _holds_numbers(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in "fiub" or getattr(dtype, "name", "") == "bfloat16"


def is_matrix(value: Any) -> bool:
    """Whether it has several columns, as against one column or one value."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and np.ndim(value[0]) == 1
    return isinstance(value, Mapping) or len(getattr(value, "shape", ())) == 2


def read_matrix(source: Any, argument: str) -> Matrix:
    """Numbers are not copied, but for a sparse matrix that is not stored by columns."""
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame) and all(map(_holds_numbers, set(source.dtypes))):
        return Matrix(source.copy(deep=False), source.columns)
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        return _from_table(source)
    if not hasattr(source, "shape") or not isinstance(getattr(source, "dtype", None), np.dtype):
        try:
            source = np.asarray(source, float)
        except (TypeError, ValueError):
            source = np.zeros(())
    if len(source.shape) == 1:
        source = source.reshape(-1, 1)
    if len(source.shape) != 2 or not _holds_numbers(source.dtype):
        raise InputError(
            f"`{argument}` must be real numbers of shape (rows, responses): an array, a sparse matrix or a frame."
        )
    if _is_sparse(source):
        return Matrix(source.tocsc())  # Stored by rows, each batch would have to search it all.
    return Matrix(np.asarray(source) if hasattr(source, "devices") else source)


def _from_table(source: Any) -> Matrix:
    table, numbers, labelled = read_whole_table(source), {}, {}
    for j, (name, column) in enumerate(table.columns.items()):
        if isinstance(column, Factor) and is_categorical(column):
            labelled[j], numbers[j] = column, np.full(table.size, np.nan)
        elif isinstance(column, pd.Series) and column.dtype.kind in "fiub":
            numbers[j] = column.array
        else:
            numbers[j] = as_numbers(column, name, table.row)
    names = source.columns if isinstance(source, pd.DataFrame) else pd.Index(list(table.columns))
    return Matrix(pd.DataFrame(numbers, pd.RangeIndex(table.size), copy=False), names, labelled)
