"""The user's parameters in working coordinates, and how near zero a variance can be differentiated."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.tiles import Shard
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.families.parameters import Named
from mhglm.linalg.dense import epsilon, identity, symmetric
from mhglm.linalg.factorizations import at_least, eigh
from mhglm.lmm.coordinates import group_noise
from mhglm.lmm.crossed.blocks import least_eigenvalue
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.whitening import whiten
from mhglm.methods.start import own_sites
from mhglm.runtime.engines import Engine
from mhglm.runtime.tracing import choose

_INDEFINITE = 1e-5  # of the largest eigenvalue: what single precision may leave of a zero one
_ASYMMETRIC = 1e-2  # of the largest entry: far over a finite difference, and under a Cholesky factor given in error
_KNOWN_ROUNDING = 1e-6  # of a parameter that the family fixes
# A rule's nodes move as the root of a variance v. To raise v to this power of ε costs a gradient half its digits, and
# leaves a quarter to the second derivative, whose rounding is ε / v^(3/2).
_LEAST_VARIANCE_POWER = 1 / 2


class Given(NamedTuple):
    """In the user's coordinates. The fixed effects are in the offset."""

    random_cov: tuple[Float[Array, "q q"], ...]
    dispersion: Array
    own: Named  # Thresholds have a mean of zero.


def in_working_coordinates(given: Given, model: WorkingModel) -> tuple[Parameters, WorkingModel]:
    """Invalid parameters set the model's status, and harmless ones take their place."""
    family, structure, units = model.family, model.structure, 1 / jnp.diagonal(model.basis.random_back)
    covs = [
        cov * jnp.outer(units[span], units[span]) for cov, span in zip(given.random_cov, structure.spans, strict=True)
    ]
    valid = jnp.all(jnp.stack([*map(_is_covariance, covs), *_suit(given, family)]))
    dispersion = jnp.where(valid & family.estimates_dispersion, given.dispersion, model.plain_dispersion)
    own = choose(valid, given.own, _harmless(given.own))

    def working(cov: Array, noise: Array) -> Array:
        cov = jnp.where(valid, symmetric(cov) / dispersion, identity(cov))
        # The crossed solver raises smaller eigenvalues itself, but then gives them no derivative.
        return at_least(cov, 2 * least_eigenvalue(cov, noise) if structure.crossing else 0)

    cov = structure.pack(block_diag(*map(working, covs, group_noise(model))))
    theta = jnp.asarray(family.own_parameters.from_named(own, model.dtype))
    status = jnp.maximum(model.status, worst_status({Status.INVALID_PARAMETERS: ~valid}))
    return Parameters(model.basis.origin, cov, jnp.log(dispersion), theta), replace(model, status=status)


def _harmless(like: Named) -> Named:
    """Each entry is positive and under 1, and they rise."""
    return jax.tree.map(
        lambda own: jnp.arange(1, own.size + 1, dtype=own.dtype).reshape(own.shape) / (own.size + 1), like
    )


def _is_covariance(cov: Array) -> Array:
    values, largest = eigh(symmetric(cov))[0], jnp.max(jnp.abs(cov))
    is_symmetric = jnp.max(jnp.abs(cov - cov.T)) <= _ASYMMETRIC * largest
    is_semidefinite = (values[0] >= -_INDEFINITE * values[-1]) & (jnp.min(jnp.diagonal(cov)) >= 0)
    return jnp.isfinite(largest) & is_symmetric & is_semidefinite


def _suit(given: Given, family: Family) -> list[Array]:
    """Whether the dispersion and θ are values that the family can have."""

    def allowed(value: Array, known: float | None) -> Array:
        return (value > 0) & jnp.isfinite(value) if known is None else jnp.abs(value / known - 1) < _KNOWN_ROUNDING

    tests = Named(
        thresholds=lambda own: jnp.all(jnp.isfinite(own)) & jnp.all(jnp.diff(own) > 0),
        zero_probability=lambda own: (own >= 0) & (own < 1),
        shape=lambda own: allowed(own, getattr(family, "shape", None)),
    )
    of_theta = [test(value) for test, value in zip(tests, given.own, strict=True) if value is not None]
    return [allowed(given.dispersion, family.known_dispersion), *of_theta]


def least_variance(engine: Engine, point: Parameters, model: WorkingModel) -> Float[Array, " levels"]:
    """Over φ. Derivatives through a rule's nodes are taken at no smaller one. It is a tiny share of a group's noise."""
    shards, point, model = jax.lax.stop_gradient((engine.shards, point, model))
    _, information = engine.map(_information, [shards], point.theta, model)
    return epsilon(information) ** _LEAST_VARIANCE_POWER * model.num_groups / jnp.where(information > 0, information, 1)


def _information(shard: Shard, theta: Array, model: WorkingModel) -> tuple[None, Array]:
    return None, jnp.sum(own_sites(whiten(shard, model), theta, model).tau)
