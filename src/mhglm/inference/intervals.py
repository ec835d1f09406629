"""The parameters of a fit as one table, with their intervals."""

import itertools
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups
from mhglm.formula.response import category_labels
from mhglm.inference.hypotheses import Coefficients, satterthwaite
from mhglm.inference.levels import normal_quantile, t_p_value, t_quantile, tails
from mhglm.inference.reports import Report
from mhglm.methods.estimate import Estimate
from mhglm.methods.sensitivity import Adjustment

_Label = tuple[str, str, str]  # the kind of parameter, its grouping factor, and its term
RESIDUAL = "sd", "Residual", ""
_LOWER_ENDS = {"logit": 0, "shifted_logit": 1}  # of the ranges of these links, which are 1 long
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
    if _has_residual(estimate):
        values[RESIDUAL] = np.sqrt(estimate.dispersion)
    for label, (name, k) in _own_labels(fit.design, estimate).items():
        own = np.asarray(estimate.parameters[name])
        values[label] = own.reshape(*own.shape[: estimate.fixed.ndim - 1], -1)[..., k]
    return values


def _has_residual(estimate: Estimate) -> bool:
    return estimate.family.estimates_dispersion and estimate.dispersion is not None


def _own_labels(design: Design, estimate: Estimate) -> dict[_Label, tuple[str, int]]:
    """The family's estimated parameters but for the dispersion, each with its name and entry."""
    found = {}
    for label, (name, k) in estimate._parameter_entries:
        if name in (estimate.others or ()):
            found[name, "", label] = name, k
        elif name == "thresholds":
            found["threshold", "", threshold_names(design, estimate.family)[k]] = name, k
        elif name != "dispersion":
            found[name, "", ""] = name, k
    return found


def threshold_names(design: Design, family: Any) -> list[str]:
    return list(map("|".join, itertools.pairwise(category_labels(design, family.categories))))


def own_errors(estimate: Estimate) -> dict[tuple[str, int], float]:
    """By name and entry. Where a fit has none, or a parameter is on its boundary, only the bootstrap tells."""
    entries, p = [entry for _, entry in estimate._parameter_entries], len(estimate.fixed)
    if estimate.joint_cov is None:
        return dict.fromkeys(entries, np.nan)
    errors = np.sqrt(np.diag(estimate.joint_cov))[p:]
    if estimate.unbounded is not None:
        errors[np.asarray(estimate.unbounded)[p:]] = np.nan
    elif estimate.thresholds is None and estimate.family.is_discrete:  # The beta's shape has no bound.
        inverses = {"zero_probability": estimate.zero_probability, "shape": 1 / (estimate.shape or 1)}
        errors[np.less([inverses[name] for name, _ in entries], _AT_THE_BOUND)] = np.nan
    return dict(zip(entries, errors.tolist(), strict=True))


def _on_its_link(value: float, margins: np.ndarray, link: str) -> np.ndarray:
    """Wald's interval there, from the margins on the parameter's own scale."""
    with np.errstate(all="ignore"):
        if link == "log":
            return value * np.exp(margins / value)
        if link not in _LOWER_ENDS:
            return value + margins
        share = np.float64(value - _LOWER_ENDS[link])
        return _LOWER_ENDS[link] + 1 / (1 + (1 - share) / share * np.exp(-margins / (share * (1 - share))))


class MeanSquare(NamedTuple):
    """A variance as in a balanced design, where it plus a group's noise is a scaled chi-square."""

    variance: float
    noise: float
    degrees: float
    bias: float  # the expectation of the estimate of that sum, over the sum

    @classmethod
    def of(cls, variance: float, error: float, groups: float, absorbed: float, estimate: Estimate) -> "MeanSquare":
        """From its standard error, and the share of the groups that the fixed effects take up."""
        noise, left = error * np.sqrt(groups / 2) - variance, max(1 - absorbed, 1 / groups)
        if noise < 0:
            noise, groups = 0, 2 * (variance / error) ** 2
        return cls(variance, noise, groups * left, 1 if getattr(estimate.method, "reml", False) else left)

    def bounds(self, ratios: Any) -> np.ndarray:
        """Of the variance, if the estimate of the sum over its expectation lies between these, in falling order."""
        found = (self.variance + self.noise) / (self.bias * np.asarray(ratios)) - self.noise
        return np.clip(found, 0, [self.variance, np.inf])


