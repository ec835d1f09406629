"""Learn a design from a table: the levels of its factors, its fitted transforms and its columns.

A `Design` holds no rows and no group labels. `rows.apply_design` turns any table into arrays with it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.families.predictors import MAIN, Predictors
from mhglm.formula import cells, limits
from mhglm.formula.expressions import Evaluator
from mhglm.formula.means import Expression
from mhglm.formula.parsing import Formula, Predictor
from mhglm.formula.terms import Term, code
from mhglm.formula.transforms.bases import State
from mhglm.formula.transforms.contrasts import coding_of
from mhglm.formula.transforms.factors import is_boolean, predictor_factor
from mhglm.io.columns import is_categorical
from mhglm.io.labels import Factor, spell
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
    predictor: str = MAIN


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
    levels: dict[str, pd.Index]  # of each predictor that is a factor or a boolean, and of a response of labels
    contrasts: dict[str, np.ndarray]  # of each factor that is not coded against its first level
    fixed: tuple[DesignColumn, ...]
    random: dict[str, RandomDesign]
    collinear: tuple[str, ...] = ()  # fixed columns that are left out of x
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    aliases: tuple[tuple[float, ...], ...] = ()  # for each collinear column, a combination of `fixed` that is zero
    covariates: Mapping[str, list[float]] | None = None  # the `typical` values
    nests: Mapping[str, cells.Nest] | None = None  # of the fixed factors that are nested
    column_levels: Mapping[str, pd.Index] | None = None  # of the `cells.discrete_columns`, unless they are too many

    @property
    def typical(self) -> Mapping[str, list[float]]:
        """Of each numeric column, for marginal means. The first release kept none."""
        return self.covariates or {}

    @property
    def parents(self) -> dict[str, Sequence[str]]:
        """For each nested fixed factor, those that it lies within."""
        return {key: outer for key, (outer, _) in (self.nests or {}).items()}

    @property
    def factors(self) -> list[str]:
        """Those of the fixed part, other than the `conditions`."""
        conditions = self.conditions
        return [key for key in self.formula.fixed_variables if key in self.levels and key not in conditions]

    @property
    def conditions(self) -> list[str]:
        """The computed booleans of the fixed part, such as `I(x > 0)`."""
        variables, keys = self.formula.variables, self.formula.fixed_variables
        return [key for key in keys if key in self.levels and cells.is_condition(variables[key], self.levels[key])]

    def coding(self, part: Part) -> np.ndarray:
        """The value of a factor's part at each of its levels."""
        key, kind, j = part
        return 1.0 * (np.arange(len(self.levels[key])) == j) if kind == "level" else self.contrasts[key][:, j]

    @property
    def estimated(self) -> list[DesignColumn]:
        """The columns of x."""
        return [column for column in self.fixed if column.name not in self.collinear]

    @property
    def mean(self) -> Expression | None:
        key = self.formula.mean
        return None if key is None else Expression(self.formula.variables[key], self.functions)

    def predictors_for(self, factors: Sequence[str]) -> Predictors | None:
        """With these grouping factors as its levels. None for an ordinary model."""
        formula = self.formula
        if not formula.is_composite:
            return None
        return Predictors(
            tuple(part.name for part in formula.parts),
            tuple(column.predictor for column in self.estimated),
            tuple(tuple(column.predictor for column in self.random[name].columns) for name in factors),
            tuple(part.name for part in formula.others if part.offsets),
            tuple((key, ()) for key in formula.inputs),
            formula.upper is not None,
        )

    def of_predictor(self, part: Predictor) -> "Design":
        """As if that were the only one."""
        if not self.formula.others:
            return self
        formula = replace(self.formula, fixed=part.fixed, offsets=part.offsets, others=(), mean=None, inputs=())
        is_own, random = np.array([column.predictor == part.name for column in self.fixed], bool), {}
        for name, own in self.random.items():
            blocks = np.repeat(np.arange(len(own.blocks)), own.blocks)[[c.predictor == part.name for c in own.columns]]
            if len(blocks):
                columns = tuple(column for column in own.columns if column.predictor == part.name)
                random[name] = RandomDesign(
                    own.variables, columns, tuple(np.unique(blocks, return_counts=True)[1].tolist())
                )
        fixed, keys = tuple(itertools.compress(self.fixed, is_own)), set(formula.fixed_variables)
        return replace(
            self,
            formula=formula,
            fixed=fixed,
            random=random,
            collinear=tuple(name for name in self.collinear if any(own.name == name for own in fixed)),
            aliases=tuple(own for alias in self.aliases if any(own := tuple(itertools.compress(alias, is_own)))),
            nests={key: nest for key, nest in (self.nests or {}).items() if {key, *nest[0]} <= keys},
        )


