"""Small dense algebra. A batch of matrices has its batch axis last, where it vectorises."""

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
        small = len(right) <= UNROLLED
        left = apply(left[:, :, None], right) if small else einsum("ij...,jk...->ik...", left, right)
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
