"""Delimited text. Below the header, every line is a row, a blank, or an error that gives its number."""

import re
import statistics
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from mhglm.errors import InputError
from mhglm.io.cells import parse_cells
from mhglm.io.formats.records import Records, Text, pc
from mhglm.io.names import HEADER_LINES, Wanted
from mhglm.io.table import Table

_DELIMITERS = ",\t;| "
_SAMPLE_ROWS = 25  # The usual number of fields is that of most of these, so that one bad line does not set it.
_BLOCK_BYTES = 1 << 20  # Arrow's default. It reads in blocks, and a record must fit in one.
_BLOCK_ROWS = 1 << 14
_ALIGNED_SLACK = 200  # Aligned lines are about as long as their header, but for a last column of text.


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    line: bytes
    body: int  # the first line after it, counted from 0


class _UnevenLine(InputError):
    pass


def read_delimited(content: bytes, wanted: Wanted) -> Table:
    text = Text(content)
    header = _find_header(text, wanted)
    wanted.positions(header.names)  # A missing column is the first thing to report.
    records = text.records(header.body, header.delimiter, sum(map(bool, header.names)))
    empty = records.match(rf"^[ \t\x{ord(header.delimiter):02x}]*\n$")
    is_row = ~empty
    if is_row.any() and len(header.names) == 1:
        is_row[: np.flatnonzero(is_row)[-1]] = True  # With one column, a missing value looks like a blank line.
    elif header.delimiter != " ":
        is_row[empty] = np.asarray(pc.match_substring(records.texts.filter(empty), header.delimiter))
    elif len(header.names) > 1:
        is_row[empty] = np.asarray(pc.equal(records.texts.filter(empty), " " * (len(header.names) - 1) + "\n"))
    if not is_row.any():
        raise InputError("The file has a header but no rows.")
    read = _read_spaced if header.delimiter == " " else _read_fields
    filled, empty = records.where(~empty), empty[is_row]
    cells = read(filled, header, wanted)
    if empty.any():
        rows = pa.array(np.cumsum(~empty) - 1, mask=empty)
        cells = {name: column.take(rows) for name, column in cells.items()}
    empty &= len(header.names) > 1
    return parse_cells(cells, Table({}, len(empty), None, records.lines[is_row], empty), wanted, header.delimiter)


def _find_header(text: Text, wanted: Wanted) -> _Header:
    """The first line that names the most columns; of those, one that is as wide as the lines below usually are."""

    def cells(index: int, delimiter: str) -> tuple[list[str], int]:
        try:
            found, after = text.split(index, delimiter)
        except InputError:
            found, after = text.line(index).split(delimiter.encode()), index + 1
        return [cell.decode().strip() for cell in found], after

    def width(names: list[str], delimiter: str) -> int:
        return sum(map(bool, names)) if delimiter == " " else len(names)

    lines = [index for index in range(min(len(text), HEADER_LINES)) if text.line(index).strip()]
    headers = []
    for delimiter in _DELIMITERS:
        for index in lines:
            names, after = cells(index, delimiter)
            headers.append(_Header(names, delimiter, text.line(index), after))
    if not any(any(header.names) for header in headers):
        raise InputError("The file is empty.")
    counts = [wanted.count_in(header.names) for header in headers]

    widths = [(header.delimiter, header.body, width(header.names, header.delimiter)) for header in headers]

    def merit(header: _Header) -> tuple[bool, bool, int]:
        below = [own for delimiter, body, own in widths if delimiter == header.delimiter and body > header.body]
        extra = statistics.median_low(below) - width(header.names, header.delimiter) if below else 0
        several = sum(map(bool, header.names)) > 1
        fits = extra in (0, 1) or (extra == -1 and not header.names[-1])  # as `_read_fields` allows
        return several and fits, several or extra == 0, wanted.optional_in(header.names)

    best = [header for header, count in zip(headers, counts, strict=True) if count == max(counts)]
    # With no name to look for, a row with decimal commas could pass for a header.
    return max(best if wanted.required else sorted(best, key=lambda header: header.body), key=merit)


def _read_spaced(records: Records, header: _Header, wanted: Wanted) -> dict[str, Any]:
    """Between single spaces an empty cell is missing. In aligned columns, a run of spaces is one delimiter."""
    lengths = np.asarray(pc.utf8_length(records.texts)) - 1
    if not len(records):
        return _read_fields(records, header, wanted)
    if all(header.names[1:]) and not (lengths == len(header.line.decode())).all():
        try:
            return _read_fields(records, header, wanted, exact_width=True)
        except _UnevenLine:
            pass
    texts = records.texts
    if records.match(r"^ |  |\t| \n").any():
        texts = pc.replace_substring_regex(texts, r'[ \t]*("(?:[^"]|"")*"|[^ \t\n]+)[ \t]*', r"\1 ")
        texts = pc.binary_replace_slice(texts, -2, 1 << 62, "\n")
    names = [name for name in header.names if name]
    top = records.texts[0].as_py()
    indent, first_end = len(header.line) - len(header.line.lstrip()), len(re.findall(r"^\s*\S+", top)[0])
    aligned = top.startswith(" ") or (b"  " in b" " + header.line.rstrip() and "  " in top.rstrip())
    # Row names of aligned columns stand clear of the header. Otherwise an extra field is a cell with a space in it.
    no_row_names = (aligned and first_end > indent) or bool(re.search(r"(^| )[\d/.-]{6,} \d\d?:\d\d", top))
    header = _Header(names, " ", header.line, header.body)
    try:
        return _read_fields(Records(texts, records.lines), header, wanted, exact_width=no_row_names)
    except _UnevenLine:
        if (cells := _read_by_position(records, header, wanted)) is None:
            raise
        return cells


