"""Turn a file's columns of text into numbers, booleans, times or labels, and refuse what is ambiguous."""

import contextlib
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from mhglm.errors import FitWarning, InputError
from mhglm.io import dates
from mhglm.io.arrow import from_arrow
from mhglm.io.columns import EXACT_INTEGERS, Column, as_factor
from mhglm.io.names import Wanted
from mhglm.io.table import Table

pc: Any = pyarrow.compute  # Its functions are generated, so a type checker cannot see them.

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NULL", "null", "<NA>", "\\N"]
_MISSING_NUMBER = ["na", "n.a.", "nan", "null", "none", "nil", "missing", ".", "-", "--", "–", "—", "?"]
_WITH_COMMA = r"^[-+]?((\d+|\d*,\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"  # An open end of an interval is infinite.
# Thousands separators, each with the decimal mark that goes with it.
_GROUPINGS = ((",", "."), (".", ","), (" \u00a0\u202f'’", "."), (" \u00a0\u202f'’", ","))
_AS_THOUSANDS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_ROUNDED_ID = r"^\d[.,]\d+[eE]\+1[1-9]$"  # as a spreadsheet writes an integer of 12 to 20 digits
_SAMPLE = 100  # The first cells settle most questions about a column.


def parse_cells(cells: Mapping[str, Any], rows: Table, wanted: Wanted, delimiter: str | None) -> Table:
    """`rows`, with these columns of text as its columns. `delimiter` is None if a program spelt them, not a person."""
    columns, labels = dict(cells), wanted.labels
    if delimiter is not None:
        columns = {name: _tidied(column) for name, column in columns.items()}
    numbers = {name: _as_numbers(column, name in labels) for name, column in columns.items()}
    marks = {name: found[1] for name, found in numbers.items() if found and name not in labels}
    _refuse_thousands(columns, marks, delimiter or "")
    typed = {name: _typed(column, numbers[name], name, name in labels, rows) for name, column in columns.items()}
    return replace(rows, columns=typed)


def _tidied(column: Any) -> Any:
    """Without padding, and null where a value is missing."""
    # A reader keeps the quotes of a cell that has a space before them.
    column = _unquoted(pc.utf8_trim(column, " \t\r\n\u00a0\u202f\u200b\ufeff"))
    return _nullify(column, pc.is_in(column, pa.array(_MISSING)))


def _unquoted(column: Any) -> Any:
    if not pc.any(pc.starts_with(column, '"')).as_py():
        return column
    return pc.replace_substring_regex(column, '^"([^"]*)"$', r"\1")


def _nullify(column: Any, missing: Any) -> Any:
    return pc.if_else(missing, pa.scalar(None, pa.string()), column)


def _cast(column: Any, *types: pa.DataType) -> Any:
    for kind in types:
        try:
            column[:_SAMPLE].cast(kind)  # A failure over the whole column is slow.
            return column.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def _all_match(column: Any, pattern: str) -> bool:
    """Of the cells that are not missing, which must be some. The first few settle most columns."""
    if pc.all(pc.match_substring_regex(column[:_SAMPLE], pattern)).as_py() is False:
        return False
    return bool(pc.all(pc.match_substring_regex(column, pattern)).as_py())


def _as_numbers(column: Any, is_label: bool) -> tuple[Any, str] | None:
    """The numbers and their decimal mark, if all cells are numbers or missing."""
    if (numbers := _cast(column, pa.float64())) is not None:
        return numbers, "."
    column = _nullify(column, pc.is_in(pc.utf8_lower(column), pa.array(_MISSING_NUMBER)))
    column = pc.replace_substring(column, "−", "-")
    if column.null_count < len(column) and (numbers := _cast(column, pa.float64())) is not None:
        return numbers, "."
    if _all_match(column, _WITH_COMMA):
        return pc.replace_substring(column, ",", ".").cast(pa.float64()), ","
    return None if is_label else _with_thousands(column)


def _with_thousands(column: Any) -> tuple[Any, str] | None:
    """As `_as_numbers`, if some cell, such as `1,234.5` or `1 234`, leaves no doubt which mark is which."""
    for separators, mark in _GROUPINGS:
        separator, point = f"[{separators}]", re.escape(mark)
        whole = rf"^[-+]?((0|[1-9]\d{{0,2}}({separator}\d{{3}})*)({point}\d+)?|(?i:inf|infinity))$"
        telling = rf"{separator}\d{{3}}[.,]" if separators in ".," else separator
        if _all_match(column, whole) and pc.any(pc.match_substring_regex(column, telling)).as_py():
            digits = pc.replace_substring_regex(column, separator, "")
            return pc.replace_substring(digits, mark, ".").cast(pa.float64()), mark
    return None


