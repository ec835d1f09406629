"""Type III tests. Each is stated in the means of cells, so that no coding of a factor changes it.

A term's hypothesis takes differences along its factors and slopes along its numeric variables. It averages equally over
the levels of the other factors, and holds the other numeric variables at zero.
"""

import warnings
from functools import reduce

import numpy as np
import pandas as pd

from mhglm.errors import FitWarning
from mhglm.formula.design import Design
from mhglm.formula.terms import CodedTerm, Term, code
from mhglm.inference.hypotheses import Coefficients, JointTest, rank_of, without_rounding
from mhglm.inference.reports import Report


def anova(coefficients: Coefficients) -> pd.DataFrame:
    design, tests, partial = coefficients.design, {}, []
    for term, rows in _hypotheses(design).items():
        name = ":".join(map(design.formula.title, term))
        tests[name] = coefficients.jointly(rows, np.zeros(len(rows)))
        if design.collinear and tests[name].df < rank_of(rows):
            partial.append(name)
    if partial:
        message = (
            f"Empty cells or collinear columns leave only part of the hypothesis for {', '.join(partial)} to be "
            "tested. `df` counts that part, and a term with none has no test."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return Report(list(tests.values()), pd.Index(list(tests), name="term"), pd.Index(JointTest._fields))


def _hypotheses(design: Design) -> dict[Term, np.ndarray]:
    """Where a term's margins are not in the model, as for `a:b` alone, it is coded as several and tests them all."""
    terms, factors = design.formula.fixed, set(design.levels)
    found: dict[Term, list[np.ndarray]] = {term: [np.zeros((0, len(design.fixed)))] for term in terms if term}
    for coded in filter(None, code(terms, factors)):
        keys = {key for key, _ in coded}
        owner = next(term for term in found if keys <= set(term) and set(term) - keys <= factors)
        found[owner].append(_rows(design, coded))
    return {term: np.concatenate(rows) for term, rows in found.items()}


def _rows(design: Design, coded: CodedTerm) -> np.ndarray:
    weights = {key: _weights(design, key, is_full) for key, is_full in coded}
    columns = []
    for column in design.fixed:
        parts = {part[0]: part for part in column.parts}
        others = [
            design.coding(part).mean() if key in design.levels else 0
            for key, part in parts.items()
            if key not in weights
        ]
        own = []
        for key, matrix in weights.items():
            if key in design.levels:
                own.append(matrix @ design.coding(parts[key]) if key in parts else matrix.sum(axis=1))
            else:
                own.append(matrix[:, parts[key][2]] if key in parts else np.zeros(len(matrix)))
        columns.append(reduce(np.kron, own) * np.prod(others))
    return without_rounding(np.column_stack(columns), 1)


def _weights(design: Design, key: str, is_full: bool) -> np.ndarray:
    """Over a factor's levels, or a numeric variable's columns.

    The denominator's degrees of freedom depend a little on the choice of differences, so they are always taken from
    the least label, whichever is the reference.
    """
    if key not in design.levels:
        return np.eye(1 + max(j for column in design.fixed for own, _, j in column.parts if own == key))
    unit, least = np.eye(len(design.levels[key])), int(design.levels[key].argmin())
    return unit if is_full else np.delete(unit - unit[least], least, axis=0)
