"""Reading partitions, and reducing what they say to one answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd

from mhglm.distributed.workers import fits_client
from mhglm.formula.expressions import Evaluator
from mhglm.formula.parsing import Formula
from mhglm.formula.rows import Omitted, usable_rows
from mhglm.formula.syntax import Node
from mhglm.formula.transforms.bases import State
from mhglm.io.columns import is_categorical
from mhglm.io.labels import Factor
from mhglm.io.reading import read_table
from mhglm.io.table import Table, concatenate

_FAN_IN = 4  # results that one task merges


@dataclass(frozen=True)
class Reader:
    """How to read a partition."""

    formula: Formula
    functions: Mapping[str, Callable[..., Any]]
    arguments: Mapping[str, str]
    states: dict[str, State]

    def table(self, partition: Table) -> tuple[Table, Omitted]:
        whole = read_table(partition, self.formula.columns(self.formula.used), **self.arguments)
        return usable_rows(self.formula, whole, dict(self.functions))

    def evaluator(self, table: Table) -> Evaluator:
        return Evaluator(table, self.states, self.functions)


def reduce_partitions(
    partitions: Sequence[Any], each: Callable[[Table], Any], merge: Callable[[list[Any]], Any]
) -> Any:
    """Merges as a tree, so that no machine holds every partition's result."""
    delayed: Any = dask.delayed  # pyright: ignore[reportPrivateImportUsage]
    parts = [delayed(each, pure=False)(partition) for partition in partitions]
    while len(parts) > 1:
        parts = [delayed(merge, pure=False)(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return parts[0].compute(scheduler=fits_client.get())


def example_rows(reader: Reader, table: Table, nodes: Sequence[Node], most: int | None = None) -> Table:
    """The first row, and rows that show the levels of those variables that are factors."""
    rows, evaluator = [np.zeros(1, int)], reader.evaluator(table)
    for node in nodes:
        if is_categorical(value := evaluator.value(node)):
            rows.append(np.flatnonzero(~pd.Series(value.codes).duplicated().to_numpy())[:most])
    return few_rows(table, np.unique(np.concatenate(rows)))


def few_rows(table: Table, rows: np.ndarray) -> Table:
    """Declared levels all stay, for their order."""
    columns = table.take(rows).columns
    text = {name: c.without_unused() for name, c in columns.items() if isinstance(c, Factor) and not c.declared}
    return Table(columns | text, len(rows))


def joined_tables(tables: Sequence[Table | None]) -> Table | None:
    found = [table for table in tables if table is not None]
    return concatenate(found) if found else None
