"""What is computed from a model's own rows: residuals, shares of the variance, and the digest for reports."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.beta import Beta
from mhglm.families.calculus import special
from mhglm.families.weights import counts_rows, is_binary
from mhglm.inference.fingerprint import fingerprint
from mhglm.inference.intervals import RESIDUAL, MeanSquare, mean_squares
from mhglm.inference.levels import tails
from mhglm.methods.estimate import Estimate, fitted_family
from mhglm.methods.sensitivity import Adjustment
from mhglm.model.prediction import linear_predictor, response_mean
from mhglm.model.record import Digest, Record, Training, elementwise, in_float64

_BLOCK_ROWS = 1 << 13
_NEARLY_INFINITE = 1e9  # degrees of freedom, since SciPy's F takes no infinite ones
_NO_VARIANCE = 1e-9  # of a row's own, or of the greatest: above what a fit takes for zero, and above rounding
_LATENT_VARIANCE = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


def residuals(record: Record, training: Training, kind: str, seed: int = 0) -> np.ndarray:
    if kind not in ("response", "pearson", "deviance", "quantile"):
        raise InputError(f'`kind` is {kind!r}. Use "response", "pearson", "deviance" or "quantile".')
    family, y, weights = record.family, training.response.y, training.response.weights
    eta = linear_predictor(record, training.rows, training.codes_of(record.hierarchy))
    raw = y - response_mean(record, eta)
    if kind == "response":
        return raw
    if kind == "quantile":
        weights, dispersion = np.ones(len(y)) if weights is None else weights, float(record.estimate.dispersion)
        if family.is_linear:
            return raw * np.sqrt(weights / dispersion)
        (rng,) = np.random.default_rng(seed).spawn(1)  # The seed's own stream may have drawn the user's data.
        return elementwise(partial(_normal_scores, family, dispersion), y, eta, weights, rng.random(len(y)))
    if family.is_linear:
        squares = raw**2
    elif kind == "pearson":
        squares = elementwise(family.pearson, y, eta)
    else:
        squares = elementwise(lambda y, eta: 2 * (family.saturated(y) - family.kernel(y, eta)), y, eta)
    return np.sign(raw) * np.sqrt(np.maximum(squares if weights is None else weights * squares, 0))


def _normal_scores(family: Family, dispersion: Any, y: Any, eta: Any, weights: Any, shares: Any) -> Array:
    """Φ⁻¹ of a point that lies this share of the way from P(Y < y) to P(Y ≤ y), by whichever tail has the digits."""
    y, mean, weights = jnp.asarray(y), family.functions.mean(jnp.asarray(eta)), jnp.asarray(weights)
    ends = (family.tails(own, mean, weights, dispersion) for own in (family.preceding(y, weights), y))
    lower, upper = (before + shares * (after - before) for before, after in zip(*ends, strict=True))
    score = special("ndtri")(jnp.maximum(jnp.minimum(lower, upper), np.finfo(float).tiny))
    return jnp.where(lower < upper, score, -score)


def random_moments(columns: list[np.ndarray], counts: np.ndarray | None) -> np.ndarray:
    """The sum of z z', with each row counted so many times."""
    total = np.zeros((len(columns),) * 2)
    for rows in (slice(start, start + _BLOCK_ROWS) for start in range(0, len(columns[0]), _BLOCK_ROWS)):
        block = np.stack([column[rows] for column in columns])
        total += (block if counts is None else block * counts[rows]) @ block.T
    return total


def digest(record: Record, training: Training) -> Digest:
    y, weights, family = training.response.y, training.response.weights, record.estimate.family
    counts = weights if counts_rows(family, is_binary(y)) else None
    size = len(y) if counts is None else float(counts.sum())
    moments = [(random_moments(training.rows.z_columns(own.name), counts) / size).tolist() for own in record.hierarchy]
    try:
        scaled = residuals(record, training, "pearson") / np.sqrt(record.estimate.dispersion)
        quartiles = np.quantile(scaled, np.linspace(0, 1, 5)).tolist()
    except InputError:
        quartiles = None  # A biased method can leave rows outside an inverse link's range.
    fixed = {column.name: x for column, x in zip(record.design.estimated, training.rows.x.T, strict=True)}
    sums, mean = fingerprint(y, weights, fixed, training.codes_of(record.hierarchy)), np.average(y, weights=weights)
    part = training.rows.x @ np.asarray(record.estimate.fixed)
    spread = np.average((part - np.average(part, weights=counts)) ** 2, weights=counts) * bessel(size, len(y))
    inverse = 1.0 if weights is None or family.weights_count_rows else float(np.mean(1 / weights))
    counted = None if counts is None else size
    return Digest(float(mean), moments, quartiles, sums, float(spread), inverse, counted)


