"""What a fitted model consists of."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mhglm.core.family import Family
from mhglm.core.forking import refuse_after_fork
from mhglm.core.grouping import group
from mhglm.core.report import Effects
from mhglm.core.result import Estimate
from mhglm.core.tiles import Grouped
from mhglm.tables.design import Design
from mhglm.tables.fingerprint import Fingerprint
from mhglm.tables.nesting import Groups
from mhglm.tables.response import Response
from mhglm.tables.rows import Omitted, Rows


@dataclass(frozen=True)
class Training:
    """The rows of a fit. They are not saved."""

    rows: Rows
    codes: tuple[np.ndarray, ...]
    response: Response
    positions: np.ndarray | None  # in the user's table, if some of its rows were left out
    table_size: int

    def grouped(self, hierarchy: tuple[Groups, ...]) -> Grouped:
        z, sizes = [self.rows.z[groups.name] for groups in hierarchy], [len(groups) for groups in hierarchy]
        y, weights = self.response.y, self.response.weights
        return group(self.rows.x, z, y, list(self.codes), num_groups=sizes, weights=weights, offset=self.rows.offset)

    def aligned(self, values: np.ndarray) -> np.ndarray:
        """A row for each row of the user's table, with NaN for those left out."""
        return aligned(values, self.positions, self.table_size)


def aligned(values: np.ndarray, positions: np.ndarray | None, size: int) -> np.ndarray:
    if positions is None:
        return values
    out = np.full((size, *values.shape[1:]), np.nan)
    out[positions] = values
    return out


@dataclass(frozen=True)
class Digest:
    """The little that reports need to know of the rows."""

    mean_response: float
    random_moments: list[Any]  # for each level, the mean of z z'
    residual_quartiles: list[float] | None  # scaled Pearson residuals, from the least to the greatest
    fingerprint: Fingerprint | None = None  # The first release saved none.


@dataclass(frozen=True)
class Record:
    """Arrays are NumPy's. Whatever is by level is a sequence, even for one level."""

    design: Design
    hierarchy: tuple[Groups, ...]
    estimate: Estimate
    effects: tuple[Effects, ...]
    places: tuple[tuple[int, ...], ...]  # of each level's columns, among those of the effects' paths
    omitted: Omitted
    arguments: dict[str, str | None]  # the column that gave "weights" or "offset"; None if an array did

    @property
    def family(self) -> Family:
        """With the fitted shape, if it has one."""
        family, shape = self.estimate.family, self.estimate.shape
        return family if shape is None else family.at(1 / shape)


def in_float64() -> AbstractContextManager:
    """All of a model's work in JAX is done within this."""
    refuse_after_fork()
    return jax.enable_x64(True)


def on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def mean_of(family: Any, eta: np.ndarray) -> np.ndarray:
    return elementwise(family.functions.mean, eta)


def elementwise(function: Any, *arrays: Any) -> np.ndarray:
    """A JAX function of float64 vectors, in blocks of one size so that it compiles once for any length."""
    size = len(arrays[0])
    block = 1 << 10 if size <= 1 << 13 else 1 << 16
    out = np.empty(size)
    with in_float64():
        for start in range(0, size, block):
            parts = [np.asarray(array[start : start + block], float) for array in arrays]
            padded = [np.pad(part, (0, block - len(part)), "edge") for part in parts]
            out[start : start + block] = np.asarray(function(*padded))[: len(parts[0])]
    return out
