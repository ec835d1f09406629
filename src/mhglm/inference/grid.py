"""The reference grid: every combination of the factors' levels, with the numeric columns at their typical values.

A fixed column is a product over a few variables, so it is averaged over their axes alone. No whole grid is made.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.covariates import offset_name
from mhglm.formula.design import Design, Part
from mhglm.formula.expressions import Evaluator
from mhglm.inference.hypotheses import without_rounding
from mhglm.io.columns import EXACT_INTEGERS, from_series
from mhglm.io.labels import factorize, locate, spell
from mhglm.io.table import OFFSET, Table

_Axis = tuple[str, str]  # "factor" and a variable's key, or "column" and a column's name


class _OnAxes(NamedTuple):
    axes: list[_Axis]
    values: np.ndarray  # with a dimension for each


class Means(NamedTuple):
    """A row for each combination of the chosen variables, the last varying fastest."""

    labels: pd.DataFrame
    rows: np.ndarray  # over all fixed columns
    offset: np.ndarray


def _as_labels(values: list[float]) -> pd.Index:
    """Whole numbers are spelt as such."""
    return pd.Index([int(value) if value.is_integer() and abs(value) < EXACT_INTEGERS else value for value in values])


class Grid:
    def __init__(self, design: Design, at: Mapping[str, Any], has_offset_argument: bool) -> None:
        formula, self.design = design.formula, design
        keys = list(dict.fromkeys(key for term in formula.fixed for key in term))
        self.factors = [key for key in keys if key in design.levels]
        self.columns = formula.columns([*(key for key in keys if key not in design.levels), *formula.offsets])
        read = [name for key in self.factors for name in formula.columns([key])] + self.columns
        if shared := [name for name in read if read.count(name) > 1]:
            raise InputError(
                f"`{shared[0]}` stands in a factor and in another variable, so the grid's cells are not all possible. "
                "Use `contrast`, or compute those variables as columns."
            )
        self.values: dict[_Axis, pd.Index] = {("factor", key): design.levels[key] for key in self.factors}
        self.values |= {
            ("column", name): _as_labels(design.typical[name]) for name in self.columns if name in design.typical
        }
        self.set = list(map(self.axis, at))
        for name, given in at.items():
            self.values[self.axis(name)] = self._chosen(self.axis(name), given)
        if unknown := [name for name in self.columns if ("column", name) not in self.values]:
            raise InputError(
                f"The model holds no mean of `{unknown[0]}`. Give its value, as in at={{{unknown[0]!r}: 0}}."
            )
        if has_offset_argument and OFFSET not in design.typical:
            raise InputError("This model is too old to hold the mean of its offset. Fit it again.")

    def axis(self, name: Any) -> _Axis:
        """A factor goes by its text in the formula, or by the one column that it reads."""
        formula = self.design.formula
        for key in self.factors:
            if isinstance(name, str) and (name in (key, formula.title(key)) or formula.columns([key]) == [name]):
                return "factor", key
        if name not in self.columns:
            known = ", ".join([*map(formula.title, self.factors), *self.columns]) or "none"
            raise InputError(f"{name!r} is not a variable of the fixed part. Those are: {known}.")
        return "column", name

    def means(self, names: Sequence[str]) -> Means:
        chosen = list(map(self.axis, names))
        if len(set(chosen)) < len(chosen):
            raise InputError("A variable is named twice among the factors and `by`.")
        cells = pd.MultiIndex.from_product([self.values[axis] for axis in chosen], names=list(names))
        labels = cells.to_frame(index=False)
        columns = [self._averaged(list(map(self._part, column.parts)), chosen) for column in self.design.fixed]
        offset = np.full(len(labels), self.design.typical.get(OFFSET, [0.0])[0])
        for key in self.design.formula.offsets:
            mean, axes = self.design.typical.get(offset_name(key)), self.design.formula.columns([key])
            is_set = any(("column", name) in (*self.set, *chosen) for name in axes)
            offset += self._averaged([self._part((key, "value", 0))], chosen) if is_set or not mean else mean[0]
        return Means(labels, np.reshape(columns, (len(columns), len(labels))).T, offset)

    def _chosen(self, axis: _Axis, given: Any) -> pd.Index:
        values = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
        if not len(values) or values.isna().any():
            raise InputError(f"`at` needs one or more values for `{axis[1]}`, and none missing.")
        if axis[0] == "column":
            return pd.Index(values.unique())
        known, named = self.design.levels[axis[1]], factorize(values)
        if ((positions := locate(known, named.levels, axis[1])[named.codes]) < 0).any():
            raise InputError(
                f"`{axis[1]}` has no level {values[positions.argmin()]!r}. It has {', '.join(spell(known[:20]))}."
            )
        return known[pd.unique(positions)]

    def _part(self, part: Part) -> _OnAxes:
        design, (key, _, j) = self.design, part
        if key in design.levels:
            chosen = design.levels[key].get_indexer(self.values["factor", key])
            return _OnAxes([("factor", key)], design.coding(part)[chosen])
        names = design.formula.columns([key])
        values = [self.values["column", name] for name in names]
        cells = pd.DataFrame(itertools.product(*values), columns=pd.Index(names))
        table = Table({name: from_series(pd.Series(cells[name]), name) for name in names}, len(cells))
        numbers = Evaluator(table, design.states, design.functions).numbers(design.formula.variables[key])
        shape = list(map(len, values))
        return _OnAxes([("column", name) for name in names], numbers.reshape(len(cells), -1)[:, j].reshape(shape))

    def _averaged(self, parts: list[_OnAxes], chosen: list[_Axis]) -> np.ndarray:
        """The parts' product, averaged over all axes but the chosen ones."""
        parts = [*parts, *(_OnAxes([axis], np.ones(len(self.values[axis]))) for axis in chosen)]
        axes = list(dict.fromkeys([*chosen, *(axis for part in parts for axis in part.axes)]))
        cells = np.prod([len(self.values[axis]) for axis in axes[len(chosen) :]])

        def mean(of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            operands = [own for part in parts for own in (of(part.values), list(map(axes.index, part.axes)))]
            return np.einsum(*operands, list(range(len(chosen)))).ravel() / cells

        return without_rounding(mean(np.asarray), mean(np.abs))