def _warn_of_lookalikes(name: str, labels: Any) -> None:
    plain = pc.utf8_rtrim(pc.utf8_ltrim_whitespace(pc.utf8_lower(pc.utf8_normalize(labels, "NFKD"))), ". ")
    counts = pc.value_counts(plain)
    if len(counts) < len(labels):
        shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0]
        first, second = labels.filter(pc.equal(plain, shared))[:2].to_pylist()
        message = (
            f"`{name}` has labels that look alike, such as {first!a} and {second!a}. They were kept apart; if they "
            "mean the same, spell them the same."
        )
        warnings.warn(message, FitWarning, stacklevel=2)


def _refuse_thousands(columns: Mapping[str, Any], marks: Mapping[str, str], delimiter: str) -> None:
    """`1,234` and `1.234` are fractions only if the file's other numbers or its delimiter say so."""
    doubtful, certain = {}, set()
    for name, mark in marks.items():
        marked = columns[name].filter(pc.match_substring(columns[name], mark))
        if len(marked) and _all_match(marked, _AS_THOUSANDS):
            doubtful[name] = marked[0].as_py()
        elif len(marked):
            certain.add(mark)
    for name, example in doubtful.items():
        if marks[name] not in (certain or ("," if delimiter == ";" else ".")):
            raise InputError(
                f"`{name}` holds numbers such as {example!r}, whose {marks[name]!r} may mark decimals or "
                "thousands. Save the file with decimal points and no thousands separators."
            )


def _typed(column: Any, numbers: tuple[Any, str] | None, name: str, is_label: bool, rows: Table) -> Column:
    large = numbers is not None and (pc.max(pc.abs(numbers[0])).as_py() or 0) >= EXACT_INTEGERS
    values = None if numbers is None else numbers[0]
    if is_label or large:
        whole = column if values is None else _nullify(column, pc.is_null(values))
        integers = _cast(whole, pa.int64(), pa.uint64())
        values = integers if integers is not None else None if large and is_label else values
    if is_label:
        _warn_of_rounded_ids(name, column)
        # Numbers sort as numbers, unless that would merge or respell labels, such as 007.
        if pc.any(pc.match_substring_regex(column, r"^0[\dxX]")).as_py():
            values = None
        if values is not None and pc.count_distinct(column.filter(pc.is_valid(values))) != pc.count_distinct(values):
            return from_arrow(column, name)
    if values is not None:
        return from_arrow(values, name)
    if _all_match(column, "(?i)^(true|false)$"):
        return from_arrow(pc.equal(pc.utf8_lower(column), "true"), name)
    return dates_or_text(column, name, is_label, rows)


def _warn_of_rounded_ids(name: str, column: Any) -> None:
    head = column[:_SAMPLE]
    if len(rounded := head.filter(pc.match_substring_regex(head, _ROUNDED_ID))):
        message = (
            f"`{name}` has labels such as {rounded[0].as_py()!r}, which look like long ids that were rounded, so "
            "some may have been merged. Save them as text."
        )
        warnings.warn(message, FitWarning, stacklevel=2)


def dates_or_text(column: Any, name: str, is_label: bool, rows: Table) -> Column:
    """Labels keep any spelling but ISO 8601, since new rows may be too few to show which number is the day."""
    if (times := _cast(column, pa.timestamp("us"), pa.timestamp("us", "UTC"))) is not None:
        return from_arrow(times, name)
    text = as_factor(from_arrow(column, name))
    levels, text = text.levels, replace(text, declared=False)
    is_date = dates.look_like_dates(levels)
    if not is_date.all():
        _warn_of_lookalikes(name, pa.array(levels, pa.large_string()))
    if not is_date.any():
        return text
    if is_label:
        with contextlib.suppress(InputError):
            if is_date.all():
                return text.reorder(np.asarray(dates.read_dates(levels, name).argsort(kind="stable")))
        return text
    is_word = ~is_date & ~levels.str.lower().isin(_MISSING_NUMBER)
    words = np.append(is_word, False)[text.codes]
    if words.sum() >= np.append(is_date, False)[text.codes].sum():
        return text
    if words.any():
        raise InputError(
            f"`{name}` holds dates, but {rows.row(words.argmax())} holds {levels[text.codes[words.argmax()]]!r}. "
            f"Correct that value, or make it missing. If its values are categories, write `factor({name})`."
        )
    times = dates.read_dates(levels, name, lambda level: rows.row((text.codes == level).argmax()))
    return pd.Series(times.array.take(text.codes, allow_fill=True))