def mean_squares(fit: NamedFit, adjustment: Adjustment | None) -> dict[_Label, MeanSquare]:
    """Of each standard deviation."""
    estimate, found, fitted_effects = fit.estimate, {}, 0.0
    shares = itertools.repeat(0) if adjustment is None or adjustment.absorbed is None else iter(adjustment.absorbed)
    levels = zip(fit.hierarchy, estimate.random_cov, estimate.random_cov_cov, fit.fitted_groups, strict=True)
    for groups, cov, cov_cov, (count, var) in levels:
        for j, name in enumerate(fit.design.random[groups.name].names):
            error = np.sqrt(cov_cov[j, j, j, j])
            found["sd", groups.name, name] = MeanSquare.of(cov[j, j], error, count, next(shares), estimate)
        scale = np.outer(*[np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))] * 2)
        fitted_effects += np.sum(np.linalg.pinv(cov / scale, 1e-10) * (count * cov - var) / scale)
    if _has_residual(estimate):
        free, dispersion = max(int(estimate.nobs) - fitted_effects, 1), float(estimate.dispersion)
        if (error := own_errors(estimate).get(("dispersion", 0), np.nan)) > 0:  # A row may say less than a normal one.
            free = 2 * (dispersion / error) ** 2
        absorbed = 0 if adjustment is None else len(estimate.fixed) / int(estimate.nobs)
        found[RESIDUAL] = MeanSquare.of(dispersion, dispersion * np.sqrt(2 / free), free, absorbed, estimate)
    return found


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


def parameter_table(fit: NamedFit, adjustment: Adjustment | None) -> pd.DataFrame:
    """Without intervals. The fit's covariance has what the adjustment adds."""
    estimate, values = fit.estimate, parameter_values(fit, fit.estimate)
    table = Report(list(values), columns=pd.Index(["effect", "group", "term"]))
    table["estimate"] = np.array(list(values.values()), float)
    table["std_error"] = pd.Series(over_all_terms(fit, np.sqrt(np.diag(estimate.fixed_cov))))
    unit = np.eye(len(estimate.fixed))
    degrees = Coefficients(fit.design, estimate, adjustment).degrees_of_freedom(unit)
    table["df"] = pd.Series(over_all_terms(fit, degrees))
    table["statistic"] = table["estimate"] / table["std_error"]
    table["p_value"] = t_p_value(table["statistic"].to_numpy(), table["df"].to_numpy())
    errors, rows = own_errors(estimate), {label: row for row, label in enumerate(values)}
    own = {rows[label]: errors[entry] for label, entry in _own_labels(fit.design, estimate).items()}
    table.loc[list(own), "std_error"] = np.array(list(own.values()))
    if estimate.thresholds is not None:
        of_fit = adjustment if estimate._hides_intercept else None
        table.loc[list(own), "df"] = _threshold_degrees(np.array(list(own.values())) ** 2, of_fit)
    return table


def _threshold_degrees(variances: np.ndarray, adjustment: Adjustment | None) -> Any:
    """Only the intercept's part of a threshold's variance depends on the random effects."""
    if adjustment is None or adjustment.working_cov is None:
        return np.inf
    of_intercept = adjustment.working_cov[0, 0] + (0 if adjustment.added_cov is None else adjustment.added_cov[0, 0])
    degrees = satterthwaite(adjustment, None, np.eye(len(adjustment.working_cov))[:1])
    return degrees * np.maximum(variances / of_intercept, 1) ** 2


def with_intervals(fit: NamedFit, adjustment: Adjustment | None, level: float) -> pd.DataFrame:
    from scipy.special import chdtri

    table, estimate = parameter_table(fit, adjustment), fit.estimate
    margins = (t_quantile(table["df"].to_numpy(), 1 - level) * table["std_error"].to_numpy())[:, None] * [-1, 1]
    found = dict(zip(parameter_values(fit, estimate), table[["estimate"]].to_numpy() + margins, strict=True))
    for label, own in mean_squares(fit, adjustment).items():
        found[label] = np.sqrt(own.bounds(chdtri(own.degrees, tails(level)) / own.degrees))
    for groups, cov, cov_cov in zip(fit.hierarchy, estimate.random_cov, estimate.random_cov_cov, strict=True):
        part = fit.design.random[groups.name]
        for i, j in part.correlated_pairs:
            label = "cor", groups.name, f"{part.names[i]}, {part.names[j]}"
            found[label] = _correlation_interval(cov, cov_cov, i, j, level)
    errors, normal = own_errors(estimate), np.array([-1, 1]) * normal_quantile(level)
    for label, (name, k) in _own_labels(fit.design, estimate).items():
        if label[0] != "threshold" or estimate.thresholds is None:
            value, link = np.ravel(estimate.parameters[name])[k], estimate.family._parameters[name].link
            found[label] = _on_its_link(float(value), normal * errors[name, k], link)
    table["lower"], table["upper"] = np.reshape(list(found.values()), (len(found), 2)).T
    return table
