"""What is computed from a model's own rows: residuals, shares of the variance, and the digest for reports."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.errors import InputError
from mhglm.families.beta import Beta
from mhglm.families.beta_binomial import BetaBinomial
from mhglm.families.calculus import special, with_slope, with_two_slopes
from mhglm.families.censoring import ends_of
from mhglm.families.hurdle import Hurdle
from mhglm.families.likelihood import Likelihood
from mhglm.families.predictors import MAIN
from mhglm.families.student import StudentT
from mhglm.families.weights import counts_rows, is_binary
from mhglm.inference.fingerprint import fingerprint
from mhglm.inference.intervals import RESIDUAL, MeanSquare, mean_squares
from mhglm.inference.levels import tails
from mhglm.methods.estimate import Estimate, Inputs, distribution_at, fitted_family
from mhglm.methods.integrand import newton_ascent
from mhglm.methods.sensitivity import Adjustment
from mhglm.model.prediction import inputs_of, on_rows, predicted
from mhglm.model.record import Digest, Record, Training, in_float64
from mhglm.runtime.tracing import choose

_BLOCK_ROWS = 1 << 13
_NEARLY_INFINITE = 1e9  # degrees of freedom, since SciPy's F takes no infinite ones
_NO_VARIANCE = 1e-9  # of a row's own, or of the greatest: above what a fit takes for zero, and above rounding
_SATURATED = 1e-14  # the gain that a row's search for its own best η may leave
_HURDLE_STEPS = 200  # enough unless the positive counts are nearly all 1
_LATENT_VARIANCE = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


def residuals(record: Record, training: Training, kind: str, seed: int = 0) -> np.ndarray:
    if kind not in ("response", "pearson", "deviance", "quantile"):
        raise InputError(f'`kind` is {kind!r}. Use "response", "pearson", "deviance" or "quantile".')
    estimate, response = record.estimate, training.response
    y, weights, censoring = response.y, response.weights, response.censoring
    inputs = inputs_of(record, training.rows, training.codes_of(record.hierarchy))
    weights = np.ones(len(y)) if weights is None else weights
    if kind == "quantile" and not estimate._is_linear:
        (rng,) = np.random.default_rng(seed).spawn(1)  # The seed's own stream may have drawn the user's data.
        return on_rows(partial(_normal_scores, estimate), inputs, y, censoring, weights, rng.random(len(y)))
    raw = y - predicted(record, inputs, "response")
    raw = raw if censoring is None else np.where(np.any(censoring, axis=0), np.nan, raw)
    if kind == "response":
        return raw
    if estimate._is_linear:
        return raw * np.sqrt(weights / (float(estimate.dispersion) if kind == "quantile" else 1))
    squares = on_rows(partial(_pearson if kind == "pearson" else _deviance, estimate), inputs, y, weights)
    if kind == "pearson" and isinstance(estimate.family, StudentT) and np.any((squares == 0) & (raw != 0)):
        raise InputError('With 2 degrees of freedom or fewer there is no variance. Use kind="quantile".')
    return np.sign(raw) * np.sqrt(np.maximum(squares, 0))


def dispersion_of(estimate: Estimate) -> float:
    """By which Pearson's and the deviance's squares are still to be divided. One with a predictor has been."""
    return 1.0 if estimate.dispersion is None else float(estimate.dispersion)


def _pearson(estimate: Estimate, inputs: Inputs, y: Any, weights: Any) -> Array:
    own = distribution_at(estimate, inputs)
    if own.family._is_density:
        return (y - own.mean) ** 2 / own.variance(weights) * dispersion_of(estimate)
    return weights * own.family.pearson(y, own.eta) * dispersion_of(estimate) / own.dispersion


def _deviance(estimate: Estimate, inputs: Inputs, y: Any, weights: Any) -> Array:
    own, y, weights = distribution_at(estimate, inputs), jnp.asarray(y), jnp.asarray(weights)
    if not own.family._is_density:
        return (
            2
            * weights
            * (own.family.saturated(y) - own.family.kernel(y, own.eta))
            * dispersion_of(estimate)
            / own.dispersion
        )

    def newton(eta: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = with_two_slopes(lambda moved: own._replace(eta=moved).log_prob(y, weights), eta)
        step = jnp.where(curvature != 0, slope / jnp.abs(curvature), 0)
        return eta + step, value, step * slope

    best = newton_ascent(newton, own.eta, own.eta.shape, _SATURATED)
    return 2 * (own._replace(eta=best).log_prob(y, weights) - own.log_prob(y, weights)) * dispersion_of(estimate)


def _normal_scores(estimate: Estimate, inputs: Inputs, y: Any, censoring: Any, weights: Any, shares: Any) -> Array:
    """Φ⁻¹ of a point that lies this share of the way from P(Y < y) to P(Y ≤ y), by whichever tail has the digits.

    For a censored row, that way is over its interval.
    """
    own, y, weights = distribution_at(estimate, inputs), jnp.asarray(y), jnp.asarray(weights)
    family, mean = own.family, own.family.functions.mean(own.eta)
    *values, has_lower, has_upper = (
        (family.preceding(y, weights), y, True, True) if censoring is None else ends_of(own, y, censoring)
    )
    first, last = (family.tails(value, mean, weights, own.dispersion) for value in values)
    ends = choose(has_lower, first, (0.0, 1.0)), choose(has_upper, last, (1.0, 0.0))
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
        scaled = residuals(record, training, "pearson") / np.sqrt(dispersion_of(record.estimate))
        quartiles = None if np.isnan(scaled).all() else np.nanquantile(scaled, np.linspace(0, 1, 5)).tolist()
    except InputError:
        quartiles = None  # The family may have no variance, or a biased method may leave rows out of its range.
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
    if not _has_one_scale(record.estimate):  # A fit makes a variance that is zero exactly so.
        scales = [
            np.sqrt(np.where(np.diag(cov) > _NO_VARIANCE**2 * np.trace(cov), np.diag(cov), np.inf))
            for cov in record.estimate.random_cov
        ]
        pairs = zip(record.estimate.random_cov, scales, strict=True)
        return [int(np.linalg.matrix_rank(cov / own / own[:, None], _NO_VARIANCE)) for cov, own in pairs]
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


def _has_one_scale(estimate: Estimate) -> bool:
    """Whether there is one predictor, and a variance of a row about it that the family knows."""
    return (estimate.predictors is None or estimate.predictors.names == (MAIN,)) and not isinstance(
        estimate.family, Likelihood
    )


def _variances(record: Record, summary: Digest) -> tuple[np.ndarray, Any]:
    """Each level's mean of z'Σ z, along a last axis; and the variance of a row about its η. Of one fit or a batch."""
    if not _has_one_scale(record.estimate):
        raise InputError(
            "Shares of the variance need one scale for the effects and the rows, which a model with several "
            "predictors or a `Likelihood` does not have. See `random_cov`, or compare simulated responses."
        )
    pairs = zip(record.estimate.random_cov, summary.random_moments, strict=True)
    between = np.array([np.sum(cov * moments, axis=(-2, -1)) for cov, moments in pairs]).T
    with in_float64():
        within = jax.vmap(_within) if np.ndim(summary.mean_response) else _within
        return between, np.asarray(within(record.estimate, summary.mean_response, summary.inverse_weight))[()]


def _within(estimate: Estimate, mean: Any, inverse_weight: Any) -> Any:
    family, mean = fitted_family(estimate), jnp.asarray(mean)
    # A quasi-binomial row's weight is its trials, and the latent variance is that of one.
    dispersion = estimate.dispersion * (1 if family.link in _LATENT_VARIANCE else inverse_weight)
    if isinstance(family, StudentT) and family.link == "identity":
        return dispersion * family.variance(mean)
    if isinstance(family, BetaBinomial):  # A row's own probability varies too, here by the delta method.
        slope = with_slope(family.functions.of_mean, mean)[1]
        return _LATENT_VARIANCE[family.link] + slope**2 * family.variance(mean) / (1 + family.shape)
    if family.link in _LATENT_VARIANCE and not isinstance(family, Beta):
        return dispersion * _LATENT_VARIANCE[family.link]
    if family.link != "log":
        return dispersion / family.information(family.functions.of_mean(mean))
    of_counts = mean if estimate.zero_probability is None else mean / (1 - estimate.zero_probability)
    if isinstance(family, Hurdle):  # Its counts' mean is under that of the positive ones, by the factor at that.
        of_counts = jax.lax.fori_loop(
            0, _HURDLE_STEPS, lambda _, own: own * mean / family.expected_response(jnp.log(own)), of_counts
        )
    return jnp.where(mean == 0, jnp.inf, jnp.log1p(dispersion * family.variance(of_counts) / mean**2))
