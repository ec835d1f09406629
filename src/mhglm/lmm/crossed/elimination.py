"""Integrating out the primary factor, within each shard. What is left is the Schur complement on the other effects.

With B = Z₁'T Z₂ and the primary groups' own covariances C₁ = Y₁Y₁', the others have the precision Σ₂⁻¹ + G, where

    G = Z₂'T Z₂ - B'C₁B

Scaled by the `Blocks` of G's diagonal it is I + F, and F is zero there.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mhglm.data.layout import traced_tile_length
from mhglm.data.products import all_products
from mhglm.data.tiles import Shard
from mhglm.data.traced import place_by_slot
from mhglm.linalg.dense import UNROLLED, dot, einsum, epsilon, half_solve, identity, unit_like
from mhglm.linalg.factorizations import eigh
from mhglm.lmm.covariance import group_noise
from mhglm.lmm.model import LinearModel, WorkingModel, whiten
from mhglm.lmm.solver import Sites
from mhglm.runtime import compilation
from mhglm.runtime.fusion import barrier, summed_by_tile
from mhglm.runtime.segments import sum_by, take
from mhglm.runtime.tracing import Static

# Each group's posterior given the other factors' effects, which sets the scale of its effects: u = Y v.
#
# For a group with the precision G from its rows, and Σ = L L':
#
#     I + L'G L = R R'        Y = L R⁻ᵀ        U = Σ⁻¹Y = L⁻ᵀR⁻ᵀ        P = U Y'G = (G⁻¹ + Σ)⁻¹
#
# The joint precision of all the v then has identities as its diagonal blocks.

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


# A shard's rows in tiles of each factor's groups, and the products with Z that they serve.
#
# Every product is then a gather and a sum along tiles, which on a CPU is several times quicker than a scatter.

ByFactor = Sequence[Float[Array, "m q r"] | None]  # None leaves a factor out


class View(NamedTuple):
    """The rows by one factor. Padding has columns of 0."""

    random: tuple[Float[Array, "tiles length q"], ...]  # every factor's working columns
    codes: tuple[Int[Array, "tiles length"] | None, ...]  # in every other factor; of the primary one, its slots
    owner: Int[Array, " tiles"]
    source: Int[Array, "tiles length"] | None  # each row's place in the shard, unless that is where it lies


class Views(NamedTuple):
    """All of a shard that the solver needs, but for its sites."""

    columns: Float[Array, "tiles length width"]  # whitened
    by: tuple[View, ...]
    # A cell is the rows that share a primary group and a level of another factor. The place of its first row names it.
    cells: tuple[Int[Array, "tiles length"], ...]
    groups: Int[Array, " slots"]  # the codes of the primary factor


def views_of(shard: Shard, model: WorkingModel) -> tuple[Views, None]:
    rows, structure = whiten(shard, model), model.structure
    assert structure.crossing is not None
    tree, whitened = rows.tree, rows.columns[: structure.random_width]
    random = tuple(einsum("atl,aq->tlq", whitened, model.basis.random[:, structure.spans[k]]) for k in in_order(model))
    codes = jnp.broadcast_to(tree.owner[:, None], rows.y.shape), *tree.crossed
    by, cells = [View(random, (None, *tree.crossed), tree.owner, None)], []
    for factor, levels in enumerate(structure.crossing.levels, 1):
        length = traced_tile_length(rows.y.size, levels, crossed=True)
        source, fill, owner = place_by_slot(jnp.where(rows.live, codes[factor], levels).ravel(), levels, length)
        live = jnp.arange(length, dtype=jnp.int32)[None] < fill[:, None]
        moved = tuple(None if other == factor else fetch(own, source) for other, own in enumerate(codes))
        by.append(View(tuple(jnp.where(live[..., None], fetch(z, source), 0) for z in random), moved, owner, source))
        cells.append(_cells(by[-1], live, rows.y.shape))
    return Views(jnp.moveaxis(rows.columns, 0, -1), tuple(by), tuple(cells), tree.codes[0]), None


def _cells(view: View, live: Array, shape: tuple[int, ...]) -> Array:
    """A level's rows keep the shard's order, so those of one cell are neighbours in its view."""
    assert view.source is not None and view.codes[0] is not None
    source, slots = view.source.ravel(), view.codes[0].ravel()
    levels, places = jnp.repeat(view.owner, live.shape[1]), jnp.arange(len(source), dtype=jnp.int32)
    begins = (slots != jnp.roll(slots, 1)) | (levels != jnp.roll(levels, 1))
    first = source[jax.lax.cummax(jnp.where(begins, places, 0))]
    own = jnp.arange(shape[0] * shape[1], dtype=jnp.int32)
    return own.at[jnp.where(live.ravel(), source, len(own))].set(first, mode="drop").reshape(shape)


def fetch(values: Float[Array, "tiles length ..."], places: Array | None) -> Array:
    """The values of the shard's rows at these places."""
    return values if places is None else take(values.reshape(len(values) * values.shape[1], *values.shape[2:]), places)


def row_values(view: View, effects: ByFactor) -> Float[Array, "tiles length r"]:
    """Z u."""
    parts = zip(view.random, (view.owner[:, None] if own is None else own for own in view.codes), effects, strict=True)
    return reduce(jnp.add, [times(z[..., None, :], take(u, own))[..., 0, :] for z, own, u in parts if u is not None])


def row_products(
    view: View, left: Sequence[Array], right: Sequence[Array] | None = None
) -> Float[Array, "tiles length"]:
    """The diagonal of Z·left·right'·Z', or of Z·left·left'·Z'. It holds one column at a time."""

    def add(sums: Array, columns: tuple[ByFactor, ByFactor | None]) -> tuple[Array, None]:
        first = row_values(view, columns[0])
        return sums + (first * (first if columns[1] is None else row_values(view, columns[1])))[..., 0], None

    columns = jax.tree.map(lambda effects: jnp.moveaxis(effects, -1, 0)[..., None], (left, right))
    return jax.lax.scan(jax.checkpoint(add), jnp.zeros_like(view.random[0][..., 0]), columns)[0]


def _by_level(view: View, term: Callable[[Any], Array], rows: Any, columns: int, levels: int) -> Array:
    by_tile = summed_by_tile(term, rows, columns * view.random[0][..., 0].size)
    return sum_by(by_tile, view.owner, levels, is_sorted=True)


def collect(view: View, factor: int, values: Float[Array, "tiles length r"], levels: int) -> Float[Array, "m q r"]:
    """Z_k' values, for the view's own factor k and values in the shard's order."""
    moved = values if view.source is None else barrier(fetch(barrier(values), view.source))
    rows = view.random[factor][..., None], moved[..., None, :]
    return _by_level(view, lambda rows: rows[0] * rows[1], rows, values.shape[-1], levels)


def coupled(view: View, factor: int, tau: Array, effects: ByFactor, levels: int) -> Float[Array, "m q r"]:
    """Z_k'T Z u over all factors but the view's own, k. `tau` is in the view's order."""
    used = {other: u for other, u in enumerate(effects) if other != factor and u is not None}
    count = next(iter(used.values())).shape[-1]

    def term(rows: tuple[Any, Any, Array]) -> Array:
        random, codes, tau = rows
        weighted = (tau[..., None] * random[factor])[..., None]
        return reduce(jnp.add, [times(weighted * random[k][..., None, :], take(u, codes[k])) for k, u in used.items()])

    return _by_level(view, term, (view.random, view.codes, tau), count, levels)


# The elimination.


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
