"""The covariance parameters σ: coordinates in which their sums keep their digits, and a step that stays in the cone."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.padding import filled, masked
from mhglm.data.structure import Structure
from mhglm.linalg.dense import diagonal, dot, einsum, epsilon, identity, with_ridge
from mhglm.linalg.factorizations import (
    conjugate_axes,
    factor_and_inverse,
    general_inverse,
    is_degenerate,
    positive_part,
    spectral,
    square_root,
)
from mhglm.lmm.model import LinearModel
from mhglm.runtime import compilation

_NOISE_SHARE = 0.05  # Rounding beyond this share of a group's noise takes the variances' digits.
_RIDGE = 16  # times ε and the trace, so that rounding cannot make the factorisation fail

_ZERO_VARIANCE = 1e-10  # on the scale of one row's noise: no data could tell it from zero
_EIGENVALUE_ROUNDING = 16  # times ε and the largest
# An eigenvalue in the `Coordinates` that counts as zero, after its way through the user's own; or so many times ε.
_ON_THE_BOUNDARY, _BOUNDARY_ROUNDING = 1e-7, 100

_MOST_ITERATIONS = 1000
_ACCURACY = 1e-2  # as a share of the fit's tolerance, so that the projection's error never ends a fit


def congruence(matrix: Float[Array, "a q"], structure: Structure) -> Float[Array, "k k"]:
    """The map from the parameters of Σ to those of `matrix`·Σ·`matrix`'."""
    return structure.pack(directions(matrix, structure)).T


def directions(axes: Float[Array, "random_width q"], structure: Structure) -> Array:
    """∂Σ/∂σ_k, for the parameters σ of a covariance along these axes."""
    return einsum("ai,kij,bj->kab", axes, structure.units(axes.dtype), axes)


def group_noise(model: LinearModel) -> Float[Array, " levels"]:
    """Roughly, the variance with which a group's own rows measure its effects."""
    return model.num_groups / jnp.where(model.totals.curvature > 0, model.totals.curvature, 1)


def noise_is_lost(cov: Float[Array, " k"], model: LinearModel) -> Array:
    """Whether the covariance is so large that its rounding rivals a group's noise."""
    return epsilon(cov) * jnp.trace(model.structure.unpack(cov)) > _NOISE_SHARE * group_noise(model)[-1]


def is_singular(cov: Array, model: LinearModel) -> Array:
    matrix = filled(model.structure.unpack(cov), model.used.random) * model.row_information
    floor = jnp.maximum(_EIGENVALUE_ROUNDING * epsilon(cov) * jnp.linalg.norm(matrix), _ZERO_VARIANCE)
    return is_degenerate(matrix, jnp.full(len(matrix), floor), 1)


class Coordinates(NamedTuple):
    """Those in which a given covariance, with a group's noise, is the identity. The moment sums are taken in them.

    In the plain parameters the information has the squared condition number of a group's precision, so rounding would
    take all that it says of large effects that are nearly collinear.
    """

    axes: Float[Array, "q q"]  # a root of that covariance with the noise
    into: Float[Array, "k k"]  # from the plain parameters
    out: Float[Array, "k k"]  # and back


@compilation.jit_light
def coordinates_at(cov: Float[Array, " k"], model: LinearModel) -> Coordinates:
    """No result depends on them, so they have no derivative."""
    cov, model = jax.lax.stop_gradient((cov, model))
    structure, basis, noise = model.structure, model.basis, group_noise(model)
    matrix, level = structure.unpack(cov), np.repeat(np.arange(len(noise), dtype=np.int32), structure.sizes)
    noise = noise[level] if len(noise) > 1 else noise
    if len(structure.tiled) > 1:  # To a parent, the mean of its descendants' effects is noise too.
        shares = jnp.where(level[:, None] < level, jnp.sqrt(noise[:, None] / noise[None]), 0)
        passed_up = dot(basis.random_left, basis.random) * shares
        matrix += structure.within_blocks(dot(passed_up, dot(matrix, passed_up.T)))
    axes, inverse = factor_and_inverse(with_ridge(matrix, noise + _RIDGE * epsilon(cov) * jnp.sum(diagonal(matrix))))
    return Coordinates(axes, *jax.vmap(congruence, (0, None))(jnp.stack([inverse, axes]), structure))


def into_the_cone(structure: Structure, dtype: np.dtype) -> Any:
    """A basis of covariances, as rows, so that a step along one is valid from the boundary too."""
    unit, (rows, columns) = np.eye(len(structure.free), dtype=dtype), structure.entries
    vectors: Any = np.maximum(unit[rows], unit[columns])
    return structure.pack(vectors[:, :, None] * vectors[:, None])


def _is_inside(values: Array) -> Array:
    return values > max(_ON_THE_BOUNDARY, _BOUNDARY_ROUNDING * epsilon(values))


