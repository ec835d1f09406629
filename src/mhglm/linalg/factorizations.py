"""Factorisations of one small matrix, and functions built on them, with derivatives that stay finite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, epsilon, identity, symmetric
from mhglm.runtime.lapack import serial_on_cpu
from mhglm.runtime.tracing import keeping_its_rule

_EIGENVALUE_ROUNDING = 64  # times ε and the largest eigenvalue: a smaller one may be a rounded zero


def _upper_inverse(upper: Array) -> Array:
    return jax.lax.linalg.triangular_solve(upper, identity(upper), left_side=True)


# These have no derivative.
_eigh = serial_on_cpu(lambda matrix: jax.lax.linalg.eigh(matrix)[::-1])
qr_upper = serial_on_cpu(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
general_inverse = serial_on_cpu(jnp.linalg.inv)
cholesky = serial_on_cpu(lambda matrix: jax.lax.linalg.cholesky(matrix))
_invert_upper = serial_on_cpu(_upper_inverse)


def eigh(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The eigenvalues in rising order, and the eigenvectors as columns. They have no derivative."""
    if len(matrix) > 2:
        return _eigh(matrix)
    matrix = jax.lax.stop_gradient(matrix)
    return _jacobi_rotation(matrix) if len(matrix) == 2 else (jnp.diagonal(matrix), identity(matrix))


def _jacobi_rotation(matrix: Float[Array, "2 2"]) -> tuple[Array, Array]:
    """`eigh` in closed form. Under vmap, a call to LAPACK for each such matrix would be a tenth of a fit's time."""
    first, last, off = matrix[0, 0], matrix[1, 1], (matrix[0, 1] + matrix[1, 0]) / 2
    half_gap = jnp.abs(last - first) / 2
    tangent = off / jnp.where(off == 0, 1, half_gap + jnp.hypot(half_gap, off))
    values = jnp.stack([jnp.minimum(first, last) - tangent * off, jnp.maximum(first, last) + tangent * off])
    one = jnp.ones_like(tangent)
    vectors = jnp.array([[one, tangent], [-tangent, one]]) * jax.lax.rsqrt(1 + tangent**2)
    return values, jnp.where(first <= last, vectors, vectors[::-1])


def upper_inverse(upper: Float[Array, "n n"]) -> Array:
    return _invert_upper(upper) if len(upper) else upper


def lower_inverse(lower: Float[Array, "n n"]) -> Array:
    return upper_inverse(lower.T).T


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "n n"]) -> Array:
    """The lower triangular W for which W'W is the inverse of a positive definite matrix."""
    return lower_inverse(cholesky(matrix)) if len(matrix) else matrix


@inverse_root.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = keeping_its_rule(inverse_root)(*primals)
    half = jnp.tri(len(root), dtype=root.dtype) - identity(root) / 2
    return root, -dot(half * dot(root, dot(symmetric(tangents[0]), root.T)), root)


@jax.custom_jvp
def factor_and_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The lower triangular L with L L' = `matrix`, and L⁻¹."""
    lower = cholesky(matrix)
    return lower, lower_inverse(lower)


@factor_and_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    lower, inverse = keeping_its_rule(factor_and_inverse)(*primals)
    half = jnp.tri(len(lower), dtype=lower.dtype) - identity(lower) / 2
    relative = half * dot(inverse, dot(symmetric(tangents[0]), inverse.T))
    return (lower, inverse), (dot(lower, relative), -dot(relative, inverse))


def inverse(matrix: Float[Array, "n n"]) -> Array:
    root = inverse_root(matrix)
    return dot(root.T, root)


def is_degenerate(matrix: Float[Array, "n n"], scale: Float[Array, " n"], floor: float) -> Array:
    """Whether the matrix, with `scale` as its unit diagonal, has an eigenvalue under `floor`."""
    if not len(matrix):
        return jnp.zeros((), bool)
    return ~jnp.all(jnp.diagonal(cholesky(matrix - floor * jnp.diag(scale))) > 0)


def _spectral(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of a symmetric matrix's eigenvalues, with a derivative that survives repeated ones."""

    @jax.custom_jvp
    def of_matrix(matrix: Array) -> Array:
        values, vectors = eigh(matrix)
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


def clear_of_zero(values: Array) -> Array:
    """The sizes of the eigenvalues of a matrix with entries of about 1, raised above their rounding."""
    return jnp.maximum(jnp.abs(values), epsilon(values) ** 0.75)


definite_inverse = _spectral(lambda values: 1 / clear_of_zero(values))
positive_part = _spectral(lambda values: jnp.where(values > 0, values, 0))
positive_projector = _spectral(lambda values: _above_rounding(values).astype(values.dtype))
positive_inverse_sqrt = _spectral(_inverse_sqrt)


def square_root(cov: Float[Array, "n n"]) -> Array:
    """A matrix S with S S' the positive part of `cov`. It has no derivative."""
    values, vectors = eigh(cov)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None]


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
