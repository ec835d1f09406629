"""How far a fit on sites is from the exact one, in standard errors; and so how many nodes it needs, and if the pairs.

The factors are from simulations, and results/approximation.md tests them on others. κₙ is a row's tilted cumulant, in
posterior standard deviations.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.families.names import is_log_concave
from mhglm.linalg.dense import dot, ramp
from mhglm.lmm.covariance import Coordinates
from mhglm.lmm.model import LinearModel
from mhglm.lmm.precision import MANY_ROWS
from mhglm.lmm.solver import MomentSums
from mhglm.methods.skew import Skew
from mhglm.methods.tilting import Tilted, usual_rule

_PAIRS_ERROR = 0.05  # times B / (d √I), for d effective dimensions: about twice the typical error, and near the largest
# On many rows, the share of C that counts rises from 0 to 1 over these values of that. Below them the estimates are
# within a tenth of a standard error without it. A jump would upset a test of two such fits' likelihoods.
_FADING = 0.12, 0.2

# Over √I, these also give about the largest error. They are times a row's part of C, and its κ₃²; and for a likelihood
# that is not log-concave, times that part again if the row is convex nearby, and the square of its site's mismatch.
_OF_PAIRS, _OF_OWN, _OF_CONVEX, _OF_MISMATCH = 0.11, 0.002, 10, 10
_NEARBY = 2.0  # posterior standard deviations

# For M groups and rows of posterior variance v, n nodes err by under _NODES_ERROR·√M·mean(v⁴)^(n/4) under the logit.
# They will do while that is under this share of the step; and to end on, of the tolerance.
_NODES_ERROR, _NODES_SHARE = 2e-3, 0.25
# The usual nodes are kept if they err by under the first of these, and twice as many under the second. Those err by
# about the third, times √M·mean(v⁴)².
_USUAL_ACCURACY, _WIDE_ACCURACY, _WIDE_ERROR = 2e-7, 0.01, 5e-6
_WIDEST = 1, 5  # mean v⁴, for each of those rules: beyond, a few rows' errors can keep the sites from settling
# Another likelihood's v² counts so many times as its (κ₅ / v κ₃)² is of the first of these, the logit's. The second is
# that multiple for the probit and the cloglog. Products of a row's own cumulants count by the third.
_LOGISTIC_SHARPNESS, _OTHER_SHARPNESS, _PRODUCTS_ERROR = 1.5, 9, 150


def error_and_information(
    cov: Array, sums: MomentSums, coordinates: Coordinates, skewness: Array, model: LinearModel
) -> tuple[Array, Array]:
    """The error of the estimates without the pairs; and I, the information for the log of Σ's scale.

    The pairs' terms add up to at most the `skewness` B. They grow with the covariance, so they move the estimates in
    proportion to 1 / √I.
    """
    along, floor = dot(coordinates.into, cov), jnp.finfo(model.dtype).eps ** 2
    # With the eigenvalues λ of each group's P Σ, these are Σ λ and Σ λ².
    fitted, squares = dot(along, sums.trace), dot(along, dot(sums.information, along)) + floor
    dimensions = jnp.maximum(fitted**2 / (squares * jnp.sum(model.num_groups)), 1)
    return _PAIRS_ERROR * jnp.abs(skewness) / (dimensions * jnp.sqrt(squares / 2)), squares / 2


def share_of_pairs(error: Array, model: LinearModel) -> Array:
    """For a fit that may do without them, and would then have this error."""
    return jnp.where(model.nobs > MANY_ROWS, ramp(error, *_FADING), 1)


def remaining_error(error: Array, information: Array, left_out: Array, share: Any) -> Array:
    """With a share of the pairs, from what `error_and_information` gives and the sum of `left_out`."""
    return (1 - share) * error + left_out / jnp.sqrt(information)


def left_out(at: Tilted, pairs: Array, skew: Skew, mismatch: Array) -> Array:
    """By each row. `pairs` is its part of C, and `mismatch` the relative precision that its site could not take."""
    found = _OF_PAIRS * jnp.abs(pairs) + _OF_OWN * skew.cumulants[2] ** 2
    if is_log_concave(at.family):
        return found
    y, etas = at.rows.y, (at.eta + side * _NEARBY * at.deviation for side in (-1, 1))
    curvatures = (at.family.derivatives(y, at.family.functions.harmless(eta))[2] for eta in etas)
    convexity = sum(jnp.maximum(own, 0) for own in curvatures) * at.rows.weights * at.variance / at.dispersion
    return found + _OF_CONVEX * jnp.abs(pairs) * jnp.fmin(convexity, 1) + _OF_MISMATCH * mismatch**2


def width_terms(at: Tilted, leverage: Array, skew: Skew | None) -> list[Array]:
    """Each row's, for `wideness`."""
    if skew is None:
        return [leverage * at.variance**4]
    third, fourth, fifth = skew.cumulants[2:]
    return [leverage * at.variance**4, (at.variance * third) ** 2, fifth**2, third**2 * (third**2 + jnp.abs(fourth))]


def wideness(sums: list[Array], link: str) -> Array:
    """Σ τ v⁵ / φ under the logit, and its like for any other. Without a `Skew` the rows are log-concave and many."""
    if len(sums) == 1:
        return sums[0] * (1 if link in ("logit", "log") else _OTHER_SHARPNESS**2)
    plain, thirds, fifths, products = sums
    sharpness = fifths / (_LOGISTIC_SHARPNESS * thirds + np.finfo(thirds.dtype).tiny ** 0.5)
    return sharpness**2 * plain + _PRODUCTS_ERROR * products


def rules_for_steps(width: Array, lengths: Array, nodes: int, model: LinearModel) -> Array:
    """The first of the `row_rules` whose error is small beside each length. `width` is the rows' mean v⁴."""
    size, few = jnp.sqrt(model.num_groups[-1]), int(usual_rule(nodes)) - 1
    errors = [
        *(_NODES_ERROR * width**power for power in (1, 2)[:few]),
        _NODES_ERROR * width ** (nodes / 4),
        _WIDE_ERROR * width**2,
    ]
    floors = np.array([*[0] * few, _USUAL_ACCURACY, _WIDE_ACCURACY], width.dtype)
    widest = np.array([*[np.inf] * few, *_WIDEST], width.dtype)
    will_do = (size * jnp.stack(errors))[None] < jnp.maximum(_NODES_SHARE * lengths[:, None], floors[None])
    return jnp.max(jnp.where(will_do & (width < widest)[None], 1, np.arange(2, few + 4, dtype=np.int32)[None]), axis=1)