def bessel(counted: float, rows: int) -> float:
    """n / (n - 1). Weights that count fewer than their rows are only shares."""
    return 1 + 1 / max(counted - 1, rows - 1, 1)


def variance_shares(record: Record, summary: Digest) -> np.ndarray:
    """Each level's share of the variance about the fixed part, on the link's scale, averaged over the rows."""
    between, within = _variances(record, summary)
    return between / (between.sum(axis=-1) + within)[..., None]


def share_bounds(record: Record, summary: Digest, adjustment: Adjustment | None, level: float) -> np.ndarray:
    """As (levels, 2). A level's `MeanSquare` over the rest of the variance is a scaled F, exactly so if balanced."""
    from scipy.special import fdtri

    estimate, (between, within) = record.estimate, _variances(record, summary)
    pairs = zip(summary.random_moments, estimate.random_cov_cov, strict=True)
    squares = np.array([np.einsum("ab,abcd,cd", moments, cov_cov, moments) for moments, cov_cov in pairs])
    residual = mean_squares(record, adjustment).get(RESIDUAL)
    of_within = 0 if residual is None else 2 * within**2 / residual.degrees
    sizes, found = np.cumsum([0, *map(len, estimate.random_cov)]), np.zeros((len(between), 2))
    absorbed: Any = np.zeros(sizes[-1]) if adjustment is None or adjustment.absorbed is None else adjustment.absorbed
    for k, (count, _) in enumerate(record.fitted_groups):
        own = MeanSquare.of(between[k], np.sqrt(squares[k]), count, absorbed[sizes[k] : sizes[k + 1]].mean(), estimate)
        rest, of_rest = np.delete(between, k).sum() + within, np.delete(squares, k).sum() + of_within
        if math.isfinite(rest):
            degrees = 2 * rest**2 / max(of_rest, 2 * rest**2 / _NEARLY_INFINITE)
            bounds = own.bounds(fdtri(own.degrees, degrees, tails(level)[::-1]))
            found[k] = bounds / (bounds + rest)
    return found


def ranks(record: Record, summary: Digest) -> list[int]:
    """Of each level's covariance, by the variance that each of its directions adds to a row."""
    within, found = _variances(record, summary)[1], []
    for cov, moments in zip(record.estimate.random_cov, summary.random_moments, strict=True):
        values = np.linalg.eigvals(np.asarray(cov) @ moments).real
        found.append(int(np.sum(values > _NO_VARIANCE * max(values.max(), within if math.isfinite(within) else 0))))
    return found


def r_squared(record: Record, summary: Digest) -> tuple[float, float]:
    """The shares of the whole variance that are the fixed part's, and both parts'."""
    if summary.fixed_variance is None:
        raise InputError("This model was saved without the variance of its fixed part. Fit it again.")
    (between, within), fixed = _variances(record, summary), summary.fixed_variance
    total = fixed + float(between.sum()) + within
    return fixed / total, (fixed + float(between.sum())) / total


def _variances(record: Record, summary: Digest) -> tuple[np.ndarray, Any]:
    """Each level's mean of z'Σ z, along a last axis; and the variance of a row about its η. Of one fit or a batch."""
    pairs = zip(record.estimate.random_cov, summary.random_moments, strict=True)
    between = np.array([np.sum(cov * moments, axis=(-2, -1)) for cov, moments in pairs]).T
    with in_float64():
        within = jax.vmap(_within) if np.ndim(summary.mean_response) else _within
        return between, np.asarray(within(record.estimate, summary.mean_response, summary.inverse_weight))[()]


def _within(estimate: Estimate, mean: Any, inverse_weight: Any) -> Any:
    family, mean = fitted_family(estimate), jnp.asarray(mean)
    # A quasi-binomial row's weight is its trials, and the latent variance is that of one.
    dispersion = estimate.dispersion * (1 if family.link in _LATENT_VARIANCE else inverse_weight)
    if family.link in _LATENT_VARIANCE and not isinstance(family, Beta):
        return dispersion * _LATENT_VARIANCE[family.link]
    if family.link != "log":
        return dispersion / family.information(family.functions.of_mean(mean))
    of_counts = mean if estimate.zero_probability is None else mean / (1 - estimate.zero_probability)
    return jnp.where(mean == 0, jnp.inf, jnp.log1p(dispersion * family.variance(of_counts) / mean**2))
