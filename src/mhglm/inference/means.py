"""Estimated marginal means, with the random effects at zero, and their pairwise differences."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.design import Design
from mhglm.inference.grid import Grid, Means
from mhglm.inference.hypotheses import Coefficients, without_rounding
from mhglm.inference.reports import Report
from mhglm.inference.scales import Scale
from mhglm.io.table import OFFSET


def as_names(given: Any, argument: str) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"`{argument}` is {given!r:.60}. Use the name of a variable, or a list of them.")
    return list(names)


def on_the_grid(design: Design, has_offset: bool, factor: Any, by: Any, at: Any) -> Means:
    factor, by = as_names(factor, "factor"), as_names(by, "by")
    if not factor:
        raise InputError("Name the variable whose means you want.")
    if not isinstance(at, Mapping | None):
        raise InputError(f"`at` is {at!r:.60}. Use a dict such as {{'age': [20, 40]}}.")
    if has_offset and OFFSET not in design.typical:
        raise InputError("This model is too old to hold the mean of its offset. Fit it again.")
    return Grid(design, [*factor, *by], at or {}).means(factor, by)


def marginal_means(coefficients: Coefficients, means: Means, level: float, scale: Scale | None) -> pd.DataFrame:
    table = pd.DataFrame(coefficients.tests(means.rows, means.offset, level)).drop(columns=["statistic", "p_value"])
    return Report(pd.concat([means.labels, _rescaled(table, scale)], axis=1))


def pairwise_differences(
    coefficients: Coefficients, means: Means, level: float, adjust: str | None, scale: Scale | None
) -> pd.DataFrame:
    """Each combination of `by` is a family of its own."""
    if adjust not in ("tukey", "holm", None):
        raise InputError(f'`adjust` is {adjust!r}. Use "tukey", "holm" or None.')
    scale, rate, sign = (scale or Scale()).of_differences()
    names = [" ".join(map(str, labels)) for labels in means.labels.drop(columns=means.by).astype(object).to_numpy()]
    families = means.labels.groupby(means.by, sort=False).ngroup().to_numpy() if means.by else np.zeros(len(names), int)
    tables = []
    for family in np.flatnonzero(np.bincount(families) > 1):
        members = np.flatnonzero(families == family)
        left, right = np.transpose(list(itertools.combinations(members, 2)))
        rows = without_rounding(means.rows[left] - means.rows[right], np.abs(means.rows[left]))
        shift = means.offset[left] - means.offset[right]
        table = _rescaled(
            pd.DataFrame(coefficients.tests(rate * rows, rate * shift, level, adjust, len(members))), scale
        )
        labels = pd.Series([f"{names[i]} {sign} {names[j]}" for i, j in zip(left, right, strict=True)], name="contrast")
        tables.append(pd.concat([means.labels[means.by].iloc[left].reset_index(drop=True), labels, table], axis=1))
    if not tables:
        raise InputError("There is only one mean, and so no pair. For a numeric variable, give its values in `at`.")
    return Report(pd.concat(tables, ignore_index=True))


def _rescaled(table: pd.DataFrame, scale: Scale | None) -> pd.DataFrame:
    """The bounds are mapped, and the standard error is the delta method's. Tests stay on the link's scale."""
    if scale is None:
        return table
    values, slopes = scale.with_slope(table["estimate"].to_numpy())
    lower, upper = np.sort([scale.with_slope(table[end].to_numpy())[0] for end in ("lower", "upper")], axis=0)
    return table.assign(estimate=values, std_error=table["std_error"] * np.abs(slopes), lower=lower, upper=upper)
