"""Small dense algebra. A batch of matrices has its batch axis last, where it vectorises."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Every matrix product goes through these: the default precision of GPUs and TPUs is too low.
einsum = partial(jnp.einsum, precision="highest")
dot = partial(jnp.matmul, precision="highest")

UNROLLED = 16  # Up to this inner size, elementwise code beats a batched matrix product.


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def identity(like: Float[Array, "n n *batch"]) -> Array:
    return jnp.eye(len(like), dtype=like.dtype).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def symmetric(matrix: Array) -> Array:
    return (matrix + transpose(matrix)) / 2


def apply(matrix: Float[Array, "i j *batch"], vector: Float[Array, "j *batch"]) -> Float[Array, "i *batch"]:
    if not 0 < len(vector) <= UNROLLED:
        return jnp.sum(matrix * vector, axis=1)
    return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])


def inner(left: Float[Array, "j *batch"], right: Float[Array, "j *batch"]) -> Float[Array, "*batch"]:
    return apply(left[None], right)[0]


def product(left: Float[Array, "i j *batch"], *others: Float[Array, "j k *batch"]) -> Array:
    for right in others:
        if len(right) <= UNROLLED:
            left = apply(left[:, :, None], right)
        else:
            left = einsum("ij...,jk...->ik...", left, right)
    return left


def half_solve(matrix: Float[Array, "n n m"], right: Float[Array, "n k m"]) -> tuple[Array, Array]:
    """L⁻¹ right and the diagonal of L, where L L' is the positive definite `matrix`."""
    size = len(matrix)

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, Array]:
        row = rest[pivot]
        row = row * jax.lax.rsqrt(row[pivot])
        return rest - row[:size, None] * row, row

    _, rows = jax.lax.scan(eliminate, jnp.concatenate([matrix, right], axis=1), jnp.arange(size))
    return rows[:, size:], jnp.diagonal(rows[:, :size]).T


def inverse_root(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """W with W' W the inverse of one positive definite matrix, and that matrix's log determinant."""
    if not len(matrix):
        return matrix, jnp.zeros((), matrix.dtype)
    lower = jnp.linalg.cholesky(matrix)
    root = jax.lax.linalg.triangular_solve(lower, identity(matrix), left_side=True, lower=True)
    return root, 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


def inverse(matrix: Float[Array, "n n"]) -> Array:
    root, _ = inverse_root(matrix)
    return dot(root.T, root)


def is_degenerate(matrix: Float[Array, "n n"], scale: Float[Array, " n"], floor: float) -> Array:
    """Whether the matrix, with `scale` as its unit diagonal, has an eigenvalue under `floor`."""
    if not len(matrix):
        return jnp.zeros((), bool)
    shifted = jax.lax.stop_gradient(matrix - floor * jnp.diag(scale))
    return ~jnp.all(jnp.diagonal(jnp.linalg.cholesky(shifted)) > 0)


def _spectral(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of a symmetric matrix's eigenvalues, with a derivative that survives repeated ones."""

    @jax.custom_jvp
    def of_matrix(matrix: Array) -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        return dot(vectors * function(values), vectors.T)

    @of_matrix.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(primals[0])
        mapped, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
        gaps = values[:, None] - values
        sizes = jnp.abs(values)
        close = jnp.abs(gaps) <= epsilon(values) ** 0.5 * (sizes[:, None] + sizes)
        secants = (mapped[:, None] - mapped) / jnp.where(close, 1, gaps)
        rotated = dot(dot(vectors.T, symmetric(tangents[0])), vectors)
        change = jnp.where(close, (slopes[:, None] + slopes) / 2, secants) * rotated
        return dot(vectors * mapped, vectors.T), dot(dot(vectors, change), vectors.T)

    return of_matrix


def _above_rounding(values: Array) -> Array:
    return values > 64 * epsilon(values) * jnp.max(jnp.abs(values))


def _inverse_sqrt(values: Array) -> Array:
    kept = _above_rounding(values)
    return jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1)), 0)


positive_part = _spectral(lambda values: jnp.where(values > 0, values, 0))
positive_projector = _spectral(lambda values: _above_rounding(values).astype(values.dtype))
positive_inverse_sqrt = _spectral(_inverse_sqrt)


def square_root(cov: Float[Array, "n n"]) -> Array:
    """A matrix S with S S' the positive part of `cov`. It has no derivative where `cov` is singular."""
    values, vectors = jnp.linalg.eigh(cov)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))
