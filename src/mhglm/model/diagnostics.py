"""What is computed from a model's own rows: residuals, simulated responses, and the digest for reports."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.beta import Beta
from mhglm.families.calculus import special
from mhglm.inference.fingerprint import fingerprint
from mhglm.model.prediction import draw_responses, linear_predictor, response_mean
from mhglm.model.record import Digest, Record, Training, elementwise, in_float64

_BLOCK_ROWS = 1 << 13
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


def random_moments(columns: list[np.ndarray]) -> np.ndarray:
    """The sum of z z'."""
    total = np.zeros((len(columns),) * 2)
    for start in range(0, len(columns[0]), _BLOCK_ROWS):
        block = np.stack([column[start : start + _BLOCK_ROWS] for column in columns])
        total += block @ block.T
    return total


def digest(record: Record, training: Training) -> Digest:
    y, weights = training.response.y, training.response.weights
    moments = [random_moments(training.rows.z_columns(groups.name)) / len(y) for groups in record.hierarchy]
    try:
        scaled = residuals(record, training, "pearson") / np.sqrt(record.estimate.dispersion)
        quartiles = np.quantile(scaled, np.linspace(0, 1, 5)).tolist()
    except InputError:
        quartiles = None  # A biased method can leave rows outside an inverse link's range.
    fixed = {column.name: x for column, x in zip(record.design.estimated, training.rows.x.T, strict=True)}
    codes, mean = training.codes_of(record.hierarchy), float(np.average(y, weights=weights))
    spread = float(np.var(training.rows.x @ np.asarray(record.estimate.fixed), ddof=1))
    return Digest(mean, [m.tolist() for m in moments], quartiles, fingerprint(y, weights, fixed, codes), spread)


def variance_shares(record: Record, summary: Digest) -> np.ndarray:
    """Each level's share of the variance about the fixed part, on the link's scale, averaged over the rows."""
    between, within = _variances(record, summary)
    return between / (between.sum() + within)


def r_squared(record: Record, summary: Digest) -> tuple[float, float]:
    """The shares of the whole variance that are the fixed part's, and both parts'."""
    if summary.fixed_variance is None:
        raise InputError("This model was saved without the variance of its fixed part. Fit it again.")
    (between, within), fixed = _variances(record, summary), summary.fixed_variance
    total = fixed + float(between.sum()) + within
    return fixed / total, (fixed + float(between.sum())) / total


def _variances(record: Record, summary: Digest) -> tuple[np.ndarray, float]:
    """Each level's mean of z'Σ z, and the variance of a row about its η."""
    family, dispersion, mean = record.family, float(record.estimate.dispersion), summary.mean_response
    between = np.array(
        [np.sum(cov * moments) for cov, moments in zip(record.estimate.random_cov, summary.random_moments, strict=True)]
    )
    with in_float64():
        if family.link in _LATENT_VARIANCE and not isinstance(family, Beta):
            within = dispersion * _LATENT_VARIANCE[family.link]
        elif family.link == "log":
            of_counts = jnp.asarray(mean / (1 - (record.estimate.zero_probability or 0)))
            within = math.log1p(dispersion * float(family.variance(of_counts)) / mean**2) if mean else math.inf
        else:
            within = dispersion / float(family.information(family.functions.of_mean(jnp.asarray(mean))))
    return between, within


def simulate(record: Record, training: Training, count: int, seed: int, new_effects: bool) -> np.ndarray:
    rng, estimate, predictors = np.random.default_rng(seed), record.estimate, []
    codes = training.codes_of(record.hierarchy)
    for _ in range(count):
        effects = [
            rng.multivariate_normal(np.zeros(len(cov)), cov, len(groups), check_valid="ignore")
            for groups, cov in zip(record.hierarchy, estimate.random_cov, strict=True)
            if new_effects
        ]
        predictors.append(linear_predictor(record, training.rows, codes, effects))
    return draw_responses(record, np.array(predictors), training.response.weights, rng).T
