"""Power by simulation: draw responses for a design, fit each, and count the tests that reject."""

import itertools
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhglm.arrays.lanes import Columns
from mhglm.data.arguments import is_count
from mhglm.errors import FitWarning, InputError, Status
from mhglm.families.names import is_categorical_logit
from mhglm.families.weights import copies_of, is_written_out
from mhglm.formula.new_groups import renumbered
from mhglm.formula.rows import Omitted
from mhglm.inference import anova
from mhglm.inference.levels import t_p_value
from mhglm.inference.reports import Report
from mhglm.methods.estimate import Estimate, start_at
from mhglm.methods.refined import Refined
from mhglm.model import refitting
from mhglm.model.assumptions import Assumed, as_estimate
from mhglm.model.batches import Batch, Plan, by_response, fit_all, fit_batch, statuses
from mhglm.model.figures import plotting
from mhglm.model.record import Record, Training, in_float64
from mhglm.model.resizing import resized
from mhglm.model.simulation import simulate
from mhglm.runtime.devices import Device
from mhglm.runtime.host import aligned_array
from mhglm.runtime.progress import counting_replicates, uncounted_replicates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_AT_ONCE = 1 << 16  # values, about. Each such block has its own stream, whatever batch or core asks for it.
_TOLERANCE = 1e-2  # standard errors. By the normal density, at most one replicate in 125 is so near the threshold.
# On single trials under the logit, corrected sites in single precision take a quarter of quadrature's time. With this
# many rows a group, they are seldom further from it than this many standard errors. Those that may be are fitted again.
_ROWS_FOR_SITES, _ERROR_OF_SITES = 8, 0.05
_MANY_FAILURES = 0.05  # of the replicates: more take more from the power than its interval shows


class Power(Report):
    """A `DataFrame` with a row for each size and fixed term, as `power` returns it.

    After any columns of sizes come `term`, `power`, `lower`, `upper` and `failed`. The bounds are Clopper and Pearson's
    exact ones, at 95%. `failed` counts the replicates that gave no test; they count as not rejecting.

    Examples:
        >>> design = {"arm": np.repeat([0, 1], 50), "clinic": np.repeat(range(20), 5)}
        >>> effects = {"fixed": {"Intercept": 0, "arm": 1}, "random_cov": {"clinic": 0.2}}
        >>> list(mhglm.power("y ~ arm + (1 | clinic)", design, **effects).columns)
        ['term', 'power', 'lower', 'upper', 'failed']
    """

    @property
    def _constructor(self) -> Any:
        return Power

    def plot(self) -> "Figure":
        """Draws each term's power against the number of groups.

        Returns:
            A matplotlib figure.

        Raises:
            ModuleNotFoundError: without the extra `mhglm[plot]`.
        """
        with plotting():
            from mhglm.model.batch_plots import draw_power
        return draw_power(self)


def plan_like(pilot: Record, training: Training) -> Plan:
    """For a study with these rows, to be analysed as the pilot was; or by default, if that was by another method."""
    if pilot.design.formula.upper:
        raise InputError("Power cannot draw censored responses, since the model does not say which would be.")
    hierarchy, codes = renumbered(pilot.hierarchy, training.codes)
    family, method = pilot.estimate.family, pilot.estimate.method
    method = method if isinstance(method, Refined) else Refined(reml=family.is_linear or None)
    training, is_ordinal = replace(training, codes=codes), pilot.estimate.thresholds is not None
    return Plan(pilot.design, hierarchy, training, Omitted(), {}, family, method, finds_categories=is_ordinal)


def power_of(
    plan: Plan,
    assumed: Assumed,
    groups: Any,
    replicates: int,
    alpha: float,
    seed: int,
    progress: bool | None,
    devices: Sequence[Device],
) -> Power:
    if not is_count(replicates):
        raise InputError(f"`replicates` is {replicates!r}. Use a positive integer.")
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise InputError(f"`alpha` is {alpha!r}. Use a number between 0 and 1, such as 0.05.")
    if not is_count(seed, 0):
        raise InputError(f"`seed` is {seed!r}. Use an integer of at least 0.")
    estimate, sizes, tables = as_estimate(assumed, plan), _sizes(groups, plan), []
    if not (
        terms := anova.term_names(plan.design)
        or [own.name for own in plan.design.fixed if not estimate._hides_intercept]
    ):
        raise InputError("The formula has no fixed term to test.")
    if (start := start_at(estimate)) is not None:  # A parameter at its bound starts where the family does.
        start = {name: own for name, own in start.items() if name != "zero_probability" or np.all(own != 0)}
        plan = replace(plan, design=replace(plan.design, formula=replace(plan.design.formula, start=start)))
    plans = [_with_sizes(plan, own) for own in sizes]  # All are checked before any is simulated.
    with counting_replicates(progress, replicates * len(sizes), "replicates"):
        for size, own in zip(sizes, plans, strict=True):
            with in_float64() as for_fit, for_fit(len(own.positions) * replicates):
                chances, status = _p_values(
                    own, _Draws.of(own, estimate, int(seed)), int(replicates), len(terms), devices
                )
            _warn_of_failures(status, size)
            tables.append(pd.DataFrame(size | {"term": terms} | _shares(chances, alpha)))
    return Power(pd.concat(tables, ignore_index=True))


