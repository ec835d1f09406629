"""Parquet files, and folders of them. Subfolders named like `year=2024` give columns too."""

import base64
import itertools
import os
import re
import urllib.parse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mhglm.errors import FitWarning, InputError
from mhglm.io import columns
from mhglm.io.arrow import from_arrow, pandas_columns, read_arrow
from mhglm.io.cells import parse_cells
from mhglm.io.columns import Column
from mhglm.io.names import Wanted
from mhglm.io.table import Table, concatenate

MAGIC = b"PAR1"
_SUFFIXES = (".parquet", ".parq", ".pq")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_PARTITION_ROWS = 500_000  # Enough to outweigh a task's overhead, and few enough to hold several at once.
# Formats whose log says which files are live: the log's place, and how to read the table.
_LOGGED = {
    "Delta Lake": ("_delta_log", "`deltalake.DeltaTable(path).to_pyarrow_table()`"),
    "Iceberg": ("metadata/*.metadata.json*", "pyiceberg's `table.scan().to_arrow()`"),
    "Hudi": (".hoodie*", "Spark or the `hudi` package"),
}


def _open(source: Any) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(source)


def read_file(source: Any, wanted: Wanted, row_groups: list[int] | None = None) -> Table:
    with _open(source) as file:
        schema = file.schema_arrow
        chosen = list(dict.fromkeys(schema.names[k] for k in wanted.positions(schema.names).values()))
        groups = range(file.num_row_groups) if row_groups is None else row_groups
        table = file.read_row_groups(groups, chosen) if len(groups) else schema.empty_table()
        size = sum(file.metadata.row_group(k).num_rows for k in groups)
        return replace(read_arrow(table, wanted, _written_schema(file)), size=size)


def _written_schema(file: Any) -> pa.Schema:
    """Reading loses the width of a dictionary's codes, and any dictionary that is not of text."""
    read, stored = file.schema_arrow, (file.metadata.metadata or {}).get(b"ARROW:schema")
    written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored))) if stored else read
    return written.with_metadata(read.metadata or {}) if written.names == read.names else read


@dataclass(frozen=True)
class _Piece:
    """Some row groups of one file."""

    path: Path
    row_groups: list[int]
    wanted: Wanted  # the columns that the file itself holds
    constants: Table  # one row, of the columns that its folders' names give

    def read(self) -> Table:
        try:
            table = read_file(self.path, self.wanted, self.row_groups)
        except (OSError, pa.ArrowException) as error:
            raise _unreadable(self.path, error) from error
        return replace(table, columns=table.columns | self.constants.take(np.zeros(table.size, np.intp)).columns)


@dataclass(frozen=True)
class Partition:
    """Neighbouring rows of a folder, to be read together."""

    pieces: tuple[_Piece, ...]

    def read(self) -> Table:
        return concatenate([piece.read() for piece in self.pieces])


def read_folder(folder: Path, wanted: Wanted) -> Table:
    return concatenate([partition.read() for partition in open_folder(folder, wanted)[0]])


def open_folder(folder: Path, wanted: Wanted) -> tuple[list[Partition], list[str]]:
    """The folder's rows in the order of its files' names, and which of the wanted columns it has."""
    paths = _parquet_files(folder)
    schemas, sizes = zip(*map(_describe, paths), strict=True)
    keys = [_partition_keys(path.relative_to(folder)) for path in paths]
    available = list(dict.fromkeys(name for s, own in zip(schemas, keys, strict=True) for name in (*s.names, *own)))
    found = {name: available[k] for name, k in wanted.positions(available).items()}
    constants = {}
    for name, key in found.items():
        _require_one_type(key, paths, schemas, keys)
        if any(key not in schema.names for schema in schemas):
            constants[name] = _partition_column([own.get(key) for own in keys], name, key, schemas[0], wanted)

    batches: dict[int, list[_Piece]] = {}
    total = 0
    for k, (path, schema, counts) in enumerate(zip(paths, schemas, sizes, strict=True)):
        stored = [name for name, key in found.items() if key in schema.names]
        given = Table({name: c for name, c in constants.items() if name not in stored}, len(paths)).take(np.array([k]))
        batch_of = (total + np.cumsum([0, *counts])) // _PARTITION_ROWS
        for batch, groups in itertools.groupby(range(len(counts)), batch_of.__getitem__):
            batches.setdefault(int(batch), []).append(_Piece(path, list(groups), Wanted(stored), given))
        total += sum(counts)
    if not total:
        raise InputError(f"The files in {folder} have no rows.")
    return [Partition(tuple(pieces)) for pieces in batches.values()], list(found)


