"""Each group's posterior given the other factors' effects, which sets the scale of its effects: u = Y v.

For a group with the precision G from its rows, and Σ = L L':

    I + L'G L = R R'        Y = L R⁻ᵀ        U = Σ⁻¹Y = L⁻ᵀR⁻ᵀ        P = U Y'G = (G⁻¹ + Σ)⁻¹

The joint precision of all the v then has identities as its diagonal blocks.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import UNROLLED, dot, einsum, epsilon, half_solve, identity, unit_like
from mhglm.linalg.factorizations import eigh
from mhglm.lmm.covariance import group_noise
from mhglm.lmm.model import LinearModel
from mhglm.runtime import compilation

_EIGENVALUE_ROUNDING = 16  # times ε and the trace


class Prior(NamedTuple):
    root: Float[Array, "q q"]  # L
    dual: Float[Array, "q q"]  # L⁻ᵀ
    eigenvectors: Float[Array, "q q"]
    axes: Float[Array, "q q"]  # A, of the `Coordinates`


class Blocks(NamedTuple):
    root: Float[Array, "m q q"]  # Y
    inverse_root: Float[Array, "m q q"]  # Y⁻ᵀ
    dual: Float[Array, "m q q"]  # A'U, which gives a = Z'V⁻¹r along the axes from v
    precision: Float[Array, "m q q"]  # A'P A
    logdet: Array  # the sum of log det R R'


def in_order(model: LinearModel) -> tuple[int, ...]:
    """The user's position of each factor."""
    return *model.structure.tiled, *model.structure.others


@compilation.jit_light
def priors_at(cov: Array, axes: Array, model: LinearModel) -> list[Prior]:
    matrix, noise, spans = model.structure.unpack(cov), group_noise(model), model.structure.spans
    return [_prior(matrix[spans[k], spans[k]], axes[spans[k], spans[k]], noise[k]) for k in in_order(model)]


def least_eigenvalue(cov: Float[Array, "q q"], noise: Array) -> Array:
    """ε^¾ of a group's noise, which no data can tell from zero; or the rounding of the other eigenvalues."""
    return epsilon(cov) ** 0.75 * noise + _EIGENVALUE_ROUNDING * epsilon(cov) * jnp.abs(jnp.trace(cov))


def _prior(cov: Array, axes: Array, noise: Array) -> Prior:
    """Eigenvalues are raised to the `least_eigenvalue`, so that L has an inverse.

    Along the eigenvectors each column of L has its own scale, and products keep the digits of the smallest. With the
    largest first, so does the derivative of a Cholesky factor. A fit on the boundary stays there to first order, so
    what is raised has no derivative.
    """
    values, vectors = (part[..., ::-1] for part in eigh(cov))
    floor = least_eigenvalue(cov, noise)
    raised = (values < floor)[:, None] & (values < floor)[None]
    rotated = jnp.where(raised, jax.lax.stop_gradient(floor) * identity(cov), dot(vectors.T, dot(cov, vectors)))
    inverse, root = jnp.split(half_solve(rotated, jnp.concatenate([identity(cov), rotated], axis=1))[0], 2, axis=1)
    return Prior(dot(vectors, jnp.tril(root.T)), dot(vectors, inverse.T), vectors, axes)


def blocks_of(gram: Float[Array, "m q q"], prior: Prior) -> Blocks:
    scaled = jnp.moveaxis(times(prior.root.T[None], gram, prior.root[None]), 0, -1)
    inverse, diagonal = half_solve(identity(scaled) + scaled, unit_like(scaled))
    root, dual = (times(side[None], inverse.T) for side in (prior.root, prior.dual))
    with_gram, along = times(gram, root), times(prior.axes.T[None], dual)
    precision = times(along, turned(with_gram), prior.axes[None])
    return Blocks(root, dual + with_gram, along, precision, 2 * jnp.sum(jnp.log(diagonal)))


def turned(matrices: Array) -> Array:
    return jnp.swapaxes(matrices, -1, -2)


def times(left: Float[Array, "... a b"], *others: Float[Array, "... b c"]) -> Float[Array, "... a c"]:
    """The product of small matrices."""
    for right in others:
        if left.shape[-1] > UNROLLED:
            left = einsum("...ab,...bc->...ac", left, right)
        else:
            left = reduce(jnp.add, [left[..., b, None] * right[..., None, b, :] for b in range(left.shape[-1])])
    return left


def outer(left: Float[Array, "... a r"], right: Float[Array, "... b r"]) -> Float[Array, "... a b"]:
    """left·right', for few rows and many columns."""
    return jnp.sum(left[..., None, :] * right[..., None, :, :], axis=-1)


def stacked(parts: Sequence[Float[Array, "m q r"]]) -> Float[Array, "K r"]:
    """The other factors' effects in one vector."""
    return jnp.concatenate([part.reshape(len(part) * part.shape[1], part.shape[2]) for part in parts])


def by_factor(vectors: Float[Array, "K r"], matrices: Sequence[Float[Array, "m _ q"]]) -> list[Array]:
    """Each level's matrix times its part of the vectors."""
    ends = np.cumsum([len(own) * own.shape[2] for own in matrices])[:-1].tolist()
    parts = zip(matrices, jnp.split(vectors, ends), strict=True)
    return [times(own, part.reshape(len(own), own.shape[2], vectors.shape[1])) for own, part in parts]


def identities(like: Sequence[Float[Array, "m q q"]]) -> list[Array]:
    """With these, `by_factor` only splits."""
    return [jnp.broadcast_to(jnp.eye(own.shape[1], dtype=own.dtype), own.shape) for own in like]
