"""The reference grid: every possible combination of the factors' levels, with the numeric columns at typical values.

A factor has an axis, and so has each column that another variable reads. Weights leave out the cells that cannot be: a
nested factor's level within the wrong parent, or a level of `factor(t)` beside another value of `t`.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.cells import MOST_VALUES, ancestors, is_numbering, sharing_factors
from mhglm.formula.design import Design, Part
from mhglm.formula.expressions import Evaluator
from mhglm.formula.syntax import Literal, Name, Node, substituted, title, unparse, walk
from mhglm.inference.averaging import Axis, OnAxes, averaged, nested_weights
from mhglm.io.columns import EXACT_INTEGERS, from_series
from mhglm.io.labels import factorize, locate, spell
from mhglm.io.table import OFFSET, Table


class Means(NamedTuple):
    """A row for each possible combination of the chosen variables, the last varying fastest."""

    labels: pd.DataFrame
    by: list[str]  # the labels that part the rows into families
    rows: np.ndarray  # over all fixed columns
    offset: np.ndarray
    offsets: dict[str, np.ndarray]  # of the other predictors
    columns: dict[str, np.ndarray]  # the inputs of a nonlinear mean


def _as_labels(values: list[float]) -> pd.Index:
    """Whole numbers are spelt as such."""
    return pd.Index([int(value) if value.is_integer() and abs(value) < EXACT_INTEGERS else value for value in values])


def evaluated(design: Design, key: str, values: Mapping[str, pd.Index]) -> np.ndarray:
    """A variable at each combination of these values of its inputs, which are its first axes.

    Numbers have a last axis for their columns. A factor gives the positions of its levels, or -1 for another label.
    """
    cells = pd.DataFrame(itertools.product(*values.values()), columns=pd.Index(list(values)))

    def held(node: Node) -> Node | None:
        is_held = is_numbering(node, design.states) and unparse(node) in values
        return Literal(tuple(cells[unparse(node)]), unparse(node)) if is_held else None

    table = Table({name: from_series(pd.Series(cells[name]), name) for name in values}, len(cells))
    evaluator, shape = Evaluator(table, design.states, design.functions), list(map(len, values.values()))
    node = substituted(design.formula.variables[key], held)
    if key not in design.levels or key not in design.formula.fixed_variables:
        return evaluator.numbers(node).reshape(*shape, -1)
    factor = evaluator.factor(node)
    return locate(design.levels[key], factor.levels, key)[factor.codes].reshape(shape)


class Grid:
    """What is `named` gets means of its own, or is set in `at`. That can decide how a variable is laid out."""

    def __init__(self, design: Design, named: Sequence[Any], at: Mapping[str, Any]) -> None:
        self.design, self.formula, named = design, design.formula, [*named, *at]
        self.factors = [key for key in self.formula.fixed_variables if key in design.levels]
        self.sharing = sharing_factors(self.formula, design.levels)
        # The factors whose levels follow from the columns on the grid.
        self.computed = self.sharing + [key for key in design.conditions if not self._stands_alone(key, named)]
        numeric = [key for key in self.formula.population if key not in self.factors]
        self.inputs = self._inputs([*self.computed, *numeric], named)
        self.columns = list(dict.fromkeys(name for names in self.inputs.values() for name in names))
        self.values: dict[Axis, pd.Index] = {("factor", key): design.levels[key] for key in self.factors}
        self.values |= {self.axis(name): self._chosen(self.axis(name), given) for name, given in at.items()}
        self.values |= {("column", name): self._default(name) for name in self.columns if name not in at}
        self.kept = {key: design.levels[key].get_indexer(self.values["factor", key]) for key in self.factors}
        self.variables = {key: self._evaluated(key) for key in self.inputs}
        self.parents = {key: outer for key, outer in design.parents.items() if self._is_nested(key, outer)}

    def _stands_alone(self, condition: str, named: list[Any]) -> bool:
        """If `I(x > 0)` is named and x is not, it takes both its levels, although x is held at its mean."""
        stepped = [*named, *(self.design.column_levels or {})]
        return condition in named and not any(name in stepped for name in self.formula.columns([condition]))

    def _inputs(self, keys: list[str], named: list[Any]) -> dict[str, list[str]]:
        """The columns that each variable reads. `as.numeric(f)` is a column of its own, unless f is on the grid."""
        nodes, design = {key: self.formula.variables[key] for key in keys}, self.design

        def is_typical(node: Node) -> bool:
            return is_numbering(node, design.states) and unparse(node) in design.typical

        outside = (own for node in nodes.values() for own in walk(node, is_typical))
        on_grid = named + [own.name for own in outside if isinstance(own, Name)]

        def is_input(node: Node) -> bool:
            reads_the_grid = any(isinstance(own, Name) and own.name in on_grid for own in walk(node))
            return isinstance(node, Name) or (is_typical(node) and not reads_the_grid)

        leaves = {key: filter(is_input, walk(node, is_input)) for key, node in nodes.items()}
        return {key: list(dict.fromkeys(map(title, own))) for key, own in leaves.items()}

    def _is_nested(self, key: str, parents: Sequence[str]) -> bool:
        """Not where the columns already decide a level, as they do for `I(t > 1)` beside `factor(t)`."""
        follows_columns = any(own in self.computed and own not in self.sharing for own in (key, *parents))
        return not follows_columns and not set(self.formula.columns([key])) & set(self.formula.columns(parents))

    def axis(self, name: Any) -> Axis:
        """A factor goes by its text in the formula, or by the one column that it reads."""
        if name in self.columns:
            return "column", name
        for key in self.factors:
            if name in (key, self.formula.title(key)) or self.formula.columns([key]) == [name]:
                return "factor", key
        known = dict.fromkeys([*map(self.formula.title, self.factors), *self.columns])
        raise InputError(f"{name!r} is not a variable of the fixed part. Those are: {', '.join(known) or 'none'}.")

    def means(self, factor: Sequence[str], by: Sequence[str]) -> Means:
        if len({self.axis(name) for name in (*factor, *by)}) < len(factor) + len(by):
            raise InputError("A variable is named twice among the factors and `by`.")
        by = self._with_parents(by, factor)
        names = self._with_parents([*by, *(name for name in factor if name not in by)], factor, start=len(by))
        chosen = {self.axis(name): len(self.values[self.axis(name)]) for name in names}
        weights = [nested_weights(self.design, key, self.kept, key in self._shown(names)) for key in self.parents]
        weights += [self._indicator(key) for key in self.computed]
        if any(np.isnan(averaged([weight], weights, {})).all() for weight in weights):
            raise InputError("The values in `at` leave no combination of levels that is possible.")
        possible = ~np.isnan(averaged([], weights, chosen))

        def mean(parts: Sequence[Part]) -> np.ndarray:
            return averaged(list(map(self._part, parts)), weights, chosen)[possible]

        cells = pd.MultiIndex.from_product([self.values[axis] for axis in chosen], names=names)
        labels = cells.to_frame(index=False).loc[possible].reset_index(drop=True)
        columns = np.reshape([mean(column.parts) for column in self.design.fixed], (-1, len(labels)))
        offset = np.full(len(labels), self.design.typical.get(OFFSET, [0.0])[0])
        numbers, others = {key: mean([(key, "value", 0)]) for key in self.formula.numbers}, self.formula.others
        offsets = {own.name: np.sum([numbers[key] for key in own.offsets], axis=0) for own in others if own.offsets}
        offset += sum(numbers[key] for key in self.formula.offsets)
        return Means(labels, by, columns.T, offset, offsets, {key: numbers[key] for key in self.formula.inputs})

    def _shown(self, names: Sequence[str]) -> dict[str, str]:
        """The factors that have one level in each row of these variables' means, and the name of each."""
        axes = {self.axis(name): name for name in names}
        of_one_column = {key: self.variables[key].axes[0] for key in self.sharing if len(self.inputs[key]) == 1}
        by_column = {key: axes[axis] for key, axis in of_one_column.items() if axis in axes}
        return by_column | {key: name for (kind, key), name in axes.items() if kind == "factor"}

    def _with_parents(self, names: Sequence[str], others: Sequence[str], start: int = 0) -> list[str]:
        """A nested factor's level means nothing without its parents', so any that are missing go in at `start`."""
        shown, spelt = self._shown(names), self._shown(others)
        added = [spelt.get(key, self.formula.title(key)) for key in ancestors(self.parents, shown) if key not in shown]
        return [*names[:start], *added, *names[start:]]

    def _default(self, name: str) -> pd.Index:
        if name in (levels := self.design.column_levels or {}):
            return levels[name]
        if name in self.formula.columns(self.sharing):
            raise InputError(
                f"`{name}` stands in a factor and in another variable, so the means run over its values. The model "
                f"holds none: it is too old, or they are over {MOST_VALUES:,}. Give some in `at`."
            )
        if name not in self.design.typical:
            raise InputError(f"The model holds no mean of `{name}`. Give its value, as in at={{{name!r}: 0}}.")
        return _as_labels(self.design.typical[name])

    def _chosen(self, axis: Axis, given: Any) -> pd.Index:
        values = pd.Series(list(given) if pd.api.types.is_list_like(given) else [given])
        if not len(values) or values.isna().any():
            raise InputError(f"`at` needs one or more values for `{axis[1]}`, and none missing.")
        if axis[0] == "column":
            return pd.Index(values.unique())
        known, named = self.design.levels[axis[1]], factorize(values)
        if ((positions := locate(known, named.levels, axis[1])[named.codes]) < 0).any():
            raise self._no_level(axis[1], values.tolist()[positions.argmin()])
        return known[pd.unique(positions)]

    def _no_level(self, key: str, label: Any) -> InputError:
        return InputError(f"`{key}` has no level {label!r}. It has {', '.join(spell(self.design.levels[key][:20]))}.")

    def _evaluated(self, key: str) -> OnAxes:
        values = {name: self.values["column", name] for name in self.inputs[key]}
        found = evaluated(self.design, key, values)
        if key in self.factors and found.ndim == 1 and found.min() < 0:
            raise self._no_level(key, values[self.inputs[key][0]].tolist()[found.argmin()])
        return OnAxes([("column", name) for name in values], found)

    def _indicator(self, key: str) -> OnAxes:
        """1 where a factor has the level that its columns give it."""
        axes, positions = self.variables[key]
        return OnAxes([*axes, ("factor", key)], 1.0 * (positions[..., None] == self.kept[key]))

    def _part(self, part: Part) -> OnAxes:
        key, kind, j = part
        if key in self.factors:  # Its "value" is asked for if it is an offset too.
            coding = np.array(self.design.levels[key], float) if kind == "value" else self.design.coding(part)
            return OnAxes([("factor", key)], coding[self.kept[key]])
        return OnAxes(self.variables[key].axes, self.variables[key].values[..., j])
