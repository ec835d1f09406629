"""Intervals and p-values from the replicates of a parametric bootstrap.

A percentile interval is as bold as a z test, so each parameter is taken through a pivot: a fixed effect or a threshold
through its t statistic, and a variance through the ratio of its `MeanSquare` to the fit's. Near a variance of zero
these are no pivots, and the replicates vary too little. So no interval is made narrower than it was without them.
"""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import ConvergenceError, FitWarning, Status
from mhglm.inference.intervals import NamedFit, mean_squares, over_all_terms, parameter_values
from mhglm.inference.levels import tails
from mhglm.methods.estimate import Estimate


def bootstrapped(table: pd.DataFrame, fit: NamedFit, replicates: Estimate, level: float) -> pd.DataFrame:
    """The fit's table, with wider intervals and larger p-values wherever the replicates call for them."""
    usable, squares = _usable(replicates), mean_squares(fit, None)
    errors, drawn_errors = _errors(fit, fit.estimate), _errors(fit, replicates)
    bounds, chances = np.full((len(table), 2), np.nan), np.full(len(table), np.nan)
    for row, (label, drawn) in enumerate(parameter_values(fit, replicates).items()):
        value, kept = table["estimate"].to_numpy()[row], usable & ~np.isnan(drawn)
        if not kept.any():
            continue
        if label in errors:
            pivots = np.sort(np.abs(drawn[kept] - value) / drawn_errors[label][kept])
            bounds[row] = value + np.array([-1, 1]) * _critical(pivots, 1 - level) * errors[label]
            chances[row] = (1 + np.sum(pivots >= abs(value) / errors[label])) / (1 + len(pivots))
        elif (own := squares.get(label)) is not None:
            ratios = np.quantile((drawn[kept] ** 2 + own.noise) / (own.variance + own.noise), tails(level)[::-1])
            bounds[row] = np.sqrt(own.bounds(ratios))
        else:
            bounds[row] = np.quantile(drawn[kept], tails(level))
    lower, upper = np.fmin(table["lower"], bounds[:, 0]), np.fmax(table["upper"], bounds[:, 1])
    return table.assign(p_value=np.maximum(table["p_value"], chances), lower=lower, upper=upper)


def _usable(replicates: Estimate) -> np.ndarray:
    usable = np.asarray(replicates.status) <= Status.REGULARIZED
    if not usable.any():
        raise ConvergenceError(f"Every bootstrap fit failed. {Status(int(replicates.status[0])).message}")
    if not usable.all():
        warnings.warn(
            f"{np.sum(~usable)} of {len(usable)} bootstrap fits failed, and were left out.", FitWarning, stacklevel=4
        )
    return usable


def _errors(fit: NamedFit, estimate: Estimate) -> dict[Any, np.ndarray]:
    """Of the fixed effects and the thresholds, for one estimate or a batch."""
    labels = list(parameter_values(fit, estimate))
    variances = over_all_terms(fit, np.diagonal(estimate.fixed_cov, axis1=-2, axis2=-1))
    if estimate.thresholds is not None and estimate.joint_cov is not None:
        own = np.diagonal(estimate.joint_cov, axis1=-2, axis2=-1)[..., estimate.fixed.shape[-1] :]
        variances = np.concatenate([variances, own], axis=-1)
    labels = [label for label in labels if label[0] in ("fixed", "threshold")]
    return dict(zip(labels, np.sqrt(np.abs(np.moveaxis(variances, -1, 0))), strict=True))


def _critical(pivots: np.ndarray, alpha: float) -> float:
    """The size beyond which the p-value is under α, among these in rising order. Of too few, it is the greatest."""
    return pivots[-max(math.ceil(round(alpha * (len(pivots) + 1), 9)) - 1, 1)]
