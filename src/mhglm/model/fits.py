"""`Fits`: many responses fitted to one design, and their long tables."""

import operator
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from mhglm.arrays.lanes import mark
from mhglm.errors import FitWarning, InputError, Status, raise_for
from mhglm.families.base import Family
from mhglm.formula.response import with_response_named
from mhglm.formula.rows import Omitted
from mhglm.inference import anova, contrasts, intervals
from mhglm.inference.hypotheses import JointTest, wants_df
from mhglm.inference.levels import t_p_value, tails
from mhglm.inference.multiplicity import q_values
from mhglm.inference.reports import Report
from mhglm.lmm.solver import Effects
from mhglm.model import batch_storage, diagnostics, storage
from mhglm.model.batches import Batch, Plan, Responses, by_response, fit_batch, statuses
from mhglm.model.figures import plotting
from mhglm.model.model import Model
from mhglm.model.record import Digest, Record, Training, in_float64
from mhglm.pickling import restore

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_A_TEST = "estimate", "std_error", "df", "statistic", "p_value"
_SAME_SUM = 1e-9  # of the responses' size: what rounding can change of a checksum


class Fits:
    """What `fit_many` returns. `fits[name]` is one response's `Model`, and iterating gives the names.

    Its tables have a block of rows for each response, in order. `q_value` is Benjamini and Hochberg's adjustment of
    `p_value` over the responses, within each term. A response that could not be fitted has NaN, and does not count.

    Once it is saved or pickled it holds no rows, and so its models are like loaded ones.

    Examples:
        >>> table = sleepstudy.assign(Speed=1000 / sleepstudy["Reaction"])
        >>> fits = mhglm.fit_many("~ Days + (1 | Subject)", table, ["Reaction", "Speed"])
        >>> fits["Speed"].fixef().round(2).tolist()
        [3.97, -0.11]
    """

    _rows: tuple[Plan, Responses] | None = None

    def __init__(
        self,
        names: pd.Index,
        batches: Sequence[Batch],
        levels: Mapping[int, pd.Index],
        rows: tuple[Plan, Responses] | None = None,
    ) -> None:
        """`levels` are those of the responses that hold labels."""
        self._names, self._batches, self._levels, self._rows = names, list(batches), dict(levels), rows

    @property
    def formula(self) -> str:
        """The formula, from its `~` on."""
        return "~" + self._record.design.formula.text.partition("~")[2]

    @property
    def family(self) -> Family:
        """The family, as an object."""
        return self._record.estimate.family

    @property
    def status(self) -> pd.DataFrame:
        """A row for each `response`: its `status`, a `Status`; that status's `name`; `singular`; and `nobs`."""
        members = pd.Series(list(map(Status, self._statuses["status"].tolist())), dtype=object)
        named = {"response": self._names, "status": members, "name": [own.name.lower() for own in members]}
        return Report(named | {name: self._statuses[name] for name in ("singular", "nobs")})

    def tidy(self, *, df: str | None = "auto") -> pd.DataFrame:
        """Each response's fixed effects, with the tests of `Model.tidy`.

        Args:
            df: None for normal tests, in place of t tests on Satterthwaite's degrees of freedom.

        Returns:
            The columns `response`, `term`, `estimate`, `std_error`, `df`, `statistic`, `p_value` and `q_value`. A term
            that a response's missing rows leave without an estimate has NaN.
        """
        with_df, design = wants_df(df), self._record.shown.design

        def tests(batch: Batch) -> dict[str, np.ndarray]:
            own = batch.coefficients(with_df)
            # Columns that the whole design has dropped are held at zero, as in a `Model`.
            aliases = own.design.aliases[len(design.aliases) :]
            is_lost = np.reshape(aliases, (len(aliases), len(design.fixed))).any(axis=0)
            estimated = replace(own.design, fixed=tuple(own.design.estimated), collinear=(), aliases=())
            found = own._replace(design=estimated).statistics(np.eye(len(estimated.fixed)))
            found["p_value"] = t_p_value(found["statistic"], found["df"])
            return {
                name: np.where(is_lost, np.nan, intervals.over_all_terms(batch.record.shown, values))
                for name, values in found.items()
            }

        return self._long("term", [column.name for column in design.fixed], tests, _OF_A_TEST)

    def anova(self, *, df: str | None = "auto") -> pd.DataFrame:
        """Each response's type III tests, as `Model.anova` makes them.

        Args:
            df: None for chi-square tests, in place of F tests.

        Returns:
            The columns `response`, `term`, `statistic`, `df`, `den_df`, `p_value` and `q_value`.
        """
        with_df, terms = wants_df(df), anova.term_names(self._record.design)
        return self._long("term", terms, lambda own: anova.of_a_batch(own.coefficients(with_df)), JointTest._fields)

    def contrast(
        self, hypotheses: Any, *, joint: bool = False, level: float = 0.95, df: str | None = "auto"
    ) -> pd.DataFrame:
        """Tests linear hypotheses about each response's fixed effects.

        Args:
            hypotheses, joint, level, df: as for `Model.contrast`.

        Returns:
            `response` and `hypothesis`, the columns of `Model.contrast`, and `q_value`.

        Raises:
            InputError: if a hypothesis is not linear, or names no fixed effect.
        """
        tails(level)
        with_df = wants_df(df)
        labels, rows, shift = contrasts.read_hypotheses(self._record.shown.design, hypotheses, joint)
        names = (*(JointTest._fields if joint else (*_OF_A_TEST, "lower", "upper")), "estimable")
        table = self._long(
            "hypothesis",
            labels,
            lambda own: contrasts.tests_of(own.coefficients(with_df), rows, shift, joint, level),
            names,
        )
        return table.assign(estimable=table["estimable"] == 1)

    def icc(self) -> pd.DataFrame:
        """Each grouping factor's share of each response's variance, as `Model.icc` has it.

        Returns:
            The columns `response`, `group` and `icc`.
        """

        def shares(batch: Batch) -> dict[str, np.ndarray]:
            return {"icc": diagnostics.variance_shares(batch.record, _digest(batch))}

        return self._long("group", [groups.name for groups in self._record.hierarchy], shares, ["icc"])

    def plot(self, kind: str = "p_values", term: str | None = None) -> "Figure":
        """Draws all responses at once.

        Args:
            kind: "p_values", their histograms, which are flat where no response has an effect; "volcano", each
                response's p-value against its estimate; or "variance", the grouping factors' shares of it.
            term: one of `tidy`'s. By default each but the intercept has a panel.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: for another `kind` or `term`.
            ModuleNotFoundError: without the extra `mhglm[plot]`.
        """
        with plotting():
            from mhglm.model import batch_plots
        if kind == "variance":
            return batch_plots.draw_shares(self.icc(), term)
        if kind not in ("p_values", "volcano"):
            raise InputError(f"`kind` is {kind!r}. Use one of p_values, volcano, variance.")
        return batch_plots.draw_tests(self.tidy(), kind, term)

    def save(self, path: str | os.PathLike) -> None:
        """Writes all but the rows to one file, which `mhglm.load` reads.

        Args:
            path: of the file. An old one is replaced whole or not at all.

        Raises:
            InputError: if the file cannot be written, or the fits use your own function or family.
        """
        storage.require_storable(self._record)
        batch_storage.save(self._names, self._whole_batches, self._levels, path)

    def __getitem__(self, name: Any) -> Model:
        """It raises the error that `fit` would, if this response could not be fitted."""
        if name not in self:
            raise KeyError(f"There is no response {name!r}. The first are {self._names[:5].tolist()}.")
        number = int(self._names.get_indexer_for([name])[0])
        if (status := Status(self._statuses["status"][number])) > Status.REGULARIZED:
            raise_for(status)
        places = ((batch, int(np.searchsorted(batch.numbers, number))) for batch in reversed(self._batches))
        batch, place = next((own, k) for own, k in places if number in own.numbers[k : k + 1] and own.is_usable[k])
        one = batch.only(place)
        record = _of_one(one, jax.tree.map(lambda leaf: leaf[place], batch.record.effects))
        record = replace(record, design=with_response_named(record.design, name, self._levels.get(number)))
        if training := self._training(one):
            return Model(record, training)
        maximum = None if one.maximum is None or np.isnan(one.maximum) else float(one.maximum)
        digest = replace(_digest(one), maximum=(maximum, None) if record.reml_by_default else None)
        is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(one.adjustment))
        return Model(record, digest.with_adjustment(one.adjustment if is_finite else None))

    def __contains__(self, name: Any) -> bool:
        return pd.api.types.is_hashable(name) and name in self._names

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        failed = int(np.sum(self._statuses["status"] > Status.REGULARIZED))
        return f"<mhglm.Fits {self.formula!r}: {self.family.name}, {len(self):,} responses, {failed:,} not fitted>"

    def __reduce__(self) -> Any:
        return restore, ("Fits", {"_names": self._names, "_batches": self._whole_batches, "_levels": self._levels})

    @property
    def _record(self) -> Record:
        return self._batches[0].record

    @cached_property
    def _statuses(self) -> dict[str, np.ndarray]:
        return statuses(self._batches)

    @cached_property
    def _whole_batches(self) -> list[Batch]:
        """With the likelihoods that a model finds only when they are needed, since that takes the rows."""
        if self._rows is None or not self._record.reml_by_default:
            return self._batches
        (plan, responses), found = self._rows, []
        for batch in self._batches:
            own = replace(plan.on(batch.record.design), method=replace(batch.record.estimate.method, reml=False))
            with in_float64() as for_fit, for_fit(len(plan.positions) * len(batch.numbers)):
                again = fit_batch(own, responses, batch.numbers)
            size = np.sqrt(batch.record.estimate.dispersion) + np.abs(batch.averages.mean_response)
            is_known = again.is_usable & _is_unchanged(again.averages.checksum, batch, size)
            found.append(replace(batch, maximum=np.where(is_known, np.asarray(again.record.estimate.loglik), np.nan)))
        return found

    def _training(self, one: Batch) -> Training | None:
        if self._rows is None:
            return None
        plan, responses = self._rows
        training = plan.on(one.record.design).rows_of(responses.take(one.numbers[None]))
        y, weights = training.response.y, training.response.weights
        marked = y * mark(np.arange(len(y)) if training.positions is None else training.positions)
        if len(y) == one.record.nobs and _is_unchanged(np.average(marked, weights=weights), one, np.abs(y).max()):
            pairs = zip(one.absent.groups, training.codes, strict=True)
            return replace(training, codes=tuple(_renumbering(is_empty)[codes] for is_empty, codes in pairs))
        message = "The responses have changed since they were fitted, so this model holds no rows."
        warnings.warn(message, FitWarning, stacklevel=3)
        return None

    def _long(self, title: str, labels: Sequence[Any], compute: Any, names: Sequence[str]) -> pd.DataFrame:
        found = by_response(self._batches, compute, names, len(labels))
        table: dict[str, Any] = {
            "response": self._names.repeat(len(labels)),
            title: pd.Index(labels).take(np.tile(np.arange(len(labels)), len(self))),
        }
        for name, values in found.items():
            table[name] = values.ravel()
            if name == "p_value":
                table["q_value"] = q_values(values).ravel()
        return Report(table)


