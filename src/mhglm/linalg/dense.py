"""Small dense algebra, on one matrix or on a batch. The batch axes come last, where they vectorise."""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Every matrix product goes through these: the default precision of GPUs and TPUs is too low.
einsum = partial(jnp.einsum, precision="highest")
dot = partial(jnp.matmul, precision="highest")

UNROLLED = 16  # Up to this inner size, elementwise code beats a batched matrix product.
_UNROLLED_PIVOTS = 3  # Beyond these, a loop is as quick, and compiles sooner.


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def identity(like: Float[Array, "n n *batch"]) -> Array:
    return jnp.asarray(np.eye(len(like), dtype=like.dtype).reshape(like.shape[:2] + (1,) * (like.ndim - 2)))


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """As a slice, which is far quicker to trace and to compile than `jnp.diagonal`."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def with_ridge(matrix: Float[Array, "n n"], ridge: Any) -> Array:
    """Adds a number, a condition as 0 or 1, or a vector of either to the diagonal."""
    return matrix + identity(matrix) * jnp.asarray(ridge, matrix.dtype).reshape(1, -1)


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def symmetric(matrix: Array) -> Array:
    return (matrix + transpose(matrix)) / 2


def apply(matrix: Float[Array, "i j *batch"], vector: Float[Array, "j *batch"]) -> Float[Array, "i *batch"]:
    if not 0 < len(vector) <= UNROLLED:
        return jnp.sum(matrix * vector[None], axis=1)
    return reduce(jnp.add, (matrix[:, j] * vector[j][None] for j in range(len(vector))))


def inner(left: Float[Array, "j *batch"], right: Float[Array, "j *batch"]) -> Float[Array, "*batch"]:
    return apply(left[None], right)[0]


def product(left: Float[Array, "i j *batch"], *others: Float[Array, "j k *batch"]) -> Array:
    for right in others:
        small = len(right) <= UNROLLED
        left = apply(left[:, :, None], right) if small else einsum("ij...,jk...->ik...", left, right)
    return left


def half_solve(matrix: Float[Array, "n n *batch"], right: Float[Array, "n k *batch"]) -> tuple[Array, Array]:
    """L⁻¹ right and the diagonal of L, where L L' is the positive definite `matrix`."""
    size, both = len(matrix), jnp.concatenate([matrix, right], axis=1)
    if size <= _UNROLLED_PIVOTS:
        found: list[Array] = []  # each from its diagonal entry on
        for pivot in range(size):
            row = both[pivot, pivot:]
            for j, earlier in enumerate(found):
                row -= earlier[pivot - j][None] * earlier[pivot - j :]
            found.append(row / jnp.sqrt(row[:1]))  # XLA stores a quotient; a product it would compute for every use.
        return jnp.stack([row[size - j :] for j, row in enumerate(found)]), jnp.stack([row[0] for row in found])

    def eliminate(state: tuple[Array, Array], pivot: Array) -> tuple[tuple[Array, Array], None]:
        # A row is written one round late: XLA would copy all of them to write one that it has just read from them.
        rows = jax.lax.dynamic_update_index_in_dim(*state, jnp.maximum(pivot - 1, 0), 0)
        row = both[pivot] - inner(rows[:, pivot][:, None], rows)
        return (rows, row * jax.lax.rsqrt(row[pivot][None])), None

    (rows, last), _ = jax.lax.scan(eliminate, (jnp.zeros_like(both), jnp.zeros_like(both[0])), jnp.arange(size))
    rows = rows.at[-1].set(last)
    return rows[:, size:], jnp.diagonal(rows[:, :size]).T


def unit_like(matrix: Float[Array, "n n *batch"]) -> Array:
    """A whole batch of identities. As the right side of `half_solve`, it gives L⁻¹."""
    return jnp.broadcast_to(identity(matrix), matrix.shape)


def sum_along(values: Array, axis: int) -> Array:
    """Over a short axis that is not the last. As a chain of additions it vectorises along the others."""
    return jnp.squeeze(reduce(jax.lax.add, jax.lax.split(values, [1] * values.shape[axis], axis)), axis)


def ramp(value: Array, none: float, whole: float) -> Array:
    """A share that goes in a straight line from 0 at `none` to 1 at `whole`, and stays there beyond them."""
    return jnp.clip((value - none) / (whole - none), 0, 1)
