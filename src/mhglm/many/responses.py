"""The responses that a user gives, with any weights and offsets of their own, lined up with the design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.arrays.lanes import Columns
from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.formula.response import numbers_of_labels
from mhglm.io.columns import as_numbers
from mhglm.io.labels import Factor
from mhglm.io.matrices import Matrix, read_matrix
from mhglm.io.reading import read_table
from mhglm.io.table import Table


def are_names(value: Any) -> bool:
    is_sequence = isinstance(value, list | tuple | pd.Index | np.ndarray) and getattr(value, "ndim", 1) == 1
    return is_sequence and len(value) > 0 and all(isinstance(name, str) for name in value)


def matrix_of(argument: str, value: Any, table: Any, whole: Table) -> Matrix:
    if are_names(value):
        names = list(map(str, value))
        if argument == "responses":
            _require_distinct(pd.Index(names))
        if isinstance(table, pd.DataFrame) and table.columns.is_unique and set(names) <= set(table.columns):
            return replace(
                read_matrix(table[names], argument), names=pd.Index(names) if argument == "responses" else None
            )
        own = read_table(table, names) if isinstance(table, pd.DataFrame) else whole
        value = replace(
            own,
            columns={name if argument == "responses" else str(j): own.columns[name] for j, name in enumerate(names)},
        )
    elif isinstance(value, pd.DataFrame | pd.Series) and isinstance(table, pd.DataFrame):
        value = _in_order_of(table.index, value, argument)
    matrix = read_matrix(value, argument)
    if whole.empty is not None and matrix.shape[0] == whole.size - whole.empty.sum():
        matrix = replace(matrix, rows=np.maximum(np.cumsum(~whole.empty) - 1, 0))
    if matrix.shape[0] != whole.size:
        remedy = "Transpose it." if matrix.shape[1] == whole.size else "Give it one for each, in the same order."
        raise InputError(f"`{argument}` has {matrix.shape[0]:,} rows, but the table has {whole.size:,}. {remedy}")
    return matrix


def _in_order_of(index: pd.Index, frame: Any, argument: str) -> Any:
    """Rows go by position. But if two frames have the same labels in different orders, that is seldom meant."""
    own = frame.index
    if len(own) != len(index) or own.equals(index) or not (own.is_unique and index.is_unique and own.isin(index).all()):
        return frame
    if any(labels.equals(pd.RangeIndex(len(index))) for labels in (own, index)):
        raise InputError(
            f"`{argument}` has the table's index in another order. To match the rows by it, pass "
            f"`{argument}.loc[table.index]`; to match them by position, reset both indexes."
        )
    return frame.loc[index]


def _require_distinct(names: pd.Index) -> None:
    if not names.is_unique:
        raise InputError(f"Several responses are named {names[names.duplicated()][0]!r}. Give each its own name.")


@dataclass(frozen=True)
class Given:
    """As `Responses`."""

    y: Matrix
    weights: Matrix | None
    offset: Matrix | None

    @classmethod
    def of(
        cls, matrices: dict[str, Matrix], names: Any, family: Family
    ) -> tuple["Given", pd.Index, dict[int, pd.Index]]:
        """With the responses' names, and the levels of those that hold labels."""
        y, count, levels = matrices["responses"], matrices["responses"].shape[1], {}
        own = pd.RangeIndex(count) if y.names is None else y.names
        names = own if names is None else pd.Index([names] if isinstance(names, str) else list(names))
        if not count or len(names) != count:
            raise InputError(
                f"`responses` has {count:,} columns" + (f", but there are {len(names):,} `names`." if count else ".")
            )
        if isinstance(names, pd.MultiIndex):
            names = pd.Index([":".join(map(str, name)) for name in names])
        _require_distinct(names)

        def numbers(j: int, factor: Factor) -> np.ndarray:
            values, known = numbers_of_labels(factor, str(names[j]), family.name)
            levels.update({} if known is None else {j: known})
            return values

        others = (matrices.get(key) and _beside(matrices[key], own, key) for key in ("weights", "offset"))
        return cls(y.with_labels_as(numbers), *others), names.rename(None), levels

    @property
    def has_weights(self) -> bool:
        return self.weights is not None

    def take(self, numbers: np.ndarray) -> Columns:
        return Columns._make(own and own.take(numbers) for own in (self.y, self.weights, self.offset))


def _beside(matrix: Matrix, names: pd.Index, argument: str) -> Matrix:
    """With a column for each response: by name if it has theirs, and otherwise by position. One may serve all."""
    matrix = matrix.with_labels_as(lambda _, factor: as_numbers(factor, argument))
    if matrix.shape[1] == 1:
        return replace(matrix, columns=np.zeros(len(names), int))
    if matrix.shape[1] != len(names):
        raise InputError(f"`{argument}` has {matrix.shape[1]:,} columns, but there are {len(names):,} responses.")
    is_named = matrix.names is not None and matrix.names.is_unique and names.isin(matrix.names).all()
    return replace(matrix, columns=matrix.names.get_indexer(names)) if is_named and matrix.names is not None else matrix
