"""Turn a file's columns of text into numbers, booleans, times or labels, and refuse what is ambiguous."""

import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute

from mhglm.core.status import FitWarning, InputError

pc: Any = pyarrow.compute  # Its functions are generated, so a type checker cannot see them.

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NULL", "null", "<NA>", "\\N"]
_MISSING_NUMBER = ["na", "n.a.", "nan", "null", "none", "nil", "missing", ".", "-", "--", "–", "—", "?"]
_SUMMARY_ROW = ("total", "totals", "grand total", "sum", "mean", "average")
_WITH_COMMA = r"^[-+]?(\d+|\d*,\d+)([eE][-+]?\d+)?$"
# Thousands separators, each with the decimal mark that goes with it.
_GROUPINGS = ((",", "."), (".", ","), (" \u00a0\u202f'’", "."), (" \u00a0\u202f'’", ","))
_AS_THOUSANDS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def parse_columns(cells: Mapping[str, pa.ChunkedArray], labels: Collection[str], delimiter: str) -> pa.Table:
    columns = {name: pc.utf8_trim(column, " \t\r\n\u00a0\u202f\u200b\ufeff") for name, column in cells.items()}
    # A reader keeps the quotes of a cell that has a space before them.
    columns = {name: _unquoted(column) for name, column in columns.items()}
    if len(columns) > 1:
        filled = pc.not_equal(pc.binary_join_element_wise(*columns.values(), ""), "")
        columns = {name: column.filter(filled) for name, column in columns.items()}
    for name, column in columns.items():
        last = column[-1].as_py() if len(column) else ""
        if last.lower().rstrip(":") in _SUMMARY_ROW and pc.sum(pc.equal(column, last)).as_py() == 1:
            raise InputError(f"The last row has {last!r} in `{name}`, so it looks like a summary. Remove it.")
    columns = {name: _nullify(column, pc.is_in(column, pa.array(_MISSING))) for name, column in columns.items()}
    numbers = {name: _as_numbers(column, name in labels) for name, column in columns.items()}
    _refuse_thousands(
        columns, {name: found[1] for name, found in numbers.items() if found and name not in labels}, delimiter
    )
    typed = {name: _typed(column, numbers[name], name in labels) for name, column in columns.items()}
    for name, column in typed.items():
        if column.type == pa.string():
            _warn_of_lookalikes(name, column)
    return pa.table(typed)


def _unquoted(column: Any) -> Any:
    if not pc.any(pc.starts_with(column, '"')).as_py():
        return column
    return pc.replace_substring_regex(column, '^"([^"]*)"$', r"\1")


def _nullify(column: Any, missing: Any) -> Any:
    return pc.if_else(missing, pa.scalar(None, pa.string()), column)


def _cast(column: Any, *types: pa.DataType) -> Any:
    for kind in types:
        try:
            column[:100].cast(kind)  # A failure over the whole column is slow.
            return column.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def _all_match(column: Any, pattern: str) -> bool:
    """Of the cells that are not missing, which must be some. The first few settle most columns."""
    if pc.all(pc.match_substring_regex(column[:100], pattern)).as_py() is False:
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
        whole = rf"^[-+]?(0|[1-9]\d{{0,2}}({separator}\d{{3}})*)({point}\d+)?$"
        telling = rf"{separator}\d{{3}}[.,]" if separators in ".," else separator
        if _all_match(column, whole) and pc.any(pc.match_substring_regex(column, telling)).as_py():
            digits = pc.replace_substring_regex(column, separator, "")
            return pc.replace_substring(digits, mark, ".").cast(pa.float64()), mark
    return None


def _warn_of_lookalikes(name: str, column: Any) -> None:
    labels = pc.unique(column).drop_null()
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(labels, "NFKD")), ".")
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


def _typed(column: Any, numbers: tuple[Any, str] | None, is_label: bool) -> Any:
    if numbers and not is_label:
        return numbers[0]
    if is_label:
        # Numbers sort as numbers, unless that would merge or respell labels: 007, or ids past 2^53.
        if pc.any(pc.match_substring_regex(column, r"^0[\dxX]")).as_py():
            return column
        exact = _cast(column, pa.int64())
        if exact is None and numbers and (pc.max(pc.abs(numbers[0])).as_py() or 0) < 2**53:
            exact = numbers[0]
        if exact is not None:
            return exact if pc.count_distinct(column.filter(pc.is_valid(exact))) == pc.count_distinct(exact) else column
    if pc.all(pc.is_in(pc.utf8_lower(column.drop_null()), pa.array(["true", "false"]))).as_py():
        return pc.equal(pc.utf8_lower(column), "true")
    times = _cast(column, pa.timestamp("us"), pa.timestamp("us", "UTC"))
    return column if times is None else times
