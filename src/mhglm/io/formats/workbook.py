"""Spreadsheets: the one sheet that has the columns."""

import datetime
import io
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from mhglm.errors import InputError
from mhglm.io.cells import parse_cells
from mhglm.io.names import HEADER_LINES, Wanted, clean
from mhglm.io.table import Table

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class _Merge(NamedTuple):
    """Cells merged down a column. Only the top one holds their value."""

    column: int
    top: int
    bottom: int


class _Sheet(NamedTuple):
    rows: list[list[Any]]
    merges: list[_Merge]

    def filled(self, first: int, stop: int | None = None) -> list[list[Any]]:
        """These rows, with the value of each merge that starts among them in all its cells."""
        rows = [list(row) for row in self.rows[first:stop]]
        for column, top, bottom in self.merges:
            if 0 <= top - first < len(rows) and 0 <= column < len(rows[0]):
                for row in rows[top - first : bottom - first + 1]:
                    row[column] = self.rows[top][column]
        return rows


def read_workbook(content: bytes, wanted: Wanted) -> Table:
    sheets = _sheets(content)
    heads = [
        (name, number, [clean(_spell(cell)) for cell in row])
        for name, sheet in sheets.items()
        for number, row in enumerate(sheet.filled(0, HEADER_LINES))
    ]
    if not any(any(header) for *_, header in heads):
        raise InputError("The file is empty.")
    sheet, number, header = max(
        heads, key=lambda head: (wanted.count_in(head[2]), sum(map(bool, head[2])) > 1, wanted.optional_in(head[2]))
    )
    positions = wanted.positions(header)
    if others := [other for other, _, row in heads if other != sheet and wanted.required <= set(row)]:
        raise InputError(f"The sheets {sheet!r} and {others[0]!r} both have the columns. Keep one, or join them.")
    rows = sheets[sheet].filled(number + 1)
    cells = {name: pa.array([_spell(row[k]) for row in rows], pa.string()) for name, k in positions.items()}
    empty = np.array([len(header) > 1 and all(cell == "" for cell in row) for row in rows], bool)
    return parse_cells(cells, Table({}, len(rows), empty=empty), wanted, "")


def _sheets(content: bytes) -> dict[str, _Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    sheets = {}
    try:
        book, of_ods = CalamineWorkbook.from_filelike(io.BytesIO(content)), _merges_of_ods(content)
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name, load_merged_cells=of_ods is None)
            if of_ods is None:
                merges = [_Merge(column, top, bottom) for (top, column), (bottom, _) in sheet.merged_cell_ranges]
            else:
                merges = of_ods.get(name, [])
            above, left = sheet.start or (0, 0)  # The empty margins are left out.
            merges = [_Merge(column - left, top - above, bottom - above) for column, top, bottom in merges]
            sheets[name] = _Sheet(sheet.to_python(preserve_errors=True), merges)
    except (CalamineError, ElementTree.ParseError, ValueError) as error:
        raise InputError(f"The file is not a readable workbook: {error}.") from error
    return sheets


def _merges_of_ods(content: bytes) -> dict[str, list[_Merge]] | None:
    """By sheet, or None for another format. calamine does not read them."""
    if not content.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" not in archive.namelist():
            return None
        xml = archive.read("content.xml")
    sheets: dict[str, list[_Merge]] = {}
    merges, top = [], 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)) if b"rows-spanned" in xml else ():
        if element.tag == f"{_ODS}table-row":
            merges += _merges_in_row(element, top)
            top += _count(element, "rows-repeated")
            element.clear()
        elif element.tag == f"{_ODS}table":
            sheets.setdefault(element.get(f"{_ODS}name", ""), merges)
            merges, top = [], 0
    return sheets


def _merges_in_row(row: ElementTree.Element, top: int) -> Iterator[_Merge]:
    column = 0
    for cell in row:
        first, column = column, column + _count(cell, "columns-repeated")
        if (height := _count(cell, "rows-spanned")) > 1:
            yield from (_Merge(own, top, top + height - 1) for own in range(first, column))


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_ODS}number-{what}", 1))


def _spell(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return str(getattr(cell, "value", cell))  # An error has its spelling there.
