"""A row's log density as a function of η and of the *nuisance* λ: log φ if there is one, then the `root` of θ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.tiles import Rows
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel
from mhglm.methods.start import at_own_response

# Where the link takes only a positive η, a steep wall under this share of a row's own η stands for a likelihood of
# zero, and leads the search for a mode back into range.
_WALL = 1e-3


def nuisance_of(point: Parameters, model: OutlinedModel) -> Float[Array, " n"]:
    of_dispersion = [point.log_dispersion[None]] * model.traits.has_dispersion
    return jnp.concatenate([*of_dispersion, model.traits.own_parameters.root(point.theta)])


def dispersion_and_theta(nuisance: Array, model: OutlinedModel) -> tuple[Array, Array]:
    """log φ and θ."""
    count = int(model.traits.has_dispersion)
    return jnp.sum(nuisance[:count]), model.traits.own_parameters.from_root(nuisance[count:])


class RowTerms(NamedTuple):
    """ℓ, the part of a row's log density that depends on η, and its derivatives by η. A row of no weight has zeros."""

    value: Array
    slope: Array
    curvature: Array


def row_terms(rows: Rows, eta: Array, nuisance: Array, model: WorkingModel) -> RowTerms:
    log_dispersion, theta = dispersion_and_theta(nuisance, model)
    family = model.family.with_parameters(theta)
    if family.functions.positive:
        wall = jax.lax.stop_gradient(_WALL * at_own_response(rows, family)[0])
        beyond = jnp.maximum(1 - eta / wall, 0)
        value, slope, curvature = family.derivatives(rows.y, jnp.maximum(eta, wall))
        outside = value - beyond * (slope * wall + beyond / 2), slope + beyond / wall, -1 / wall**2
        terms = [jnp.where(beyond > 0, *pair) for pair in zip(outside, (value, slope, curvature), strict=True)]
    else:
        terms = family.derivatives(rows.y, eta)
    precision = rows.weights * jnp.exp(-log_dispersion) if family.has_dispersion else rows.weights
    return RowTerms(*(jnp.where(rows.live, precision * term, 0) for term in terms))


def remainder(rows: Rows, nuisance: Array, model: WorkingModel) -> Array:
    """The rest of the rows' log density that depends on λ."""
    log_dispersion, theta = dispersion_and_theta(nuisance, model)
    family, terms = model.family.with_parameters(theta), jnp.zeros_like(rows.y)
    if family.has_dispersion:
        terms += family.excess(rows.safe_weights * jnp.exp(-log_dispersion)) - log_dispersion / 2
    if len(theta):  # Otherwise the constant is among the totals.
        terms += family.constant(rows.y, rows.safe_weights)
    return rows.total(terms)
