"""Factorisations of one small matrix, and functions built on them, with derivatives that stay finite.

Those of a pass are elementwise, so that under vmap they serve all replicates at once, and a GPU calls no library.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import diagonal, dot, epsilon, identity, symmetric, with_ridge
from mhglm.linalg.svd import orthogonal_rows
from mhglm.runtime.fusion import short_scan
from mhglm.runtime.lapack import serial_on_cpu
from mhglm.runtime.tracing import keeping_its_rule

_MOST_ELEMENTWISE = 32  # rows: enough for all the parameters of a model with six columns
_MOST_ROTATED = 6  # rows, whose eigenvectors are found elementwise
_EIGENVALUE_ROUNDING = 64  # times ε and the largest eigenvalue: a smaller one may be a rounded zero


def _upper_inverse(upper: Array) -> Array:
    return jax.lax.linalg.triangular_solve(upper, identity(upper), left_side=True)


# These have no derivative.
_eigh = serial_on_cpu(lambda matrix: jax.lax.linalg.eigh(matrix)[::-1])
qr_upper = serial_on_cpu(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
general_inverse = serial_on_cpu(jnp.linalg.inv)
_cholesky = serial_on_cpu(lambda matrix: jax.lax.linalg.cholesky(matrix))
_invert_upper = serial_on_cpu(_upper_inverse)


def upper_inverse(upper: Float[Array, "n n"]) -> Array:
    return _invert_upper(upper) if len(upper) else upper


def lower_inverse(lower: Float[Array, "n n"]) -> Array:
    return upper_inverse(lower.T).T


# Cholesky's factorisation.


@jax.jit
def _eliminate(matrix: Float[Array, "n n"], floor: Any) -> tuple[Array, Array]:
    """S L' and L⁻¹, for the triangular L and the signs S with L S L' = `matrix`. No pivot is smaller than `floor`."""
    size, places = len(matrix), np.arange(len(matrix), dtype=np.int32)

    def by_pivot(both: Array, k: Array) -> tuple[Array, None]:
        row = jax.lax.dynamic_index_in_dim(both, k, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        row *= jax.lax.rsqrt(jnp.maximum(jnp.abs(pivot), floor))
        below = jnp.where(places[:, None] > k, row[:, :size].T * jnp.sign(pivot), 0)
        return jnp.where(places[:, None] == k, row, both - below * row), None

    both = short_scan(by_pivot, jnp.concatenate([matrix, identity(matrix)], axis=1), places)[0]
    return both[:, :size], both[:, size:]


def _factors(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    if not len(matrix):
        return matrix, matrix
    if len(matrix) > _MOST_ELEMENTWISE:
        return (lower := _cholesky(matrix)), lower_inverse(lower)
    upper, inverse = _eliminate(symmetric(matrix), 0.0)
    poison = jnp.where(jnp.all(diagonal(upper) > 0), 0, jnp.nan).astype(matrix.dtype)
    return upper.T * np.tri(len(matrix), dtype=matrix.dtype) + poison, inverse + poison


@jax.custom_jvp
def factor_and_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The lower triangular L with L L' = `matrix`, and L⁻¹. They are NaN unless it is positive definite."""
    return _factors(matrix)


@factor_and_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    by_lapack = len(primals[0]) > _MOST_ELEMENTWISE
    lower, inverse = (keeping_its_rule(factor_and_inverse) if by_lapack else factor_and_inverse)(*primals)
    half = (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)
    relative = half * dot(inverse, dot(symmetric(tangents[0]), inverse.T))
    return (lower, inverse), (dot(lower, relative), -dot(relative, inverse))


def cholesky(matrix: Float[Array, "n n"]) -> Array:
    """It has no derivative."""
    return _factors(jax.lax.stop_gradient(matrix))[0]


def inverse_root(matrix: Float[Array, "n n"]) -> Array:
    """The lower triangular W for which W'W is the inverse of a positive definite matrix."""
    return factor_and_inverse(matrix)[1]


def inverse(matrix: Float[Array, "n n"]) -> Array:
    root = inverse_root(matrix)
    return dot(root.T, root)


