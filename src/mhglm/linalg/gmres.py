"""A linear solve that says whether it converged.

Lineax's would do so too, but its transpose always checks through a host callback, which `throw=False` rules out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Bool, Float

KRYLOV_VECTORS = 20  # each as large as the unknown
_RESTARTS = 20
_TOLERANCE = {"float64": 1e-11, "float32": 1e-5}  # of the residual's norm over the right side's: near rounding


def solve_by_gmres(operator: Callable[[Array], Array], right: Float[Array, " n"]) -> tuple[Array, Bool[Array, ""]]:
    """The x with operator(x) = right, and whether that was not found.

    Rounding can keep a good solution from the tolerance, so it fails only if the residual is over its square root.
    A right side that is not finite is no failure of the solve.
    """
    tolerance, size = _TOLERANCE[right.dtype.name], jnp.max(jnp.abs(right))
    size = jnp.where(size > 0, size, 1)
    right /= size
    # JAX's GMRES itself mixes ranks and types.
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        solution, _ = gmres(
            operator, right, tol=tolerance, restart=KRYLOV_VECTORS, maxiter=_RESTARTS, solve_method="incremental"
        )
    solved = jnp.linalg.norm(operator(solution) - right) <= tolerance**0.5 * jnp.linalg.norm(right)
    return solution * size, ~solved & jnp.all(jnp.isfinite(right))
