"""A scoring step for the covariance parameters that stays in the positive semidefinite cone.

Clipping eigenvalues after a free step would not do: its fixed point is not the constrained maximum. The
step must be projected in the metric of the information.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.padding import filled, masked
from mhglm.data.structure import Structure
from mhglm.linalg.dense import dot, einsum, epsilon, identity
from mhglm.linalg.factorizations import eigh, general_inverse, inverse_root, positive_part
from mhglm.lmm.model import LinearModel

_MOST_ITERATIONS = 1000
_LEAST_CURVATURE = 1e-3  # over the greatest, in choosing the penalty: a flat direction would slow all the others
_ACCURACY = 1e-2  # as a share of the fit's tolerance, so that the projection's error never ends a fit


def clip(parameters: Array, structure: Structure) -> Array:
    return structure.pack(positive_part(structure.unpack(parameters)))


def congruence(matrix: Float[Array, "q q"], structure: Structure) -> Float[Array, "k k"]:
    """The map from the parameters of Σ to those of `matrix`·Σ·`matrix`'."""
    return structure.pack(einsum("ai,kij,bj->kab", matrix, structure.units(matrix.dtype), matrix)).T


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _maximize(structure: Structure, linear: Array, curvature: Array, tolerance: Array) -> Array:
    """The x in the cone that maximises linear·x - x'·curvature·x / 2."""
    return clip(_split(structure, linear, curvature, tolerance)[0], structure)


def _split(structure: Structure, linear: Array, curvature: Array, tolerance: Array) -> tuple[Array, Array]:
    """Douglas-Rachford splitting. Returns a point that clips to the maximum, and the splitting's penalty."""
    values, vectors = eigh(curvature)
    values = jnp.maximum(values, 16 * epsilon(linear) * values[-1])
    penalty = jnp.sqrt(jnp.maximum(values[0], _LEAST_CURVATURE * values[-1]) * values[-1])

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, count = state
        inside = clip(point, structure)
        move = dot(vectors, dot(linear + penalty * (2 * inside - point), vectors) / (values + penalty)) - inside
        limit = jnp.maximum(_ACCURACY * tolerance / jnp.sqrt(values[-1]), 8 * epsilon(linear) * jnp.linalg.norm(point))
        return point + move, jnp.linalg.norm(move) > limit, count + 1

    start = dot(vectors, dot(linear, vectors) / values), jnp.ones((), bool), jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(lambda state: state[1] & (state[2] < _MOST_ITERATIONS), iterate, start)[0], penalty


@_maximize.defjvp
def _(structure: Structure, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    curvature = primals[1]
    point, penalty = _split(structure, *primals)
    slope = jax.jacfwd(clip)(point, structure)
    system = dot(curvature, slope) + penalty * (identity(slope) - slope)
    return clip(point, structure), dot(dot(slope, general_inverse(system)), tangents[0])


def scoring_step(
    parameters: Array, score: Array, information: Array, trace: Array, model: LinearModel, tolerance: Array
) -> Array:
    """The σ in the cone that maximises score·(σ - σ₀) - (σ - σ₀)'·information·(σ - σ₀) / 2, for σ₀ = `parameters`.

    Its derivative leaves out that of the metric, which has no effect at a fixed point.

    The work is done where `trace`, the groups' summed precision, is the identity: the metric is then round.
    """
    information, trace, tolerance = jax.lax.stop_gradient((information, trace, tolerance))
    structure, used = model.structure, model.used
    back = congruence(inverse_root(filled(structure.unpack(trace), used.random)).T, structure)
    linear = dot(score + dot(information, parameters), back)
    curvature = filled(dot(back.T, dot(information, back)), used.parameters)
    return dot(back, masked(_maximize(structure, linear, curvature, tolerance), used.parameters))
