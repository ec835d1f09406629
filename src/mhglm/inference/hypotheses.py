"""Wald's tests of linear functions of the fixed effects, on Satterthwaite's degrees of freedom or infinitely many.

A function is a row l over all fixed columns, those that were dropped as collinear too. The estimate may be a batch of
fits of one design, along a first axis, which the results then have too.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mhglm.errors import FitWarning, InputError
from mhglm.formula.design import Design
from mhglm.inference.levels import tails
from mhglm.inference.multiplicity import adjusted
from mhglm.methods.estimate import Estimate
from mhglm.methods.sensitivity import Adjustment

_ESTIMABLE = 1e-6  # of the terms of l'n, for a null vector n: what their rounding may leave of a sum of zero
_CANCELLED = 1e-11  # of the terms of a sum
_DEPENDENT = 1e-7  # a singular value of rows of length 1
FEW_GROUPS = 50  # With fewer, a z test at 5% can reject 6% of the time or more.
_WHY_NONE = "The model was saved without them, and must be fitted again; or rounding took its derivatives."
TOO_BOLD = f"The tests are normal ones, and too bold for so few groups, as they have no degrees of freedom. {_WHY_NONE}"


def without_rounding(values: np.ndarray, sizes: Any) -> np.ndarray:
    """Zero where terms of these sizes have cancelled. What rounding leaves of them could pass for a contrast."""
    return np.where(np.abs(values) > _CANCELLED * sizes, values, 0)


def wants_df(df: Any) -> bool:
    if not (df is None or (isinstance(df, str) and df.lower() in ("auto", "satterthwaite"))):
        raise InputError(f'`df` is {df!r:.60}. Use "satterthwaite", or None for normal tests.')
    return df is not None


def adjustment_for(df: Any, find: Callable[[], Adjustment | None], groups: float = math.inf) -> Adjustment | None:
    """What the argument `df` asks for. A model may lack it, which is worth a warning if it has few `groups`."""
    if not wants_df(df):
        return None
    if (found := find()) is not None:
        return found
    if df.lower() != "auto":
        raise InputError(f"Satterthwaite's degrees of freedom cannot be had. {_WHY_NONE}")
    if groups < FEW_GROUPS:
        warnings.warn(TOO_BOLD, FitWarning, stacklevel=4)
    return None


def satterthwaite(adjustment: Adjustment, cov: Any, rows: np.ndarray) -> np.ndarray:
    """2 (l'V l)² over its variance, for rows l over the estimated columns. They may lack an ordinal intercept's."""
    own = slice(adjustment.changes.shape[-1] - rows.shape[-1], None)
    cov = np.asarray(cov) if adjustment.working_cov is None else adjustment.working_cov[..., own, own]
    changes = _quadratic(adjustment.changes[..., own, own], rows[..., None, :, :])
    with np.errstate(all="ignore"):
        return 2 / np.sum((changes / _quadratic(cov, rows)[..., None, :]) ** 2, axis=-2)


def _quadratic(matrices: Any, rows: np.ndarray) -> np.ndarray:
    return np.einsum("...ra,...ra->...r", rows @ np.asarray(matrices), rows)


class JointTest(NamedTuple):
    statistic: Any  # F; or without an adjustment, chi-square
    df: int
    den_df: Any
    p_value: Any


class Coefficients(NamedTuple):
    """The estimated fixed effects, with all that their tests need."""

    design: Design
    estimate: Estimate  # with any covariance that the adjustment adds
    adjustment: Adjustment | None  # None for normal tests

    def estimated(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, [column.name not in self.design.collinear for column in self.design.fixed]]

    def aliasing(self, rows: np.ndarray) -> np.ndarray:
        """l'n for each null vector n of the fixed columns. It is zero if the data can estimate l."""
        if len(self.design.aliases) != len(self.design.collinear):
            raise InputError(
                "This model is too old to hold how its dropped columns depend on the others. Fit it again."
            )
        null = np.reshape(self.design.aliases, (len(self.design.aliases), rows.shape[1])).T
        return np.where(np.abs(rows @ null) > _ESTIMABLE * np.abs(rows) @ np.abs(null), rows @ null, 0)

    def degrees_of_freedom(self, estimated: np.ndarray) -> np.ndarray:
        """For rows over the estimated columns alone."""
        if self.adjustment is None:
            return np.full((*self.estimate.fixed.shape[:-1], estimated.shape[-2]), np.inf)
        return satterthwaite(self.adjustment, self.estimate.fixed_cov, estimated)

    def statistics(self, rows: np.ndarray, shift: Any = 0) -> dict[str, np.ndarray]:
        """Of l'β + shift for each row: `estimate`, `std_error`, `df` and `statistic`."""
        estimable, own = ~self.aliasing(rows).any(axis=1), self.estimated(rows)
        values = np.where(estimable, np.asarray(self.estimate.fixed) @ own.T + shift, np.nan)
        errors = np.where(estimable, np.sqrt(_quadratic(self.estimate.fixed_cov, own)), np.nan)
        df = np.where(errors > 0, self.degrees_of_freedom(own), np.nan)
        statistics = values / np.where(errors > 0, errors, np.nan)
        return {"estimate": values, "std_error": errors, "df": df, "statistic": statistics}

    def tests(
        self, rows: np.ndarray, shift: Any, level: float, adjust: str | None = None, means: int = 0
    ) -> dict[str, Any]:
        """Tests l'β + shift = 0 for each row. To `adjust`, they are one family, of differences of so many means."""
        found = self.statistics(rows, shift)
        chances, quantiles = adjusted(found["statistic"], found["df"], 2 * tails(level)[0], adjust, means)
        values, margins = found["estimate"], quantiles * found["std_error"]
        found |= {"p_value": chances, "lower": values - margins, "upper": values + margins}
        return found | {"estimable": ~self.aliasing(rows).any(axis=1)}

    def jointly(self, rows: np.ndarray, shift: np.ndarray) -> JointTest:
        """Tests L β + shift = 0, or as much of it as the data can estimate."""
        from scipy import special
        from scipy.linalg import null_space

        if (aliasing := self.aliasing(rows)).any():
            sizes = np.linalg.norm(aliasing, axis=0)
            kept = null_space((aliasing / np.where(sizes > 0, sizes, 1)).T, _DEPENDENT).T
            rows, shift = without_rounding(kept @ rows, np.abs(rows).max(axis=0)), kept @ shift
        cov = np.asarray(self.estimate.fixed_cov)
        units = np.sqrt(np.einsum("...aa->...a", cov))
        own, shift = _independent(self.estimated(rows), shift, np.median(np.atleast_2d(units), axis=0))
        if not (count := len(own)):
            return JointTest(np.nan, 0, np.nan, np.nan)
        joint, values = own @ cov @ own.T, np.asarray(self.estimate.fixed) @ own.T + shift
        errors = np.sqrt(np.einsum("...aa->...a", joint))
        scaled, correlations = (values / errors)[..., None], joint / errors[..., None] / errors[..., None, :]
        square = np.sum(scaled * np.linalg.solve(correlations, scaled), axis=(-2, -1))
        if self.adjustment is None:
            return JointTest(square, count, np.inf, special.chdtrc(count, square))
        den_df = _denominator(self.degrees_of_freedom(np.linalg.eigh(joint)[1].mT @ own))
        chances = np.asarray(special.fdtrc(count, den_df, square / count))
        is_known = np.isinf(den_df)  # No variance was estimated, or all are zero.
        chances[is_known] = special.chdtrc(count, np.asarray(square)[is_known])
        return JointTest(square / count, count, den_df, chances[()])


def rank_of(rows: np.ndarray) -> int:
    sizes = np.abs(rows).max(axis=0, initial=0)
    return len(_independent(rows, np.zeros(len(rows)), 1 / np.where(sizes > 0, sizes, 1))[0])


def _independent(rows: np.ndarray, shift: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without the hypotheses that follow from earlier ones."""
    kept: list[int] = []
    basis, basis_shift = np.zeros((0, rows.shape[1])), np.zeros(0)
    for k, (row, own) in enumerate(zip(rows * units, shift, strict=True)):
        overlap = basis @ row
        rest, rest_shift = row - overlap @ basis, own - overlap @ basis_shift
        if (length := np.linalg.norm(rest)) > _DEPENDENT * np.linalg.norm(row):
            kept.append(k)
            basis, basis_shift = np.vstack([basis, rest / length]), np.append(basis_shift, rest_shift / length)
        elif abs(rest_shift) > _ESTIMABLE * (abs(own) + np.abs(overlap) @ np.abs(basis_shift)):
            raise InputError("The hypotheses contradict each other, so they cannot hold jointly.")
    return rows[kept], shift[kept]


def _denominator(degrees: np.ndarray) -> Any:
    """Of the F whose mean is that of the mean of independent squared t statistics with these degrees of freedom.

    With 2 or fewer, a square has no mean. The result is then at most 2.
    """
    with np.errstate(all="ignore"):
        matched = 2 + 1 / np.mean(1 / (degrees - 2), axis=-1)
    return np.where(degrees.min(axis=-1) <= 2, np.minimum(degrees.mean(axis=-1), 2), matched)[()]
