"""A folder or a Dask frame as partitions, each a delayed `Table` that is read as any other table is."""

import functools
import os
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from mhglm.errors import InputError
from mhglm.io.formats.parquet import open_folder
from mhglm.io.mistyped import has_rounded_ids
from mhglm.io.names import Wanted
from mhglm.io.reading import read_table
from mhglm.io.table import Table


def partitions_of(source: Any, wanted: Wanted) -> tuple[list[Any], list[str]]:
    """The partitions, and which of the wanted columns they have."""
    delayed: Any = dask.delayed  # pyright: ignore[reportPrivateImportUsage]
    if isinstance(source, str | os.PathLike):
        # Dask's own reader would make floats of ids that have a gap, and categories of all partition columns.
        partitions, found = open_folder(Path(source).expanduser().absolute(), wanted)
        return [delayed(partition.read, pure=False)() for partition in partitions], found
    if not isinstance(source, dd.DataFrame):
        raise InputError(f"The table is a Dask {type(source).__name__}. Pass a Dask DataFrame.")
    keys = {name: source.columns[k] for name, k in wanted.positions(source.columns).items()}
    integers = [name for name, key in keys.items() if name in wanted.labels and source.dtypes[key].kind in "iu"]
    read = delayed(functools.partial(_read_frame, list(keys), integers), pure=False)
    return list(map(read, source[list(dict.fromkeys(keys.values()))].to_delayed())), list(keys)


def _read_frame(names: list[str], integer_labels: list[str], frame: pd.DataFrame) -> Table:
    table = read_table(frame, names)
    for name in integer_labels:
        if has_rounded_ids(table.columns[name]):
            raise InputError(
                f"Dask made floats of the integers in `{name}`, since some are missing, and so merged large ids. "
                'Pass the folder\'s path, or read it with dtype_backend="pyarrow".'
            )
    return table
