"""Saved `Fits`: each batch as a model is saved, with a first axis on its arrays, as docs/saved-models.md says."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from mhglm.arrays.lanes import Averages
from mhglm.io import labels
from mhglm.methods.sensitivity import Adjustment
from mhglm.model import storage
from mhglm.model.batches import Absent, Batch
from mhglm.model.record import OF_ADJUSTMENT

FORMAT = "mhglm-fits"
_BY_LEVEL = {"absent": "groups", "averages": "random_moments"}  # The other fields of these are arrays.


def save(names: pd.Index, batches: Sequence[Batch], levels: Mapping[int, pd.Index], path: str | os.PathLike) -> None:
    headers, arrays = [], {}
    for k, batch in enumerate(batches):
        header, own = storage.parts_of(batch.record)
        scalars, header["scalars"] = header["scalars"], {}  # In the header, so many would be slow to read.
        own |= scalars | dict(zip(OF_ADJUSTMENT, batch.adjustment, strict=True))
        own |= {"numbers": batch.numbers, "maximum": batch.maximum}
        for part, name in _BY_LEVEL.items():
            fields = getattr(batch, part)._asdict()
            own |= {f"{level}/{name}": value for level, value in enumerate(fields.pop(name))} | fields
        arrays |= {f"batch-{k}/{name}": value for name, value in own.items() if value is not None}
        headers.append(header)
    of_labels = {number: labels.to_json(own) for number, own in levels.items()}
    storage.write(FORMAT, {"responses": labels.to_json(names), "levels": of_labels, "batches": headers}, arrays, path)


def read(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[pd.Index, list[Batch], dict[int, pd.Index]]:
    names, by_batch = labels.from_json(header["responses"]), [{} for _ in header["batches"]]
    for key, value in arrays.items():
        number, _, name = key.removeprefix("batch-").partition("/")
        by_batch[int(number)][name] = value
    batches = list(map(_batch, header["batches"], by_batch))
    if not np.array_equal(batches[0].numbers, np.arange(len(names))) or not names.is_unique:
        raise ValueError("its responses do not match their names")
    if any(not np.isin(batch.numbers, batches[0].numbers).all() for batch in batches):
        raise ValueError("a batch has responses without names")
    return names, batches, {int(number): labels.from_json(own) for number, own in header["levels"].items()}


def _batch(header: dict[str, Any], arrays: dict[str, Any]) -> Batch:
    record = storage.record_of(header | {"scalars": {name: arrays.get(name) for name in storage.SCALARS}}, arrays)
    if record.hierarchy:
        record = replace(record, estimate=replace(record.estimate, random=None, random_var=None))

    def part(kind: Any, by_level: str) -> Any:
        levels = [arrays[f"{level}/{by_level}"] for level in range(len(record.hierarchy))]
        return kind._make(levels if name == by_level else arrays[name] for name in kind._fields)

    absent, averages = map(part, (Absent, Averages), _BY_LEVEL.values())
    adjustment = Adjustment(arrays[OF_ADJUSTMENT[0]], *map(arrays.get, OF_ADJUSTMENT[1:]))
    batch = Batch(arrays["numbers"], record, adjustment, absent, averages, arrays.get("maximum"))
    leaves = jax.tree.leaves((record.estimate, record.effects, adjustment, absent, averages, batch.maximum))
    if any(len(leaf) != len(batch.numbers) for leaf in leaves):
        raise ValueError("its arrays do not match its responses")
    return batch
