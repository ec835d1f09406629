"""A fitted model's linear predictor for rows, and the responses that follow from it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.calculus import with_slope
from mhglm.families.names import is_built_in
from mhglm.families.weights import draw, repeats_rows
from mhglm.formula.inversion import Step, way_back
from mhglm.formula.response import BINOMIAL, ORDINAL, response_name
from mhglm.formula.rows import ModelMatrices
from mhglm.formula.syntax import title
from mhglm.inference.levels import normal_quantile, tails
from mhglm.inference.scales import Scale
from mhglm.methods.estimate import theta_of
from mhglm.model.record import Codes, Record, elementwise, in_float64, row_blocks
from mhglm.runtime import compilation

_DRAWS = 2000
# How far inside a bounded link's range η is kept: for a bound, and as a share of its own value for a draw.
_LEAST_MARGIN, _DRAWN_MARGIN = 1e-300, 1e-9


def linear_predictor(
    record: Record, rows: ModelMatrices, codes: Codes, means: Sequence[Any] | None = None
) -> np.ndarray:
    """With the random effects of the factors in `codes`: by default, the fitted ones. They may be a batch."""
    eta = rows.x @ np.asarray(record.estimate.fixed)
    if rows.offset is not None:
        eta += rows.offset
    for groups, effects in zip(record.hierarchy, means or record.estimate.random, strict=True):
        if groups.name in codes:
            by_term = np.moveaxis(np.asarray(effects), -1, 0)
            for column, values in zip(rows.z_columns(groups.name), by_term, strict=True):
                with_new = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
                part = with_new.take(codes[groups.name], axis=-1)
                eta = np.add(np.multiply(part, column, out=part), eta, out=part)
    return eta


def predicted(record: Record, eta: np.ndarray, kind: str) -> np.ndarray:
    family: Any = record.family
    if kind == "probabilities":
        return elementwise(family.probabilities, eta, shape=(len(family.categories),))
    return eta - record.hidden_intercept if kind == "link" else response_mean(record, eta)


def response_mean(record: Record, eta: np.ndarray) -> np.ndarray:
    family = record.family
    _require_range(family, eta)
    return eta if family.link == "identity" and is_built_in(family) else elementwise(family.expected_response, eta)


def _require_range(family: Family, eta: np.ndarray, remedy: str = 'Use kind="link", or fit') -> None:
    if count := np.count_nonzero(~np.asarray(family.functions.in_range(eta))):
        side, other = ("less", "log") if family.functions.sign > 0 else ("more", "logit")
        raise InputError(
            f"{count:,} rows have a linear predictor of zero or {side}, which has no mean under the {family.link} "
            f"link. {remedy} with the {other} link."
        )


def _kept_in_range(family: Family, eta: np.ndarray, margin: Any = _LEAST_MARGIN) -> np.ndarray:
    sign = family.functions.sign
    return sign * np.maximum(sign * eta, margin) if sign else eta


def shifts_by_theta(record: Record, eta: np.ndarray) -> np.ndarray:
    """For each row and entry of θ, the change of η that would move the row's mean as a unit change of that does."""
    family, theta = record.estimate.family, theta_of(record.estimate)

    def shifts(eta: Any) -> Any:
        by_theta = jax.jacfwd(lambda own: family.with_parameters(own).expected_response(eta))(jnp.asarray(theta))
        by_eta = with_slope(family.with_parameters(theta).expected_response, jnp.asarray(eta))[1]
        return by_theta / jnp.where(by_eta > 0, by_eta, jnp.inf)[:, None]

    return elementwise(shifts, eta, shape=theta.shape)


def response_scale(record: Record, of_differences: bool = False) -> Scale:
    """The way from the link's scale to that of the data."""
    if record.estimate.thresholds is not None and not of_differences:
        raise InputError('The marginal means of an ordinal model are on its latent scale alone. Use kind="link".')
    return _scale(record.estimate.family, _way_back(record)[0])


def plotted_scale(record: Record) -> tuple[Scale | None, str]:
    """As near to the data's as the means can come, and its name."""
    name = response_name(record.design.formula)
    if record.estimate.thresholds is not None:
        return None, f"latent {name}"
    try:
        steps, name = _way_back(record)
    except InputError:
        steps = []
    return _scale(record.estimate.family, steps), name


def _way_back(record: Record) -> tuple[list[Step], str]:
    """A binomial or an ordinal response is an outcome however it is written, as in `I(hits / 10)`: no transform."""
    if record.estimate.family.name in (*BINOMIAL, ORDINAL):
        return [], response_name(record.design.formula)
    steps, measured = way_back(record.design)
    return steps, title(measured)


def _scale(family: Family, steps: list[Step]) -> Scale:
    link = family.functions

    def mean_and_slope(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = _kept_in_range(family, eta)
        return elementwise(link.mean, eta), elementwise(lambda own: with_slope(link.mean, own)[1], eta)

    return Scale(steps=steps) if family.link == "identity" else Scale(family.link, mean_and_slope, steps)


def draw_responses(record: Record, eta: np.ndarray, weights: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """A response for each η. The rows are the last axis."""
    estimate, family = record.estimate, record.estimate.family
    _require_range(family, eta, "They cannot be drawn. Work")
    given = theta_of(estimate), eta, weights, estimate.dispersion
    with in_float64():
        seed = rng.integers(2**31)
        if is_built_in(family):
            return np.asarray(_compiled_sample(family, seed, *given))
        # A user's own need not be traceable.
        return np.asarray(_sample(family, seed, *jax.tree.map(jnp.asarray, given)))


def _sample(family: Family, seed: Any, theta: Any, eta: Any, weights: Any, dispersion: Any) -> Array:
    weights = None if weights is None else jnp.broadcast_to(weights, eta.shape)
    return draw(family.with_parameters(theta), jax.random.key(seed), family.functions.mean(eta), weights, dispersion)


_compiled_sample = compilation.jit_heavy(_sample)


def normal_bounds(record: Record, eta: np.ndarray, variance: np.ndarray, kind: str, level: float) -> np.ndarray:
    """η ± z √variance, as (2, rows), on the scale that `kind` names."""
    bounds = eta + np.array([[-1], [1]]) * normal_quantile(level) * np.sqrt(variance)
    if kind == "link":
        return bounds - record.hidden_intercept
    # Beyond the link's range a bound is the end of the mean's, which under an inverse link is vast.
    return np.sort([response_mean(record, _kept_in_range(record.estimate.family, bound)) for bound in bounds], axis=0)


def added_noise(record: Record, weights: np.ndarray | None) -> Any:
    """φ / w, which a linear model's response adds to the variance of η. Other families' responses are drawn."""
    if not record.estimate.family.is_linear:
        return 0
    return float(record.estimate.dispersion) / (1 if weights is None else np.where(weights > 0, weights, 1))


def observation_bounds(
    record: Record, eta: np.ndarray, variance: np.ndarray, weights: np.ndarray | None, level: float
) -> np.ndarray:
    """Of a new response, as (2, rows); NaN without a positive weight."""
    weights = np.ones(len(eta)) if weights is None else weights
    weights, observed = np.where((weights > 0) & (not repeats_rows(record.family)), weights, 1), weights > 0
    if record.estimate.family.is_linear:
        bounds = normal_bounds(record, eta, variance + added_noise(record, weights), "response", level)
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
        drawn = _kept_in_range(record.estimate.family, drawn, _DRAWN_MARGIN * np.abs(eta[block]))
        responses = draw_responses(record, drawn, weights[block], rng)
        out[:, block] = np.quantile(responses, shares, axis=0, method="inverted_cdf")
    return out
