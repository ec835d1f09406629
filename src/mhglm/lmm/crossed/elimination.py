"""Integrating out the primary factor, within each shard. What is left is the Schur complement on the other effects.

With B = Z₁'T Z₂ and the primary groups' own covariances C₁ = Y₁Y₁', the others have the precision Σ₂⁻¹ + G, where

    G = Z₂'T Z₂ - B'C₁B

Scaled by the `Blocks` of G's diagonal it is I + F, and F is zero there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.products import all_products
from mhglm.linalg.dense import einsum
from mhglm.lmm.crossed.blocks import Blocks, Prior, blocks_of, by_factor, stacked, times, turned
from mhglm.lmm.crossed.views import Views, collect, coupled, fetch, row_values
from mhglm.lmm.solver import Sites
from mhglm.runtime.segments import sum_by, take
from mhglm.runtime.tracing import Static


class Eliminated(NamedTuple):
    """What stays with a shard."""

    tau: tuple[Array, ...]  # in the order of each view
    blocks: Blocks  # of the primary factor
    cells: tuple[Float[Array, "tiles length q1 q"], ...]  # for each other factor, the block of Y₁'B of each row's cell
    explained: tuple[Float[Array, "m q q"], ...]  # this shard's diagonal blocks of B'C₁B


class Reduced(NamedTuple):
    """Of some columns H, with V₁ the rows' covariance under the primary factor alone."""

    total: Float[Array, "r r"]  # H'V₁⁻¹H
    right: list[Float[Array, "m q r"]]  # Z₂'V₁⁻¹H


class EliminationSums(NamedTuple):
    gram: Float[Array, "width+1 width+1"]  # as in `Solved`
    reduced: Reduced  # of the same columns
    diagonal: list[Float[Array, "m q q"]]  # of G
    logdet: Array  # of the primary factor's blocks


def eliminate(
    views: Views, sites: Sites, prior: Prior, levels: Static
) -> tuple[tuple[Eliminated, Array], EliminationSums]:
    """It also keeps the `half` of `reduce_columns`, for the columns and the working response."""
    own, tau = views.by[0], sites.tau
    weighted = [tau[..., None] * z for z in own.random]
    blocks = blocks_of(collect(own, 0, weighted[0], len(views.groups)), prior)
    scaled, cells, explained, diagonal = scaled_columns(views, blocks), [], [], []
    for factor, (cell, size) in enumerate(zip(views.cells, levels.value, strict=True), 1):
        products = scaled[..., None] * weighted[factor][..., None, :]
        cells.append(take(sum_by(products, cell, cell.size), cell))
        lost = tau[..., None] * times(scaled[..., None, :], cells[-1])[..., 0, :]
        both = collect(views.by[factor], factor, jnp.concatenate([lost, weighted[factor] - lost], axis=-1), size)
        explained.append(both[..., : lost.shape[-1]])
        diagonal.append(both[..., lost.shape[-1] :])
    kept = Eliminated(tuple(fetch(tau, view.source) for view in views.by), blocks, tuple(cells), tuple(explained))

    response = sites.nu / jnp.where(tau != 0, tau, jnp.inf)
    columns = jnp.concatenate([views.columns, response[..., None]], axis=-1)
    half, gram, reduced = reduce_columns(views, kept, columns, sites.nu)
    return (kept, half), EliminationSums(gram, reduced, diagonal, blocks.logdet)


def scaled_columns(views: Views, blocks: Blocks) -> Float[Array, "tiles length q1"]:
    """Y₁'z₁ for each row."""
    own = views.by[0]
    return times(own.random[0][..., None, :], take(blocks.root, own.owner)[:, None])[..., 0, :]


def reduce_columns(
    views: Views, kept: Eliminated, columns: Float[Array, "tiles length r"], nu: Array | None = None
) -> tuple[Float[Array, "slots q1 r"], Array, Reduced]:
    """The half Y₁'Z₁'T H, the products H'T H, and the sums. `nu` is τ times the last column, even where τ is 0."""
    own, tau, root = views.by[0], kept.tau[0][..., None], kept.blocks.root
    weighted = tau * columns if nu is None else jnp.concatenate([tau * columns[..., :-1], nu[..., None]], axis=-1)
    half = times(turned(root), collect(own, 0, weighted, len(root)))
    left = weighted - tau * row_values(own, [times(root, half), *[None] * len(kept.cells)])
    right = [collect(views.by[k], k, left, len(part)) for k, part in enumerate(kept.explained, 1)]
    gram = all_products(*(jnp.moveaxis(part, -1, 0) for part in (columns, weighted)))
    gram = jnp.triu(gram) + jnp.triu(gram, 1).T
    return half, gram, Reduced(gram - einsum("mqa,mqb->ab", half, half), right)


def pulled(views: Views, kept: Eliminated, effects: Sequence[Array]) -> Float[Array, "slots q1 r"]:
    """-Y₁'B u₂: how the other factors' effects move the primary one's v."""
    root = kept.blocks.root
    return -times(turned(root), coupled(views.by[0], 0, kept.tau[0], [None, *effects], len(root)))


def off_diagonal(views: Views, kept: Eliminated, vectors: Array, roots: list[Array]) -> tuple[None, Array]:
    """This shard's part of F·vectors, for the other factors' Y."""
    effects = by_factor(vectors, roots)
    every = [times(kept.blocks.root, pulled(views, kept, effects)), *effects]
    images = [
        times(turned(root), coupled(views.by[k], k, kept.tau[k], every, len(root)) + times(explained, every[k]))
        for k, (root, explained) in enumerate(zip(roots, kept.explained, strict=True), 1)
    ]
    return None, stacked(images)
