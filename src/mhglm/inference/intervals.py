"""The parameters of a fit as one table, with their intervals."""

import itertools
import math
import warnings
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mhglm.errors import ConvergenceError, FitWarning, Status
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups
from mhglm.formula.response import category_labels
from mhglm.inference.levels import normal_quantile, t_p_value, t_quantile, tails
from mhglm.inference.reports import Report
from mhglm.methods.estimate import Estimate

_Label = tuple[str, str, str]  # the kind of parameter, its grouping factor, and its term
_AT_THE_BOUND = 1e-7  # of a probability or an inverse shape: above the least that a fit gives either


class NamedFit(Protocol):
    """An estimate, with the names of its terms and groups."""

    @property
    def design(self) -> Design: ...
    @property
    def hierarchy(self) -> tuple[Groups, ...]: ...
    @property
    def fitted_groups(self) -> tuple[tuple[int, Any], ...]: ...
    @property
    def estimate(self) -> Estimate: ...


def over_all_terms(fit: NamedFit, values: Any, axes: tuple[int, ...] = (-1,)) -> np.ndarray:
    """Values for the estimated fixed columns, with NaN put in for the dropped ones."""
    position = {column.name: j for j, column in enumerate(fit.design.estimated)}
    index = [position.get(column.name, -1) for column in fit.design.fixed]
    values = np.asarray(values)
    for axis in axes:
        padding = [(0, int(k == axis % values.ndim)) for k in range(values.ndim)]
        values = np.pad(values, padding, constant_values=np.nan).take(np.array(index, int), axis=axis)
    return values


def correlation(cov: np.ndarray, i: int, j: int) -> np.ndarray:
    """NaN where a variance is zero."""
    scale = np.sqrt(cov[..., i, i] * cov[..., j, j])
    return np.clip(cov[..., i, j] / np.where(scale > 0, scale, np.nan), -1, 1)


def parameter_values(fit: NamedFit, estimate: Estimate) -> dict[_Label, np.ndarray]:
    """Of one estimate, or of a batch of them."""
    fixed = over_all_terms(fit, estimate.fixed)
    values = {("fixed", "", column.name): fixed[..., j] for j, column in enumerate(fit.design.fixed)}
    for groups, cov in zip(fit.hierarchy, estimate.random_cov, strict=True):
        part = fit.design.random[groups.name]
        for j, name in enumerate(part.names):
            values["sd", groups.name, name] = np.sqrt(cov[..., j, j])
        for i, j in part.correlated_pairs:
            values["cor", groups.name, f"{part.names[i]}, {part.names[j]}"] = correlation(cov, i, j)
    if estimate.family.estimates_dispersion:
        values["sd", "Residual", ""] = np.sqrt(estimate.dispersion)
    if estimate.thresholds is not None:
        names = threshold_names(fit.design, estimate.family)
        values |= {("threshold", "", name): np.asarray(estimate.thresholds)[..., k] for k, name in enumerate(names)}
    own = (name for name in estimate.family.own_parameters.names if name != "thresholds")
    return values | {(name, "", ""): np.asarray(getattr(estimate, name)) for name in own}


def threshold_names(design: Design, family: Any) -> list[str]:
    return list(map("|".join, itertools.pairwise(category_labels(design, family.categories))))


def own_errors(estimate: Estimate) -> np.ndarray:
    """Of the family's own parameters. Where a fit has none, or one is on its boundary, only the bootstrap tells."""
    if estimate.joint_cov is None:
        return np.full(estimate.family.own_parameters.size, np.nan)
    errors = np.sqrt(np.diag(estimate.joint_cov))[len(estimate.fixed) :]
    if estimate.thresholds is None and estimate.family.is_discrete:  # The beta's shape has no bound.
        inverses = {"zero_probability": estimate.zero_probability, "shape": 1 / (estimate.shape or 1)}
        errors[np.less([inverses[name] for name in estimate.family.own_parameters.names], _AT_THE_BOUND)] = np.nan
    return errors


def _own_intervals(estimate: Estimate, level: float) -> list[np.ndarray]:
    """Wald's: of a threshold, of a probability's logit, and of a shape's log."""
    margins = own_errors(estimate)[:, None] * [-1, 1] * normal_quantile(level)
    if estimate.thresholds is not None:
        return list(np.asarray(estimate.thresholds)[:, None] + margins)
    found = []
    with np.errstate(all="ignore"):
        for name, margin in zip(estimate.family.own_parameters.names, margins, strict=True):
            value = float(getattr(estimate, name))
            if name == "shape":
                found.append(value * np.exp(margin / value))
            else:
                found.append(1 / (1 + (1 - value) / value * np.exp(-margin / (value * (1 - value)))))
    return found


