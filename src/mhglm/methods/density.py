"""A row's log density as a function of η and of the *nuisance* λ: log φ if it is unknown, then the `root` of θ."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.tiles import Rows
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.families.calculus import Jet
from mhglm.families.composite import Composite
from mhglm.linalg.dense import dot, identity
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel, family_on
from mhglm.methods.start import at_own_response

# Where the link takes only half the line, a steep wall under this share of a row's own η stands for a likelihood of
# zero, and leads the search for a mode back into range.
_WALL = 1e-3
_AT_THE_EDGE = 1e-6  # of one row's noise: a maximum that lies on the edge is found only to within the tolerance


def nuisance_of(point: Parameters, model: OutlinedModel) -> Float[Array, " n"]:
    of_dispersion = [point.log_dispersion[None]] * model.traits.estimates_dispersion
    return jnp.concatenate([*of_dispersion, model.traits.own_parameters.root(point.theta)])


def dispersion_and_theta(nuisance: Array, model: OutlinedModel) -> tuple[Array, Array]:
    """log φ and θ."""
    count = int(model.traits.estimates_dispersion)
    log_dispersion = jnp.sum(nuisance[:count]) + jnp.log(model.plain_dispersion).astype(nuisance.dtype)
    return log_dispersion, model.traits.own_parameters.from_root(nuisance[count:])


def joint_with_theta(joint: Array, fixed: int, theta: Array, model: OutlinedModel) -> Array | None:
    """The covariance of β and any θ, from one that begins with so many β and ends with λ."""
    own = model.traits.own_parameters
    if not own.size:
        return None
    unit = identity(joint)
    rows = jnp.concatenate(
        [unit[:fixed], dot(jax.jacfwd(own.from_root)(own.root(theta)), unit[len(unit) - own.free :])]
    )
    return dot(rows, dot(joint, rows.T))


def row_terms(rows: Rows, etas: list[Array], nuisance: Array, model: WorkingModel) -> Jet:
    """ℓ, the part of a row's log density that depends on its η, with its derivatives. A row of no weight has zeros."""
    log_dispersion, theta = dispersion_and_theta(nuisance, model)
    family = family_on(rows, model.family, theta)
    if isinstance(family, Composite):
        return jax.tree.map(lambda term: jnp.where(rows.live, term, 0), family.row_jet(etas))
    (eta,) = etas
    if family.functions.sign:
        wall = jax.lax.stop_gradient(_WALL * at_own_response(rows, family)[0])
        beyond = jnp.maximum(1 - eta / wall, 0)
        beyond = beyond if family.edge is None else jnp.where(rows.y == family.edge, 0, beyond)
        value, slope, curvature = family.derivatives(rows.y, jnp.where(beyond > 0, wall, eta))
        outside = value - beyond * (slope * wall + beyond / 2), slope + beyond / wall, -1 / wall**2
        terms = [jnp.where(beyond > 0, *pair) for pair in zip(outside, (value, slope, curvature), strict=True)]
    else:
        terms = family.derivatives(rows.y, eta)
    precision = rows.weights * jnp.exp(-log_dispersion) if family.has_dispersion else rows.weights
    value, slope, curvature = (jnp.where(rows.live, precision * term, 0) for term in terms)
    return Jet(value, [slope], [[curvature]])


def remainder(rows: Rows, nuisance: Array, model: WorkingModel) -> Array:
    """The rest of the rows' log density that depends on λ."""
    log_dispersion, theta = dispersion_and_theta(nuisance, model)
    family, terms = family_on(rows, model.family, theta), jnp.zeros_like(rows.y)
    if family.has_dispersion:
        terms += family.excess(rows.safe_weights * jnp.exp(-log_dispersion)) - log_dispersion / 2
    if len(theta):  # Otherwise the constant is among the totals.
        terms += family.constant(rows.y, rows.safe_weights)
    return rows.total(terms)


def count_outside(rows: Rows, eta: Array, family: Family, model: LinearModel) -> Array | None:
    """The rows whose η is at the end of the link's range, or beyond; None for a family whose fits cannot get there."""
    if family.edge is None:
        return None
    inward = family.functions.sign * eta * jnp.sqrt(model.row_information)
    return rows.total((~(inward > _AT_THE_EDGE)).astype(eta.dtype))


def status_of_range(outside: Array | None) -> Any:
    return 0 if outside is None else worst_status({Status.MEAN_OUT_OF_RANGE: outside > 0})