def _unreadable(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or " ".join(str(error).split()).rstrip(".")
    return InputError(f"{path} cannot be read as Parquet: {reason}.")


def _describe(path: Path) -> tuple[pa.Schema, list[int]]:
    try:
        with _open(path) as file:
            return file.schema_arrow, [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
    except (OSError, pa.ArrowException) as error:
        raise _unreadable(path, error) from error


def _visible_files(folder: Path) -> Iterator[Path]:
    """Writers keep their own notes under names that start with `_` or `.`. part-2 comes before part-10."""

    def natural(name: str) -> list[Any]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", name))]

    _refuse_logged(folder)
    for name in sorted(os.listdir(folder), key=natural):
        if "=" in name or not name.startswith(("_", ".")):
            yield from _visible_files(folder / name) if (folder / name).is_dir() else [folder / name]


def _refuse_logged(folder: Path) -> None:
    for kind, (log, reader) in _LOGGED.items():
        if any(folder.glob(log)):
            raise InputError(
                f"{folder} is a table of {kind}, whose files also hold rows that were deleted or replaced. Read it "
                f"with {reader}, and pass the result, or write that to a new folder as Parquet."
            )


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _parquet_files(folder: Path) -> list[Path]:
    try:
        part = folder.resolve()
        while "=" in part.name or part.name == "data":  # It may be a partition of a table, or Iceberg's files.
            _refuse_logged(part := part.parent)
        is_parquet = {path: _is_parquet(path) for path in _visible_files(folder)}
    except OSError as error:
        raise _unreadable(Path(error.filename or folder), error) from error
    if not any(is_parquet.values()):
        raise InputError(f"{folder} holds no Parquet files. For a table of another kind, name its file.")
    if others := [path.name for path, yes in is_parquet.items() if not yes]:
        message = f"Files in {folder} that are not Parquet were left out: {', '.join(others[:5])}"
        warnings.warn(message + (" ..." if others[5:] else "."), FitWarning, stacklevel=2)
    return [path for path, yes in is_parquet.items() if yes]


def _partition_keys(path: Path) -> dict[str, str | None]:
    pairs = (map(urllib.parse.unquote, part.split("=", 1)) for part in path.parent.parts if "=" in part)
    return {key: None if value == _NULL_PARTITION else value for key, value in pairs}


def _require_one_type(key: str, paths: list[Path], schemas: Any, keys: list[dict[str, str | None]]) -> None:
    first_of: dict[str, Path] = {}
    for path, schema, own in zip(paths, schemas, keys, strict=True):
        if key not in schema.names and key not in own:
            raise InputError(f"{path} has no column `{key}`, though other files of the folder do. Add it there.")
        if key in schema.names and (kind := _kind(schema.types[schema.names.index(key)])):
            first_of.setdefault(kind, path)
    if {"text"} < set(first_of) or {"numbers", "times"} <= set(first_of):
        (one, here), (other, there), *_ = first_of.items()
        raise InputError(f"`{key}` holds {one} in {here}, but {other} in {there}. Write the files with one type.")


def _kind(kind: pa.DataType) -> str | None:
    if pa.types.is_dictionary(kind):
        return _kind(kind.value_type)
    if pa.types.is_null(kind):
        return None
    return "times" if pa.types.is_temporal(kind) else "text" if re.search("string|binary", str(kind)) else "numbers"


def _partition_column(texts: list[str | None], name: str, key: str, schema: pa.Schema, wanted: Wanted) -> Column:
    """A value for each file. pandas records the column's type; otherwise it is read as in a text file."""
    described, array = pandas_columns(schema).get(key, {}), pa.array(texts, pa.string())
    kind, details = described.get("pandas_type"), described.get("metadata") or {}
    if kind == "unicode" or described.get("numpy_type") in ("str", "string"):
        return from_arrow(array, name)
    is_label = kind == "categorical" or (name in wanted.labels and not kind)
    column = parse_cells({name: array}, Table({}, len(texts)), Wanted([name], [name] * is_label), None).columns[name]
    if details.get("timezone") and isinstance(column, pd.Series) and getattr(column.dtype, "tz", None):
        return column.dt.tz_convert(details["timezone"])
    # Of two categories, the order says which is success if they are a response.
    if name not in wanted.labels and (details.get("ordered") or details.get("num_categories") == 2):
        message = f"Folders' names do not keep the order of the categories of `{name}`, so they were sorted."
        warnings.warn(f"{message} Give it with `factor({name}, levels=...)`.", FitWarning, stacklevel=2)
    return columns.as_factor(column) if kind == "categorical" else column