def _read_by_position(records: Records, header: _Header, wanted: Wanted) -> dict[str, Any] | None:
    """Aligned cells may be empty or hold spaces, if a gap runs down all the lines between each two names."""
    title, inked = header.line.decode(), np.zeros(0, bool)
    if pc.max(pc.utf8_length(records.texts)).as_py() > 2 * len(title) + _ALIGNED_SLACK or records.match("\t").any():
        return None
    for start in range(0, len(records), _BLOCK_ROWS):
        block = np.array([title, *records.texts[start : start + _BLOCK_ROWS].to_pylist(), " " * len(inked)])
        ink = np.asarray((block.view(np.uint32).reshape(len(block), -1) > ord(" ")).any(axis=0))
        inked = ink | np.pad(inked, (0, len(ink) - len(inked)))
    spans = np.flatnonzero(np.diff(np.r_[False, inked, False])).reshape(-1, 2).tolist()
    names = [title[start:end].strip().strip('"') for start, end in spans]
    if list(filter(None, names)) != header.names or not all(names[1:]):
        return None
    return {name: pc.utf8_slice_codeunits(records.texts, *spans[k]) for name, k in wanted.positions(names).items()}


def _read_fields(records: Records, header: _Header, wanted: Wanted, exact_width: bool = False) -> dict[str, Any]:
    """The wanted columns as text. Rows may have one field more than the header: a name first, or nothing last."""
    positions, width, delimiter = wanted.positions(header.names), len(header.names), header.delimiter
    if not len(records):
        return {name: pa.array([], pa.string()) for name in positions}
    samples = [Text(text.encode()) for text in records.texts[:_SAMPLE_ROWS].to_pylist()]
    usual = width if exact_width else statistics.median_low(len(text.split(0, delimiter)[0]) for text in samples)
    if usual == width - 1 and not header.names[-1] and "" not in wanted.required:
        # Only the header ends with a delimiter.
        width, positions = usual, {name: position for name, position in positions.items() if position < usual}
    shift = 0
    if usual == width + 1:
        shift, width = _count_row_names(records, header), usual
    if shift and (wanted.rest or "" in wanted.names):
        positions = {"": -1} | positions
    table = _parse(records, header, width, [position + shift for position in positions.values()])
    return {name: table[str(position + shift)] for name, position in positions.items()}


def _count_row_names(records: Records, header: _Header) -> int:
    """Of rows with one field more than the header: 1 if it is a row's name, as R writes; 0 if it is empty and last."""
    width = len(header.names)
    first, second = map(pc.utf8_trim_whitespace, _parse(records, header, width + 1, [0, 1]).columns)
    ends_empty = records.match(rf"\x{ord(header.delimiter):02x} *\n$")
    if not _could_name_rows(first):
        if ends_empty.all():
            return 0
        raise _uneven(records, int(ends_empty.argmin()), width + 1, header, width)
    # A last field that is mostly empty may be remarks with no heading. R's quoted numbers say that it is not,
    # and so does a counter that stands before ids.
    counts_rows = any(first.to_pylist() == list(map(str, range(k, k + len(first)))) for k in (0, 1))
    named = records.match(r'^"\d+"').all() or (counts_rows and _could_name_rows(second))
    if ends_empty.all() or (ends_empty.mean() > 0.5 and not named):
        raise InputError(
            f"From line {records.lines[0]}, the rows have one field more than the header: either a row's name comes "
            f"first, or a needless field last. Add a {header.delimiter!r} to the header: at its start for the first, "
            "or at its end for the second."
        )
    return 1


def _could_name_rows(cells: Any) -> bool:
    fractions = pc.mean(pc.match_substring_regex(cells, r"^[-+]?\d*[.,]\d+$").cast(pa.int8())).as_py()
    return pc.count_distinct(cells).as_py() == len(cells) and fractions <= 0.5


def _parse(records: Records, header: _Header, width: int, positions: list[int]) -> pa.Table:
    uneven, keys = [], [str(position) for position in dict.fromkeys(positions or [0])]
    longest = pc.max(pc.binary_length(records.texts)).as_py()

    def on_uneven_row(row: Any) -> str:
        uneven.append(row)
        return "error"

    options = {"use_threads": False, "block_size": max(_BLOCK_BYTES, 2 * longest)}  # Threads would not number rows.
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(records.buffer()),
            pyarrow.csv.ReadOptions(column_names=[str(k) for k in range(width)], **options),
            pyarrow.csv.ParseOptions(
                delimiter=header.delimiter, newlines_in_values=True, invalid_row_handler=on_uneven_row
            ),
            pyarrow.csv.ConvertOptions(include_columns=keys, column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid:
        if not uneven:
            raise
        raise _uneven(records, uneven[0].number - 1, uneven[0].actual_columns, header, width) from None
    if table.num_rows != len(records):
        raise InputError(f"The file has {len(records):,} rows, but only {table.num_rows:,} could be read.")
    return table


def _uneven(records: Records, row: int, count: int, header: _Header, width: int) -> InputError:
    expected = f"the header has {width}" if width == len(header.names) else f"the other rows have {width}"
    remedy = "write NA in empty cells, and quote" if header.delimiter == " " else "quote"
    return _UnevenLine(
        f"On line {records.lines[row]}, the file has {count} field{'s' * (count > 1)} where {expected}: "
        f"{records.texts[row].as_py().strip()[:60]!r}. Remove that line, or {remedy} the cells that hold "
        f"{header.delimiter!r}."
    )
