"""A workload's data on disk, in a form that Python and R both read quickly. Imports nothing heavy."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Data(NamedTuple):
    """The first column of `x` is the intercept, and the first `q` columns are random at every level."""

    x: np.ndarray  # (replicates, rows, p)
    y: np.ndarray  # (replicates, rows)
    groups: np.ndarray  # (replicates, levels, rows), outermost level first, codes unique within a level
    q: int
    family: str

    @property
    def formula(self) -> str:
        return formula(self.x.shape[2], self.q, self.groups.shape[1])

    @property
    def num_groups(self) -> list[int]:
        return (self.groups.max(axis=(0, 2)) + 1).tolist()

    def columns(self, replicate: int = 0) -> dict[str, Any]:
        """The columns that `formula` names."""
        return {
            "y": self.y[replicate],
            **{f"x{j}": column for j, column in enumerate(self.x[replicate].T) if j > 0},
            **{f"g{level}": codes for level, codes in enumerate(self.groups[replicate])},
        }


def formula(p: int, q: int, levels: int) -> str:
    terms = ["1", *(f"x{j}" for j in range(1, p))]
    random = [f"({' + '.join(terms[:q])} | g{level})" for level in range(levels)]
    return "y ~ " + " + ".join([*terms[1:], *random])


def write_description(folder: Path, data: Data, **totals: Any) -> None:
    replicates, rows, p = data.x.shape
    description = {"replicates": replicates, "rows": rows, "groups": data.num_groups, "p": p, "q": data.q}
    description |= {"family": data.family, "formula": data.formula, **totals}
    (folder / "description.json").write_text(json.dumps(description))


def read_description(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "description.json").read_text())


def write(folder: Path, data: Data) -> None:
    np.asarray(data.x, np.float64).tofile(folder / "x")
    np.asarray(data.y, np.float64).tofile(folder / "y")
    np.asarray(data.groups, np.int32).tofile(folder / "groups")
    write_description(folder, data)


def read(folder: Path) -> Data:
    about = read_description(folder)
    replicates, rows = about["replicates"], about["rows"]
    return Data(
        np.fromfile(folder / "x").reshape(replicates, rows, -1),
        np.fromfile(folder / "y").reshape(replicates, rows),
        np.fromfile(folder / "groups", np.int32).reshape(replicates, -1, rows),
        about["q"],
        about["family"],
    )
