"""The fits of many responses to one design, each as `fit` would make it.

All are first fitted alike. Those for which `fit` would do otherwise are then fitted again in batches of their own.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from mhglm.arrays.lanes import Averages, Columns, Lane, Layout, fit_lanes, lanes_for, lay_out, runs_abreast
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.ordinal import Ordinal, with_categories_of
from mhglm.formula.collinearity import dependent_columns, factor_by_predictor, without_columns
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups
from mhglm.formula.response import Response
from mhglm.formula.rows import Omitted
from mhglm.inference.hypotheses import Coefficients
from mhglm.lmm.precision import with_floats_as
from mhglm.methods import exactness
from mhglm.methods.estimate import as_given
from mhglm.methods.refined import Refined
from mhglm.methods.sensitivity import Adjustment
from mhglm.model import refitting
from mhglm.model.record import Record, Training
from mhglm.pickling import stable_pickle
from mhglm.runtime import progress
from mhglm.runtime.devices import Device
from mhglm.runtime.host_batches import batch_by_batch

_WRONG_CATEGORIES = Status.EMPTY_CATEGORY, Status.RESPONSE_OUT_OF_RANGE
_SAME_ALIAS = 9  # decimals, to which two responses' dropped columns must depend alike on the others


class Responses(Protocol):
    @property
    def has_weights(self) -> bool:
        """Of their own, which are more than a mask for missing values."""
        ...

    def take(self, numbers: np.ndarray) -> Columns:
        """The numbers never fall."""
        ...


@dataclass(frozen=True)
class Plan:
    """All of a fit but its response."""

    design: Design
    hierarchy: tuple[Groups, ...]
    training: Training  # whose response has only the weights that all share
    omitted: Omitted
    arguments: dict[str, str | None]  # as in `Record`
    family: Family
    method: Refined
    reml_by_default: bool = False
    finds_categories: bool = False  # whether an ordinal response has its own, and not the family's

    @property
    def positions(self) -> np.ndarray:
        """Of its rows in the user's table."""
        return np.arange(self.training.table_size) if self.training.positions is None else self.training.positions

    def on(self, design: Design) -> "Plan":
        """With the further columns that this has dropped."""
        dropped = [j for j, column in enumerate(self.design.estimated) if column.name in design.collinear]
        rows = self.training.rows
        rows = replace(rows, x=rows.x.copy()).without_fixed(dropped) if dropped else rows
        return replace(self, design=design, training=replace(self.training, rows=rows))

    def rows_of(self, columns: Columns) -> Training:
        """For one response: those that a fit of it alone would use."""
        shared, (y, weights, offset) = self.training, jax.tree.map(lambda own: own[self.positions, 0], columns)
        rows = replace(shared.rows, offset=_joined(np.add, shared.rows.offset, offset))
        whole = replace(shared, rows=rows, response=Response(y, _joined(np.multiply, shared.response.weights, weights)))
        is_left_out = np.logical_or(*self.left_out(columns))[:, 0]
        return whole.take(np.flatnonzero(~is_left_out)) if is_left_out.any() else whole

    def left_out(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """For each of its rows and each response: whether a value is missing, and whether else the weight is zero."""
        own = jax.tree.map(lambda values: values[self.positions], columns)
        is_missing = np.logical_or.reduce([np.isnan(values) for values in jax.tree.leaves(own)])
        return is_missing, ~is_missing & (own.weights is not None and own.weights == 0)


def _joined(operation: Callable[..., Any], shared: np.ndarray | None, own: np.ndarray | None) -> np.ndarray | None:
    return shared if own is None else own if shared is None else operation(shared, own)


@stable_pickle
class Absent(NamedTuple):
    """What a response lacks of the design."""

    missing: np.ndarray  # rows, as in `Omitted`
    weightless: np.ndarray
    groups: list[np.ndarray]  # at each level, whether each has no row left; only if the effects are kept


@stable_pickle
@dataclass(frozen=True)
class Batch:
    """Some responses' fits of one shape. Each array has them along its first axis."""

    numbers: np.ndarray  # of the responses, rising
    record: Record  # Its estimate has no `random` or `random_var`, and its `effects` may have been left out.
    adjustment: Adjustment
    absent: Absent
    averages: Averages
    maximum: np.ndarray | None = None  # under REML by default, ML's `loglik`, once it has been found

    @property
    def is_usable(self) -> np.ndarray:
        return np.asarray(self.record.estimate.status) <= Status.REGULARIZED

    def only(self, places: Any) -> "Batch":
        """Without the effects. For an integer, the first axis goes."""
        parts = (
            self.numbers,
            self.record.estimate,
            self.adjustment,
            self.absent,
            self.averages,
            self.maximum,
        )
        numbers, estimate, *rest = jax.tree.map(lambda leaf: leaf[places, ...], parts)
        return Batch(numbers, replace(self.record, estimate=estimate, effects=()), *rest)

    def coefficients(self, with_df: bool = True) -> Coefficients:
        adjustment = self.adjustment if with_df else None
        shown = self.record.adjusted(adjustment).shown
        return Coefficients(shown.design, shown.estimate, adjustment)


def fit_all(
    plan: Plan, responses: Responses, numbers: np.ndarray, devices: Sequence[Device] = (), with_effects: bool = True
) -> list[Batch]:
    """A response's fit is that of the last batch in which it is usable; or if there is none, that of the first."""

    def fit(own: Plan, numbers: Any) -> list[Batch]:
        batches = [fit_batch(own, responses, np.asarray(numbers), devices, with_effects)]
        with progress.uncounted_replicates():
            for other, some in _other_ways(own, plan.method, batches[0], responses):
                batches += fit(other, some)
        return batches

    return fit(plan, numbers)


def fit_batch(
    plan: Plan,
    responses: Responses,
    numbers: np.ndarray,
    devices: Sequence[Device] = (),
    with_effects: bool = False,
    dtype: Any = np.float64,
) -> Batch:
    """All by the plan as it stands. It must be called within `in_float64`."""
    numbered = replace(plan.training, response=replace(plan.training.response, y=plan.positions.astype(float)))
    data, specification = refitting.prepared(numbered, plan.design, plan.hierarchy, plan.family, plan.method)
    structure, shared = specification.structure, lay_out(data, specification.family.is_linear)
    specification = replace(
        specification,
        structure=replace(structure, weighted=structure.weighted or responses.has_weights),
        paths=with_effects and bool(plan.hierarchy),
    )

    def work(places: np.ndarray, own: Layout) -> tuple[Lane, Absent]:
        columns = _with_mask(responses.take(numbers[places]))
        lane = jax.device_get(fit_lanes(own, with_floats_as(dtype, columns), places[-1] - places[0] + 1, specification))
        estimate = replace(lane.estimate, status=_with_constants(lane.estimate.status, columns, plan.positions))
        return lane._replace(estimate=estimate), _absent(plan, columns, specification.paths)

    size = lanes_for(shared.data.stacks, specification, shared.condensed is not None)
    (estimate, effects, adjustment, averages), absent = batch_by_batch(
        work, with_floats_as(dtype, shared), len(numbers), size, devices, not runs_abreast(specification)
    )
    estimate = as_given(estimate, plan.family, plan.design.mean)
    if not plan.hierarchy:
        estimate, _, structure = refitting.as_null_model((estimate, [], structure))
        averages = averages._replace(random_moments=[])
    arguments = plan.arguments, None, plan.reml_by_default
    record = Record(plan.design, plan.hierarchy, estimate, tuple(effects), structure.random, plan.omitted, *arguments)
    return Batch(numbers, record, adjustment or refitting.adjustment_by_dispersion(estimate), absent, averages)


def _with_mask(columns: Columns) -> Columns:
    """Without weights a batch is fitted faster, since all its lanes have the same rows."""
    if columns.weights is None and any(np.isnan(own.min()) for own in jax.tree.leaves(columns)):
        return columns._replace(weights=np.ones_like(columns.y))
    return columns


def _absent(plan: Plan, columns: Columns, with_groups: bool) -> Absent:
    count = columns.y.shape[1]
    groups = [np.zeros((count, len(own)), bool) for own in plan.hierarchy if with_groups]
    if columns.weights is None:
        return Absent(np.zeros(count, int), np.zeros(count, int), groups)
    is_missing, is_weightless = plan.left_out(columns)
    for lane, is_kept in enumerate(~(is_missing | is_weightless).T):
        for is_empty, codes in zip(groups, plan.training.codes, strict=False):
            is_empty[lane] = np.bincount(codes[is_kept], minlength=is_empty.shape[1]) == 0
    return Absent(is_missing.sum(axis=0), is_weightless.sum(axis=0), groups)


def _with_constants(status: Any, columns: Columns, positions: np.ndarray) -> np.ndarray:
    """A weak prior would give a response of all zeros estimates, and tests, that say nothing of the data."""
    status = np.array(status)
    for lane in np.flatnonzero(status > Status.OK):
        y = columns.y[positions, lane]
        y = y[~np.isnan(y) & (True if columns.weights is None else columns.weights[positions, lane] > 0)]
        status[lane] = Status.CONSTANT_RESPONSE if len(y) > 1 and y.min() == y.max() else status[lane]
    return status


def _other_ways(plan: Plan, chosen: Refined, batch: Batch, responses: Responses) -> Iterator[tuple[Plan, list[int]]]:
    """Each other plan that some of the batch call for, with their numbers."""
    status, found = np.asarray(batch.record.estimate.status), {}
    is_unsuited = (status == Status.FIXED_UNIDENTIFIED) | (plan.finds_categories & np.isin(status, _WRONG_CATEGORIES))
    for number in batch.numbers[is_unsuited]:
        design, family = _suited_to(plan, plan.rows_of(responses.take(number[None])))
        if design is not plan.design or family != plan.family:
            aliases = [np.round(own / np.abs(own).max(), _SAME_ALIAS).tolist() for own in np.array(design.aliases)]
            key = design.collinear, tuple(map(tuple, aliases)), family
            found.setdefault(key, (design, family, []))[-1].append(number)
    for design, family, numbers in found.values():
        yield replace(plan.on(design), family=family), numbers

    places = np.flatnonzero(exactness.may_need_another_way(batch.record.estimate))
    if plan.hierarchy and len(places):
        levels = refitting.integrable_levels(plan.design, plan.hierarchy)
        structure = plan.training.grouped(plan.hierarchy, plan.design).structure
        estimates = (batch.only(place).record.estimate for place in places)
        ways = [exactness.another_way(own, structure, chosen, plan.method, levels) for own in estimates]
        if wanted := {int(number): way for number, way in zip(batch.numbers[places], ways, strict=True) if way}:
            yield replace(plan, method=max(wanted.values(), key=lambda way: way.probes or 0)), list(wanted)


def _suited_to(plan: Plan, rows: Training) -> tuple[Design, Family]:
    """The response's own categories; or else a design without the columns that its missing rows leave dependent."""
    if plan.finds_categories and isinstance(plan.family, Ordinal):
        with contextlib.suppress(InputError):  # It has too few or too many, as its status says.
            if (
                np.isfinite(rows.response.y).all()
                and (own := with_categories_of(plan.family, rows.response.y)) != plan.family
            ):
                return plan.design, own
    if len(rows.rows.x) <= len(plan.design.estimated):
        return plan.design, plan.family
    dropped = dependent_columns(factor := factor_by_predictor(plan.design, rows.rows.x, rows.response.weights))
    return without_columns(plan.design, factor, dropped) if dropped else plan.design, plan.family


def statuses(batches: Sequence[Batch]) -> dict[str, np.ndarray]:
    """Of each response of the first batch: its `status`, whether it is `singular`, and its `nobs`."""
    first = batches[0]
    found = {name: np.array(getattr(first.record.estimate, name)) for name in ("status", "singular", "nobs")}
    for batch in batches[1:]:
        places = np.searchsorted(first.numbers, batch.numbers[batch.is_usable])
        for name, values in found.items():
            values[places] = getattr(batch.record.estimate, name)[batch.is_usable]
    return found | {"singular": found["singular"] & (found["status"] <= Status.REGULARIZED)}


def by_response(
    batches: Sequence[Batch], compute: Callable[[Batch], dict[str, Any]], names: Sequence[str], width: int
) -> dict[str, np.ndarray]:
    """These results of the usable fits, as (responses, width). The others have NaN."""
    numbers = batches[0].numbers
    found = {name: np.full((len(numbers), width), np.nan) for name in names}
    for batch in batches:
        if width and len((usable := batch.only(batch.is_usable)).numbers):
            results, places = compute(usable), np.searchsorted(numbers, usable.numbers)
            for name, values in found.items():
                values[places] = results[name]
    return found
