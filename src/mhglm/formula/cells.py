"""Which cells of the fixed part occur in a table: the factors that are nested, and the values of discrete columns.

A few rows tell all of it, so partitions can agree on it by passing those.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from mhglm.formula.parsing import FACTOR_FUNCTIONS, Formula
from mhglm.formula.syntax import Call, Name, Node, Operation, unparse, walk
from mhglm.formula.transforms.functions import NUMBERING
from mhglm.io.columns import as_factor, is_categorical
from mhglm.io.labels import Factor, kind_of
from mhglm.io.table import Table

# The factors that one lies within, and each cell that occurs, as the numbers of their levels and then of its own.
Nest = tuple[Sequence[str], Sequence[Sequence[int]]]

MOST_VALUES = 10_000  # of a column that the reference grid steps through; emmeans allows a whole grid so many


def first_rows(codes: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~pd.Series(codes).duplicated().to_numpy())


def telling_rows(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The first row of each level; and for each two factors, a row that shows one not to lie within the other."""
    firsts = list(map(first_rows, factors))
    rows = np.unique(np.concatenate([np.zeros(0, int), *firsts]))
    glance, strays = np.array([codes[rows] for codes in factors]), []
    for k, (inner, first) in enumerate(zip(factors, firsts, strict=True)):
        for outer in (factors[j] for j in _outer_factors(glance, k)):
            expected = np.zeros(int(inner.max()) + 1, outer.dtype)
            expected[inner[first]] = outer[first]
            strays.append(np.flatnonzero(outer != expected[inner])[:1])
    return np.unique(np.concatenate([rows, *strays]))


def _outer_factors(codes: np.ndarray, inner: int) -> list[int]:
    """Of these (factors, rows), the others that have one level throughout each level of the inner one."""
    _, first, level = np.unique(codes[inner], return_index=True, return_inverse=True)
    return [j for j in np.flatnonzero((codes == codes[:, first[level]]).all(axis=1)).tolist() if j != inner]


def _companions(formula: Formula, factors: Collection[str]) -> dict[str, list[str]]:
    """For each factor, the others that stand in all of its terms, as `a` does for `b` in `a / b`."""
    found: dict[str, list[str]] = {}
    for term in (term for part in formula.parts for term in part.fixed):
        for key in (key for key in term if key in factors):
            found[key] = [
                other for other in found.get(key, term) if other in term and other in factors and other != key
            ]
    return found


def _nest_rows(formula: Formula, factors: Mapping[str, Factor]) -> np.ndarray:
    rows = [telling_rows([factor.codes for factor in factors.values()])]
    for key, others in _companions(formula, factors).items():
        if others:
            cells = pd.DataFrame({own: factors[own].codes for own in (key, *others)})
            rows.append(np.flatnonzero(~cells.duplicated().to_numpy()))
    return np.unique(np.concatenate(rows))


def find_nests(formula: Formula, factors: Mapping[str, Factor]) -> dict[str, Nest]:
    """As in emmeans, b lies within a if each level of b occurs with one level of a, or if the formula has `a / b`.

    A boolean with one of its levels missing lies within no factor, and has one cell.
    """
    rows = _nest_rows(formula, factors)
    codes = {key: factor.codes[rows] for key, factor in factors.items()}
    varying = [key for key, own in codes.items() if own.min() < own.max()]
    matrix, by_labels = np.array([codes[key] for key in varying]), {}
    for k, key in reversed(list(enumerate(varying))):  # Of two that differ only in their labels, the later is within.
        by_labels[key] = [varying[j] for j in _outer_factors(matrix, k) if key not in by_labels.get(varying[j], ())]
    parents, companions = {key: list(by_labels.get(key, ())) for key in factors}, _companions(formula, varying)
    for key, others in companions.items():
        # Neither factor of a lone `a:b` is the outer one, and the labels overrule the formula.
        outer = [other for other in others if key not in (*companions[other], *ancestors(parents, [other]))]
        parents[key] = list(dict.fromkeys([*parents[key], *outer]))
    nests: dict[str, Nest] = {}
    for key, outer in parents.items():  # A parent that another one's labels imply is left out.
        nearest = tuple(own for own in outer if not any(own in by_labels[other] for other in outer))
        cells = np.unique(np.column_stack([codes[own] for own in (*nearest, key)]), axis=0)
        if nearest or len(cells) < len(factors[key].levels):
            nests[key] = nearest, cells.tolist()
    return nests


def ancestors(parents: Mapping[str, Sequence[str]], keys: Iterable[str]) -> list[str]:
    """The factors that these lie within, outermost first."""
    lines = ([*ancestors(parents, [parent]), parent] for key in keys for parent in parents.get(key, ()))
    return list(dict.fromkeys(key for line in lines for key in line))


def is_condition(node: Node, levels: pd.Index) -> bool:
    """Whether a factor is a boolean that is computed, such as `I(x > 0)`. Its columns remain numbers."""
    is_declared = isinstance(node, Name) or (isinstance(node, Call) and node.function in FACTOR_FUNCTIONS)
    return kind_of(levels) == "boolean" and not is_declared


def is_numbering(node: Node, states: Collection[str]) -> bool:
    """Whether this gives the numbers of a factor's levels, as `as.numeric(f)` does."""
    return isinstance(node, Call) and node.function in NUMBERING and unparse(node) in states


def sharing_factors(formula: Formula, levels: Mapping[str, pd.Index]) -> list[str]:
    """The fixed factors, conditions apart, whose column another variable reads too, as in `factor(t) + x:t`."""
    readers = Counter(name for key in formula.population for name in formula.columns([key]))
    factors = [
        key
        for key in formula.fixed_variables
        if key in levels and not is_condition(formula.variables[key], levels[key])
    ]
    return [key for key in factors if any(readers[name] > 1 for name in formula.columns([key]))]


def discrete_columns(
    formula: Formula, table: Table, factors: Mapping[str, Factor], states: Collection[str]
) -> dict[str, Factor]:
    """The columns that no mean can stand for: those of sharing factors and of numberings, and compared labels."""
    levels = {key: factor.levels for key, factor in factors.items()}
    names = formula.columns(sharing_factors(formula, levels))
    for node in (node for key in formula.population for node in walk(formula.variables[key])):
        read = [own.name for own in walk(node) if isinstance(own, Name)]
        if is_numbering(node, states):
            names += read
        elif isinstance(node, Operation) and node.operator in ("==", "!=", "%in%"):
            names += [name for name in read if is_categorical(table.columns[name])]
    return {name: as_factor(table.columns[name]).without_unused() for name in dict.fromkeys(names)}


def rows_of_cells(formula: Formula, table: Table, factors: Mapping[str, Factor], states: Collection[str]) -> np.ndarray:
    """Rows from which `find_nests` and `discrete_columns` learn what they would from all."""
    columns = discrete_columns(formula, table, factors, states).values()
    values = (first_rows(column.codes)[: MOST_VALUES + 1] for column in columns)
    return np.unique(np.concatenate([_nest_rows(formula, factors), *values]))
