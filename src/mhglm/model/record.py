"""What a fitted model consists of."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from mhglm.arrays.thresholds import without_intercept
from mhglm.data.grouping import group
from mhglm.data.predictors import Joined
from mhglm.data.tiles import Grouped
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.predictors import Predictors
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups, is_crossed
from mhglm.formula.response import Response
from mhglm.formula.rows import ModelMatrices, Omitted
from mhglm.inference.fingerprint import Fingerprint
from mhglm.lmm.solver import Effects
from mhglm.methods.estimate import Estimate, fitted_family
from mhglm.methods.sensitivity import Adjustment
from mhglm.pickling import stable_pickle
from mhglm.runtime import devices
from mhglm.runtime.forking import refuse_after_fork

Codes = Mapping[str, np.ndarray]  # of the factors whose effects are used: each row's group, or -1 for a new one

_BLOCK_VALUES = 1 << 22
# A CPU fits fewer rows in a second, and compiles for them several times sooner than an accelerator does.
_FEWEST_DEVICE_ROWS = 1_000_000


@stable_pickle
@dataclass(frozen=True)
class Training:
    """The rows of a fit. They are not saved."""

    rows: ModelMatrices
    codes: tuple[np.ndarray, ...]
    response: Response
    positions: np.ndarray | None  # in the user's table, if some of its rows were left out
    table_size: int

    def grouped(self, hierarchy: tuple[Groups, ...], design: Design | None = None) -> Grouped:
        """Only a model with several predictors, or with censoring, needs its design."""
        names, sizes = [groups.name for groups in hierarchy], [len(groups) for groups in hierarchy]
        predictors = None if design is None else design.predictors_for(names)
        return self.in_groups(
            predictors, [self.rows.z[name] for name in names], list(self.codes), sizes, is_crossed(hierarchy)
        )

    def in_groups(
        self, predictors: Predictors | None, z: list, codes: list, sizes: list[int], crossed: bool = False
    ) -> Grouped:
        rows, response = self.rows, self.response

        def grouped(x: Any, z: list, length: int | None = None) -> Grouped:
            options: Any = {"weights": response.weights, "offset": rows.offset, "tile_length": length}
            return group(x, z, response.y, codes, sizes, crossed=crossed, **options)

        if predictors is None:
            return grouped(rows.x, z)
        several = Joined(predictors, rows.x, z, rows.offsets or {}, rows.columns or {}, response.censoring)
        return several.grouped(lambda x, z: grouped(x, z, several.tile_length))

    def take(self, rows: np.ndarray) -> "Training":
        positions = rows if self.positions is None else self.positions[rows]
        codes = tuple(own[rows] for own in self.codes)
        return Training(self.rows.take(rows), codes, self.response.take(rows), positions, self.table_size)

    def codes_of(self, hierarchy: tuple[Groups, ...]) -> dict[str, np.ndarray]:
        return {groups.name: codes for groups, codes in zip(hierarchy, self.codes, strict=True)}

    def aligned(self, values: np.ndarray) -> np.ndarray:
        """A row for each row of the user's table, with NaN for those left out."""
        return aligned(values, self.positions, self.table_size)


def aligned(values: np.ndarray, positions: np.ndarray | None, size: int) -> np.ndarray:
    if positions is None:
        return values
    out = np.full((size, *values.shape[1:]), np.nan)
    out[positions] = values
    return out


@stable_pickle
@dataclass(frozen=True)
class Digest:
    """The little that reports need to know of the rows."""

    mean_response: float
    random_moments: list[Any]  # for each level, the mean of z z'
    residual_quartiles: list[float] | None  # scaled Pearson residuals, from the least to the greatest
    fingerprint: Fingerprint | None = None  # The first release saved none, nor the rest.
    fixed_variance: float | None = None  # of x'β over the rows
    inverse_weight: float = 1.0  # the mean of 1 / w, where weights are precisions
    counted_rows: float | None = None  # the sum of the weights, where they count rows
    maximum: tuple[float | None, float | None] | None = None  # under REML by default, ML's `loglik` and `loglik_error`
    # The parts of the `Adjustment`:
    fixed_cov_changes: Any = None
    working_cov: Any = None
    added_cov: Any = None
    absorbed: Any = None

    @property
    def adjustment(self) -> Adjustment | None:
        return None if self.fixed_cov_changes is None else Adjustment(*(getattr(self, name) for name in OF_ADJUSTMENT))

    def with_adjustment(self, adjustment: Adjustment | None) -> "Digest":
        return self if adjustment is None else replace(self, **dict(zip(OF_ADJUSTMENT, adjustment, strict=True)))


OF_ADJUSTMENT = ("fixed_cov_changes", "working_cov", "added_cov", "absorbed")


class Criteria(NamedTuple):
    aic: float
    bic: float
    loglik: float


