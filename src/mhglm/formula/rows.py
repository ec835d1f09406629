"""Apply a design to a table: choose the usable rows, and make the arrays and labels of a fit."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from mhglm.errors import FitWarning, InputError
from mhglm.formula.design import Design, DesignColumn
from mhglm.formula.expressions import Evaluator, require_finite
from mhglm.formula.parsing import Formula
from mhglm.formula.response import trials
from mhglm.io.columns import as_numbers
from mhglm.io.labels import Factor, locate, spell
from mhglm.io.mistyped import has_rounded_ids
from mhglm.io.table import OFFSET, WEIGHTS, Table
from mhglm.pickling import stable_pickle
from mhglm.runtime.threads import in_threads

_BLOCK_VALUES = 1 << 17


@stable_pickle
@dataclass(frozen=True)
class ModelMatrices:
    x: np.ndarray
    z: dict[str, tuple[int | np.ndarray, ...]]  # by grouping factor; an integer is a column of x
    offset: np.ndarray | None
    offsets: dict[str, np.ndarray] | None = None  # of other predictors
    columns: dict[str, np.ndarray] | None = None  # the inputs of a nonlinear mean

    def z_columns(self, factor: str) -> list[np.ndarray]:
        return [self.x[:, column] if isinstance(column, int) else column for column in self.z[factor]]

    def take(self, rows: np.ndarray) -> "ModelMatrices":
        z = {name: tuple(own if isinstance(own, int) else own[rows] for own in parts) for name, parts in self.z.items()}
        rest = jax.tree.map(lambda own: own[rows], (self.offset, self.offsets, self.columns))
        return ModelMatrices(self.x[rows], z, *rest)

    def without_fixed(self, dropped: list[int]) -> "ModelMatrices":
        """Close up x in place: a copy would double the memory of a large fit."""
        kept = [j for j in range(self.x.shape[1]) if j not in dropped]

        def moved(column: int | np.ndarray) -> int | np.ndarray:
            if not isinstance(column, int):
                return column
            return kept.index(column) if column in kept else self.x[:, column].copy()

        z = {factor: tuple(map(moved, columns)) for factor, columns in self.z.items()}
        for new, old in enumerate(kept):
            if new != old:
                self.x[:, new] = self.x[:, old]
        return replace(self, x=self.x[:, : len(kept)], z=z)


@stable_pickle
@dataclass(frozen=True)
class Omitted:
    """How many rows a fit left out."""

    missing: int = 0
    weightless: int = 0

    @property
    def caution(self) -> str | None:
        rows, were = ("row", "was") if self.missing == 1 else ("rows", "were")
        return f"{self.missing:,} {rows} with missing values {were} left out." if self.missing else None


def usable_rows(formula: Formula, table: Table, functions: dict | None = None) -> tuple[Table, Omitted]:
    """Drop rows with a missing value, then rows of weight zero, so that neither shapes the design."""
    if formula.upper and len(ends := formula.bare_columns([*formula.response, formula.upper])) == 2:
        _require_both_ends(table, ends)
    complete = table.without(table.missing(table.columns))
    weightless = np.zeros(complete.size, bool)
    if WEIGHTS in complete.columns:
        weightless |= read_weights(complete) == 0
    usable = complete.without(weightless)
    if len(formula.response) == 2 and usable.size:
        usable = usable.without(trials(formula, Evaluator(usable, {}, functions or {}, learning=True))[1] == 0)
    empty = 0 if table.empty is None else int(table.empty.sum())  # Such a row never held an observation.
    return usable, Omitted(table.size - complete.size - empty, complete.size - usable.size)


def _require_both_ends(table: Table, ends: list[str]) -> None:
    """R marks an open end so. To leave those rows out would bias the fit."""
    lower, upper = (table.missing([name]) for name in ends)
    if (lower != upper).any():
        row = (lower != upper).argmax()
        raise InputError(
            f"`{ends[int(upper[row])]}` is missing in {table.row(row)}, but the other end is not. Write "
            f"{'inf' if upper[row] else '-inf'} for an open end, or make both ends missing to leave the row out."
        )


def read_weights(table: Table) -> np.ndarray:
    weights = as_numbers(table.columns[WEIGHTS], "weights", table.row)
    require_finite(weights, "weights", table)
    if (negative := weights < 0).any():
        raise InputError(
            f"`weights` is negative in {table.row(negative.argmax())}: {weights[negative][0]:g}. "
            "Use weights of zero or more."
        )
    return weights


def variables_of(columns: Iterable[DesignColumn]) -> list[str]:
    return list(dict.fromkeys(key for column in columns for key, *_ in column.parts))


def apply_design(design: Design, table: Table, factors: Iterable[str] | None = None) -> ModelMatrices:
    """The design matrices of rows that have no missing predictor, by default for all grouping factors."""
    evaluator = Evaluator(table, design.states, design.functions)
    parts = design.random if factors is None else {name: design.random[name] for name in factors}
    needed = variables_of([*design.fixed, *(column for part in parts.values() for column in part.columns)])
    values = {key: _variable(design, evaluator, key) for key in needed}

    estimated = design.estimated
    x = _matrix(estimated, values, design, table)
    made: dict[tuple, int | np.ndarray] = {_identity(column): j for j, column in enumerate(estimated)}
    for column in (column for part in parts.values() for column in part.columns):
        if _identity(column) not in made:
            made[_identity(column)] = _matrix([column], values, design, table)[:, 0]
    z = {name: tuple(made[_identity(column)] for column in part.columns) for name, part in parts.items()}
    formula = design.formula
    numbers = {key: evaluator.vector(formula.variables[key]) for key in formula.numbers}
    offsets = [numbers[key] for key in formula.offsets]
    if OFFSET in table.columns:
        offsets.append(as_numbers(table.columns[OFFSET], "offset", table.row))
        require_finite(offsets[-1], "offset", table)
    others = {own.name: np.sum([numbers[key] for key in own.offsets], axis=0) for own in formula.others if own.offsets}
    inputs = {key: np.array(numbers[key]) for key in formula.inputs}
    return ModelMatrices(x, z, np.sum(offsets, axis=0) if offsets else None, others or None, inputs or None)


def _identity(column: DesignColumn) -> tuple:
    return column.predictor, frozenset(column.parts)


def _matrix(columns: Sequence[DesignColumn], values: dict[str, np.ndarray], design: Design, table: Table) -> np.ndarray:
    """Row by row in memory, so that grouping finds a row's values together."""
    matrix, step = np.empty((table.size, len(columns))), max(_BLOCK_VALUES // max(len(columns), 1), 1 << 12)

    def part(rows: slice, key: str, kind: str, j: int) -> np.ndarray:
        value = values[key][rows]
        if kind == "value":
            return value.reshape(len(value), -1)[:, j]
        return value == j if kind == "level" else design.contrasts[key][value, j]

    def fill(first: int) -> bool:
        rows = slice(first, first + step)
        with np.errstate(all="ignore"):
            for out, column in zip(matrix[rows].T, columns, strict=True):
                out[:] = part(rows, *column.parts[0]) if column.parts else 1
                for other in column.parts[1:]:
                    out *= part(rows, *other)
        return not multiplied or bool(np.isfinite(matrix[rows]).all())

    multiplied = any(len(column.parts) > 1 for column in columns)
    if not all(in_threads(fill, range(0, table.size, step))):
        for out, column in zip(matrix.T, columns, strict=True):
            require_finite(out, column.name, table)
    return matrix


def group_labels(design: Design, table: Table, keys: Iterable[str] | None = None) -> dict[str, Factor]:
    """The labels of these variables; by default, of all that make up a grouping factor."""
    evaluator, formula = Evaluator(table, design.states, design.functions), design.formula
    return {key: evaluator.factor(formula.variables[key]) for key in (formula.grouping if keys is None else keys)}


def _variable(design: Design, evaluator: Evaluator, key: str) -> np.ndarray:
    """Numbers, or a factor's codes among the training levels."""
    node, name = design.formula.variables[key], design.formula.title(key)
    if key not in design.levels:
        return evaluator.numbers(node)
    factor, known = evaluator.factor(node), design.levels[key]
    codes = np.append(locate(known, factor.levels, name), np.intp(-1)).astype(np.int32)[factor.codes]
    if (unseen := codes < 0).any():
        row = unseen.argmax()
        label = "no value" if factor.codes[row] < 0 else f"the level {spell(factor.levels)[factor.codes[row]]!r}"
        raise InputError(
            f"`{name}` has {label} in {evaluator.table.row(row)}, which the fit has not seen. Use one of "
            f"{', '.join(map(repr, spell(known[:10])))}{' ...' * (len(known) > 10)}, or refit with that level."
        )
    return codes


def require_rows(count: int, omitted: Omitted) -> None:
    if not count:
        raise InputError(
            f"The table has no usable rows: {omitted.missing:,} have a missing value in a column of the model, "
            f"and {omitted.weightless:,} have weight zero."
        )


def warn_of_rounded_groups(formula: Formula, table: Table, stacklevel: int = 6) -> None:
    for name in formula.bare_columns(formula.grouping):
        if has_rounded_ids(table.columns[name]):
            message = (
                f"`{name}` holds floats too large to tell neighbouring ids apart, so groups may have been merged. "
                'Read it as text or as "Int64", or pass the file\'s path.'
            )
            warnings.warn(message, FitWarning, stacklevel=stacklevel)
