"""The direct solver: I + F as a dense matrix, and its Cholesky factor R. It is exact."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.errors import InputError
from mhglm.linalg.dense import dot, identity
from mhglm.linalg.factorizations import factor_and_inverse
from mhglm.lmm.crossed.blocks import by_factor, identities, outer, times
from mhglm.lmm.crossed.elimination import Eliminated, off_diagonal, pulled
from mhglm.lmm.crossed.inverse import Covariance, Inverted, Inverter, Schur
from mhglm.lmm.crossed.views import Views, row_products
from mhglm.runtime import compilation
from mhglm.runtime.host import machine_memory

_COLUMNS_AT_ONCE = 32  # so that no array has a row for each row of the data and a column for each effect
_VALUES_AT_ONCE = 1 << 19  # unless it is as small as this
_MATRICES = 8  # of K x K, at the peak of a pass


class FullCovariance(Covariance):
    root: Float[Array, "K K"]  # X = R⁻ᵀ
    image: Float[Array, "K K"]  # F X = R - X

    def excess(self, roots: list[Array]) -> list[Array]:
        """(I + F)⁻¹ - I = F (I + F)⁻¹F - F, so on the diagonal it is a sum of squares."""
        return [outer(part, part) for part in by_factor(self.image, identities(roots))]

    def spread(self, views: Views, kept: Eliminated, roots: list[Array]) -> tuple[Array, Array]:
        def of_columns(columns: Array) -> tuple[Array, Array]:
            effects = by_factor(columns, roots)
            primary = pulled(views, kept, effects)
            return outer(primary, primary), row_products(views.by[0], [times(kept.blocks.root, primary), *effects])

        return _summed(of_columns, _in_parts(self.root, views))


class Direct(Inverter):
    def cold(self, size: int, columns: int, dtype: Any) -> None:
        return None

    def invert(self, schur: Schur, right: Array, warm: Array | None, squares: Array, tolerance: Array) -> Inverted:
        return _factorize(schur.engine.map(_dense, schur.local, schur.roots)[1], right)

    def project(self, schur: Schur, covariance: FullCovariance, right: Array, total: Array) -> Array:
        return _solve(covariance.root, right)


def require_room(size: int, dtype: np.dtype) -> None:
    if (needed := _MATRICES * size**2 * dtype.itemsize) > (memory := machine_memory()):
        raise InputError(
            f"The model is too large for the direct solver: {size:,} effects outside the largest factor need "
            f"{needed / 1e9:,.1f} GB of memory, and this machine has {memory / 1e9:,.1f} GB. Leave out `solver`."
        )


def _in_parts(matrix: Float[Array, "K K"], views: Views) -> Float[Array, "parts K columns"]:
    size = len(matrix)
    parts = -(-size // max(_COLUMNS_AT_ONCE, _VALUES_AT_ONCE // views.cells[0].size))
    return jnp.swapaxes(jnp.pad(matrix, ((0, 0), (0, -size % parts))).reshape(size, parts, -1), 0, 1)


def _summed(function: Callable[[Array], Any], parts: Array) -> Any:
    if len(parts) == 1:
        return function(parts[0])
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, parts[0]))
    each = jax.checkpoint(function)
    return jax.lax.scan(lambda sums, part: (jax.tree.map(jnp.add, sums, each(part)), None), zeros, parts)[0]


def _dense(views: Views, kept: Eliminated, roots: list[Array]) -> tuple[None, Float[Array, "K K"]]:
    """This shard's part of F, from its products with the identity's columns."""
    size = sum(root[..., 0].size for root in roots)
    parts = _in_parts(jnp.eye(size, dtype=roots[0].dtype), views)

    def rows_of(columns: Array) -> Array:
        return off_diagonal(views, kept, columns, roots)[1].T

    if len(parts) == 1:
        return None, rows_of(parts[0])
    return None, jax.lax.map(jax.checkpoint(rows_of), parts).reshape(-1, size)[:size]


@compilation.jit_heavy
def _factorize(matrix: Float[Array, "K K"], right: Array) -> Inverted:
    lower, inverse = factor_and_inverse(identity(matrix) + matrix)
    half, logdet = dot(inverse, right), 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))
    covariance = FullCovariance(inverse.T, lower - inverse.T)
    return Inverted(dot(covariance.root, half), dot(half.T, half), covariance, logdet, None)


@compilation.jit_heavy
def _solve(root: Array, right: Array) -> Array:
    return dot(root, dot(right.T, root).T)