def _sizes(groups: Any, plan: Plan) -> list[dict[str, int]]:
    """Every combination."""
    names, choices = [own.name for own in plan.hierarchy], {}
    expected = (
        f"The names expected are {', '.join(map(repr, names))}." if names else "The model has no grouping factor."
    )
    if groups is not None and not isinstance(groups, Mapping):
        raise InputError(f"`groups` must be a dict of sizes by grouping factor. {expected}")
    for name, sizes in (groups or {}).items():
        if name not in names:
            raise InputError(f"`groups` has {name!r}, which is not a grouping factor. {expected}")
        if name in ("term", "power", "lower", "upper", "failed"):
            raise InputError(f"The result has a column `{name}` of its own. Rename that grouping factor.")
        choices[name] = list(sizes) if np.ndim(sizes) == 1 else [sizes]
        if not choices[name] or not all(is_count(size, 2) for size in choices[name]):
            raise InputError(f"`groups[{name!r}]` is {sizes!r:.60}. Use numbers of groups: integers of at least 2.")
    return [dict(zip(choices, map(int, own), strict=True)) for own in itertools.product(*choices.values())]


def _with_sizes(plan: Plan, sizes: dict[str, int]) -> Plan:
    """From the outermost factor in. Its table is then just its own rows, and a weight that counts rows is spelt out."""
    training, weights = plan.training, plan.training.response.weights
    if weights is not None and is_written_out(plan.family):
        copies = copies_of(weights)
        training = replace(training, response=replace(training.response, weights=weights / copies))
        training = training.take(np.repeat(np.arange(len(copies)), copies))
    plan = replace(plan, training=replace(training, positions=None, table_size=len(training.rows.x)))
    for level, groups in enumerate(plan.hierarchy):
        plan = resized(plan, level, sizes[groups.name]) if groups.name in sizes else plan
    if refitting.has_dependent_columns(plan.training, plan.design, plan.hierarchy):
        where = f"With {_in_words(sizes)}, the" if sizes else "The"
        raise InputError(
            f"{where} design cannot identify all fixed effects. Give it more groups, and all of each factor's levels."
        )
    return plan


def _in_words(sizes: dict[str, int]) -> str:
    return " and ".join(f"{size:,} groups of `{name}`" for name, size in sizes.items())


@dataclass(frozen=True)
class _Draws:
    """As `Responses`."""

    record: Record
    plan: Plan
    seed: int
    block: int
    has_weights = False

    @classmethod
    def of(cls, plan: Plan, estimate: Estimate, seed: int) -> "_Draws":
        block = 1 << max(_DRAWN_AT_ONCE // len(plan.positions), 1).bit_length() - 1
        return cls(Record(plan.design, plan.hierarchy, estimate, (), (), plan.omitted, {}), plan, seed, block)

    def take(self, numbers: np.ndarray) -> Columns:
        y = aligned_array((len(self.plan.positions), len(numbers)), np.dtype(float))
        blocks, firsts = np.unique(numbers // self.block, return_index=True)
        for block, own in zip(blocks, map(slice, firsts, [*firsts[1:], None]), strict=True):
            drawn = simulate(self.record, self.plan.training, self.block, [self.seed, int(block)])
            y[:, own] = drawn.T[numbers[own] % self.block].T
        return Columns(y)


def _p_values(
    plan: Plan, draws: _Draws, count: int, terms: int, devices: Sequence[Device]
) -> tuple[np.ndarray, np.ndarray]:
    """As (replicates, terms); and each replicate's status."""
    chances, status, left = np.empty((count, terms)), np.empty(count, int), np.arange(count)

    def note(batches: list[Batch]) -> None:
        chances[left], status[left] = (
            by_response(batches, _tests, ["p_value"], terms)["p_value"],
            statuses(batches)["status"],
        )

    if is_rough := _suits_sites(plan):
        batch = fit_batch(
            replace(plan, method=replace(plan.method, exact=False)), draws, left, devices, dtype=np.float32
        )
        note([batch])
        left = left[(status != Status.OK) | ~(np.asarray(batch.record.estimate.approximation_error) < _ERROR_OF_SITES)]
    if len(left):
        if plan.method.tolerance is None and not draws.record.estimate._is_linear:
            plan = replace(plan, method=replace(plan.method, tolerance=_TOLERANCE))
        with uncounted_replicates(is_rough):
            note(fit_all(plan, draws, left, devices, with_effects=False))
    return chances, status


def _suits_sites(plan: Plan) -> bool:
    training, most = plan.training, max(map(len, plan.hierarchy), default=np.inf)
    is_plain = is_categorical_logit(plan.family) and training.response.weights is None and plan.method.exact is None
    return (
        is_plain
        and not plan.design.formula.is_composite
        and plan.method.tolerance is None
        and len(plan.positions) >= _ROWS_FOR_SITES * most
    )


def _tests(batch: Batch) -> dict[str, Any]:
    """Those of `anova`; or if there are only intercepts, their own."""
    coefficients = batch.coefficients()
    if anova.term_names(coefficients.design):
        return anova.of_a_batch(coefficients)
    found = coefficients.statistics(np.eye(len(coefficients.design.fixed)))
    return {"p_value": t_p_value(found["statistic"], found["df"])}


def _shares(chances: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    from scipy.special import betaincinv

    hits, count = np.sum(chances < alpha, axis=0), len(chances)
    lower = np.where(hits > 0, betaincinv(np.maximum(hits, 1), count - hits + 1, 0.025), 0)
    upper = np.where(hits < count, betaincinv(hits + 1, np.maximum(count - hits, 1), 0.975), 1)
    return {"power": hits / count, "lower": lower, "upper": upper, "failed": np.isnan(chances).sum(axis=0)}


def _warn_of_failures(status: np.ndarray, sizes: dict[str, int]) -> None:
    if len(failed := status[status > Status.REGULARIZED]) > _MANY_FAILURES * len(status):
        where, cause = f" with {_in_words(sizes)}" * bool(sizes), Status(np.bincount(failed).argmax()).message
        message = f"{len(failed):,} of {len(status):,} replicates{where} failed, and count as not rejecting. {cause}"
        warnings.warn(message, FitWarning, stacklevel=4)
