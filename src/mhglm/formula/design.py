"""Learn a design from a table: the levels of its factors, its fitted transforms and its columns.

A `Design` holds no rows and no group labels. `rows.apply_design` turns any table into arrays with it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula import limits
from mhglm.formula.expressions import Evaluator
from mhglm.formula.parsing import Formula
from mhglm.formula.terms import Term, code
from mhglm.formula.transforms.bases import State
from mhglm.io.columns import is_categorical
from mhglm.io.labels import spell
from mhglm.io.mistyped import refuse_numbers_as_text
from mhglm.io.table import Table
from mhglm.pickling import stable_pickle

# A variable, what is taken from it, and which one: a "value" column of a numeric variable, the
# indicator of a "level", or a column of a factor's "contrast" matrix.
Part = tuple[str, str, int]


@stable_pickle
@dataclass(frozen=True)
class DesignColumn:
    """The product of its parts. The intercept has none."""

    name: str
    parts: tuple[Part, ...]


@stable_pickle
@dataclass(frozen=True)
class RandomDesign:
    """All the random terms of one grouping factor."""

    variables: Term
    columns: tuple[DesignColumn, ...]
    blocks: tuple[int, ...]  # sizes of the diagonal blocks of the covariance

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def covariance(self) -> str | tuple[int, ...]:
        """The structure, as `estimate` takes it."""
        return "full" if len(self.blocks) == 1 else "diagonal" if max(self.blocks) == 1 else self.blocks

    @property
    def correlated_pairs(self) -> list[tuple[int, int]]:
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return [(i, j) for i, j in itertools.combinations(range(len(block)), 2) if block[i] == block[j]]


@stable_pickle
@dataclass(frozen=True)
class Design:
    formula: Formula
    states: dict[str, State]
    levels: dict[str, pd.Index]  # of each variable that is a factor, a response of two labels included
    contrasts: dict[str, np.ndarray]  # of each factor that is not coded against its first level
    fixed: tuple[DesignColumn, ...]
    random: dict[str, RandomDesign]
    collinear: tuple[str, ...] = ()  # fixed columns that are left out of x
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    aliases: tuple[tuple[float, ...], ...] = ()  # for each collinear column, a combination of `fixed` that is zero
    covariates: Mapping[str, list[float]] | None = None  # the `typical` values

    @property
    def typical(self) -> Mapping[str, list[float]]:
        """Of each numeric column, for marginal means. The first release kept none."""
        return self.covariates or {}

    def coding(self, part: Part) -> np.ndarray:
        """The value of a factor's part at each of its levels."""
        key, kind, j = part
        return 1.0 * (np.arange(len(self.levels[key])) == j) if kind == "level" else self.contrasts[key][:, j]

    @property
    def estimated(self) -> list[DesignColumn]:
        """The columns of x."""
        return [column for column in self.fixed if column.name not in self.collinear]


@dataclass(frozen=True)
class _Choices:
    """The columns that one variable offers: with contrasts, and with all its levels."""

    reduced: list[tuple[str, Part]]
    full: list[tuple[str, Part]]


def learn_design(
    formula: Formula,
    table: Table,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    states: dict[str, State] | None = None,
) -> Design:
    """`table` holds the usable rows only. Transforms whose `states` are given are not learned again."""
    evaluator = Evaluator(table, dict(states or {}), functions or {}, learning=True)
    levels: dict[str, pd.Index] = {}
    contrasts: dict[str, np.ndarray] = {}
    choices = {key: _learn_variable(key, formula, evaluator, levels, contrasts) for key in formula.predictors}

    def columns(terms: tuple[Term, ...], check: Callable[[int, str], None]) -> list[DesignColumn]:
        check(len(terms), "its interactions")
        offered = [[getattr(choices[k], "full" if full else "reduced") for k, full in t] for t in code(terms, levels)]
        if counts := [math.prod(map(len, term)) for term in offered]:
            widest = offered[counts.index(max(counts))]
            check(sum(counts), f"`{':'.join(formula.title(options[0][1][0]) for options in widest)}`")
        return [column for term in offered for column in _products(term)]

    fixed = _distinct(columns(formula.fixed, limits.check_fixed), "The fixed terms")
    random: dict[str, RandomDesign] = {}
    for term in formula.random:
        same = [name for name, part in random.items() if set(part.variables) == set(term.factor)]
        name = same[0] if same else ":".join(map(formula.title, term.factor))
        earlier = random.get(name, RandomDesign(term.factor, (), ()))
        added = columns(term.terms, limits.check_random)
        merged = _distinct([*earlier.columns, *added], f"The random terms of `{name}`")
        limits.check_random(len(merged), f"the terms of `{name}`")
        blocks = (1,) * len(added) if term.diagonal else (len(added),)
        random[name] = RandomDesign(earlier.variables, merged, earlier.blocks + blocks)

    for key in (*formula.response, *formula.offsets, *formula.grouping):
        value = evaluator.value(formula.variables[key])
        if key in formula.response and is_categorical(value):
            levels[key] = value.without_unused().levels
    return Design(formula, evaluator.states, levels, contrasts, fixed, random, functions=evaluator.own_functions)


def _learn_variable(
    key: str, formula: Formula, evaluator: Evaluator, levels: dict[str, pd.Index], contrasts: dict[str, np.ndarray]
) -> _Choices:
    name, value = formula.title(key), evaluator.value(formula.variables[key])
    if not is_categorical(value):
        width = value.shape[1] if isinstance(value, np.ndarray) and value.ndim == 2 else None
        names = [name] if width is None else [f"{name}[{j + 1}]" for j in range(width)]
        if not names:
            raise InputError(f"`{name}` has no columns. Remove it from the formula.")
        offered = [(column, (key, "value", j)) for j, column in enumerate(names)]
        return _Choices(offered, offered)
    factor = value.without_unused()
    refuse_numbers_as_text(factor, key, evaluator.table)
    limits.check_fixed(len(factor.levels) - 1, f"the levels of `{name}`")
    levels[key], labels = factor.levels, spell(factor.levels)
    full = [(f"{name}[{label}]", (key, "level", j)) for j, label in enumerate(labels)]
    if len(labels) == 1:
        return _Choices(full, full)  # a constant column, to be dropped by name like any other
    if factor.contrast == "treatment":
        return _Choices([(f"{name}[T.{label}]", (key, "level", j)) for j, label in enumerate(labels) if j], full)

    from formulaic.transforms.contrasts import ContrastsRegistry

    coding = getattr(ContrastsRegistry, factor.contrast)()
    contrasts[key] = np.asarray(coding.get_coding_matrix(labels), dtype=float)
    pattern, fields = coding.get_factor_format(labels), coding.get_coding_column_names(labels)
    return _Choices([(pattern.format(name=name, field=f), (key, "contrast", j)) for j, f in enumerate(fields)], full)


def _products(term: list[list[tuple[str, Part]]]) -> Iterable[DesignColumn]:
    for backwards in itertools.product(*reversed(term)):  # the first variable varies fastest
        chosen = backwards[::-1]
        yield DesignColumn(":".join(name for name, _ in chosen) or "Intercept", tuple(part for _, part in chosen))


def _distinct(columns: list[DesignColumn], owner: str) -> tuple[DesignColumn, ...]:
    names = [column.name for column in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"{owner} hold `{repeated[0]}` twice. Each term has an intercept unless it starts with `0 +`, "
            "as in `(1 | g) + (0 + x | g)`, and no column of the table may be named like another term."
        )
    return tuple(columns)
