"""The pairs of `lmm.pairs` among crossed factors: those of two rows that share a group.

Let x be one factor's part of a row's η, with the posterior variance s. Two rows of a group are taken to covary only
through its effects, as if each had the columns α z, for α = cov(x, η) / s. A row ties its factors' parts together, by
about -ρ s s' for each two. Its own variance gives ρ, and so α, exactly if there are two factors.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.linalg.dense import einsum, epsilon
from mhglm.lmm.crossed.elimination import Blocks, View, Views, collect, identities, times, turned
from mhglm.lmm.pairs import CubicSums, within_groups
from mhglm.lmm.solver import Marginals, Sites, with_pairs
from mhglm.runtime.fusion import materialized
from mhglm.runtime.segments import take


class Spread(NamedTuple):
    """The posterior covariance of one factor's groups."""

    cov: Float[Array, "m q q"]  # S, of u
    with_scaled: Float[Array, "m q q"]  # of v with u
    with_score: Float[Array, "m q q"]  # A'Σ⁻¹S


class Skewed(NamedTuple):
    """What the pairs within them give one factor's groups."""

    spread: Spread
    cumulant: Float[Array, "m q q q"]
    inside: Float[Array, "m q q"]  # D

    def change(self, side: Array) -> Float[Array, "m q q"]:
        """Of the covariance of whatever has this covariance with u."""
        return times(side, self.inside, turned(side))


class Shares(NamedTuple):
    """Of each row."""

    variances: list[Array]  # s, by factor
    slopes: list[Array]  # α
    tie: Array  # ρ


def spread_of(blocks: Blocks, excess: Array) -> Spread:
    with_scaled = times(identities([excess])[0] + (excess + turned(excess)) / 2, turned(blocks.root))
    return Spread(times(blocks.root, with_scaled), with_scaled, times(blocks.dual, with_scaled))


def skewed(spread: Spread, sums: CubicSums) -> Skewed:
    found = within_groups(sums, jnp.moveaxis(spread.cov, 0, -1))
    return Skewed(spread, *(jnp.moveaxis(part, -1, 0) for part in found))


def _contracted(view: View, factor: int, tensors: Array, count: int) -> Array:
    """Each row's group's tensor, with so many of its last axes against the row's z."""
    codes, z = view.codes[factor], view.random[factor]
    values = take(tensors.reshape(len(tensors), -1), view.owner[:, None] if codes is None else codes)
    for _ in range(count):
        values = times(values.reshape(*values.shape[:2], -1, z.shape[-1]), z[..., None])[..., 0]
    return values


def _form(view: View, factor: int, tensors: Array) -> Array:
    return materialized(_contracted(view, factor, tensors, tensors.ndim - 1)[..., 0])


def cubic_sums(
    views: Views, sites: Sites, variance: Array, spreads: Sequence[Spread]
) -> tuple[tuple[Shares, Skewed], list[CubicSums]]:
    """For a shard. The primary factor's groups are whole there; the others' sums are not."""
    assert sites.third is not None
    own = views.by[0]
    parts = [jnp.maximum(_form(own, factor, spread.cov), 0) for factor, spread in enumerate(spreads)]
    total = reduce(jnp.add, parts)
    # Where rounding hides a factor's part, the row's τ is ρ, as it is in the limit.
    floor = epsilon(total) ** 0.5 * total**2 + jnp.finfo(total.dtype).tiny ** 0.25
    tie = (total - variance + floor * sites.tau) / (reduce(jnp.add, (s * (total - s) for s in parts)) + floor)
    slopes = [materialized(jnp.clip(1 - tie * (total - s), 0, 1)) for s in parts]

    sums = []
    for factor, (z, s, slope, spread) in enumerate(zip(own.random, parts, slopes, spreads, strict=True)):
        weight, (levels, q, _) = (sites.third * slope**3)[..., None], spread.cov.shape
        squares = (z[..., None] * z[..., None, :]).reshape(*s.shape, -1)
        values = jnp.concatenate([weight * squares, (weight * s[..., None]) ** 2 * z], axis=-1)
        both = jnp.moveaxis(collect(views.by[factor], factor, values, levels), 0, -1)
        sums.append(CubicSums(both[:, :-q].reshape(q, q, q, levels), both[:, -q:]))
    return (Shares(parts, slopes, tie), skewed(spreads[0], sums[0])), sums[1:]


def corrected_marginals(
    views: Views, sites: Sites, marginals: Marginals, kept: tuple[Shares, Skewed], others: Sequence[Skewed], share: Any
) -> tuple[Marginals, list[Float[Array, "q q"]]]:
    """With the shard's part of each factor's Σ Γ, but for the `own_score` of the other factors."""
    own, (shares, primary), t = views.by[0], kept, sites.third
    assert t is not None
    factors, tie = [primary, *others], jnp.clip(shares.tie, 0, jnp.maximum(sites.tau, 0))
    # By factor: k / α, and δs from the pairs that the row is not in.
    thirds, apart = [], []
    for factor, (groups, s, slope) in enumerate(zip(factors, shares.variances, shares.slopes, strict=True)):
        thirds.append(slope**2 * (_form(own, factor, groups.cumulant) - t * (slope * s) ** 3))
        apart.append(_form(own, factor, groups.change(groups.spread.cov)) - t * slope * s * thirds[-1])
    third = reduce(jnp.add, map(jnp.multiply, shares.slopes, thirds))
    change = reduce(jnp.add, (slope**2 * part for slope, part in zip(shares.slopes, apart, strict=True)))

    scores, (all_thirds, all_apart) = [], (reduce(jnp.add, parts) for parts in (thirds, apart))
    for factor, (groups, slope) in enumerate(zip(factors, shares.slopes, strict=True)):
        # The pairs of a row's other groups reach this one through the row.
        weight = tie * (tie * (all_apart - apart[factor]) - slope * t * (all_thirds - thirds[factor]))
        along = _contracted(own, factor, groups.spread.with_score, 1)
        scores.append(einsum("tla,tlb->ab", along * weight[..., None], along))
    scores[0] += own_score(primary)
    return with_pairs(marginals, change + marginals.variance * t * third, third, share), scores


def own_score(groups: Skewed) -> Float[Array, "q q"]:
    """Σ Γ, from the pairs within the groups themselves."""
    return jnp.sum(groups.change(groups.spread.with_score), axis=0)
