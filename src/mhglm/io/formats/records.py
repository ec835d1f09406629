"""The lines of delimited text, joined into records, with each one's line number.

Arrow's CSV reader is fast, but it reads on past an unclosed quote and does not count lines. So every line
is accounted for here first, and Arrow sees only well-formed records.
"""

import functools
import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute

from mhglm.errors import InputError

pc: Any = pyarrow.compute  # Its functions are generated, so a type checker cannot see them.

_NUMBER = re.compile(rb" *[-+]?[.,]?\d[-+\d.,eE]* *")
_SCAN_BYTES = 1 << 24  # Line ends are sought in blocks, so that the mask stays small.


@dataclass(frozen=True)
class Records:
    texts: Any  # an Arrow array; each ends with a line feed
    lines: np.ndarray  # the line on which each starts, from 1

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, kept: np.ndarray) -> "Records":
        return self if kept.all() else Records(self.texts.filter(kept), self.lines[kept])

    def match(self, pattern: str) -> np.ndarray:
        return np.asarray(pc.match_substring_regex(self.texts, pattern))

    def count(self, text: str) -> np.ndarray:
        return np.asarray(pc.count_substring(self.texts, text))

    def buffer(self) -> pa.Buffer:
        _, offsets, data = self.texts.buffers()
        start, end = np.frombuffer(offsets, np.int64)[[self.texts.offset, self.texts.offset + len(self)]]
        return data[start:end]


class Text:
    def __init__(self, content: bytes) -> None:
        if b"\r" in content:
            content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self.content = content if content.endswith(b"\n") else content + b"\n"
        codes = np.frombuffer(self.content, np.uint8)
        blocks = range(0, len(codes), _SCAN_BYTES)
        ends = [np.flatnonzero(codes[first : first + _SCAN_BYTES] == ord("\n")) + first + 1 for first in blocks]
        self.starts = np.concatenate([[0], *ends]).astype(np.int64)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def line(self, index: int) -> bytes:
        return self.content[self.starts[index] : self.starts[index + 1] - 1]

    def split(self, index: int, delimiter: str) -> tuple[list[bytes], int]:
        """The cells of the record that starts on this line, counted from 0, and the line after its last."""
        cells, position, after = [], int(self.starts[index]), index + 1
        patterns = _cell_patterns(delimiter)
        while True:
            found = next(filter(None, (pattern.match(self.content, position) for pattern in patterns)), None)
            if found is None:
                raise InputError(
                    f"A quote on line {after} of the file is never closed: {_excerpt(self.line(after - 1))}. "
                    "Close it, or remove it."
                )
            parts = found.groupdict(b"")
            cell = parts.get("quoted", b"").replace(b'""', b'"') + parts.get("escaped", b"").replace(b'\\"', b'"')
            cells.append(cell + parts.get("plain", b""))
            position, after = found.end() + 1, after + cell.count(b"\n")
            if self.content[found.end()] == ord("\n"):
                return cells, after

    def records(self, first: int, delimiter: str, width: int) -> Records:
        """From this line on. A row should have about `width` cells."""
        lines = self._starting_at(np.arange(first, len(self)))
        if self.content.find(b'"', self.starts[first]) < 0 or (whole := lines.match(_well_formed(delimiter))).all():
            return lines
        # If the quotes are in order, a line goes on with a record when an odd number of them stand before it.
        quotes = lines.count('"')
        records = self._starting_at(first + np.flatnonzero((np.cumsum(quotes) - quotes) % 2 == 0))
        if not records.match(_well_formed(delimiter)).all():
            return self._one_by_one(lines, ~whole, delimiter)
        wide, starts = lines.count(delimiter) >= max(width - 2, 1), records.lines - 1 - first
        for start in starts[wide[starts] & (np.add.reduceat(wide, starts, dtype=int) > 1)].tolist():
            self._checked_cells(first + start, delimiter)
        return records

    def _starting_at(self, lines: np.ndarray) -> Records:
        """Each record runs to the next one's line. Nothing is copied."""
        offsets = np.append(self.starts[lines], self.starts[-1])
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self.content)]
        return Records(pa.Array.from_buffers(pa.large_string(), len(lines), buffers), lines + 1)

    def _one_by_one(self, lines: Records, irregular: np.ndarray, delimiter: str) -> Records:
        """The records that start on irregular lines are split here, and written again as Arrow reads them."""
        first, rewritten, kept = int(lines.lines[0]) - 1, np.zeros(len(lines), bool), np.ones(len(lines), bool)
        replacements = []
        for row in np.flatnonzero(irregular).tolist():
            if kept[row]:
                cells, after = self._checked_cells(first + row, delimiter)
                quoted = (b'"%s"' % cell.replace(b'"', b'""') if cell else b"" for cell in cells)
                replacements.append(delimiter.encode().join(quoted) + b"\n")
                rewritten[row], kept[row + 1 : after - first] = True, False
        texts = pc.replace_with_mask(lines.texts, pa.array(rewritten), pa.array(replacements, pa.large_string()))
        return Records(texts, lines.lines).where(kept)

    def _checked_cells(self, first: int, delimiter: str) -> tuple[list[bytes], int]:
        """As `split`, but it refuses two stray quotes, which make one cell of all the rows between them."""
        cells, after = self.split(first, delimiter)
        if after == first + 1:
            return cells, after
        mark = re.escape(delimiter).encode()
        closed_cell = re.compile(rb'(^|%s) *"[^"]*"(?= *(%s|$))' % (mark, mark))
        bare = (closed_cell.sub(rb"\1text", self.line(k)).replace(b'"', b"") for k in range(first, after))
        top, *others = ([bool(_NUMBER.fullmatch(cell)) for cell in line.split(delimiter.encode())] for line in bare)
        if any(top):  # A line is like a row if it has numbers in the same places.
            swallowed = any(len(row) == len(top) and all(itertools.compress(row, top)) for row in others)
        else:
            swallowed = all(row == top for row in others)
        if swallowed and len(top) >= max(len(cells), 2):
            raise InputError(
                f"A quote on line {first + 1} of the file runs on to line {after}, over lines that look like rows: "
                f"{_excerpt(self.line(first))}. Close it on its own line, or remove it."
            )
        return cells, after


