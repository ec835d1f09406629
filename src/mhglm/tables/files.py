"""Read the named columns of a file, whichever way it was saved. The kind of file is told from its bytes."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import os
import unicodedata
import warnings
import zlib
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from mhglm.core.status import FitWarning, InputError
from mhglm.tables.cells import parse_columns
from mhglm.tables.columns import find_column

_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "mac_roman",
    "cp850",
    "latin-1",
)
_HEADER_LINES = 50


def read_file(path: str | os.PathLike, names: Sequence[str], labels: Collection[str]) -> Any:
    """A table that `read_table` takes. Text in `labels` columns is never merged by reading it as a number."""
    path, names = Path(path).expanduser(), list(dict.fromkeys(names))
    try:
        if path.is_dir():
            return _read_parquet(path, names)
        with path.open("rb") as file:
            content = file.read(4)
            if content == b"PAR1" and file.seekable():
                return _read_parquet(path, names)
            content += file.read()
        for mark, decompress in _DECOMPRESSORS.items():
            if content.startswith(mark):
                content = decompress(content)
        if content.startswith(b"PAR1"):
            return _read_parquet(pa.BufferReader(content), names)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return parse_columns(_read_workbook(content, names), labels, "")
        cells, delimiter = _read_delimited(_as_utf8(content, names), names)
        return parse_columns(cells, labels, delimiter)
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError, pa.ArrowException, csv.Error) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"{path} cannot be read: {reason}.") from error


def _clean(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).strip()


def _read_parquet(source: Any, names: Sequence[str]) -> pa.Table:
    import pyarrow.parquet

    dataset = pyarrow.parquet.ParquetDataset(source)
    available = dataset.schema.names
    chosen = [available[find_column(name, [_clean(other) for other in available])] for name in names]
    return dataset.read(columns=chosen).rename_columns(list(names))


def _as_utf8(content: bytes, names: Sequence[str]) -> bytes:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        content = content.decode(encoding).encode()
    if b"\0" in content[:4096]:
        raise InputError("The file is not text, xlsx or Parquet. Save the table in one of those forms.")
    try:
        if not content.isascii():
            content.decode()
        return content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    except UnicodeDecodeError:
        pass
    # Any code page keeps distinct labels distinct, so the fit is right; the formula's names choose among them.
    readings = []
    for encoding in _CODE_PAGES:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        readings.append((encoding, text))
        if all(name in text[:100_000] for name in names):
            break
    else:
        encoding, text = readings[0]
    message = f"The file is not UTF-8, and was read as {encoding}. If its labels look wrong, save it as UTF-8."
    warnings.warn(message, FitWarning, stacklevel=2)
    return text.encode()


def _best_header(candidates: Iterable[tuple[Any, Sequence[Any]]], names: Sequence[str]) -> tuple[Any, list[str]]:
    """The first of the rows that name the most columns, and of those the widest."""
    rows = [(key, [_clean(cell) for cell in cells]) for key, cells in candidates]
    if not any(any(cells) for _, cells in rows):
        raise InputError("The file is empty.")
    return max(rows, key=lambda row: (len(set(names) & set(row[1])), sum(map(bool, row[1])) > 1))


def _read_delimited(content: bytes, names: Sequence[str]) -> tuple[dict[str, pa.ChunkedArray], str]:
    lines = content[: 1 << 22].splitlines(keepends=True)[:_HEADER_LINES]

    def split(line: bytes, delimiter: str) -> list[str]:
        return next(
            csv.reader([line.decode(errors="replace").rstrip("\r\n")], delimiter=delimiter, skipinitialspace=True), []
        )

    candidates = (((number, d), split(line, d)) for d in ",\t;| " for number, line in enumerate(lines))
    (number, delimiter), header = _best_header(candidates, names)
    positions = [find_column(name, header) for name in names]
    first = next((split(line, delimiter) for line in lines[number + 1 :] if line.strip()), None)
    if first is None:
        raise InputError("The file has a header but no rows.")
    width = len(header)
    if len(first) == width + 1 and not first[-1].strip():
        width += 1  # Every row ends with a delimiter.
    uneven: list[str] = []

    def on_uneven_row(row: Any) -> str:
        if row.text.strip(f" \t{delimiter}"):
            uneven.append(f"has {row.actual_columns} fields where the header has {len(header)}: {row.text[:60]!r}")
        return "skip"

    keys = [str(position) for position in positions]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)[sum(map(len, lines[: number + 1])) :]),
        pyarrow.csv.ReadOptions(column_names=[str(k) for k in range(width)], use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_uneven_row),
        pyarrow.csv.ConvertOptions(include_columns=keys, column_types=dict.fromkeys(keys, pa.string())),
    )
    if uneven:
        raise InputError(f"A line of the file {uneven[0]}. Remove it, or quote the cells that hold {delimiter!r}.")
    return {name: table[key] for name, key in zip(names, keys, strict=True)}, delimiter


def _read_workbook(content: bytes, names: Sequence[str]) -> dict[str, pa.ChunkedArray]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    except CalamineError as error:
        raise InputError(f"The file is not a readable workbook: {error}. Unpack it if it is a zip archive.") from error
    heads = [((sheet, k), row) for sheet, rows in sheets.items() for k, row in enumerate(rows[:_HEADER_LINES])]
    (sheet, number), header = _best_header(heads, names)
    positions = [find_column(name, header) for name in names]
    if others := [other for (other, _), row in heads if other != sheet and set(names) <= set(map(_clean, row))]:
        raise InputError(f"The sheets {sheet!r} and {others[0]!r} both have the columns. Keep one, or join them.")
    rows = sheets[sheet][number + 1 :]
    return {
        name: pa.chunked_array([[_spell(row[k]) for row in rows]], pa.string())
        for name, k in zip(names, positions, strict=True)
    }


def _spell(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return pd.Timestamp(cell).isoformat() if isinstance(cell, datetime.date) else str(cell)
