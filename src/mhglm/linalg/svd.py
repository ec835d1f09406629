"""The singular value decompositions of a batch of matrices, which lie along the last axis. They have no derivative."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import epsilon, inner, transpose
from mhglm.runtime.lapack import serial_on_cpu

# Up to so many columns, rotating the whole batch at once is up to four times as fast as LAPACK's call for each matrix.
_MOST_ROTATED = 12
_MOST_SWEEPS = 30  # Jacobi's method converges quadratically, and takes about six.

Matrices = Float[Array, "k n batch"]


def batched_svd(matrices: Matrices) -> tuple[Float[Array, "k batch"], Matrices]:
    """For k ≤ n: the singular values, largest first, and the right singular vectors as rows.

    Where a value is within rounding of zero, its vector means nothing.
    """
    if matrices.shape[1] > _MOST_ROTATED:
        return jax.vmap(serial_on_cpu(_by_lapack, _of_filled_rows), -1, -1)(matrices)
    matrices = jax.lax.stop_gradient(matrices)
    size = jnp.max(jnp.abs(matrices), axis=(0, 1), keepdims=True)
    rows = orthogonal_rows(matrices / jnp.where(size > 0, size, 1))
    values = jnp.sqrt(_dots(rows, rows))
    order = jnp.argsort(-values, axis=0)[: len(matrices)]
    values, rows = jnp.take_along_axis(values, order, 0), jnp.take_along_axis(rows, order[:, None], 0)
    return values * size[0], rows / jnp.where(values > 0, values, 1)[:, None]


def orthogonal_rows(rows: Matrices) -> Matrices:
    """D V', in some order, by one-sided Jacobi rotations. The largest entry of each matrix is 1."""
    rows = jnp.pad(rows, ((0, len(rows) % 2), (0, 0), (0, 0)))
    # A round robin: row 0 stays and the others move on one seat, so that in a sweep every pair meets once.
    half, seats = len(rows) // 2, np.arange(len(rows))
    ring = np.concatenate([seats[1:half], seats[half:][::-1]])
    seats[ring] = np.roll(ring, 1)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, quiet_rounds, rounds = state
        rows, changed = _rotate(rows[:half], rows[half:])
        return jnp.stack([rows[k] for k in seats]), jnp.where(changed, 0, quiet_rounds + 1), rounds + 1

    def proceed(state: tuple[Array, Array, Array]) -> Array:
        _, quiet_rounds, rounds = state
        return (quiet_rounds < len(ring)) & (rounds < _MOST_SWEEPS * len(ring))

    zero = jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(proceed, one_round, (rows, zero, zero))[0]


def _rotate(top: Matrices, bottom: Matrices) -> tuple[Matrices, Array]:
    """Turns each pair of rows through the smaller angle that makes it orthogonal, and says whether any had to turn."""
    a, b, c, eps = _dots(top, top), _dots(bottom, bottom), _dots(top, bottom), epsilon(top)
    skew = (c**2 > (top.shape[1] * eps) ** 2 * a * b) & (jnp.minimum(a, b) > eps**2)  # beyond rounding
    tangent = jnp.where(skew, 2 * c / (b - a + jnp.copysign(jnp.sqrt((b - a) ** 2 + 4 * c**2), b - a)), 0)[:, None]
    secant = jnp.sqrt(1 + tangent**2)
    return jnp.concatenate([(top - tangent * bottom) / secant, (bottom + tangent * top) / secant]), jnp.any(skew)


def _dots(left: Matrices, right: Matrices) -> Float[Array, "k batch"]:
    return inner(transpose(left), transpose(right))


def _by_lapack(matrix: Float[Array, "k n"]) -> tuple[Float[Array, " k"], Float[Array, "k n"]]:
    vectors, values, _ = jax.lax.linalg.svd(matrix.T, full_matrices=False)
    return values, vectors.T


def _of_filled_rows(matrix: Float[Array, "k n"]) -> tuple[Array, Array]:
    """Its cost grows as k² n, so it leaves out the last rows if they are zero. Their vectors are then zero too."""

    def of_first(count: int, matrix: Array) -> tuple[Array, Array]:
        values, vectors = _by_lapack(matrix[:count])
        return jnp.pad(values, (0, len(matrix) - count)), jnp.pad(vectors, ((0, len(matrix) - count), (0, 0)))

    counts = sorted({-(-len(matrix) // share) for share in (4, 2, 1)})
    too_few = jnp.stack([jnp.any(matrix[count:] != 0) for count in counts])
    return jax.lax.switch(jnp.sum(too_few, dtype=jnp.int32), [partial(of_first, count) for count in counts], matrix)
