"""Integrating out the effects level by level, in the whitened columns that all levels share.

Going up, each group's own effects are integrated out, and what is left is summed into its parent. Going down gives
every group's posterior. For a group with the products G_z = [G_zz G_zx s_z] and the prior covariance Σ:

    C = (Σ⁻¹ + G_zz)⁻¹        K = I - G_zz C        P = K G_zz
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.tiles import Tree, spread, sum_into
from mhglm.linalg.dense import dot, einsum, identity, inner, product, symmetric, transpose, unit_like
from mhglm.linalg.factorizations import square_root
from mhglm.lmm.model import LinearModel
from mhglm.runtime.fusion import barrier
from mhglm.runtime.tracing import keeping_its_rule


class GroupProducts(NamedTuple):
    """This solver's `Information`."""

    cross: Float[Array, "random_width width+1 slots"]  # G_z of each innermost group
    total: Float[Array, "width+1 width+1"]  # over the shard
    tree: Tree


class Level(NamedTuple):
    """One level's groups, given their ancestors' effects."""

    cov: Array  # C
    gain: Array  # C G_z
    reduced: Array  # K G_z, which goes up to the parent
    explained: Array  # the sum of G_z' C G_z, for the columns that are not random
    logdet: Array  # the sum of log det(I + G_zz Σ)

    @property
    def precision(self) -> Array:
        """P: the precision with which the group's rows measure a shift of its effects' mean."""
        return self.reduced[:, : len(self.cov)]

    @property
    def shrinkage(self) -> Array:
        """K: the share of the group's residual that its own effects leave."""
        return identity(self.cov) - transpose(self.gain[:, : len(self.cov)])


class Posterior(NamedTuple):
    """Of one level's groups. Means have a column for each residual; a path adds the ancestors' effects."""

    mean: Float[Array, "random_width residuals slots"]
    score: Float[Array, "random_width residuals slots"]  # a = Z' V⁻¹ residual
    path_mean: Float[Array, "random_width residuals slots"]
    path_cov: Float[Array, "random_width random_width slots"]
    parent_cov: Float[Array, "random_width random_width slots"] | None


@jax.custom_jvp
def integrate_out(cross: Array, prior: Array) -> Level:
    """For a prior of any rank, one column of its root at a time. Through C itself, rounding would grow as G_zz²."""
    width = len(cross)

    def take_in(state: tuple[Array, Array], direction: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        along, kept_along = (barrier(inner(direction[:, None, None], part)) for part in state)
        pivot = barrier(1 + inner(direction[:, None], along[:width]))
        scale = barrier(jax.lax.rsqrt(pivot))[None]
        halves = half_cross, half = barrier(along * scale), barrier(kept_along * scale)
        if width == 1:  # The same, without a difference whose digits a heavy row would take.
            return (state[0] / pivot[None, None], state[1]), (half_cross, half_cross[width:], half, pivot)
        reduced, keep = (part - half_cross[:width, None] * row[None] for part, row in zip(state, halves, strict=True))
        return (reduced, keep), (half_cross, half_cross[width:], half, pivot)

    start = cross, unit_like(cross[:, :width])
    (reduced, _), (half_cross, rest, half, pivots) = jax.lax.scan(take_in, start, square_root(prior).T)
    cov, gain = (product(transpose(half), part) for part in (half, half_cross))
    return Level(cov, gain, reduced, einsum("aim,ajm->ij", rest, rest), jnp.sum(jnp.log(pivots)))


@integrate_out.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Level, Level]:
    # The prior's root has no derivative where the prior is singular, but the result has.
    level, d_cross, d_prior = keeping_its_rule(integrate_out)(*primals), tangents[0], tangents[1][..., None]
    keep, d_gram = level.shrinkage, symmetric(d_cross[:, : len(d_cross)])
    by_data, by_prior = d_cross - product(d_gram, level.gain), product(d_prior, level.reduced)
    left, right = jnp.concatenate([level.gain, level.reduced]), jnp.concatenate([d_cross + by_data, by_prior])
    return level, Level(
        product(transpose(keep), d_prior, keep) - product(level.cov, d_gram, level.cov),
        product(level.cov, by_data) + product(transpose(keep), by_prior),
        product(keep, by_data) - product(level.precision, by_prior),
        symmetric(einsum("aim,ajm->ij", left[:, len(keep) :], right[:, len(keep) :])),
        jnp.sum(level.precision * d_prior + level.cov * d_gram),
    )


def priors(cov: Array, model: LinearModel) -> list[Array]:
    """Each level's Σ, in whitened columns."""
    matrix, random = model.structure.unpack(cov), model.basis.random
    return [dot(dot(random[:, span], matrix[span, span]), random[:, span].T) for span in model.structure.spans]


def into_parents(values: Array, tree: Tree, depth: int) -> Array:
    return sum_into(values, tree.parents[depth - 1], len(tree.codes[depth - 1]))


def upward_pass(cross: Array, tree: Tree, covs: Sequence[Array]) -> list[Level]:
    levels: list[Level] = []
    for depth in reversed(range(len(covs))):
        levels.insert(0, integrate_out(cross, covs[depth]))
        if depth:
            cross = into_parents(levels[0].reduced, tree, depth)
    return levels


def downward_pass(levels: Sequence[Level], tree: Tree, combinations: Array) -> list[Posterior]:
    """For each residual that `combinations` makes of the columns, less the ancestors' part: u = C Z' T residual."""
    found: list[Posterior] = []
    for depth, level in enumerate(levels):
        mean, score = (product(part, combinations[..., None]) for part in (level.gain, level.reduced))
        above, parent_cov, path_cov = 0, None, level.cov
        if depth:
            above = spread(found[-1].path_mean, tree.parents[depth - 1])
            parent_cov = spread(found[-1].path_cov, tree.parents[depth - 1])
            mean -= product(level.gain[:, : len(mean)], above)
            score -= product(level.precision, above)
            path_cov += product(transpose(level.shrinkage), parent_cov, level.shrinkage)
        found.append(Posterior(mean, score, above + mean, path_cov, parent_cov))
    return found


def total_logdet(levels: Sequence[Level]) -> Array:
    return reduce(jnp.add, (level.logdet for level in levels))
