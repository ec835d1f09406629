"""What pairs of skewed rows add to a Gaussian posterior, to the first order (Opper, Paquet and Winther 2013).

A site may have a cubic term t·He₃/6. With K the posterior covariance of the rows' η, those add to the log-likelihood

    C = Σ_{i≠j} t_i t_j K_ij³ / 12

Its derivatives by t_i, τ_i and Σ are all that a pass needs. They are the third cumulant that the other rows give η_i,
and the change that the pairs make to the posterior covariance of anything x:

    k_i = Σ_{j≠i} t_j K_ij³        δ cov(x) = Σ_{i≠j} t_i t_j K_ij² cov(x, η_i) cov(η_j, x) / 2

Within a group K_ij = z_i'P z_j, so both come from the group's sums of t z⊗z⊗z, in time linear in the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.tiles import Tree, spread, sum_into
from mhglm.linalg.dense import apply, inner, product, sum_along, symmetric, transpose
from mhglm.runtime.fusion import barrier, materialized

Matrices = Float[Array, "q q slots"]
Tensors = Float[Array, "q q q slots"]


class CubicSums(NamedTuple):
    third: Tensors  # M = Σ t z⊗z⊗z
    own: Matrices  # Σ (t z'P z)² z z', which takes out each row's pair with itself


class Pairs(NamedTuple):
    """Of one level's groups."""

    cumulant: Tensors  # the third, of the path's effects
    path_cov: Matrices  # δ of their covariance
    score: Matrices  # Γ = 2 ∂C/∂Σ. The covariance of the group's own effects changes by Σ Γ Σ.


class Conditional(Protocol):
    """A level given its ancestors, as in `lmm.nested`."""

    @property
    def cov(self) -> Array: ...
    @property
    def shrinkage(self) -> Array: ...
    @property
    def precision(self) -> Array: ...


def _turned(matrix: Matrices, tensor: Tensors, times: int = 1) -> Tensors:
    """Each time, the matrix acts on the first axis, which then goes last."""
    for _ in range(times):
        tensor = barrier(materialized(inner(tensor[:, :, :, None], transpose(matrix)[:, None, None])))
    return tensor


def _contracted(left: Tensors, right: Tensors) -> Matrices:
    """Over the last two axes of each."""
    halves = apply(jnp.moveaxis(left, 2, 1)[:, :, None], jnp.moveaxis(right, 2, 0))
    return materialized(sum_along(materialized(halves), 2))


def _between(left: Matrices, middle: Matrices) -> Matrices:
    return barrier(materialized(product(materialized(product(left, middle)), transpose(left))))


def within_groups(sums: CubicSums, cov: Matrices) -> tuple[Tensors, Matrices]:
    """For effects of this covariance P: their third cumulant, and the D for which δP = P D P."""
    half = _turned(cov, sums.third, 2)
    return _turned(cov, half), (_contracted(sums.third, half) - sums.own) / 2


def through_levels(
    sums: CubicSums, levels: Sequence[Conditional], path_covs: Sequence[Matrices], tree: Tree
) -> list[Pairs]:
    """For all pairs of rows that share a top-level group, from the sums of the innermost ones.

    A path's effects are K' times the parent's, plus a part of their own. So to the parent a row's z is K z. Going up,
    each group adds the pairs that are in different children. Going down, it gets those with a row outside it.
    """
    upward = []
    for depth in reversed(range(len(levels))):
        third, (cumulant, inside), passed = sums.third, within_groups(sums, path_covs[depth]), None
        if depth:
            keep, parents = levels[depth].shrinkage, tree.parents[depth - 1]
            reduced = CubicSums(_turned(keep, third, 3), 2 * _between(keep, inside))
            passed, own = within_groups(reduced, spread(path_covs[depth - 1], parents))
            sums = CubicSums(*(sum_into(part, parents, len(tree.codes[depth - 1])) for part in (reduced[0], 2 * own)))
        upward.insert(0, (third, cumulant, inside, passed))

    found: list[Pairs] = []
    for depth, (level, (third, cumulant, inside, passed)) in enumerate(zip(levels, upward, strict=True)):
        keep, back = level.shrinkage, transpose(level.shrinkage)
        path_cov, score = _between(level.cov, inside), _between(keep, inside)
        if depth:
            above, change, parent_cov = (
                spread(part, tree.parents[depth - 1]) for part in (*found[-1][:2], path_covs[depth - 1])
            )
            outside = _turned(back, above - passed, 2)
            across = materialized(product(inside, back, parent_cov) + _contracted(third, outside) / 2)
            cumulant += _turned(back, outside)
            path_cov += 2 * symmetric(product(level.cov, across, keep)) + _between(back, change)
            score += _between(level.precision, change) - 2 * symmetric(product(keep, across, level.precision))
        found.append(Pairs(cumulant, path_cov, score))
    return found