_null = spectral(lambda values: (~_is_inside(values)).astype(values.dtype))
_pseudo_inverse = spectral(lambda values: jnp.where(kept := _is_inside(values), 1 / jnp.where(kept, values, 1), 0))


def null_projector(cov: Float[Array, " k"], structure: Structure) -> Float[Array, "q q"]:
    """On the null space of a Σ that is given in its `Coordinates`."""
    return structure.within_blocks(_null(structure.unpack(cov)))


def same_rank(cov: Array, score: Array, model: LinearModel) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
    """In the `Coordinates`: the projection on the steps M that keep Σ's rank, and the information that this adds.

    A step M moves Σ's null block by M Σ⁺ M, and there the score is not zero.
    """
    structure, units, used = model.structure, model.structure.units(cov.dtype), model.used.parameters
    null, pseudo_inverse = null_projector(cov, structure), _pseudo_inverse(structure.unpack(cov))
    outwards = dot(null, dot(structure.unpack(masked(score, used)), null))
    curvature = -2 * einsum("ab,kbc,cd,lda->kl", outwards, units, structure.within_blocks(pseudo_inverse), units)
    return masked(jnp.ones_like(cov), used)[:, None] * (identity(curvature) - congruence(null, structure)), curvature


def retract(parameters: Array, structure: Structure) -> Array:
    """A point of the cone near one that is just outside it. It has no derivative."""
    root = square_root(structure.unpack(parameters))
    return structure.pack(dot(root, root.T))


def _project(parameters: Array, structure: Structure) -> Array:
    return structure.pack(positive_part(structure.unpack(parameters)))


def scoring_step(parameters: Array, score: Array, information: Array, model: LinearModel, tolerance: Array) -> Array:
    """The σ in the cone that maximises score·(σ - σ₀) - (σ - σ₀)'·information·(σ - σ₀) / 2, for σ₀ = `parameters`.

    To clip eigenvalues after a free step would not do: its fixed point is not the constrained maximum. The derivative
    leaves out that of the information, which has no effect at a fixed point.
    """
    structure, used, (rows, columns) = model.structure, model.used, model.structure.entries
    information, tolerance = jax.lax.stop_gradient((filled(information, used.parameters), tolerance))
    # To scale each effect keeps the cone, and makes the metric round among levels with few groups and with many.
    of_effects = (
        jnp.maximum(jnp.abs(diagonal(information)[np.flatnonzero(rows == columns)]), epsilon(score) ** 2) ** -0.25
    )
    scale = of_effects[rows] * of_effects[columns]
    curvature = information * scale[None] * scale[:, None]
    found = _maximize(structure, parameters / scale, masked(score, used.parameters) * scale, curvature, tolerance)
    return scale * masked(found, used.parameters)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _maximize(structure: Structure, start: Array, score: Array, curvature: Array, tolerance: Array) -> Array:
    """Newton's step, if that stays in the cone. Otherwise projected gradient steps with Nesterov's momentum."""
    axes, _ = conjugate_axes(curvature)
    free = start + dot(dot(axes, score), axes)
    if len(free) == 1:
        return jnp.maximum(free, 0)
    greatest = jnp.max(jnp.sum(jnp.abs(curvature), axis=1))
    limit = jnp.maximum(_ACCURACY * tolerance * jax.lax.rsqrt(greatest), 8 * epsilon(start) * jnp.linalg.norm(start))

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        last, ahead, run, count = state
        point = _project(ahead + (score - dot(curvature, ahead - start)) / greatest, structure)
        run = jnp.where(jnp.sum((point - ahead) * (point - last)) > 0, run + 1, 0)  # It starts anew on overshooting.
        is_moving = jnp.linalg.norm(point - ahead) > limit + 8 * epsilon(start) * jnp.linalg.norm(point)
        return point, point + run / (run + 3) * (point - last), run, jnp.where(is_moving, count + 1, _MOST_ITERATIONS)

    # A spare variance has no step, and counts as inside.
    matrix = structure.unpack(free)
    outside = is_degenerate(with_ridge(matrix, jnp.all(matrix == 0, axis=0)), diagonal(matrix), 0)
    count = jnp.where(outside & jnp.all(jnp.isfinite(free)), np.int32(0), _MOST_ITERATIONS)
    first = jnp.where(count > 0, free, start), start, jnp.zeros_like(greatest), count
    return jax.lax.while_loop(lambda state: state[-1] < _MOST_ITERATIONS, iterate, first)[0]


@_maximize.defjvp
def _(structure: Structure, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The maximum is the projection of itself plus its gradient."""
    (start, score, curvature, _), found = primals, _maximize(structure, *primals)
    slope = jax.jacfwd(_project)(found + score - dot(curvature, found - start), structure)
    system = dot(curvature, slope) + identity(slope) - slope
    return found, dot(dot(slope, general_inverse(system)), tangents[1] + dot(curvature, tangents[0]))
