"""A file of responses, lined up with the rows of a file of the design."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.io.columns import Column, as_factor, as_numbers, is_categorical, take
from mhglm.io.labels import Factor, locate, spell
from mhglm.io.names import clean
from mhglm.io.table import Table

_ROW_NAMES = re.compile(r"|__index_level_0__|Unnamed: 0")  # as R and pandas head them


def label_columns(responses: Table) -> list[str]:
    """Those that may name its rows, with the likeliest first: its row names, its first column, and any of text."""
    texts = [name for name, column in responses.columns.items() if is_categorical(column)]
    return list(dict.fromkeys([*filter(_ROW_NAMES.fullmatch, responses.columns), *list(responses.columns)[:1], *texts]))


def lined_up(responses: Table, design: Table, key: str | None) -> Table:
    """The responses' own columns, with a row for each of the design's.

    Rows are matched by the `key`; or else by a column of both that names each row; or else by position. If only the
    design has the key, it names the rows or the columns of the responses.
    """
    responses = responses.without(np.zeros(responses.size, bool) if responses.empty is None else responses.empty)
    is_row = np.ones(design.size, bool) if design.empty is None else ~design.empty
    shared, first = [name for name in responses.columns if name in design.columns], label_columns(responses)[0]
    if key is None:
        key = next((name for name in shared if _names_each(take(design.columns[name], np.flatnonzero(is_row)))), None)
    own = key if key in shared else first
    if key is None:
        if first not in shared and _are_names(responses.columns[first]):
            raise InputError(
                "The responses' rows have names. Name the design's column of sample names with --id, to match them "
                "with the rows or the columns of the responses; or remove them, to match the rows by position."
            )
        if responses.size != is_row.sum():
            raise InputError(
                f"The responses have {responses.size:,} rows, but the design has {is_row.sum():,}. Name the design's "
                "column of sample names with --id, to match them with the rows or the columns of the responses."
            )
        rows = np.maximum(np.cumsum(is_row) - 1, 0)
    else:
        ids = as_factor(design.columns[key])
        if (unnamed := is_row & (ids.codes < 0)).any():
            raise InputError(f"`{key}` is missing in {design.row(unnamed.argmax())} of the design.")
        header = pd.Index(list(map(clean, responses.columns)))
        if key not in shared and (locate(header, ids.levels, key) >= 0).mean() > 0.5:
            return _transposed(responses, _places(header, ids, key, "column"))
        rows = _places(_labels(responses, own), ids, key, "row" if key in shared else "row or column")
    found = responses.take(rows)
    for name in shared:
        _require_same(found.columns[name], design, name, is_row)
    others = {
        name: column for name, column in found.columns.items() if name not in shared and not _ROW_NAMES.fullmatch(name)
    }
    return replace(
        found, columns={name: column for name, column in others.items() if key is None or name != own}, empty=None
    )


def _names_each(column: Column) -> bool:
    factor = as_factor(column).without_unused()
    return len(factor.levels) == len(factor.codes)


def _are_names(column: Column) -> bool:
    """And not a response with some mistyped cells."""
    if not (is_categorical(column) and _names_each(column)):
        return False
    return bool(np.all(pd.isna(pd.to_numeric(as_factor(column).levels.astype(str), errors="coerce"))))


def _labels(table: Table, name: str) -> pd.Index:
    """Of each row."""
    factor = as_factor(table.columns[name])
    if (bad := (factor.codes < 0) | pd.Index(factor.codes).duplicated()).any():
        raise InputError(f"In the responses, {table.row(bad.argmax())} has no name of its own in the column `{name}`.")
    return factor.levels[factor.codes]


def _places(labels: pd.Index, ids: Factor, key: str, kind: str) -> np.ndarray:
    ids = ids.without_unused()
    if (absent := (places := locate(labels, ids.levels, key)) < 0).any():
        raise InputError(
            f"The responses have no {kind} for the `{key}` {spell(ids.levels[absent])[0]!r} of the design"
            + f", nor for {absent.sum() - 1:,} more" * bool(absent.sum() > 1)
            + ". Spell the names alike, or take those rows out of the design."
        )
    return places[np.maximum(ids.codes, 0)]


def _transposed(responses: Table, places: np.ndarray) -> Table:
    titles = list(responses.columns)
    of_names = next((name for name in label_columns(responses) if titles.index(name) not in places), None)
    if of_names is None:
        raise InputError("The responses are in rows, but have no names. Give them a first column of those.")
    names = spell(_labels(responses, of_names))
    values = np.column_stack([as_numbers(responses.columns[titles[j]], titles[j], responses.row) for j in places])
    return Table({name: pd.Series(row, copy=False) for name, row in zip(names, values, strict=True)}, len(places))


def _require_same(column: Column, design: Table, name: str, is_row: np.ndarray) -> None:
    own, theirs = as_factor(column), as_factor(design.columns[name])
    codes = np.append(locate(theirs.levels, own.levels, name), -1)[own.codes]
    if (differs := is_row & (codes != theirs.codes)).any():
        raise InputError(
            f"Both files have `{name}`, and it differs in {design.row(differs.argmax())} of the design. Put the rows "
            "in the same order, or name a column that identifies them with --id."
        )
