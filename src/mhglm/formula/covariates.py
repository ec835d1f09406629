"""The values at which marginal means hold a table's numeric columns: the mean, or both values if there are only two.

An offset is held at its own mean.
"""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mhglm.errors import InputError
from mhglm.formula.expressions import Evaluator
from mhglm.formula.parsing import Formula
from mhglm.io.columns import as_numbers
from mhglm.io.table import OFFSET

_GLANCE = 64  # rows, which show of most columns that they have over two values


class Covariate(NamedTuple):
    """Of some rows."""

    total: float
    rows: int
    few: tuple[float, ...] | None  # the distinct values, unless there are over two


def offset_name(key: str) -> str:
    """Where a formula's offset stands among the columns. No formula can spell it."""
    return f"{OFFSET} {key}"


def survey(formula: Formula, evaluator: Evaluator, factors: Collection[str] = ()) -> dict[str, Covariate]:
    """Of the offsets, the columns that they read, and those of the fixed variables other than these factors."""
    keys, table = [key for term in formula.fixed for key in term if key not in factors], evaluator.table
    columns = {offset_name(key): evaluator.vector(formula.variables[key]) for key in formula.offsets}
    for name in [*formula.columns([*keys, *formula.offsets]), *[OFFSET] * (OFFSET in table.columns)]:
        with contextlib.suppress(InputError):  # Labels have no mean.
            columns[name] = as_numbers(table.columns[name], name)
    with np.errstate(all="ignore"):
        return {
            name: Covariate(float(values.sum()), len(values), None if name.startswith(OFFSET) else _few(values))
            for name, values in columns.items()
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
            totals, counts, fews = zip(*(own[name] for own in surveys), strict=True)
            few = None if None in fews else tuple(sorted(set().union(*fews)))
            found[name] = Covariate(sum(totals), sum(counts), few if few and len(few) <= 2 else None)
    return found


def typical_values(found: Mapping[str, Covariate]) -> dict[str, list[float]]:
    values = {name: list(few or [total / count]) for name, (total, count, few) in found.items()}
    return {name: own for name, own in values.items() if np.isfinite(own).all()}
