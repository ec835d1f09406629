"""A fitted model's linear predictor for rows, and its uncertainty."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.formula.rows import ModelMatrices
from mhglm.model.record import Record, in_float64, mean_of
from mhglm.runtime import compilation

_BLOCK_VALUES = 1 << 22
_DRAWS = 2000


def linear_predictor(
    record: Record, rows: ModelMatrices, codes: Sequence[np.ndarray], means: Sequence[Any] | None = None
) -> np.ndarray:
    """With the random effects of as many levels as there are `codes`: by default, the fitted ones."""
    eta = rows.x @ np.asarray(record.estimate.fixed)
    if rows.offset is not None:
        eta += rows.offset
    for groups, effects, level in zip(record.hierarchy, means or record.estimate.random, codes, strict=False):
        for column, values in zip(rows.z_columns(groups.name), np.asarray(effects).T, strict=True):
            eta += column * np.append(values, 0)[level]
    return eta


def _blocks(size: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK_VALUES // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, size, step))


def predictor_variance(record: Record, rows: ModelMatrices, codes: Sequence[np.ndarray]) -> np.ndarray:
    """It counts the fixed effects, the random effects and their covariance, but takes `random_cov` as known."""
    estimate, width = record.estimate, 1 + max(map(max, record.places))
    variance, p = np.zeros(len(rows.x)), rows.x.shape[1]
    for block in _blocks(len(variance), width * (width + p)):
        gradient, out = np.array(rows.x[block]), variance[block]
        z = [
            np.column_stack([column[block] for column in rows.z_columns(groups.name)])
            for groups, _ in zip(record.hierarchy, codes, strict=False)
        ]
        shared = np.zeros((len(out), width))
        for columns, places in zip(z, record.places, strict=False):
            shared[:, places] = columns
        known_levels = sum((level[block] >= 0 for level in codes), np.zeros(len(out), int))
        for depth, (columns, level) in enumerate(zip(z, codes, strict=True)):
            effects, new = record.effects[depth], known_levels <= depth
            out[new] += np.einsum("ni,ij,nj->n", columns[new], estimate.random_cov[depth], columns[new])
            deepest = known_levels == depth + 1
            mine = level[block][deepest]
            path, cov = (shared, effects.path_var) if depth else (columns, effects.var)
            out[deepest] += np.einsum("ni,nij,nj->n", path[deepest], np.asarray(cov)[mine], path[deepest])
            gradient[deepest] += np.einsum("ni,nip->np", shared[deepest], np.asarray(effects.path_slope)[mine])
        out += np.sum((gradient @ np.asarray(estimate.fixed_cov)) * gradient, axis=1)
    return np.maximum(variance, 0)


def response_mean(record: Record, eta: np.ndarray) -> np.ndarray:
    family = record.estimate.family
    if family.functions.positive and (eta <= 0).any():
        raise InputError(
            f"{np.count_nonzero(eta <= 0):,} rows have a linear predictor of zero or less, which has no mean under "
            f'the {family.link} link. Use kind="link", or fit with the log link.'
        )
    return eta if family.link == "identity" else mean_of(family, eta)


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


def response_quantiles(
    record: Record, eta: np.ndarray, variance: np.ndarray, weights: np.ndarray | None, shares: Sequence[float]
) -> np.ndarray:
    """Of a new response, as (shares, rows), from a fixed set of random draws."""
    rng, out = np.random.default_rng(0), np.empty((len(shares), len(eta)))
    normals = rng.standard_normal((_DRAWS // 2, 1))
    for block in _blocks(len(eta), _DRAWS):
        drawn = eta[block] + np.sqrt(variance[block]) * np.concatenate([normals, -normals])
        if record.estimate.family.functions.positive:
            drawn = np.maximum(drawn, 1e-9 * eta[block])
        mean = response_mean(record, drawn.ravel()).reshape(drawn.shape)
        responses = draw_responses(record, mean, None if weights is None else weights[block], rng)
        out[:, block] = np.quantile(responses, shares, axis=0, method="inverted_cdf")
    return out


def mean_bound(record: Record, eta: np.ndarray) -> np.ndarray:
    """The mean at an end of an interval, which is vast beyond an inverse link's range."""
    return response_mean(record, np.maximum(eta, 1e-300) if record.estimate.family.functions.positive else eta)