def is_degenerate(matrix: Float[Array, "n n"], scale: Float[Array, " n"], floor: float) -> Array:
    """Whether the matrix, with `scale` as its unit diagonal, has an eigenvalue under `floor`."""
    shifted = jax.lax.stop_gradient(with_ridge(matrix, -floor * scale))
    factor = _eliminate(shifted, 0.0)[0] if 0 < len(matrix) <= _MOST_ELEMENTWISE else cholesky(shifted)
    return ~jnp.all(diagonal(factor) > 0)


def conjugate_axes(matrix: Float[Array, "n n"]) -> tuple[Array, Float[Array, " n"]]:
    """For a symmetric A with entries of about 1: rows w that make W A W' a diagonal of signs, and w'A w / w'w for each.

    The least of those curvatures has the sign of A's least eigenvalue, and is within n times it if that is positive.
    None counts as smaller than its rounding. They have no derivative.
    """
    matrix, floor = jax.lax.stop_gradient(matrix), epsilon(matrix) ** 0.75
    if len(matrix) > _MOST_ELEMENTWISE:
        values, vectors = eigh(matrix)
        return vectors.T * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor))[:, None], values
    upper, axes = _eliminate(matrix, floor)
    return axes, jnp.sign(diagonal(upper)) / jnp.sum(axes**2, axis=1)


def absolute(matrix: Float[Array, "n n"]) -> Array:
    """A symmetric matrix with its negative pivots turned, so that it is positive semidefinite. It has no derivative."""
    matrix = jax.lax.stop_gradient(matrix)
    floor = epsilon(matrix) * jnp.max(jnp.abs(matrix)) + np.finfo(matrix.dtype).tiny
    upper = _eliminate(matrix, floor)[0] * np.tri(len(matrix), dtype=matrix.dtype).T
    return dot(upper.T, upper)


@jax.custom_jvp
def definite_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """W'W for the `conjugate_axes`, which is the inverse of a positive definite matrix; and the least curvature."""
    axes, curvatures = conjugate_axes(matrix)
    return dot(axes.T, axes), jnp.min(curvatures)


@definite_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    found, least = definite_inverse(*primals)
    return (found, least), (-dot(found, dot(symmetric(tangents[0]), found)), jnp.zeros_like(least))


@jax.jit
def square_root(cov: Float[Array, "n n"]) -> Array:
    """An S with S S' = `cov`, of any rank, by taking the largest variance first. It has no derivative.

    Of a matrix just outside the cone it gives the root of one nearby.
    """

    def take_largest(rest: Array, _: Any) -> tuple[Array, Array]:
        deviations = jnp.sqrt(jnp.maximum(diagonal(rest), 0))
        largest = jnp.max(deviations)
        is_first = np.arange(len(rest), dtype=np.int32) == jax.lax.argmax(deviations, 0, np.int32)
        column = jnp.sum(jnp.where(is_first[None], rest, 0), axis=1) / jnp.where(largest > 0, largest, 1)
        column = jnp.clip(column, -deviations, deviations)
        return jnp.where(is_first[None] | is_first[:, None], 0, rest - column[:, None] * column[None]), column

    cov = jax.lax.stop_gradient(cov)
    if len(cov) == 1:
        return jnp.sqrt(jnp.maximum(cov, 0))
    return short_scan(take_largest, cov, np.arange(len(cov), dtype=np.int32))[1].T


# Eigenvalues.


