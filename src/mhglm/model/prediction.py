"""A fitted model's linear predictor for rows, and the responses that follow from it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.calculus import with_slope
from mhglm.formula.response import response_name
from mhglm.formula.rows import ModelMatrices
from mhglm.formula.syntax import title
from mhglm.inference.levels import normal_quantile, tails
from mhglm.inference.means import Scale, transform_of
from mhglm.model.record import Codes, Record, elementwise, in_float64, mean_of, row_blocks
from mhglm.runtime import compilation

_DRAWS = 2000
_LEAST_POSITIVE = 1e-300  # η, for an inverse link


def linear_predictor(
    record: Record, rows: ModelMatrices, codes: Codes, means: Sequence[Any] | None = None
) -> np.ndarray:
    """With the random effects of the factors in `codes`: by default, the fitted ones."""
    eta = rows.x @ np.asarray(record.estimate.fixed)
    if rows.offset is not None:
        eta += rows.offset
    for groups, effects in zip(record.hierarchy, means or record.estimate.random, strict=True):
        if groups.name in codes:
            for column, values in zip(rows.z_columns(groups.name), np.asarray(effects).T, strict=True):
                eta += column * np.append(values, 0)[codes[groups.name]]
    return eta


def response_mean(record: Record, eta: np.ndarray) -> np.ndarray:
    family = record.estimate.family
    if family.functions.positive and (eta <= 0).any():
        raise InputError(
            f"{np.count_nonzero(eta <= 0):,} rows have a linear predictor of zero or less, which has no mean under "
            f'the {family.link} link. Use kind="link", or fit with the log link.'
        )
    return eta if family.link == "identity" else mean_of(family, eta)


def response_scale(record: Record) -> Scale | None:
    """The way from the link's scale to that of the data; None if they are the same."""
    link, name = record.estimate.family.functions, record.estimate.family.link
    if name == "identity":
        return transform_of(record.design)

    def mean_and_slope(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = np.maximum(eta, _LEAST_POSITIVE) if link.positive else eta
        return elementwise(link.mean, eta), elementwise(lambda own: with_slope(link.mean, own)[1], eta)

    return Scale(name, mean_and_slope, 1 if name in ("log", "logit") else None)


def response_label(record: Record) -> str:
    """On that scale."""
    formula = record.design.formula
    is_undone = record.estimate.family.link == "identity" and transform_of(record.design)
    node: Any = formula.variables[formula.response[0]]
    return title(node.operands[0]) if is_undone else response_name(formula)


def draw_responses(
    record: Record, mean: np.ndarray, weights: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """A response for each mean. The rows are the last axis."""
    estimate, family = record.estimate, record.family
    given = mean, np.broadcast_to(1.0 if weights is None else weights, mean.shape), estimate.dispersion
    with in_float64():
        key = jax.random.key(rng.integers(2**31))
        if type(family).__module__.startswith("mhglm."):
            return np.asarray(_sample(family, key, given))
        return np.asarray(family.sample(key, *map(jax.numpy.asarray, given)))  # A user's own need not be traceable.


@compilation.jit_heavy
def _sample(family: Family, key: jax.Array, given: tuple) -> jax.Array:
    return family.sample(key, *given)


def normal_bounds(record: Record, eta: np.ndarray, variance: np.ndarray, kind: str, level: float) -> np.ndarray:
    """η ± z √variance, as (2, rows), on the scale that `kind` names."""
    bounds = eta + np.array([[-1], [1]]) * normal_quantile(level) * np.sqrt(variance)
    return bounds if kind == "link" else np.sort([_mean_bound(record, bound) for bound in bounds], axis=0)


def observation_bounds(
    record: Record, eta: np.ndarray, variance: np.ndarray, weights: np.ndarray | None, level: float
) -> np.ndarray:
    """Of a new response, as (2, rows); NaN without a positive weight w. A linear model adds φ / w to η's variance."""
    weights = np.ones(len(eta)) if weights is None else weights
    weights, observed = np.where(weights > 0, weights, 1), weights > 0
    if record.estimate.family.is_linear:
        bounds = normal_bounds(record, eta, variance + float(record.estimate.dispersion) / weights, "response", level)
    else:
        bounds = _response_quantiles(record, eta, variance, weights, tails(level))
    return np.where(observed, bounds, np.nan)


def _response_quantiles(
    record: Record, eta: np.ndarray, variance: np.ndarray, weights: np.ndarray, shares: Sequence[float]
) -> np.ndarray:
    """Of a new response, as (shares, rows), from a fixed set of random draws."""
    rng, out = np.random.default_rng(0), np.empty((len(shares), len(eta)))
    normals = rng.standard_normal((_DRAWS // 2, 1))
    for block in row_blocks(len(eta), _DRAWS):
        drawn = eta[block] + np.sqrt(variance[block]) * np.concatenate([normals, -normals])
        if record.estimate.family.functions.positive:
            drawn = np.maximum(drawn, 1e-9 * eta[block])
        mean = response_mean(record, drawn.ravel()).reshape(drawn.shape)
        responses = draw_responses(record, mean, weights[block], rng)
        out[:, block] = np.quantile(responses, shares, axis=0, method="inverted_cdf")
    return out


def _mean_bound(record: Record, eta: np.ndarray) -> np.ndarray:
    """The mean at an end of an interval, which is vast beyond an inverse link's range."""
    return response_mean(record, np.maximum(eta, _LEAST_POSITIVE) if record.estimate.family.functions.positive else eta)
