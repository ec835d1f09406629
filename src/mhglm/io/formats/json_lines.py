"""JSON Lines: an object on each line. One array of objects is read too."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mhglm.errors import InputError
from mhglm.io import cells
from mhglm.io.arrow import from_arrow
from mhglm.io.columns import Column, from_series
from mhglm.io.names import Wanted, clean
from mhglm.io.table import Table


def is_json(text: bytes) -> bool:
    return bool(re.match(rb'\s*(\[\s*)?\{\s*("([^"\\\n]|\\.)*"\s*:|\})', text))


def read_json(text: bytes, wanted: Wanted) -> Table:
    """A key that an object lacks is a missing value. Arrow's reader would round large ids, and numbers no lines."""
    names, lines = set(map(clean, wanted.names)), []
    values: dict[str, dict[int, Any] | None] = {}  # by key, then by row; None if the key is not wanted
    for row, (line, record) in enumerate(_objects(text)):
        if not isinstance(record, dict):
            raise InputError(f"On line {line}, the file holds {repr(record)[:60]} where an object should be.")
        lines.append(line)
        for key, value in record.items():
            if key not in values:
                values[key] = {} if wanted.rest or clean(key) in names else None
            if (column := values[key]) is not None:
                column[row] = value
    keys, size = list(values), len(lines)
    table = Table({}, size, lines=None if text.lstrip().startswith(b"[") else np.array(lines))
    for name, k in wanted.positions(keys).items():
        table.columns[name] = _column(list(map((values[keys[k]] or {}).get, range(size))), name, wanted, table)
    return table


def _objects(text: bytes) -> Iterator[tuple[int, Any]]:
    number = 1
    try:
        if text.lstrip().startswith(b"["):
            yield from ((number, record) for record in json.loads(text))
            return
        for number, line in enumerate(text.splitlines(), 1):
            if line.strip():
                yield number, json.loads(line.decode())
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"On line {number + getattr(error, 'lineno', 1) - 1}, the file is not JSON: "
            f"{getattr(error, 'msg', error)}. Write one whole object on each line."
        ) from None


def _column(values: list[Any], name: str, wanted: Wanted, table: Table) -> Column:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {str}:
        return cells.dates_or_text(pa.array(values, pa.string()), name, name in wanted.labels, table)
    try:
        if kinds <= {int, float} or kinds == {bool}:
            return from_arrow(pa.array(values), name)
    except (OverflowError, pa.ArrowInvalid):
        pass  # integers that neither int64 nor float64 holds
    return from_series(pd.Series(values, dtype=object), name)
