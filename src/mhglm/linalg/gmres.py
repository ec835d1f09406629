"""A linear solve that says whether it converged, and holds its operator once.

The operator is a whole pass. JAX's GMRES would put four copies of it in a program, and Lineax's transpose always
checks through a host callback, which `throw=False` rules out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mhglm.linalg.dense import dot
from mhglm.linalg.factorizations import qr_upper, upper_inverse

KRYLOV_VECTORS = 20  # each as large as the unknown
_RESTARTS = 20
_TOLERANCE = {"float64": 1e-11, "float32": 1e-5}  # of the residual's norm over the right side's: near rounding


class _Arnoldi(NamedTuple):
    """For the operator A and a residual r: [r, A v₀, A v₁, ...] = V'R, where the rows v of V are orthonormal."""

    basis: Float[Array, "m+1 n"]  # V
    upper: Float[Array, "m+1 m+1"]  # R, which is [|r| e₀, H] for the Hessenberg matrix H
    null: Float[Array, " m+1"]  # z with z'H = 0 and z₀ = 1, so that the least residual so far is |r| / |z|
    filled: Array  # how many vectors have been found


def solve_by_gmres(operator: Callable[[Array], Array], right: Float[Array, " n"]) -> tuple[Array, Bool[Array, ""]]:
    """The x with operator(x) = right, and whether that was not found.

    Rounding can keep a good solution from the tolerance, so it fails only if the residual is over its square root.
    A right side that is not finite is no failure of the solve.
    """
    tolerance, size = _TOLERANCE[right.dtype.name], jnp.max(jnp.abs(right))
    right = right / jnp.where(size > 0, size, 1)
    length = jnp.linalg.norm(right)

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The last round only measures the residual."""
        solution, _, rounds = state
        most = jnp.where(rounds < _RESTARTS, KRYLOV_VECTORS, 0)
        found = _arnoldi(operator, right, solution, tolerance * length, most)
        return solution + _best_step(found), found.upper[0, 0], rounds + 1

    start = jnp.zeros_like(right), jnp.full_like(length, jnp.inf), jnp.zeros((), jnp.int32)
    solution, residual, _ = jax.lax.while_loop(
        lambda state: (state[1] > tolerance * length) & (state[2] <= _RESTARTS), restart, start
    )
    finite = jnp.isfinite(size)
    return solution * size, finite & ~(residual <= tolerance**0.5 * length)


def _arnoldi(operator: Callable[[Array], Array], right: Array, start: Array, goal: Array, most: Array) -> _Arnoldi:
    def extend(state: _Arnoldi) -> _Arnoldi:
        basis, upper, null, filled = state
        image = operator(jnp.where(filled == 0, start, basis[filled - 1]))
        vector, column = jnp.where(filled == 0, right - image, image), jnp.zeros_like(null)
        for _ in range(2):  # One round of Gram-Schmidt loses orthogonality.
            overlap = dot(basis, vector)
            vector, column = vector - dot(overlap, basis), column + overlap
        length, here = jnp.linalg.norm(vector), jnp.arange(len(null), dtype=filled.dtype) == filled
        divisor = jnp.maximum(length, jnp.finfo(length.dtype).tiny ** 0.5)
        null = jnp.where(here, jnp.where(filled == 0, 1, -dot(null, column) / divisor), null)
        upper = jnp.where(here[None], jnp.where(here, length, column)[:, None], upper)
        return _Arnoldi(basis.at[filled].set(vector / divisor), upper, null, filled + 1)

    def proceed(state: _Arnoldi) -> Array:
        return (state.filled == 0) | ((state.filled <= most) & (state.upper[0, 0] > goal * jnp.linalg.norm(state.null)))

    size = KRYLOV_VECTORS + 1
    zeros = (jnp.zeros(shape, right.dtype) for shape in ((size, len(right)), (size, size), size))
    return jax.lax.while_loop(proceed, extend, _Arnoldi._make([*zeros, jnp.zeros((), jnp.int32)]))


def _best_step(found: _Arnoldi) -> Array:
    """V'y for the y that minimises | |r| e₀ - H y |, from the triangular factor of [H, |r| e₀]."""
    spare = jnp.arange(1, KRYLOV_VECTORS + 1, dtype=found.filled.dtype) >= found.filled
    hessenberg = jnp.where(spare[None], jnp.eye(len(found.upper), dtype=found.upper.dtype)[:, 1:], found.upper[:, 1:])
    factor = qr_upper(jnp.concatenate([hessenberg, found.upper[:, :1]], axis=1))
    return dot(jnp.where(spare, 0, dot(upper_inverse(factor[:-1, :-1]), factor[:-1, -1])), found.basis[:-1])