def _excerpt(line: bytes) -> str:
    return repr(line[:60].decode(errors="replace"))


def _well_formed(delimiter: str) -> str:
    """A whole record, as Arrow reads it. `cells` takes the quotes off a cell that is padded."""
    mark = rf"\x{ord(delimiter):02x}"
    cell = r'(?:"(?:[^"]|"")*"|(?:[^" \n][^ \n]*)?)'
    if delimiter != " ":
        cell = rf'(?:"(?:[^"]|"")*" *| +"[^"{mark}\n]*" *| *(?:[^" {mark}\n][^{mark}\n]*)?)'
    return rf"^{cell}(?:{mark}{cell})*\n$"


@functools.cache
def _cell_patterns(delimiter: str) -> list[re.Pattern]:
    """The ways to read a cell, from the most to the least usual."""
    mark, pad = re.escape(delimiter), "" if delimiter == " " else " *"
    close = rf'"{pad}(?=[{mark}\n])'
    patterns = [
        rf'(?!{pad}")(?P<plain>[^{mark}\n]*)',
        rf'{pad}"(?P<quoted>(?:[^"]++|"")*+){close}',
        rf'{pad}"(?P<escaped>(?:\\"|[^"])*+){close}',  # R's write.table puts a backslash before an inner quote.
        rf'{pad}"(?P<quoted>(?:[^"\n]++|"")*+)"(?P<plain>[^{mark}\n]*)',  # a quoted word, and more text
    ]
    return [re.compile(pattern.encode()) for pattern in patterns]