def prefixed(predictor: str, name: str) -> str:
    """A term's name in the results."""
    return f"{predictor}.{name}" if predictor else name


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
    factors: dict[str, Factor] = {}
    contrasts: dict[str, np.ndarray] = {}
    choices = {key: _learn_variable(key, formula, evaluator, factors, contrasts) for key in formula.predictors}
    levels = {key: factor.levels for key, factor in factors.items()}

    def columns(predictor: str, terms: tuple[Term, ...], check: Callable[[int, str], None]) -> list[DesignColumn]:
        check(len(terms), "its interactions")
        offered = [[getattr(choices[k], "full" if full else "reduced") for k, full in t] for t in code(terms, levels)]
        if counts := [math.prod(map(len, term)) for term in offered]:
            widest = offered[counts.index(max(counts))]
            check(sum(counts), f"`{':'.join(formula.title(options[0][1][0]) for options in widest)}`")
        found = (column for term in offered for column in _products(term))
        return [DesignColumn(prefixed(predictor, column.name), column.parts, predictor) for column in found]

    fixed = _distinct(
        [own for part in formula.parts for own in columns(part.name, part.fixed, limits.check_fixed)], "The fixed terms"
    )
    random: dict[str, RandomDesign] = {}
    for term in formula.random:
        same = [name for name, part in random.items() if set(part.variables) == set(term.factor)]
        name = same[0] if same else ":".join(map(formula.title, term.factor))
        earlier = random.get(name, RandomDesign(term.factor, (), ()))
        added = columns(term.predictor, term.terms, limits.check_random)
        merged = _distinct([*earlier.columns, *added], f"The random terms of `{name}`")
        limits.check_random(len(merged), f"the terms of `{name}`")
        blocks = (1,) * len(added) if term.diagonal else (len(added),)
        random[name] = RandomDesign(earlier.variables, merged, earlier.blocks + blocks)

    if formula.correlated:
        random = {name: _correlated(own) for name, own in random.items()}
    for key in (*formula.response, *filter(None, [formula.upper]), *formula.numbers, *formula.grouping):
        value = evaluator.value(formula.variables[key])
        if key in formula.response and is_categorical(value):
            levels[key] = value.without_unused().levels
    design = Design(formula, evaluator.states, levels, contrasts, fixed, random, functions=evaluator.own_functions)
    return _with_cells(design, table, factors)


def _correlated(part: RandomDesign) -> RandomDesign:
    """With the first block of each predictor in one. Terms that a predictor's own formula keeps apart stay so."""
    ends = list(itertools.accumulate(part.blocks, initial=0))
    blocks = [part.columns[start:end] for start, end in itertools.pairwise(ends)]
    firsts = list({block[0].predictor: block for block in reversed(blocks)}.values())
    merged = tuple(column for block in blocks if block in firsts for column in block)
    blocks = [merged, *(block for block in blocks if block not in firsts)]
    return RandomDesign(part.variables, tuple(itertools.chain(*blocks)), tuple(map(len, blocks)))


def _with_cells(design: Design, table: Table, factors: Mapping[str, Factor]) -> Design:
    formula = design.formula
    fixed = {key: factors[key] for key in formula.fixed_variables if key in factors}
    columns = cells.discrete_columns(formula, table, fixed, design.states)
    levels = {name: column.levels for name, column in columns.items() if len(column.levels) <= cells.MOST_VALUES}
    return replace(design, nests=cells.find_nests(formula, fixed), column_levels=levels)


def _learn_variable(
    key: str, formula: Formula, evaluator: Evaluator, factors: dict[str, Factor], contrasts: dict[str, np.ndarray]
) -> _Choices:
    name, value = formula.title(key), evaluator.value(formula.variables[key])
    if (factor := predictor_factor(value)) is None:
        width = value.shape[1] if isinstance(value, np.ndarray) and value.ndim == 2 else None
        names = [name] if width is None else [f"{name}[{j + 1}]" for j in range(width)]
        if not names:
            raise InputError(f"`{name}` has no columns. Remove it from the formula.")
        offered = [(column, (key, "value", j)) for j, column in enumerate(names)]
        return _Choices(offered, offered)
    refuse_numbers_as_text(factor, key, evaluator.table)
    limits.check_fixed(len(factor.levels) - 1, f"the levels of `{name}`")
    factors[key], labels = factor, spell(factor.levels)
    full = [(f"{name}[{label}]", (key, "level", j)) for j, label in enumerate(labels)]
    if len(labels) == 1:
        return _Choices(full, full)  # a constant column, to be dropped by name like any other
    if is_boolean(value):
        return _Choices([(name, (key, "level", 1))], full)
    if factor.contrast == "treatment":
        return _Choices([(f"{name}[T.{label}]", (key, "level", j)) for j, label in enumerate(labels) if j], full)
    contrasts[key], names = coding_of(factor, name)
    return _Choices([(column, (key, "contrast", j)) for j, column in enumerate(names)], full)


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