def eigh(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The eigenvalues in rising order, and the eigenvectors as columns. They have no derivative."""
    if len(matrix) > 2:
        return _eigh(matrix)
    matrix = jax.lax.stop_gradient(matrix)
    return _jacobi_rotation(matrix) if len(matrix) == 2 else (matrix[0], identity(matrix))


@jax.jit
def _jacobi_rotation(matrix: Float[Array, "2 2"]) -> tuple[Array, Array]:
    """`eigh` in closed form."""
    first, last, off = matrix[0, 0], matrix[1, 1], (matrix[0, 1] + matrix[1, 0]) / 2
    half_gap, signs = jnp.abs(last - first) / 2, np.array([-1, 1], matrix.dtype)
    tangent = off / jnp.where(off == 0, 1, half_gap + jnp.hypot(half_gap, off))
    values = jnp.where(signs < 0, jnp.minimum(first, last), jnp.maximum(first, last)) + signs * tangent * off
    turn = np.array([[0, 1], [-1, 0]], matrix.dtype)
    vectors = (identity(matrix) + tangent * turn) * jax.lax.rsqrt(1 + tangent**2)
    return values, jnp.where(first <= last, vectors, vectors[::-1])


def _eigh_by_rotations(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """In any order. A shift makes the matrix positive definite, and its singular vectors its eigenvectors."""
    if not 2 < len(matrix) <= _MOST_ROTATED:
        return eigh(matrix)
    matrix = jax.lax.stop_gradient(matrix)
    size = jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
    rows = orthogonal_rows(with_ridge(matrix / jnp.where(size > 0, size, 1), 2)[..., None] / 3)[..., 0]
    vectors = (rows * jax.lax.rsqrt(jnp.maximum(jnp.sum(rows**2, axis=1, keepdims=True), epsilon(rows)))).T
    return jnp.sum(vectors * dot(matrix, vectors), axis=0), vectors


def spectral(
    function: Callable[[Array], Array], decompose: Callable[[Array], tuple[Array, Array]] = eigh
) -> Callable[[Array], Array]:
    """A function of a symmetric matrix's eigenvalues, with a derivative that survives repeated ones."""

    @jax.custom_jvp
    def of_matrix(matrix: Array) -> Array:
        values, vectors = decompose(matrix)
        return dot(vectors * function(values)[None], vectors.T)

    @of_matrix.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        values, vectors = eigh(primals[0])
        mapped, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
        gaps = values[:, None] - values[None]
        sizes = jnp.abs(values)
        close = jnp.abs(gaps) <= epsilon(values) ** 0.5 * (sizes[:, None] + sizes[None])
        secants = (mapped[:, None] - mapped[None]) / jnp.where(close, 1, gaps)
        rotated = dot(dot(vectors.T, symmetric(tangents[0])), vectors)
        change = jnp.where(close, (slopes[:, None] + slopes[None]) / 2, secants) * rotated
        return dot(vectors * mapped[None], vectors.T), dot(dot(vectors, change), vectors.T)

    return of_matrix


def _above_rounding(values: Array) -> Array:
    return values > _EIGENVALUE_ROUNDING * epsilon(values) * jnp.max(jnp.abs(values))


def _inverse_sqrt(values: Array) -> Array:
    kept = _above_rounding(values)
    return jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1)), 0)


positive_part = spectral(lambda values: jnp.where(values > 0, values, 0), _eigh_by_rotations)
positive_projector = spectral(lambda values: _above_rounding(values).astype(values.dtype))
positive_inverse_sqrt = spectral(_inverse_sqrt)


@jax.custom_jvp
def symmetric_root(cov: Float[Array, "n n"]) -> Array:
    """The symmetric S with S S = `cov`. Where that is positive definite, it has derivatives of any order."""
    values, vectors = eigh(cov)
    return dot(vectors * jnp.sqrt(jnp.maximum(values, 0))[None], vectors.T)


@symmetric_root.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root, unit = keeping_its_rule(symmetric_root)(*primals), identity(primals[0])
    sylvester = jnp.kron(root, unit) + jnp.kron(unit, root)  # S dS + dS S = d cov
    return root, dot(keeping_its_rule(inverse)(sylvester), symmetric(tangents[0]).ravel()).reshape(root.shape)


def at_least(cov: Float[Array, "n n"], floor: Array | float) -> Array:
    """With its eigenvalues raised to the floor. What is added counts as a constant."""
    values, vectors = eigh(cov)
    return cov + dot(vectors * jnp.maximum(jax.lax.stop_gradient(floor) - values, 0)[None], vectors.T)


def largest_eigenvalue(matrix: Float[Array, "n n"]) -> Array:
    vector = eigh(matrix)[1][:, -1]
    return dot(vector, dot(matrix, vector))
