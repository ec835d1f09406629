"""A model's marginal means as linear functions of its parameters: exactly, or by the delta method."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mhglm.errors import InputError
from mhglm.families.predictors import MAIN
from mhglm.formula.design import DesignColumn
from mhglm.inference.grid import Means
from mhglm.inference.hypotheses import Coefficients
from mhglm.inference.scales import Scale
from mhglm.methods.estimate import Inputs, with_entries
from mhglm.methods.sensitivity import Adjustment
from mhglm.model import prediction
from mhglm.model.record import Record

_STEP = 1e-4  # of a standard error, for a central difference. A user's mean may have no forward derivative.


class Linear(NamedTuple):
    coefficients: Coefficients
    means: Means
    scale: Scale | None  # from there to the one that was asked for


def as_linear(record: Record, coefficients: Coefficients, means: Means, kind: str, scale: Scale | None) -> Linear:
    """`scale` leads from the link's to the response's, if that is the `kind`."""
    estimate, owners = record.estimate, np.array([column.predictor for column in record.design.fixed], str)
    if kind not in ("link", "response"):
        own = means._replace(rows=means.rows * (owners == kind), offset=means.offsets.get(kind, 0 * means.offset))
        return Linear(coefficients, own, prediction.scale_of_predictor(estimate.family, kind))
    by_mean = scale is not None and not prediction.mean_is_the_links(estimate.family) and estimate.thresholds is None
    if estimate.mean is None and not by_mean:
        return Linear(coefficients, means._replace(rows=means.rows * (owners == MAIN)), scale)

    rows = {
        name: means.rows * (owners == name) for name in (estimate.predictors.names if estimate.predictors else [MAIN])
    }
    estimated = {name: coefficients.estimated(own) for name, own in rows.items()}
    links = {name: own @ estimate.fixed + means.offsets.get(name, 0) for name, own in estimated.items()}
    inputs = Inputs(links, means.columns, means.offset)

    def value(inputs: Inputs, entries: np.ndarray) -> np.ndarray:
        """On the link's scale."""
        found = prediction.predicted(
            replace(record, estimate=with_entries(estimate, entries)), inputs, "response" if by_mean else "link"
        )
        return np.log(found) if by_mean and estimate.family.link == "log" else found

    def slope(moved: Any, error: Any) -> np.ndarray:
        step = _STEP * np.where(error > 0, error, 1)
        return (moved(step) - moved(-step)) / (2 * step)

    def by_predictor(name: str, step: np.ndarray) -> np.ndarray:
        return value(inputs._replace(links=links | {name: links[name] + step}), entries)

    entries, p = (
        np.array([np.ravel(estimate.parameters[name])[k] for _, (name, k) in estimate._parameter_entries]),
        len(estimate.fixed),
    )
    cov = np.asarray(coefficients.estimate.fixed_cov if estimate.joint_cov is None else coefficients.estimate.joint_cov)
    entries, is_bound = (
        entries[: len(cov) - p],
        np.zeros(len(cov), bool) if estimate.unbounded is None else estimate.unbounded,
    )
    gradient = np.zeros((len(means.rows), len(owners) + len(entries)))
    for name, own in estimated.items():
        errors = np.minimum(np.sqrt(np.einsum("na,ab,nb->n", own, cov[:p, :p], own)), 1 + np.abs(links[name]))
        gradient[:, : len(owners)] += slope(partial(by_predictor, name), errors)[:, None] * rows[name]
    for k, unit in enumerate(np.eye(len(entries))):
        if by_mean and not is_bound[p + k]:
            error = min(np.sqrt(cov[p + k, p + k]), 1 + abs(entries[k]))
            gradient[:, len(owners) + k] = slope(lambda step, unit=unit: value(inputs, entries + step * unit), error)
    if not np.isfinite(gradient).all():
        raise InputError("The mean is not finite at some of these values. Give others in `at`.")
    joint = _with_parameters(coefficients, entries, cov)
    offset = value(inputs, entries) - joint.estimated(gradient) @ joint.estimate.fixed
    return Linear(joint, means._replace(rows=gradient, offset=offset), scale)


def _with_parameters(coefficients: Coefficients, entries: np.ndarray, cov: np.ndarray) -> Coefficients:
    """As further fixed effects, whose variances are taken as known."""
    (design, estimate, adjustment), count = coefficients, len(entries)
    columns = (DesignColumn(f"\0{k}", ()) for k in range(count))
    design = replace(
        design, fixed=(*design.fixed, *columns), aliases=tuple((*own, *[0.0] * count) for own in design.aliases)
    )
    if adjustment is not None:
        matrices = jax.tree.map(lambda own: np.pad(own, [(0, 0)] * (own.ndim - 2) + [(0, count)] * 2), adjustment[:3])
        adjustment = Adjustment._make([*matrices, adjustment.absorbed])
    return Coefficients(design, replace(estimate, fixed=np.append(estimate.fixed, entries), fixed_cov=cov), adjustment)
