"""Spreadsheets: the one sheet that has the columns."""

import datetime
import io
from typing import Any

import numpy as np
import pyarrow as pa

from mhglm.errors import InputError
from mhglm.io.cells import parse_cells
from mhglm.io.names import HEADER_LINES, Wanted, clean
from mhglm.io.table import Table


def read_workbook(content: bytes, wanted: Wanted) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False).to_python() for name in book.sheet_names}
    except CalamineError as error:
        raise InputError(f"The file is not a readable workbook: {error}.") from error
    heads = [
        (sheet, number, [clean(_spell(cell)) for cell in row])
        for sheet, rows in sheets.items()
        for number, row in enumerate(rows[:HEADER_LINES])
    ]
    if not any(any(header) for *_, header in heads):
        raise InputError("The file is empty.")
    sheet, number, header = max(heads, key=lambda head: (wanted.count_in(head[2]), sum(map(bool, head[2])) > 1))
    positions = wanted.positions(header)
    if others := [other for other, _, row in heads if other != sheet and wanted.required <= set(row)]:
        raise InputError(f"The sheets {sheet!r} and {others[0]!r} both have the columns. Keep one, or join them.")
    rows = sheets[sheet][number + 1 :]
    cells = {name: pa.array([_spell(row[k]) for row in rows], pa.string()) for name, k in positions.items()}
    empty = np.array([len(header) > 1 and all(cell == "" for cell in row) for row in rows], bool)
    return parse_cells(cells, Table({}, len(rows), empty=empty), wanted, "")


def _spell(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
