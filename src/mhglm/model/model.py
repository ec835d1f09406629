"""A model fitted to a table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from mhglm.data.arguments import is_count
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.likelihood import Likelihood
from mhglm.families.parameters import Named, by_name
from mhglm.inference import anova, contrasts, intervals, means, studentized
from mhglm.inference.hypotheses import Coefficients, adjustment_for
from mhglm.inference.levels import normal_quantile, tails
from mhglm.methods.base import Method
from mhglm.methods.estimate import check_kind
from mhglm.methods.sensitivity import Adjustment
from mhglm.model import conditioning, diagnostics, marginal, prediction, refitting, spread, storage
from mhglm.model.assumptions import Assumed
from mhglm.model.figures import plotting
from mhglm.model.new_rows import NewRows, chosen_factors, read_new_rows, read_rows_to_draw
from mhglm.model.power import Power, plan_like, power_of
from mhglm.model.record import Criteria, Digest, Record, Training, require_training
from mhglm.model.simulation import simulate
from mhglm.model.summary import Summary, summarize_model
from mhglm.pickling import stable_pickle
from mhglm.runtime.host_batches import devices_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stable_pickle
class Model:
    """A model fitted to a table, as `fit` and `load` return it. Do not construct one yourself.

    A loaded model, and one fitted through Dask, holds no rows. It lacks `fitted`, `residuals`, the bootstrap, and
    the plots of residuals and shrinkage; and `simulate` and `power` need a table.

    Examples:
        >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
        >>> model.ranef()["Subject"].loc[308].round(1).tolist()
        [2.3, 9.2]
    """

    _origin: "Model | None" = None  # the fit itself, once `condition` has changed the effects

    def __init__(self, record: Record, rows: Training | Digest, origin: "Model | None" = None) -> None:
        self._record, self._estimate, self._rows, self._origin = record, record.estimate, rows, origin

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._record.design.formula.text

    @property
    def family(self) -> Family:
        """The family, as an object. A `Likelihood` has its estimated parameters, and zero for one with a predictor."""
        family = self._estimate.family
        if not isinstance(family, Likelihood):
            return family
        return family._given({name: own.start for name, own in family._parameters.items()} | self.parameters)

    @property
    def predictors(self) -> dict[str, str]:
        """The formulas besides the main one, by name."""
        return {own.name: own.text for own in self._record.design.formula.others}

    @property
    def parameters(self) -> dict[str, Any]:
        """The family's own, by name, but for any with a predictor. `tidy` has their standard errors."""
        return {
            name: np.array(own) if np.ndim(own) else float(own) for name, own in self._shown.estimate.parameters.items()
        }

    @property
    def method(self) -> Method:
        """The method, as an object. It has `reml=True` or `exact=True` if `fit` chose that."""
        return self._estimate.method

    @property
    def dispersion(self) -> float | None:
        """The residual variance if Gaussian; 1 for a family without a dispersion; None if it has a predictor."""
        return _number(self._estimate.dispersion)

    @property
    def shape(self) -> float | None:
        """That of the negative binomial, or the beta's precision; None for other families, or with a predictor."""
        return _number(self._estimate.shape)

    @property
    def thresholds(self) -> pd.Series | None:
        """Those of an ordinal model, by the categories that they part; `tidy` has their standard errors. Else None."""
        if (values := self._shown.estimate.thresholds) is None:
            return None
        return pd.Series(np.array(values), intervals.threshold_names(self._record.design, self.family), name="estimate")

    @property
    def zero_probability(self) -> float | None:
        """That of an extra zero under `ZeroInflated`, or of any under `Hurdle`, unless it has a predictor; or None."""
        return _number(self._estimate.zero_probability)

    @property
    def nobs(self) -> int:
        """The rows that were fitted."""
        return self._record.nobs

    @property
    def num_dropped(self) -> int:
        """The rows left out for a missing value."""
        return self._record.omitted.missing

    @property
    def num_parameters(self) -> int:
        """The fixed effects, the free entries of the covariances, and the family's estimated parameters."""
        return self._record.num_parameters

    @property
    def loglik(self) -> float | None:
        """The log-likelihood; None where the family or the method has none.

        It is restricted only if `reml=True` was asked for. A default Gaussian fit finds the full likelihood's maximum
        when this is first needed.
        """
        return self._fit._likelihood[0]

    @property
    def aic(self) -> float | None:
        """Akaike's criterion; None where `loglik` is."""
        return None if (found := self._criteria) is None else found.aic

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, by the number of rows, or of those that the weights count; None where `loglik` is."""
        return None if (found := self._criteria) is None else found.bic

    @property
    def status(self) -> Status:
        """`Status.OK`; or that the estimates are `APPROXIMATE`, or why they rest on a weak prior."""
        return self._record.status

    @property
    def approximation_error(self) -> float | None:
        """About how far the estimates may be from the exact maximum of the likelihood, in standard errors.

        It is 0 if the fit is exact, and None unless the method is `Refined` and the family has a likelihood.
        """
        return _number(self._estimate.approximation_error)

    @property
    def probe_error(self) -> float | None:
        """The noise that the iterative solver's probes add to the covariances, in standard errors.

        `approximation_error` includes it. It is None unless crossed factors took that solver.
        """
        return _number(self._estimate.probe_error)

    @property
    def loglik_error(self) -> float | None:
        """The standard deviation that those probes give `loglik`; None where either is."""
        return None if self.probe_error is None else self._fit._likelihood[1]

    @property
    def singular(self) -> bool:
        """Whether a variance is zero or the random effects are perfectly correlated."""
        return bool(self._estimate.singular)

    def fixef(self) -> pd.Series:
        """The fixed effects by term. A column that was dropped as collinear has NaN."""
        shown = self._shown
        terms = [column.name for column in shown.design.fixed]
        return pd.Series(intervals.over_all_terms(shown, shown.estimate.fixed), terms, name="estimate")

    def vcov(self) -> pd.DataFrame:
        """The covariance of the fixed effects, by term. A column that was dropped as collinear has NaN.

        For a family other than the Gaussian it is maximum likelihood's, and the tables' errors are a little larger.
        """
        shown, terms = self._shown, self.fixef().index
        return pd.DataFrame(intervals.over_all_terms(shown, shown.estimate.fixed_cov, (0, 1)), terms, terms)

    def random_cov(self) -> dict[str, pd.DataFrame]:
        """The covariance of the random effects: for each grouping factor, a frame of its terms by its terms."""
        return self._record.random_cov()

    def ranef(self) -> dict[str, pd.DataFrame]:
        """The empirical Bayes means: for each grouping factor, a row for each group."""
        return self._record.ranef()

    def ranef_se(self) -> dict[str, pd.DataFrame]:
        """As `ranef`: the posterior standard deviations of the random effects, given the other parameters."""
        return self._record.ranef_se()

    def ranef_interval(self, level: float = 0.95) -> dict[str, pd.DataFrame]:
        """Normal intervals for the random effects, given the other parameters.

        Args:
            level: their coverage.

        Returns:
            As `ranef`, with the columns (term, "lower") and (term, "upper").

        Raises:
            InputError: if `level` is not between 0 and 1.
        """
        quantile, errors, found = normal_quantile(level), self.ranef_se(), {}
        for name, effects in self.ranef().items():
            signs = {"lower": -quantile, "upper": quantile}
            found[name] = pd.DataFrame(
                {(term, end): effects[term] + by * errors[name][term] for term in effects for end, by in signs.items()}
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

    def icc_interval(self, level: float = 0.95) -> pd.DataFrame:
        """`icc` with bounds, from an F distribution. In a balanced one-way design they are the exact ones.

        Args:
            level: their coverage.

        Returns:
            A row for each grouping factor, with `estimate`, `lower` and `upper`.

        Raises:
            InputError: if `level` is not between 0 and 1.
        """
        tails(level)
        shares, bounds = (
            self.icc(),
            diagnostics.share_bounds(self._record, self._digest, self._adjusting("auto"), level),
        )
        return pd.DataFrame({"estimate": shares, "lower": bounds[:, 0], "upper": bounds[:, 1]})

    def r_squared(self) -> pd.Series:
        """Nakagawa's R² on the link's scale: `marginal` for the fixed part, and `conditional` with the random part."""
        return pd.Series(
            diagnostics.r_squared(self._record, self._digest), ["marginal", "conditional"], name="r_squared"
        )

    def confint(
        self, level: float = 0.95, *, df: str | None = "auto", bootstrap: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """Intervals for the fixed effects; `tidy` has those of the other parameters too.

        Args:
            level: their coverage.
            df: "satterthwaite" for t intervals, which allow for few groups, or None for normal ones on `vcov`. "auto"
                is the first, unless the model was saved without what that needs.
            bootstrap: the number of parametric replicates, if any. Their studentised intervals, and p-values that agree
                with them, stand wherever they are the more cautious.
            seed: of the replicates.

        Returns:
            A row for each term, with `lower` and `upper`.

        Raises:
            InputError: for a bad `level` or `df`, or a bootstrap without the rows or without a distribution.
            ConvergenceError: if every replicate failed. If some did, they are left out with a `FitWarning`.
        """
        fixed = self.tidy(level, df=df, bootstrap=bootstrap, seed=seed).iloc[: len(self._shown.design.fixed)]
        return pd.DataFrame(fixed[["lower", "upper"]]).set_axis(self.fixef().index)

    def tidy(self, level: float = 0.95, *, df: str | None = "auto", bootstrap: int = 0, seed: int = 0) -> pd.DataFrame:
        """Every fixed effect, standard deviation, correlation and family's parameter. Its errors are `confint`'s.

        Args:
            level, df, bootstrap, seed: as for `confint`.

        Returns:
            A row for each, with `effect`, `group`, `term`, `estimate`, `lower` and `upper`; and for the fixed effects
            `std_error`, any `df`, `statistic` and `p_value`. Thresholds, a probability of zero and a shape
            have a `std_error` too.
        """
        tails(level)
        adjustment = self._adjusting(df)
        table = intervals.with_intervals(self._record.adjusted(adjustment).shown, adjustment, level)
        if bootstrap:
            training = require_training(self._rows, "The bootstrap")
            replicates = refitting.replicates(self._fit._record, training, bootstrap, seed)
            table = studentized.bootstrapped(table, self._shown, replicates, level)
        return table.drop(columns="df") if adjustment is None else table

    def anova(self, *, df: str | None = "auto") -> pd.DataFrame:
        """Type III tests of the fixed terms, whatever the fixed factors' contrasts.

        A term is tested with the other factors' levels averaged equally, and the other numeric variables at zero.

        Args:
            df: as for `confint`. With degrees of freedom the tests are F tests, and without them Wald's chi-square.

        Returns:
            A row for each term, with `statistic`, `df`, `den_df` and `p_value`. `den_df` is infinite for a chi-square,
            and for an F whose variances are all known or zero.

        Warns:
            FitWarning: if empty cells or collinear columns leave only part of a hypothesis to be tested.

        Examples:
            >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
            >>> model.anova().loc["Days", ["statistic", "den_df"]].round(2).tolist()
            [45.85, 17.0]
        """
        return anova.anova(self._coefficients(df))

    def contrast(
        self,
        hypotheses: Any,
        *,
        joint: bool = False,
        level: float = 0.95,
        df: str | None = "auto",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Tests linear hypotheses about the fixed effects.

        Args:
            hypotheses: text in the names of `fixef`, such as "f[T.b] - f[T.c] = 0", with commas between several; a list
                of texts; or a matrix L, for L β = 0. A dict or a DataFrame gives L by those names.
            joint: whether to make one test of all, as `anova` does, or one of each.
            level: the intervals' coverage.
            df: as for `anova`.
            adjust: None, or "holm" for separate tests.

        Returns:
            A row for each, with the `estimate` of its left side less its right, `std_error`, `df`, `statistic`,
            `p_value`, `lower`, `upper` and `estimable`. What the data cannot estimate has NaN.

        Raises:
            InputError: if a hypothesis is not linear, or names no fixed effect.

        Examples:
            >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
            >>> round(model.contrast("7 * Days = 50")["p_value"].item(), 3)
            0.046
        """
        return contrasts.contrast(self._coefficients(df), hypotheses, joint, level, adjust)

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        pairwise: bool = False,
        *,
        at: Mapping[str, Any] | None = None,
        kind: str = "link",
        adjust: str | None = "tukey",
        level: float = 0.95,
        df: str | None = "auto",
    ) -> pd.DataFrame:
        """The fixed part's means, averaged equally over the other factors' levels, with numeric columns at their means.

        Args:
            factor: the variable whose levels get a mean each, or a list of them. A nested one comes with its parents.
            by: variables within whose levels that is done.
            pairwise: whether to give the means' differences instead, within each level of `by`.
            at: values for numeric columns, or the levels to use of factors, by name.
            kind: "link", or "response", which undoes the link and any transform of the response, and takes in extra
                zeros. Differences on a log or logit scale then become ratios. An ordinal model has only latent means,
                less the mean threshold. Or the name of another predictor, for its means on its own scale.
            adjust: "tukey", "holm" or None, for the differences' p-values and intervals.
            level, df: as for `contrast`.

        Returns:
            The labels, and then `estimate`, `std_error`, `df`, `lower`, `upper` and `estimable`. Differences are
            labelled in `contrast`, and have `statistic` and `p_value` too. What the data cannot estimate has NaN.

        Raises:
            InputError: if a name is not a variable of the fixed part, or the response's scale cannot be had.

        Examples:
            >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
            >>> model.marginal_means("Days", at={"Days": [0, 9]})["estimate"].round(1).tolist()
            [251.4, 345.6]
        """
        check_kind(kind, None, self._estimate.predictors)
        scale = prediction.response_scale(self._record, pairwise) if kind == "response" else None
        coefficients, grid, scale = self._linear_means(factor, by, at, kind, scale, df)
        if pairwise:
            return means.pairwise_differences(coefficients, grid, level, adjust, scale)
        return means.marginal_means(coefficients, grid, level, scale)

    def predict(
        self,
        new: Any = None,
        kind: str = "response",
        random: bool | Sequence[str] = True,
        *,
        offset: Any = None,
        integrate: bool = False,
    ) -> np.ndarray:
        """Predicts each row of a table.

        Args:
            new: any table that `fit` takes; by default the fitted one.
            kind: "response" for the mean, or "link" for the linear predictor. For an ordinal model the mean is the
                expected score, with labels scored from 1, and "probabilities" gives those of the categories. The name
                of another predictor gives its value, on its own scale.
            random: whether to add the random effects; or the grouping factors whose effects to add, and the table then
                needs no others. Those of a new group are zero.
            offset: a column's name or an array; by default the column that the fit used.
            integrate: whether to average over each group's posterior, taken as normal, and not to plug in its mean. A
                new group, or a factor that `random` leaves out, then gives the mean of the population.

        Returns:
            A value for each row, in order; NaN where a predictor is missing. Probabilities have a column for each
            category, from the lowest up.

        Raises:
            InputError: if a column is absent, a factor has a new level, or there is neither `new` nor a fitted table.

        Examples:
            >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
            >>> model.predict({"Days": [5, 5], "Subject": [308, 999]}).round().tolist()
            [352.0, 304.0]
        """
        check_kind(kind, self.family, self._estimate.predictors)
        record, rows = self._record, self._rows_for(new, random, offset, with_all_columns=bool(integrate))
        inputs = prediction.inputs_of(record, rows.rows, rows.codes)
        return rows.aligned(
            spread.integrated(record, rows, inputs, kind) if integrate else prediction.predicted(record, inputs, kind)
        )

    def predict_interval(
        self,
        new: Any = None,
        kind: str = "response",
        random: bool | Sequence[str] = True,
        *,
        level: float = 0.95,
        observation: bool = False,
        offset: Any = None,
        weights: Any = None,
        df: str | None = "auto",
    ) -> pd.DataFrame:
        """`predict` with bounds, which are wider for a new group. Its errors are `predict`'s.

        Args:
            new, kind, random, offset: as for `predict`, but with no probabilities.
            level: the coverage.
            observation: whether the interval is for a new response, and not for the row's mean.
            weights: of those responses; by default the weights or trials column of the fit.
            df: as for `confint`.

        Returns:
            A row for each row of the table, with `estimate`, `lower` and `upper`. The bounds of an observation are
            NaN where its weight is missing or zero.
        """
        check_kind(kind, None, self._estimate.predictors)
        tails(level)
        if observation and kind != "response":
            raise InputError('An interval for an observation is on the scale of the response. Use kind="response".')
        record, rows = self._record, self._rows_for(new, random, offset, weights, observation)
        inputs = prediction.inputs_of(record, rows.rows, rows.codes)
        centre = prediction.predicted(record, inputs, kind)
        bounds = spread.bounds(record, self._adjusting(df), rows, inputs, kind, level, bool(observation))
        return pd.DataFrame(
            rows.aligned(np.column_stack([centre, *bounds])), columns=pd.Index(["estimate", "lower", "upper"])
        )

    def condition(self, table: Any, factor: str | None = None, *, weights: Any = None, offset: Any = None) -> "Model":
        """Gives new or changed groups their effects from their rows in a table alone, with no refit.

        Args:
            table: any that `fit` takes, with the response. Pass all of a changed group's rows, old and new.
            factor: the grouping factor whose known groups are computed afresh, with any nested in it. Other known
                groups are held, and new ones are always computed. By default it is the innermost; of crossed factors,
                the one whose new groups have most of the rows, or that has only one group in the table, if any is.
            weights, offset: a column's name or an array; by default the columns that the fit used.

        Returns:
            Another model with the same parameters. New groups come last.

        Raises:
            InputError: if a column is absent, a predictor has a new level, a nested group has two parents, or the
                table does not show which crossed `factor` it is about.
            ConvergenceError: if the posteriors were not found.

        Warns:
            FitWarning: of rows that were left out.

        Examples:
            >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
            >>> newcomer = {"Subject": 999, "Days": [0, 1, 2], "Reaction": [300.0, 330, 345]}
            >>> model.condition(newcomer).ranef()["Subject"].loc[999].round(1).tolist()
            [43.8, 4.0]
        """
        return Model(conditioning.conditioned(self._record, table, factor, weights, offset), self._rows, self._fit)

    def fitted(self) -> np.ndarray:
        """The mean of each row of the fitted table; NaN for the rows that were left out.

        Raises:
            InputError: if the model holds no rows.
        """
        return self.predict()

    def residuals(self, kind: str = "response", *, seed: int = 0) -> np.ndarray:
        """The residuals, given the random effects.

        Args:
            kind: "response", "pearson", "deviance" or "quantile". Quantile residuals are about standard normal if the
                model holds, for any family with a distribution. Those of a discrete response are randomized.
            seed: of that randomization.

        Returns:
            An array that lines up like `fitted`.

        Raises:
            InputError: if the model holds no rows, or for another `kind`.
        """
        training = require_training(self._rows, "Residuals")
        return training.aligned(diagnostics.residuals(self._record, training, kind, seed))

    def simulate(
        self,
        count: int = 1,
        new: Any = None,
        *,
        seed: int = 0,
        new_effects: bool = True,
        weights: Any = None,
        offset: Any = None,
    ) -> np.ndarray:
        """Draws responses for the rows of a table. Where a weight counts rows, a draw is the mean of so many.

        Args:
            count: how many for each row.
            new: any table that `fit` takes; by default the fitted one. It needs no response.
            seed: of the draws.
            new_effects: whether to draw new random effects, or to keep the fitted ones. A new group's are always drawn.
            weights, offset: of the new rows, as for `predict_interval`.

        Returns:
            A (rows, count) array, with NaN in the rows that lack a predictor or were left out of the fit.

        Raises:
            InputError: as `predict` does; or if the family has no distribution, or ordinal rows have weights.
        """
        if not is_count(count):
            raise InputError(f"`count` is {count!r:.60}. Use a positive integer, and pass any table as `new`.")
        training, kept = self._rows_to_draw(new, weights, offset, "Simulation"), self._estimate.random
        return training.aligned(simulate(self._record, training, count, seed, () if new_effects else kept))

    def power(
        self,
        new: Any = None,
        *,
        fixed: Mapping[str, float] | None = None,
        random_cov: Mapping[str, Any] | None = None,
        dispersion: float | None = None,
        shape: float | None = None,
        thresholds: Any = None,
        zero_probability: float | None = None,
        parameters: Mapping[str, Any] | None = None,
        groups: Mapping[str, Any] | None = None,
        replicates: int = 1000,
        alpha: float = 0.05,
        seed: int = 0,
        weights: Any = None,
        offset: Any = None,
        progress: bool | None = None,
        mesh: Mesh | None = None,
    ) -> Power:
        """`mhglm.power`, with this model as the pilot. Its result and its errors are that function's.

        Args:
            new: the design of the planned study; by default the fitted rows.
            fixed, random_cov, dispersion, shape, thresholds, zero_probability, parameters: any that are not to be the
                estimates. Set the effect that matters: a pilot's estimate of it is too noisy to plan by.
            groups, replicates, alpha, seed, progress, mesh: as for `mhglm.power`.
            weights, offset: of the new rows, as for `predict_interval`.
        """
        plan = plan_like(self._fit._record, self._fit._rows_to_draw(new, weights, offset, "Power"))
        named = Named(thresholds, zero_probability, shape)._asdict() | {"dispersion": dispersion}
        assumed = Assumed(fixed, random_cov, by_name(named, parameters, self.family))
        return power_of(
            plan, assumed.or_as_in(self._record), groups, replicates, alpha, seed, progress, devices_of(mesh)
        )

    def summary(self, df: str | None = "auto") -> Summary:
        """Text, laid out like lme4's, that a notebook shows as HTML. `df` is as for `confint`."""
        adjustment = adjustment_for(df, lambda: self._fit._adjustment)
        lacks_df = df is not None and adjustment is None
        return summarize_model(self._record, self._digest, self._criteria, adjustment, lacks_df)

    def plot(self, kind: str = "effects", factor: str | None = None, *, by: Any = None, at: Any = None) -> "Figure":
        """Draws the random effects, the residuals, or marginal means on the response's scale.

        Args:
            kind: "effects", "pairs", "qq", "shrinkage", "residuals" or "means".
            factor: one of the grouping factors; by default the one with the most groups.
            by, at: for "means" alone. These and `factor` are then as for `marginal_means`.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: for another `kind` or `factor`, or if the plot needs rows that the model does not hold.
            ModuleNotFoundError: without the extra `mhglm[plot]`.
        """
        with plotting():
            from mhglm.model.plots import draw, draw_means
        if kind == "means":
            scale, label = prediction.plotted_scale(self._record)
            coefficients, grid, scale = self._linear_means(factor, by, at, "response", scale, "auto")
            return draw_means(means.marginal_means(coefficients, grid, 0.95, scale), grid, label)
        if by is not None or at is not None:
            raise InputError('`by` and `at` go only with kind="means".')
        return draw(self._record, self._rows, kind, factor)

    def save(self, path: str | os.PathLike) -> None:
        """Writes all but the rows to one file, which `mhglm.load` reads.

        Args:
            path: of the file. An old one is replaced whole or not at all.

        Raises:
            InputError: if the file cannot be written, or the model uses your own function or family.
        """
        storage.require_storable(self._record)
        maximum = self._fit._likelihood if self._record.reml_by_default else None
        storage.save(self._record, replace(self._digest, maximum=maximum).with_adjustment(self._fit._adjustment), path)

    def __repr__(self) -> str:
        return f"<mhglm.Model {self.formula!r}: {self.family.name}, {self.method.name}, {self.nobs:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _shown(self) -> Record:
        return self._record.shown

    @property
    def _fit(self) -> "Model":
        return self._origin or self

    @property
    def _digest(self) -> Digest:
        return self._fit._own_digest

    @cached_property
    def _own_digest(self) -> Digest:
        return self._rows if isinstance(self._rows, Digest) else diagnostics.digest(self._record, self._rows)

    @cached_property
    def _likelihood(self) -> tuple[float | None, float | None]:
        """`loglik` and `loglik_error`."""
        if not self._record.reml_by_default:
            return refitting.maximum_of(self._estimate)
        if isinstance(self._rows, Digest):
            return self._rows.maximum or (None, None)
        return refitting.maximum_of(refitting.by_maximum_likelihood(self._record, self._rows).estimate)

    @property
    def _criteria(self) -> Criteria | None:
        is_weighted = "weights" in self._record.arguments
        return self._record.criteria(self.loglik, (is_weighted and self._digest.counted_rows) or self.nobs)

    @cached_property
    def _adjustment(self) -> Adjustment | None:
        if isinstance(self._rows, Digest):
            return self._rows.adjustment
        return refitting.adjustment(self._record, self._rows)

    def _adjusting(self, df: str | None) -> Adjustment | None:
        return adjustment_for(df, lambda: self._fit._adjustment, self._record.fewest_groups)

    def _coefficients(self, df: str | None, record: Record | None = None) -> Coefficients:
        """As they are shown, unless the `record` is given."""
        adjusted = (record or self._record).adjusted(adjustment := self._adjusting(df))
        adjusted = adjusted if record else adjusted.shown
        return Coefficients(adjusted.design, adjusted.estimate, adjustment)

    def _linear_means(self, factor: Any, by: Any, at: Any, kind: str, scale: Any, df: str | None) -> marginal.Linear:
        record = self._record
        grid = means.on_the_grid(record.design, "offset" in record.arguments, factor, by, at)
        return marginal.as_linear(record, self._coefficients(df, record), grid, kind, scale)

    def _own_rows(self, weights: Any, offset: Any, purpose: str) -> Training:
        if offset is not None or weights is not None:
            raise InputError("`offset` and `weights` are for new rows. Pass the table as `new` too.")
        return require_training(self._rows, purpose)

    def _rows_to_draw(self, new: Any, weights: Any, offset: Any, purpose: str) -> Training:
        if new is None:
            return self._own_rows(weights, offset, purpose)
        return read_rows_to_draw(self._record, new, weights, offset)

    def _rows_for(
        self,
        new: Any,
        random: Any,
        offset: Any,
        weights: Any = None,
        observation: bool = False,
        with_all_columns: bool = False,
    ) -> NewRows:
        factors = chosen_factors(self._record, random)
        if new is not None:
            return read_new_rows(
                self._record, new, factors, offset, weights, observation, with_all_columns=with_all_columns
            )
        own = self._own_rows(weights, offset, "Fitted values")
        codes = {name: codes for name, codes in own.codes_of(self._record.hierarchy).items() if name in factors}
        return NewRows(own.rows, codes, own.response.weights, own.positions, own.table_size)


def _number(value: Any) -> float | None:
    return None if value is None else float(value)
