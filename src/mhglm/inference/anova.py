"""Type III tests. Each is stated in the means of cells, so that no coding of a fixed factor changes it.

A term's hypothesis takes differences along its factors and slopes along its numeric variables. It averages equally over
the levels of the other factors, a nested one's within its parents, and holds the other numeric variables at zero.
"""

import warnings
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from mhglm.errors import FitWarning
from mhglm.formula.cells import ancestors
from mhglm.formula.design import Design, Part, prefixed
from mhglm.formula.terms import CodedTerm, Term, code
from mhglm.inference.averaging import OnAxes, averaged, nested_weights
from mhglm.inference.grid import evaluated
from mhglm.inference.hypotheses import Coefficients, JointTest, rank_of, without_rounding
from mhglm.inference.reports import Report


def anova(coefficients: Coefficients) -> pd.DataFrame:
    tests = tests_by_term(coefficients)
    return Report(list(tests.values()), pd.Index(list(tests), name="term"), pd.Index(JointTest._fields))


def of_a_batch(coefficients: Coefficients) -> dict[str, np.ndarray]:
    """The same columns, as (fits, terms)."""
    tests, count = tests_by_term(coefficients).values(), len(coefficients.estimate.fixed)
    columns = zip(JointTest._fields, zip(*tests, strict=True), strict=True)
    return {name: np.column_stack([np.broadcast_to(own, count) for own in values]) for name, values in columns}


def term_names(design: Design) -> list[str]:
    title = design.formula.title
    return [
        prefixed(part.name, ":".join(map(title, term))) for part in design.formula.parts for term in part.fixed if term
    ]


def tests_by_term(coefficients: Coefficients) -> dict[str, JointTest]:
    tests, partial = {}, []
    for name, (design, term, rows) in zip(term_names(coefficients.design), _hypotheses(coefficients), strict=True):
        tests[name] = coefficients.jointly(rows, np.zeros(len(rows)))
        # In `f:line`, the differences of lines that occur within one level of f are all that there is to test.
        is_nested = any(set(ancestors(design.parents, [key])) & set(term) for key in term)
        if design.collinear and tests[name].df < (1 if is_nested else rank_of(rows)):
            partial.append(name)
    if partial:
        message = (
            f"Empty cells or collinear columns leave only part of the hypothesis for {', '.join(partial)} to be "
            "tested. `df` counts that part, and a term with none has no test."
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    return tests


def _hypotheses(coefficients: Coefficients) -> Iterator[tuple[Design, Term, np.ndarray]]:
    """Each term, after the design of its own predictor; and its rows, over the fixed columns of all."""
    whole = coefficients.design
    for part in whole.formula.parts:
        design = whole.of_predictor(part)
        ties, placing = _ties(design), np.eye(len(whole.fixed))[[own.predictor == part.name for own in whole.fixed]]
        for term, coded in _coded_terms(design).items():
            rows = _hypothesis(design, term, coded, {}) @ placing
            if ties and coefficients.aliasing(rows).any():
                rows = _hypothesis(design, term, coded, ties) @ placing
            yield design, term, rows


def _coded_terms(design: Design) -> dict[Term, list[CodedTerm]]:
    """Where a term's margins are not in the model, as for `a:b` alone, it is coded as several and tests them all."""
    terms, factors = design.formula.fixed, set(design.levels)
    found: dict[Term, list[CodedTerm]] = {term: [] for term in terms if term}
    for coded in filter(None, code(terms, factors)):
        keys = {key for key, _ in coded}
        found[next(term for term in found if keys <= set(term) and set(term) - keys <= factors)].append(coded)
    return found


def _ties(design: Design) -> dict[str, OnAxes]:
    """The numeric variables that a factor takes in, as `factor(t)` does a later `t`, with their values at its levels.

    No data tell what the factor does with such a variable at zero. Where the variable comes first, it is the factor
    that loses columns, and its test is of the lack of fit.
    """
    formula, found = design.formula, {}
    dropped = {key for column in design.fixed if column.name in design.collinear for key, *_ in column.parts}
    for factor in design.factors:
        names = formula.columns([factor])
        if len(names) > 1 or (values := (design.column_levels or {}).get(names[0])) is None:
            continue
        if len(values) == len(design.levels[factor]):
            by_level = {names[0]: values[np.argsort(evaluated(design, factor, {names[0]: values}))]}
            for key in (key for key in dropped - set(design.levels) if formula.columns([key]) == names):
                found[key] = OnAxes([("factor", factor)], evaluated(design, key, by_level))
    return found


def _hypothesis(design: Design, term: Term, codings: list[CodedTerm], ties: Mapping[str, OnAxes]) -> np.ndarray:
    """A nested factor that stands without its parents, as in `f + line`, brings them along by its labels."""
    parents = design.parents
    within = [key for key in term if parents.get(key) and not set(ancestors(parents, [key])) & set(term)]
    return np.concatenate([np.zeros((0, len(design.fixed))), *(_rows(design, own, within, ties) for own in codings)])


def _rows(design: Design, coded: CodedTerm, within: list[str], ties: Mapping[str, OnAxes]) -> np.ndarray:
    """K M, for the differences K between the term's cells, and each fixed column's means M in them."""
    differences = {key: _differences(design, key, is_full, key in within) for key, is_full in coded}
    chosen = {("factor", key): matrix.shape[1] for key, matrix in differences.items()}
    weights = [nested_weights(design, key, {}) for key in design.parents if key not in differences]
    weights += [nested_weights(design, key, {}, only_observed=True) for key in within if key in differences]
    slopes = {key for key in differences if key not in design.levels}

    def on_axes(part: Part) -> OnAxes:
        key, _, j = part
        if key in design.levels or key in slopes:
            return OnAxes([("factor", key)], differences[key][j] if key in slopes else design.coding(part))
        return OnAxes(ties[key].axes, ties[key].values[:, j])

    means = np.zeros((np.prod(list(chosen.values())), len(design.fixed)))
    for j, column in enumerate(design.fixed):
        if slopes <= {key for key, *_ in column.parts if key not in design.levels} <= {*slopes, *ties}:
            means[:, j] = np.nan_to_num(averaged(list(map(on_axes, column.parts)), weights, chosen))
    return without_rounding(reduce(np.kron, differences.values()) @ means, np.abs(means).max(axis=0))


def _differences(design: Design, key: str, is_full: bool, within_parents: bool) -> np.ndarray:
    """Over a factor's levels, or those within each cell of its parents; or over a numeric variable's columns.

    The denominator's degrees of freedom depend a little on the choice of differences, so they are always taken from
    the least label, whichever is the reference.
    """
    if key not in design.levels:
        return np.eye(1 + max(j for column in design.fixed for own, _, j in column.parts if own == key))
    labels = design.levels[key]
    unit, parents = np.eye(len(labels)), np.zeros(len(labels), int)
    if within_parents:
        cells = np.array((design.nests or {})[key][1])
        parents[cells[:, -1]] = np.unique(cells[:, :-1], axis=0, return_inverse=True)[1].ravel()
    families = [np.flatnonzero(parents == parent) for parent in np.unique(parents)]
    least = np.array([own[labels[own].argmin()] for own in families])
    return unit if is_full else np.delete(unit - unit[least[parents]], least, axis=0)
