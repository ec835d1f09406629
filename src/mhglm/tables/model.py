"""A model fitted to a table."""

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from mhglm.core.arguments import is_count
from mhglm.core.family import Family
from mhglm.core.methods import Method
from mhglm.core.result import check_kind
from mhglm.core.status import InputError, Status
from mhglm.tables import diagnostics, intervals, prediction
from mhglm.tables.new_rows import NewRows, check_random, read_new_rows
from mhglm.tables.record import Digest, Record, Training, in_float64, on_host
from mhglm.tables.summary import Summary, summarize_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """What `fit` and `load` return.

    A loaded model, and one fitted through Dask, holds no rows. It lacks `fitted`, `residuals`, `simulate`,
    the bootstrap, and the plots of residuals and shrinkage.
    """

    def __init__(self, record: Record, rows: Training | Digest) -> None:
        self._record, self._estimate, self._rows = record, record.estimate, rows

    @property
    def formula(self) -> str:
        return self._record.design.formula.text

    @property
    def family(self) -> Family:
        return self._estimate.family

    @property
    def method(self) -> Method:
        return self._estimate.method

    @property
    def dispersion(self) -> float:
        """The residual variance if Gaussian; 1 for a family without a dispersion."""
        return float(self._estimate.dispersion)

    @property
    def shape(self) -> float | None:
        """That of the negative binomial."""
        return None if self._estimate.shape is None else float(self._estimate.shape)

    @property
    def nobs(self) -> int:
        return int(self._estimate.nobs)

    @property
    def num_dropped(self) -> int:
        """The rows left out for a missing value."""
        return self._record.omitted.missing

    @property
    def num_parameters(self) -> int:
        blocks = sum(size * (size + 1) // 2 for size in self._estimate.blocks)
        return len(self._estimate.fixed) + blocks + self.family.has_dispersion + self.family.estimates_shape

    @property
    def loglik(self) -> float | None:
        """Restricted under REML. None where the family or the method has no likelihood."""
        return None if self._estimate.loglik is None else float(self._estimate.loglik)

    @property
    def aic(self) -> float | None:
        return None if self.loglik is None else 2 * self.num_parameters - 2 * self.loglik

    @property
    def bic(self) -> float | None:
        return None if self.loglik is None else math.log(self.nobs) * self.num_parameters - 2 * self.loglik

    @property
    def status(self) -> Status:
        return Status(int(self._estimate.status))

    @property
    def singular(self) -> bool:
        """Whether a variance is zero or the random effects are perfectly correlated."""
        return bool(self._estimate.singular)

    def fixef(self) -> pd.Series:
        """The fixed effects by term. A column that was dropped as collinear has NaN."""
        terms = [column.name for column in self._record.design.fixed]
        return pd.Series(intervals.over_all_terms(self._record, self._estimate.fixed), terms, name="estimate")

    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects."""
        terms = self.fixef().index
        return pd.DataFrame(intervals.over_all_terms(self._record, self._estimate.fixed_cov, (0, 1)), terms, terms)

    def random_cov(self) -> dict[str, pd.DataFrame]:
        """The covariance of the random effects, for each grouping factor."""
        found = {}
        for groups, cov in zip(self._record.hierarchy, self._estimate.random_cov, strict=True):
            terms = pd.Index(self._record.design.random[groups.name].names)
            found[groups.name] = pd.DataFrame(np.array(cov), terms, terms)
        return found

    def ranef(self) -> dict[str, pd.DataFrame]:
        """The empirical Bayes means: for each grouping factor, a row for each group."""
        return self._by_group(self._estimate.random)

    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """The posterior standard deviations of the random effects, given the other parameters."""
        return self._by_group([np.sqrt(np.maximum(np.einsum("mii->mi", var), 0)) for var in self._estimate.random_var])

    def ranef_interval(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """As `ranef`, with the columns (term, "lower") and (term, "upper")."""
        quantile, errors, found = intervals.normal_quantile(level), self.ranef_se(), {}
        for name, means in self.ranef().items():
            signs = {"lower": -quantile, "upper": quantile}
            found[name] = pd.DataFrame(
                {(term, end): means[term] + by * errors[name][term] for term in means for end, by in signs.items()}
            )
        return found

    def coef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the fixed effects plus that factor's random effects, as in lme4."""
        fixed, found = self.fixef(), {}
        for name, effects in self.ranef().items():
            terms = fixed.index.append(effects.columns).unique()
            population = fixed.reindex(terms).mask(terms.isin(effects.columns) & fixed.reindex(terms).isna(), 0)
            found[name] = effects.reindex(columns=terms, fill_value=0.0) + population
        return found

    def icc(self) -> pd.Series:
        """Each grouping factor's share of the variance that the fixed effects leave, on the link's scale."""
        names = [groups.name for groups in self._record.hierarchy]
        return pd.Series(diagnostics.variance_shares(self._record, self._digest), names, name="icc")

    def confint(self, level: float = 0.95, *, bootstrap: int = 0, seed: int = 0) -> pd.DataFrame:
        """Intervals for the fixed effects; `tidy` has those of the other parameters too.

        They are Wald's, or percentiles of as many parametric replicates as `bootstrap` says.
        """
        fixed = self.tidy(level, bootstrap=bootstrap, seed=seed).iloc[: len(self._record.design.fixed)]
        return fixed[["lower", "upper"]].set_axis(self.fixef().index)

    def tidy(self, level: float = 0.95, *, bootstrap: int = 0, seed: int = 0) -> pd.DataFrame:
        """A row for each fixed effect, standard deviation and correlation. The arguments are `confint`'s."""
        intervals.tails(level)
        if not bootstrap:
            return intervals.parameter_table(self._record, intervals.analytic_intervals(self._record, level))
        from mhglm.core.resampling import bootstrap as resample

        with in_float64():
            data = self._training("The bootstrap").grouped(self._record.hierarchy)
            replicates = on_host(resample(jax.random.key(seed), data, self._estimate, bootstrap))
        return intervals.parameter_table(self._record, intervals.bootstrap_intervals(self._record, replicates, level))

    def predict(
        self, new: Any = None, kind: str = "response", random: bool = True, *, offset: Any = None
    ) -> np.ndarray:
        """A value for each row of `new`, by default the fitted table; NaN where a predictor is missing.

        Args:
            kind: "response" for the mean, or "link" for the linear predictor.
            random: whether to add the random effects. Those of a new group are zero.
            offset: a column's name or an array; by default the column that the fit used.
        """
        check_kind(kind)
        rows = self._rows_for(new, random, offset)
        eta = prediction.linear_predictor(self._record, rows.rows, rows.codes)
        return rows.aligned(eta if kind == "link" else prediction.response_mean(self._record, eta))

    def predict_interval(
        self,
        new: Any = None,
        kind: str = "response",
        random: bool = True,
        *,
        level: float = 0.95,
        observation: bool = False,
        offset: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """`predict` with `lower` and `upper` bounds, which are wider for a new group.

        The interval is for the row's mean, or with `observation` for a new response, of weight `weights`. By
        default that is the weights or trials column of the fit. Where it is missing or zero, the bounds are NaN.
        """
        check_kind(kind)
        if observation and kind == "link":
            raise InputError('An interval for an observation is on the scale of the response. Use kind="response".')
        record, rows = self._record, self._rows_for(new, random, offset, weights, observation)
        eta = prediction.linear_predictor(record, rows.rows, rows.codes)
        variance = prediction.predictor_variance(record, rows.rows, rows.codes)
        centre = eta if kind == "link" else prediction.response_mean(record, eta)
        weights = rows.weights if observation and rows.weights is not None else np.ones(len(eta))
        weights, observed = np.where(weights > 0, weights, 1), weights > 0
        if observation and not self.family.is_linear:
            bounds = prediction.response_quantiles(record, eta, variance, weights, intervals.tails(level))
        else:
            variance += observation * self.dispersion / weights
            bounds = eta + np.array([[-1], [1]]) * intervals.normal_quantile(level) * np.sqrt(variance)
            if kind == "response":
                bounds = np.sort([prediction.mean_bound(record, bound) for bound in bounds], axis=0)
        bounds = np.where(observed, bounds, np.nan)
        return pd.DataFrame(
            rows.aligned(np.column_stack([centre, *bounds])), columns=pd.Index(["estimate", "lower", "upper"])
        )

    def fitted(self) -> np.ndarray:
        """The mean of each row of the fitted table; NaN for the rows that were left out."""
        return self.predict()

    def residuals(self, kind: str = "response") -> np.ndarray:
        """Of kind "response", "pearson" or "deviance", lined up like `fitted`."""
        training = self._training("Residuals")
        return training.aligned(diagnostics.residuals(self._record, training, kind))

    def simulate(self, count: int = 1, *, seed: int = 0, new_effects: bool = True) -> np.ndarray:
        """(rows, count) responses from the fitted model, with new random effects or with the fitted ones."""
        if not is_count(count):
            raise InputError(f"`count` is {count!r}. Use a positive integer.")
        training = self._training("Simulation")
        return training.aligned(diagnostics.simulate(self._record, training, count, seed, new_effects))

    def summary(self) -> Summary:
        """Text, laid out like lme4's, that a notebook shows as HTML."""
        return summarize_model(self, self._record, self._digest)

    def plot(self, kind: str = "effects", factor: str | None = None) -> "Figure":
        """A matplotlib figure: "effects", "pairs", "qq", "shrinkage" or "residuals".

        `factor` chooses among nested grouping factors; the default is the innermost.
        """
        try:
            from mhglm.tables.plots import draw
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError("Plots need matplotlib. Install mhglm[plot].", name=error.name) from error
        return draw(self, kind, factor)

    def save(self, path: str | os.PathLike) -> None:
        """Writes all but the rows to one file, which `mhglm.load` reads. It is replaced whole or not at all."""
        from mhglm.tables.storage import save

        save(self._record, self._digest, path)

    def __repr__(self) -> str:
        return f"<mhglm.Model {self.formula!r}: {self.family.name}, {self.method.name}, {self.nobs:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _digest(self) -> Digest:
        return self._rows if isinstance(self._rows, Digest) else diagnostics.digest(self._record, self._rows)

    def _training(self, purpose: str) -> Training:
        if isinstance(self._rows, Digest):
            raise InputError(
                f"{purpose} cannot be had without the fitted rows, and this model holds none: it was loaded, or "
                "fitted through Dask. Pass a table to `predict`, or fit again in memory."
            )
        return self._rows

    def _rows_for(self, new: Any, random: bool, offset: Any, weights: Any = None, observation: bool = False) -> NewRows:
        check_random(random)
        if new is not None:
            return read_new_rows(self._record, new, random, offset, weights, observation)
        if offset is not None or weights is not None:
            raise InputError("`offset` and `weights` are for new rows. Pass the table as `new` too.")
        own = self._training("Fitted values")
        return NewRows(own.rows, own.codes if random else (), own.response.weights, own.positions, own.table_size)

    def _by_group(self, values: Any) -> dict[str, pd.DataFrame]:
        design, found = self._record.design, {}
        for groups, level in zip(self._record.hierarchy, values, strict=True):
            part = design.random[groups.name]
            index = groups.index([design.formula.title(key) for key in part.variables])
            found[groups.name] = pd.DataFrame(np.array(level), index, pd.Index(part.names))
        return found
