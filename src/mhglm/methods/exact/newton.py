"""Newton's step from a pass's sums. Far from the maximum the information may be indefinite, and the step too long."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.structure import Structure
from mhglm.linalg.dense import dot, symmetric
from mhglm.linalg.factorizations import clear_of_zero, definite_inverse, eigh
from mhglm.lmm.model import OutlinedModel
from mhglm.methods.exact.passes import PassSums
from mhglm.methods.exact.point import Point
from mhglm.methods.separation import log_prior

# A step may change β and S by so much on the link's scale, plus a share of their size.
_LONGEST_FIXED_STEP, _LONGEST_ROOT_STEP, _SHARE_OF_SIZE = 2.0, 0.5, 0.5
_LONGEST_NUISANCE_STEP = 1.0
_OFF_A_SADDLE = 0.3  # standard errors: the score alone would leave S = 0 slowly, or never


class Objective(NamedTuple):
    """The log-likelihood with any prior, and its derivatives."""

    value: Array
    score: Float[Array, " P"]
    information: Float[Array, "P P"]
    scale: Float[Array, " P"]  # the root of the size of the terms on the information's diagonal


class Directions(NamedTuple):
    """Newton's step, in parts along the eigenvectors of the information."""

    parts: Float[Array, "P P"]  # as rows
    length: Array  # of the whole, in standard errors
    least_curvature: Array  # the least eigenvalue, over the size of the information's terms or the number of groups


def objective(point: Point, sums: PassSums, prior: Array, levels: Structure, model: OutlinedModel) -> Objective:
    """`prior` is 1 if the weak prior is on, else 0. A spare column gets unit information."""

    def with_gradient(vector: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(log_density)(vector)
        return gradient, (value, gradient)

    def log_density(vector: Array) -> Array:
        fixed, root, _ = point.like(vector)
        return prior * log_prior(fixed, dot(levels.unpack(root), levels.unpack(root)))

    value, score, information, size = sums.loglik, sums.score, symmetric(sums.information), sums.scale
    if model.traits.can_separate:
        hessian, (of_prior, gradient) = jax.jacfwd(with_gradient, has_aux=True)(point.as_vector())
        value, score, information = value + of_prior, score + gradient, information - hessian
        size += jnp.abs(jnp.diagonal(hessian))
    spare = _is_spare(score, model).astype(score.dtype)
    # At a bound of θ, the terms of the information for its root vanish with the score, and give it no scale.
    of_nuisance = jnp.pad(jnp.ones_like(point.nuisance), (len(score) - len(point.nuisance), 0))
    information, size = information + jnp.diag(spare), size + spare + of_nuisance
    scale = jnp.sqrt(jnp.maximum(size, jnp.finfo(size.dtype).tiny ** 0.5))
    return Objective(value, score, information, jax.lax.stop_gradient(scale))


def covariance(found: Objective) -> Float[Array, "P P"]:
    """The inverse of the information."""
    scales = found.scale[None] * found.scale[:, None]
    return definite_inverse(found.information / scales) / scales


def flat_below(like: Array) -> float:
    """Quadrature cannot tell a smaller curvature from zero."""
    return 1e-5 if like.dtype == jnp.float64 else 1e-4


def directions_of(found: Objective, point: Point, model: OutlinedModel) -> Directions:
    """With the eigenvalues made positive, so that each part leads uphill, and away from a saddle."""
    values, vectors = eigh(found.information / found.scale[None] / found.scale[:, None])
    # Each row is one standard error long.
    axes = vectors.T / found.scale[None] * jax.lax.rsqrt(clear_of_zero(values))[:, None]
    axes = jnp.where(_is_spare(found.score, model)[None], 0, axes)
    # Under large inner groups the terms for an outer level dwarf its information, so that is also set against M.
    sizes = jax.vmap(partial(size_of, point=point, model=model))(axes)
    curvatures = jnp.sign(values) * jnp.maximum(jnp.abs(values), 1 / (model.num_groups[-1] * sizes**2 + 1))
    along = dot(axes, found.score)
    on_a_saddle = (curvatures < -flat_below(values)) & (jnp.abs(along) < _OFF_A_SADDLE)
    along = jnp.where(on_a_saddle, jnp.copysign(jnp.full_like(along, _OFF_A_SADDLE), along), along)
    return Directions(along[:, None] * axes, jnp.linalg.norm(along), jnp.min(curvatures))


def _is_spare(vector: Float[Array, " P"], model: OutlinedModel) -> Array:
    spare = jnp.zeros(0, bool) if model.used.fixed is None else ~model.used.fixed
    return jnp.pad(spare, (0, len(vector) - len(spare)))


def size_of(step: Float[Array, " P"], point: Point, model: OutlinedModel) -> Array:
    """As a share of the longest step that is ever taken from this point."""
    change, unit, norm = point.like(step), jax.lax.rsqrt(model.row_information), jnp.linalg.norm
    sizes = [
        norm(change.fixed) / (_LONGEST_FIXED_STEP * unit + _SHARE_OF_SIZE * norm(point.fixed)),
        norm(change.root) / (_LONGEST_ROOT_STEP * unit + _SHARE_OF_SIZE * norm(point.root)),
        norm(change.nuisance) / _LONGEST_NUISANCE_STEP,
    ]
    return jnp.max(jnp.stack(sizes))


def step_within(radius: Array, directions: Directions, point: Point, model: OutlinedModel) -> Float[Array, " P"]:
    """Each part is cut to the radius before their sum is, so that a flat direction does not hold back the others."""

    def cut(step: Array) -> Array:
        size = size_of(step, point, model)
        return jnp.where(size > radius, step * (radius / size), step)

    return cut(jnp.sum(jax.vmap(cut)(directions.parts), axis=0))