def _is_unchanged(checksum: Any, batch: Batch, size: Any) -> Any:
    return np.abs(checksum - batch.averages.checksum) <= _SAME_SUM * size


def _digest(batch: Batch) -> Digest:
    fields = jax.tree.map(lambda leaf: leaf if leaf.ndim else float(leaf), batch.averages._asdict())
    del fields["checksum"]
    return Digest(**fields, residual_quartiles=None)


def _renumbering(is_empty: np.ndarray) -> np.ndarray:
    return np.cumsum(~is_empty, dtype=np.int32) - 1


def _of_one(one: Batch, all_effects: Sequence[Effects]) -> Record:
    """Without the groups in which the response has no row."""
    record, absent, hierarchy, effects = one.record, one.absent, [], []
    for k, (groups, is_empty) in enumerate(zip(record.hierarchy, absent.groups, strict=True)):
        parent = None if groups.parent is None else _renumbering(absent.groups[k - 1])[groups.parent[~is_empty]]
        hierarchy.append(replace(groups, members=groups.members[~is_empty], parent=parent))
        effects.append(jax.tree.map(operator.itemgetter(~is_empty), all_effects[k]))
    means, variances = tuple(own.mean for own in effects), tuple(own.var for own in effects)
    omitted = Omitted(record.omitted.missing + int(absent.missing), record.omitted.weightless + int(absent.weightless))
    estimate = replace(record.estimate, random=means, random_var=variances)
    return replace(record, hierarchy=tuple(hierarchy), estimate=estimate, effects=tuple(effects), omitted=omitted)
