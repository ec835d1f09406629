"""The values at which marginal means hold a table's numeric columns: the mean, or both values if there are only two.

The `offset` argument is always held at its mean. Where weights count rows, a mean is that of the rows written out.
"""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.weights import counts_rows
from mhglm.formula.cells import is_numbering
from mhglm.formula.expressions import Evaluator
from mhglm.formula.inversion import signs_needed
from mhglm.formula.parsing import Formula
from mhglm.formula.response import has_binary_response, prior_weights
from mhglm.formula.syntax import unparse, walk
from mhglm.io.columns import as_numbers
from mhglm.io.table import OFFSET

_GLANCE = 64  # rows, which show of most columns that they have over two values


class Covariate(NamedTuple):
    """Of some rows."""

    totals: np.ndarray  # of the column and of ones: first with each row once, and then by its weight
    is_counted: bool  # whether the weights count these rows
    few: tuple[float, ...] | None  # the distinct values, unless there are over two


def survey(
    formula: Formula, evaluator: Evaluator, family: Family, factors: Collection[str] = ()
) -> dict[str, Covariate]:
    """Of the columns that the fixed part reads outside these factors, and of each `as.numeric(f)`, by its text.

    The signs that `inversion` needs go along, since each has at most two values.
    """
    table, columns = evaluator.table, signs_needed(formula, evaluator)
    names = formula.columns(key for key in formula.population if key not in factors)
    for name in names + [OFFSET] * (OFFSET in table.columns):
        with contextlib.suppress(InputError):  # Labels have no mean.
            columns[name] = as_numbers(table.columns[name], name)
    for node in (node for key in formula.population for node in walk(formula.variables[key])):
        if is_numbering(node, evaluator.states):
            columns[unparse(node)] = as_numbers(evaluator.value(node), unparse(node))
    weights = prior_weights(formula, evaluator) if family.weights_count_rows else None
    is_counted = weights is not None and counts_rows(family, has_binary_response(formula, evaluator))

    def totals(values: np.ndarray) -> np.ndarray:
        plain = [values.sum(), len(values)]
        return np.array([plain, plain if weights is None else [weights @ values, weights.sum()]])

    with np.errstate(all="ignore"):
        return {
            name: Covariate(totals(own), is_counted, None if name == OFFSET else _few(own))
            for name, own in columns.items()
        }


def _few(values: np.ndarray) -> tuple[float, ...] | None:
    if len(np.unique(values[:_GLANCE])) > 2:
        return None
    low, high = float(values.min()), float(values.max())
    return tuple(sorted({low, high})) if ((values == low) | (values == high)).all() else None


def merged(surveys: Sequence[Mapping[str, Covariate]]) -> dict[str, Covariate]:
    """Of several parts of a table. One without rows has an empty survey."""
    surveys, found = [own for own in surveys if own], {}
    for name in surveys[0] if surveys else ():
        if all(name in own for own in surveys):
            totals, counted, fews = zip(*(own[name] for own in surveys), strict=True)
            few = None if None in fews else tuple(sorted(set().union(*fews)))
            found[name] = Covariate(np.sum(totals, axis=0), all(counted), few if few and len(few) <= 2 else None)
    return found


def typical_values(found: Mapping[str, Covariate]) -> dict[str, list[float]]:
    values = {
        name: list(own.few or [float(np.divide(*own.totals[int(own.is_counted)]))]) for name, own in found.items()
    }
    return {name: own for name, own in values.items() if np.isfinite(own).all()}