def _deviation_interval(variance: float, error: float, groups: float, level: float) -> np.ndarray:
    """As in a balanced design, where the variance plus a group's noise is a scaled chi-square on the groups."""
    from scipy.special import chdtri

    noise = error * np.sqrt(groups / 2) - variance
    if noise < 0:
        noise, groups = 0, 2 * (variance / error) ** 2
    return np.sqrt(np.maximum((variance + noise) * groups / chdtri(groups, tails(level)) - noise, 0))


def _correlation_interval(cov: np.ndarray, cov_cov: np.ndarray, i: int, j: int, level: float) -> np.ndarray:
    """Wald's, on Fisher's scale. On the boundary it says nothing."""
    value = float(correlation(cov, i, j))
    if not abs(value) < 1 - 1e-9:
        return np.array([-1.0, 1.0])
    gradient = np.zeros_like(cov)
    gradient[i, j] = 1 / np.sqrt(cov[i, i] * cov[j, j])
    gradient[i, i], gradient[j, j] = -value / (2 * cov[i, i]), -value / (2 * cov[j, j])
    error = np.sqrt(max(np.einsum("ab,abcd,cd", gradient, cov_cov, gradient), 0)) / (1 - value**2)
    return np.tanh(np.arctanh(value) + np.array([-1, 1]) * normal_quantile(level) * error)


def analytic_intervals(fit: NamedFit, level: float, df: np.ndarray | None = None) -> np.ndarray:
    """In the order of `parameter_values`. `df` are the estimated fixed effects' degrees of freedom."""
    estimate = fit.estimate
    quantile = normal_quantile(level) if df is None else t_quantile(df, 1 - level)
    margin = quantile * np.sqrt(np.diag(estimate.fixed_cov))
    found = list(over_all_terms(fit, [estimate.fixed - margin, estimate.fixed + margin]).T)
    fitted_effects = 0.0
    for groups, cov, cov_cov, (count, var) in zip(
        fit.hierarchy, estimate.random_cov, estimate.random_cov_cov, fit.fitted_groups, strict=True
    ):
        found += [_deviation_interval(cov[j, j], np.sqrt(cov_cov[j, j, j, j]), count, level) for j in range(len(cov))]
        found += [
            _correlation_interval(cov, cov_cov, i, j, level) for i, j in fit.design.random[groups.name].correlated_pairs
        ]
        scale = np.outer(*[np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))] * 2)
        fitted_effects += np.sum(np.linalg.pinv(cov / scale, 1e-10) * (count * cov - var) / scale)
    if estimate.family.estimates_dispersion:
        free, dispersion = max(int(estimate.nobs) - fitted_effects, 1), float(estimate.dispersion)
        found.append(_deviation_interval(dispersion, dispersion * np.sqrt(2 / free), free, level))
    found += _own_intervals(estimate, level)
    return np.reshape(found, (len(found), 2))


def bootstrap_intervals(fit: NamedFit, replicates: Estimate, level: float) -> np.ndarray:
    usable = np.asarray(replicates.status) <= Status.REGULARIZED
    if not usable.any():
        raise ConvergenceError(f"Every bootstrap fit failed. {Status(int(replicates.status[0])).message}")
    if not usable.all():
        warnings.warn(
            f"{np.sum(~usable)} of {len(usable)} bootstrap fits failed, and were left out.", FitWarning, stacklevel=4
        )
    defined = (values[usable & ~np.isnan(values)] for values in parameter_values(fit, replicates).values())
    return np.array([np.quantile(values, tails(level)) if len(values) else [np.nan] * 2 for values in defined])


def parameter_table(fit: NamedFit, intervals: np.ndarray | None, df: np.ndarray | None = None) -> pd.DataFrame:
    values = parameter_values(fit, fit.estimate)
    table = Report(list(values), columns=pd.Index(["effect", "group", "term"]))
    table["estimate"] = np.array(list(values.values()), float)
    errors = over_all_terms(fit, np.sqrt(np.diag(fit.estimate.fixed_cov)))
    table["std_error"] = pd.Series(errors)
    table["statistic"] = table["estimate"] / table["std_error"]
    table["p_value"] = [math.erfc(abs(statistic) / math.sqrt(2)) for statistic in table["statistic"]]
    if df is not None:
        table.insert(table.columns.tolist().index("statistic"), "df", pd.Series(over_all_terms(fit, df)))
        table["p_value"] = t_p_value(table["statistic"].to_numpy(), table["df"].to_numpy())
    own = own_errors(fit.estimate)
    table.loc[len(table) - len(own) :, "std_error"] = own
    if intervals is not None:
        table["lower"], table["upper"] = intervals.T
    return table
