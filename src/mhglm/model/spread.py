"""What the uncertainty of a row's predictors does to a prediction: its bounds, and its mean over the effects."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import jax
import numpy as np

from mhglm.families.composite import on_links
from mhglm.families.links import FOR_PARAMETERS
from mhglm.families.predictors import MAIN
from mhglm.families.weights import repeats_rows
from mhglm.formula.rows import ModelMatrices
from mhglm.inference.levels import tails
from mhglm.methods.estimate import Estimate, Inputs
from mhglm.methods.rules import normal_points, normal_rule
from mhglm.methods.sensitivity import Adjustment
from mhglm.model import prediction
from mhglm.model.new_rows import NewRows
from mhglm.model.prediction_variance import interval_variance, variances_of
from mhglm.model.record import Record, in_float64, row_blocks

_DRAWS = 2048  # Sobol's points then place a 95% bound to about a hundredth of a standard deviation.


def of_predictors(record: Record, rows: ModelMatrices, *names: str) -> ModelMatrices:
    """The columns of the sum of these predictors."""
    design = record.design
    x = rows.x * [column.predictor in names for column in design.estimated]
    z: Any = {
        factor: tuple(
            z * (own.predictor in names)
            for z, own in zip(rows.z_columns(factor), design.random[factor].columns, strict=True)
        )
        for factor in rows.z
    }
    return ModelMatrices(x, z, None)


def _covariances(record: Record, new: NewRows, names: list[str], part: str) -> np.ndarray:
    """As (rows, names, names), from this part of the `variances_of` each predictor and of each sum of two."""

    def variance(*own: str) -> np.ndarray:
        return getattr(variances_of(record, of_predictors(record, new.rows, *own), new.codes), part)

    cov = np.zeros((len(new.rows.x), len(names), len(names)))
    for k, name in enumerate(names):
        cov[:, k, k] = variance(name)
    for k, j in combinations(range(len(names)), 2):
        cov[:, k, j] = cov[:, j, k] = (variance(names[k], names[j]) - cov[:, k, k] - cov[:, j, j]) / 2
    return cov


def _roots(cov: np.ndarray) -> np.ndarray:
    """Through the correlations, since the predictors' units differ."""
    scale = np.sqrt(np.maximum(np.einsum("nkk->nk", cov), 0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(cov / safe[:, :, None] / safe[:, None])
    return scale[:, :, None] * ((vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT)


def _at_points(
    inputs: Inputs, names: list[str], roots: np.ndarray, points: np.ndarray
) -> Iterator[tuple[slice, Inputs]]:
    """For each block of rows, its inputs as (points, rows)."""
    for block in row_blocks(len(roots), points.size):
        own, moves = (
            jax.tree.map(lambda values, rows=block: values[rows] if np.ndim(values) else values, inputs),
            roots[block] @ points.T,
        )
        yield (
            block,
            own._replace(links=own.links | {name: own.links[name] + moves[:, k].T for k, name in enumerate(names)}),
        )


def integrated(record: Record, new: NewRows, inputs: Inputs, kind: str) -> np.ndarray:
    """The mean over the effects' posterior, taken as normal. A new group, or a factor without codes, has its prior."""
    design = record.design
    names = [
        name
        for name in inputs.links
        if any(own.predictor == name for part in design.random.values() for own in part.columns)
    ]
    if not names or not len(new.rows.x):
        return prediction.predicted(record, inputs, kind)
    cov = _covariances(record, new, names, "random")
    for groups, prior in zip(record.hierarchy, record.estimate.random_cov, strict=True):
        if groups.name not in new.codes:
            z = np.array([of_predictors(record, new.rows, name).z_columns(groups.name) for name in names])
            cov += np.einsum("kan,ab,jbn->nkj", z, prior, z)
    points, weights = normal_rule(len(names))
    blocks = _at_points(inputs, names, _roots(cov), points)
    means = (
        prediction.predicted(record, prediction.kept_in_range(record, own, inputs, rows), kind) for rows, own in blocks
    )
    return np.concatenate([np.tensordot(weights, own, 1) for own in means])


def bounds(
    record: Record,
    adjustment: Adjustment | None,
    new: NewRows,
    inputs: Inputs,
    kind: str,
    level: float,
    observation: bool,
) -> np.ndarray:
    """Of a prediction or of a new response, as (2, rows)."""
    estimate = record.estimate
    if not estimate._is_composite:
        noise = prediction.added_noise(record, new.weights) if observation else 0
        variance = interval_variance(record, adjustment, new, inputs.links[MAIN], kind, noise, level)
        if observation:
            return prediction.observation_bounds(record, inputs, variance, new.weights, level)
        return prediction.normal_bounds(record, inputs, variance, kind, level)
    follows_eta = estimate.mean is None and (kind == "link" or prediction.mean_is_the_links(estimate.family))
    if observation or (kind in ("link", "response") and not follows_eta):
        return _drawn_bounds(record, adjustment, new, inputs, kind, level, observation)
    rows = of_predictors(record, new.rows, kind if kind in inputs.links else MAIN)
    variance = interval_variance(record, adjustment, replace(new, rows=rows), None, "link", 0, level)
    return prediction.normal_bounds(record, inputs, variance, kind, level)


def _drawn_bounds(
    record: Record,
    adjustment: Adjustment | None,
    new: NewRows,
    inputs: Inputs,
    kind: str,
    level: float,
    observation: bool,
) -> np.ndarray:
    """As (2, rows): quantiles of the prediction, or of a response, over the predictors and the constant parameters.

    These are jointly normal on their links, and each predictor is widened as its own t interval would be.
    """
    adjusted, names = record.adjusted(adjustment), list(inputs.links)
    rows = [of_predictors(record, new.rows, name) for name in names]
    cov = _covariances(adjusted, new, names, "whole")
    widened = np.column_stack(
        [interval_variance(record, adjustment, replace(new, rows=own), None, "link", 0, level) for own in rows]
    )
    ratios = np.sqrt(widened / np.where(widened > 0, np.einsum("nkk->nk", cov), 1))

    # A constant parameter is then a predictor with no columns.
    constants, with_fixed, own_cov = _constants(adjusted.estimate)
    cross = np.stack([variances_of(adjusted, own, new.codes).gradient @ with_fixed for own in rows], axis=1)
    cov = np.block([[cov, cross], [cross.mT, np.broadcast_to(own_cov, (len(cov), *own_cov.shape))]])
    roots = _roots(cov) * np.pad(ratios, ((0, 0), (0, len(constants))), constant_values=1)[:, :, None]
    inputs = inputs._replace(links=inputs.links | constants)

    weights = np.ones(len(cov)) if new.weights is None else new.weights
    weights, is_observed = np.where((weights > 0) & (not repeats_rows(record.estimate.family)), weights, 1), weights > 0
    out, rng = np.empty((2, len(cov))), np.random.default_rng(0)
    for block, own in _at_points(inputs, [*names, *constants], roots, normal_points(_DRAWS, cov.shape[1])):
        own = prediction.kept_in_range(record, own, inputs, block)
        values = (
            prediction.draw_responses(record, own, weights[block], rng)
            if observation
            else prediction.predicted(record, own, kind)
        )
        out[:, block] = np.nanquantile(values, tails(level), axis=0, method="inverted_cdf" if observation else "linear")
    return np.where(is_observed | (not observation), out, np.nan)


def _constants(estimate: Estimate) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """Those that are numbers and not at a bound, on their links; and their covariances with β and among themselves."""
    p, family = len(estimate.fixed), estimate.family
    is_kept = ~np.asarray(estimate.unbounded)[p:] & np.array(
        [label == name for label, (name, _) in estimate._parameter_entries], bool
    )
    names = [label for (label, _), kept in zip(estimate._parameter_entries, is_kept, strict=True) if kept]
    if not names:
        return {}, np.zeros((p, 0)), np.zeros((0, 0))
    with in_float64():
        links = on_links(family, {name: estimate.parameters[name] for name in names}, float)
        slopes = np.array([jax.grad(FOR_PARAMETERS[family._parameters[name].link].mean)(links[name]) for name in names])
    cov = np.asarray(estimate.joint_cov)[:, p + np.flatnonzero(is_kept)] / slopes
    return links, cov[:p], cov[p + np.flatnonzero(is_kept)] / slopes[:, None]