@stable_pickle
@dataclass(frozen=True)
class Record:
    """Arrays are NumPy's. Whatever is by level is a sequence, even for one level. A `Batch` adds an axis."""

    design: Design
    hierarchy: tuple[Groups, ...]
    estimate: Estimate
    effects: tuple[Effects, ...]
    places: tuple[tuple[int, ...], ...]  # of each level's columns, among those of the effects' paths
    omitted: Omitted
    arguments: dict[str, str | None]  # the column that gave "weights" or "offset"; None if an array did
    fitted: tuple[tuple[int, Any], ...] | None = None  # the `fitted_groups`, once `condition` has changed the effects
    reml_by_default: bool = False  # The likelihood that is reported is then the maximum-likelihood fit's.

    @property
    def fitted_groups(self) -> tuple[tuple[int, Any], ...]:
        """For each level of the fit itself: its number of groups, and the sum of their posterior covariances."""
        return self.fitted or tuple((len(var), np.einsum("mij->ij", var)) for var in self.estimate.random_var)

    @property
    def path_width(self) -> int:
        """r, the number of columns that are random at some level."""
        return 1 + max(map(max, self.places), default=0)

    def to_path(self, *levels: int) -> np.ndarray:
        """The matrix that adds these levels' effects, side by side, into those r columns."""
        return np.eye(self.path_width)[:, np.concatenate([self.places[level] for level in levels])]

    @property
    def family(self) -> Family:
        """At its fitted parameters."""
        return fitted_family(self.estimate)

    @property
    def shown(self) -> "Record":
        """For reports of the parameters. An ordinal model is held as it was fitted, and shown with no intercept."""
        if not self.estimate._hides_intercept:
            return self
        aliases = tuple(alias[1:] for alias in self.design.aliases)
        design = replace(self.design, fixed=self.design.fixed[1:], aliases=aliases)
        return replace(self, design=design, estimate=without_intercept(self.estimate))

    @property
    def hidden_intercept(self) -> float:
        return float(self.estimate.fixed[0]) if self.estimate._hides_intercept else 0.0

    @property
    def nobs(self) -> int:
        return int(self.estimate.nobs)

    @property
    def status(self) -> Status:
        return Status(int(self.estimate.status))

    @property
    def num_parameters(self) -> int:
        family, covariances = self.estimate.family, sum(size * (size + 1) // 2 for size in self.estimate.blocks)
        own = family.estimates_dispersion + family.own_parameters.free
        return (
            len(self.estimate.fixed)
            + covariances
            + (len(self.estimate._parameter_entries) if self.estimate._is_composite else own)
        )

    @property
    def loglik(self) -> float | None:
        return None if self.estimate.loglik is None else float(self.estimate.loglik)

    @property
    def fewest_groups(self) -> int:
        """Of any factor; in a null model each row is one."""
        return min((count for count, _ in self.fitted_groups), default=self.nobs)

    def criteria(self, loglik: float | None, rows: float) -> Criteria | None:
        if loglik is None:
            return None
        return Criteria(2 * (self.num_parameters - loglik), math.log(rows) * self.num_parameters - 2 * loglik, loglik)

    def adjusted(self, adjustment: Adjustment | None) -> "Record":
        """With the covariance that tests use."""
        if adjustment is None or (added := adjustment.added_cov) is None:
            return self
        estimate, joint = self.estimate, self.estimate.joint_cov
        joint = None if joint is None else joint + _padded_like(joint, added)
        return replace(self, estimate=replace(estimate, fixed_cov=estimate.fixed_cov + added, joint_cov=joint))

    def random_cov(self) -> dict[str, pd.DataFrame]:
        found = {}
        for groups, cov in zip(self.hierarchy, self.estimate.random_cov, strict=True):
            terms = pd.Index(self.design.random[groups.name].names)
            found[groups.name] = pd.DataFrame(np.array(cov), terms, terms)
        return found

    def ranef(self) -> dict[str, pd.DataFrame]:
        return self._by_group(self.estimate.random)

    def ranef_se(self) -> dict[str, pd.DataFrame]:
        return self._by_group([np.sqrt(np.maximum(np.einsum("mii->mi", var), 0)) for var in self.estimate.random_var])

    def _by_group(self, values: Any) -> dict[str, pd.DataFrame]:
        found = {}
        for groups, level in zip(self.hierarchy, values, strict=True):
            part = self.design.random[groups.name]
            index = groups.index([self.design.formula.title(key) for key in part.variables])
            found[groups.name] = pd.DataFrame(np.array(level), index, pd.Index(part.names))
        return found


def _padded_like(larger: Any, matrices: Any) -> np.ndarray:
    return np.pad(matrices, [(0, whole - own) for whole, own in zip(larger.shape, matrices.shape, strict=True)])


def require_training(rows: Training | Digest, purpose: str) -> Training:
    if isinstance(rows, Digest):
        raise InputError(
            f"{purpose} cannot be had without the fitted rows, and this model holds none: it was loaded, or "
            "fitted through Dask. Pass a table to `predict`, `simulate` or `power`, or fit again in memory."
        )
    return rows


def row_blocks(size: int, width: int) -> Iterator[slice]:
    """That bound the memory of work with so many values a row."""
    step = max(_BLOCK_VALUES // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, size, step))


@contextmanager
def in_float64() -> Iterator[Callable[[int], AbstractContextManager]]:
    """All of a model's work in JAX is done within this, on the CPU.

    It gives the context for a fit of so many rows in all. That moves to a GPU if they are many, or the user chose it.
    """
    refuse_after_fork()
    default, is_chosen, host = devices.default_device(), devices.chosen_device() is not None, devices.host_device()

    def for_fit(rows: int) -> AbstractContextManager:
        has_float64 = default.platform != "tpu"
        return devices.running_on(default if has_float64 and (is_chosen or rows >= _FEWEST_DEVICE_ROWS) else host)

    with jax.enable_x64(True), devices.running_on(host):
        yield for_fit


def on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def elementwise(function: Any, *arrays: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    """A JAX function of float64 vectors, in blocks of one size so that it compiles once for any length.

    `shape` is that of its value for one row.
    """
    size = len(arrays[0])
    block = 1 << 10 if size <= 1 << 13 else 1 << 16
    out = np.empty((size, *shape))
    with in_float64():
        for start in range(0, size, block):
            parts = [np.asarray(array[start : start + block], float) for array in arrays]
            padded = [np.pad(part, (0, block - len(part)), "edge") for part in parts]
            out[start : start + block] = np.asarray(function(*padded))[: len(parts[0])]
    return out
