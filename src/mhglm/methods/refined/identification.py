"""Whether the data identify the covariance and the dispersion, as the last passes show it."""

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.linalg.dense import dot, epsilon
from mhglm.lmm.model import OutlinedModel, Parameters
from mhglm.methods.refined.backtracking import Accepted
from mhglm.methods.refined.problem import Options
from mhglm.methods.refined.scoring import Evaluation

_DEVIANCE_ROUNDING = 16  # times ε: what rounding leaves of the rows' deviances
_LEAST_RESTRICTED = 1e-4  # share of a variance's information that the fixed effects must leave

# Limits on the ratio of the covariance to one row's noise, beyond which the dispersion is taken to vanish:
_USED_UP_RATIO = 1e3  # if the effects leave no row over
_FAILED_DIGITS = 0.3  # if the iteration failed: a ratio with this share of a float's digits explains that
_ROUNDED_NOISE = 0.01  # otherwise: the covariance's rounding is this share of the noise


def so_far(
    last: Accepted, gram: Array, converged: Array, failed: Array, model: OutlinedModel, options: Options
) -> Array:
    """The status, if the iteration has shown the model not to be identified."""
    exact = (converged | failed) & _fits_exactly(last.point, gram, model)
    problems = {Status.DISPERSION_UNIDENTIFIED: exact | _dispersion_vanishes(last, failed, model)}
    if options.reml and not options.is_pooled:
        problems[Status.COVARIANCE_UNIDENTIFIED] = converged & _fixed_span_random(
            last.point.cov, last.evaluation, model
        )
    return worst_status(problems)


def _fits_exactly(point: Parameters, gram: Array, model: OutlinedModel) -> Array | bool:
    """Whether the dispersion is no more than the rounding of a row's deviance."""
    if model.traits.is_linear or not model.traits.estimates_dispersion:
        return False
    size = gram[-1, -1] if model.traits.is_bounded else model.totals.curvature
    return jnp.exp(point.log_dispersion) * model.nobs < _DEVIANCE_ROUNDING * epsilon(size) * size


def _dispersion_vanishes(last: Accepted, failed: Array, model: OutlinedModel) -> Array | bool:
    """If the likelihood is greatest at φ = 0, Σ / φ grows until the effects use up every row, or rounding ends it."""
    if model.traits.can_separate or not model.traits.estimates_dispersion:
        return False
    cov, found, eps = last.point.cov, last.evaluation, epsilon(last.point.cov)
    fitted_effects = dot(dot(found.coordinates.into, cov), found.sums.trace)  # tr(V⁻¹ Z Σ Z')
    used_up = model.nobs - fitted_effects < model.num_fixed + 0.5
    limit = jnp.where(used_up, _USED_UP_RATIO, jnp.where(failed, eps**-_FAILED_DIGITS, _ROUNDED_NOISE / eps))
    return jnp.linalg.norm(cov) * model.row_information > limit


def _fixed_span_random(cov: Array, found: Evaluation, model: OutlinedModel) -> Array:
    """Fixed columns that span a level's random ones leave its restricted likelihood flat.

    Near a variance of zero they can also take all that a few heavy rows say, and leave only the light rows' share.
    """
    traces = jnp.stack([found.sums.trace - found.sums.restriction, found.sums.trace])
    left, whole = jnp.diagonal(model.structure.unpack(dot(traces, found.coordinates.into)), axis1=1, axis2=2)
    light = model.light_weight * (1 + jnp.diagonal(model.structure.unpack(cov)) * model.row_information)
    return jnp.any(left < jnp.clip(_LEAST_RESTRICTED * light, epsilon(cov) ** 0.75, _LEAST_RESTRICTED) * whole)
