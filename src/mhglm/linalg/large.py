"""The Cholesky factor of a matrix with up to thousands of rows, and its inverse."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, identity, symmetric
from mhglm.linalg.factorizations import cholesky, lower_inverse

_MOST_UNSPLIT = 600  # rows


@jax.custom_jvp
def factor_and_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The lower triangular L with L L' = `matrix`, and L⁻¹."""
    lower = cholesky(matrix)
    return lower, _inverse(lower)


@factor_and_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    lower, inverse = factor_and_inverse(*primals)
    half = jnp.tri(len(lower), dtype=lower.dtype) - identity(lower) / 2
    relative = half * dot(inverse, dot(symmetric(tangents[0]), inverse.T))
    return (lower, inverse), (dot(lower, relative), -dot(relative, inverse))


def _inverse(lower: Array) -> Array:
    """By halves, since one solve with the identity would spend two thirds of its work on zeros."""
    if len(lower) <= _MOST_UNSPLIT:
        return lower_inverse(lower)
    middle = len(lower) // 2
    first, last = _inverse(lower[:middle, :middle]), _inverse(lower[middle:, middle:])
    corner = -dot(last, dot(lower[middle:, :middle], first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])
