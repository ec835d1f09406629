"""Estimated marginal means, with the random effects at zero, and their pairwise differences."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.design import Design
from mhglm.formula.syntax import Call
from mhglm.inference.grid import Grid, Means
from mhglm.inference.hypotheses import Coefficients, without_rounding
from mhglm.inference.reports import Report


class Scale(NamedTuple):
    """From the link's scale to another."""

    name: str
    with_slope: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    log_base: float | None = None  # if differences become ratios: of means, or for the logit of odds


def _exponential(name: str, log_base: float, less: float = 0) -> Scale:
    return Scale(
        name, lambda t: (np.exp(log_base * t) - less, log_base * np.exp(log_base * t)), None if less else log_base
    )


_RESPONSE_TRANSFORMS = {
    "log": _exponential("log", 1),
    "log2": _exponential("log2", math.log(2)),
    "log10": _exponential("log10", math.log(10)),
    "log1p": _exponential("log1p", 1, less=1),
    "sqrt": Scale("sqrt", lambda t: (np.maximum(t, 0) ** 2, 2 * np.maximum(t, 0))),
}


def transform_of(design: Design) -> Scale | None:
    """The way back from a response such as `log(y)`."""
    node = design.formula.variables[design.formula.response[0]]
    if not isinstance(node, Call) or len(node.operands) != 1 or node.function in design.functions:
        return None
    return _RESPONSE_TRANSFORMS.get(node.function.removeprefix("np.").removeprefix("numpy."))


def as_names(given: Any, argument: str) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"`{argument}` is {given!r:.60}. Use the name of a variable, or a list of them.")
    return list(names)


def on_the_grid(design: Design, has_offset: bool, factor: list[str], by: list[str], at: Any) -> Means:
    if not factor:
        raise InputError("Name the variable whose means you want.")
    if not isinstance(at, Mapping | None):
        raise InputError(f"`at` is {at!r:.60}. Use a dict such as {{'age': [20, 40]}}.")
    return Grid(design, at or {}, has_offset).means([*by, *factor])


def marginal_means(coefficients: Coefficients, means: Means, level: float, scale: Scale | None) -> pd.DataFrame:
    table = coefficients.each(means.rows, means.offset, level).drop(columns=["statistic", "p_value"])
    return Report(pd.concat([means.labels, _rescaled(table, scale)], axis=1))


def pairwise_differences(
    coefficients: Coefficients, means: Means, by: list[str], level: float, adjust: str | None, scale: Scale | None
) -> pd.DataFrame:
    """Each combination of `by` is a family of its own."""
    if adjust not in ("tukey", "holm", None):
        raise InputError(f'`adjust` is {adjust!r}. Use "tukey", "holm" or None.')
    if scale and scale.log_base is None:
        raise InputError(f'Differences on the {scale.name} scale have no meaning on the response\'s. Use kind="link".')
    names = [
        " ".join(map(str, labels))
        for labels in means.labels.drop(columns=by).drop_duplicates().astype(object).to_numpy()
    ]
    if len(names) < 2:
        raise InputError("There is only one mean, and so no pair. For a numeric variable, give its values in `at`.")
    (first, second), tables = np.transpose(list(itertools.combinations(range(len(names)), 2))), []
    labels = [f"{names[i]} {'/' if scale else '-'} {names[j]}" for i, j in zip(first, second, strict=True)]
    for start in range(0, len(means.rows), len(names)):
        left, right = start + first, start + second
        rows = without_rounding(means.rows[left] - means.rows[right], np.abs(means.rows[left]))
        shift = means.offset[left] - means.offset[right]
        table = coefficients.each(rows, shift, level, adjust, len(names))
        table = _rescaled(table, scale and _exponential(scale.name, scale.log_base or 1))
        own = means.labels[by].iloc[[start] * len(labels)].reset_index(drop=True)
        tables.append(pd.concat([own, pd.Series(labels, name="contrast"), table], axis=1))
    return Report(pd.concat(tables, ignore_index=True))


def _rescaled(table: pd.DataFrame, scale: Scale | None) -> pd.DataFrame:
    """The bounds are mapped, and the standard error is the delta method's. Tests stay on the link's scale."""
    if scale is None:
        return table
    values, slopes = scale.with_slope(table["estimate"].to_numpy())
    lower, upper = np.sort([scale.with_slope(table[end].to_numpy())[0] for end in ("lower", "upper")], axis=0)
    return table.assign(estimate=values, std_error=table["std_error"] * np.abs(slopes), lower=lower, upper=upper)
