"""The columns that a model reads, in one form whatever their source."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mhglm.io import columns
from mhglm.io.columns import Column

# Where the `weights` and `offset` arguments stand among the columns. No formula can spell these.
WEIGHTS, OFFSET = "`weights`", "`offset`"


@dataclass(frozen=True)
class Table:
    columns: dict[str, Column]
    size: int
    positions: np.ndarray | None = None  # of these rows in the user's table, if some were left out
    lines: np.ndarray | None = None  # of a text file, on which each row of the user's table starts
    empty: np.ndarray | None = None  # the rows of a file that have no cell at all, such as `,,,`

    def row(self, index: Any) -> str:
        """A row as messages name it, counting from 1."""
        position = index if self.positions is None else self.positions[index]
        return f"row {position + 1}" + ("" if self.lines is None else f" (line {self.lines[position]})")

    def missing(self, names: Iterable[str]) -> np.ndarray:
        missing = np.zeros(self.size, bool)
        for name in names:
            missing |= columns.is_missing(self.columns[name])
        return missing

    def take(self, rows: np.ndarray) -> "Table":
        taken = {name: columns.take(column, rows) for name, column in self.columns.items()}
        positions = rows if self.positions is None else self.positions[rows]
        return replace(self, columns=taken, size=len(rows), positions=positions)

    def without(self, dropped: np.ndarray) -> "Table":
        return self.take(np.flatnonzero(~dropped)) if dropped.any() else self


def concatenate(tables: Sequence[Table]) -> Table:
    """The rows of tables that have the same columns."""
    joined = {name: columns.concatenate([table.columns[name] for table in tables]) for name in tables[0].columns}
    return Table(joined, sum(table.size for table in tables))
