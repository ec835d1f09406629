"""The score and the expected information of the covariance parameters, from the two passes.

E_k is ∂Σ/∂σ_k for a covariance along the given axes, and S is the posterior covariance of a group's ancestors'
summed effects.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.structure import Structure
from mhglm.data.tiles import Tree
from mhglm.linalg.dense import dot, einsum, product, symmetric, transpose
from mhglm.lmm.nested.elimination import Level, Posterior, into_parents
from mhglm.lmm.sums import directions
from mhglm.runtime.segments import take


def score_parts(
    levels: Sequence[Level], posteriors: Sequence[Posterior], axes: Array, structure: Structure
) -> list[Array]:
    """The `square`, `restriction` and `trace` of `MomentSums`: sums over groups of a' E_k a, and of tr(E_k Z'V⁻¹Z)."""
    parts = []
    for level, posterior, (own, units) in zip(levels, posteriors, _by_level(axes, structure), strict=True):
        score = einsum("ai,aem->iem", own, posterior.score)
        sums = [einsum("aem,bem->ab", part, part) for part in (score[:, :1], score[:, 1:])]
        sums.append(dot(own.T, dot(jnp.sum(_marginal_precision(level, posterior), axis=-1), own)))
        parts.append(einsum("sab,kab->sk", jnp.stack(sums), units))
    return list(jnp.concatenate(parts, axis=1))


def expected_information(
    levels: Sequence[Level], posteriors: Sequence[Posterior], tree: Tree, axes: Array, structure: Structure
) -> Array:
    """tr(V⁻¹ E_k V⁻¹ E_l) = -∂² log det V / ∂σ_k ∂σ_l, by the chain rule from the innermost level out.

    A group's G_zz is the sum of its children's P, so it depends on the deeper levels' parameters. `below` holds
    B_l = -∂G_zz/∂σ_l for those, as (random_width, random_width, l, slots).
    """
    information, below = jnp.zeros((0, 0), axes.dtype), None
    all_units = directions(axes, structure)
    for depth, (own_axes, own_units) in reversed(list(enumerate(_by_level(axes, structure)))):
        level, posterior, units = levels[depth], posteriors[depth], all_units[structure.parameters_of(depth)]
        own = _own_block(level, posterior, own_axes, own_units)
        precision = level.precision[:, :, None]
        passed_up = product(precision, jnp.moveaxis(units, 0, -1)[..., None], precision)  # -∂P/∂σ_k = P E_k P
        if below is None:
            information = own
        else:
            shrinkage = level.shrinkage[:, :, None]
            through = product(shrinkage, below, transpose(shrinkage))  # -∂P/∂σ_l = K B_l K'
            between = _between_block(level, posterior, units, through)
            deeper = information + _deeper_block(level, posterior, below)
            information = jnp.block([[own, between], [between.T, deeper]])
            passed_up = jnp.concatenate([passed_up, through], axis=2)
        if depth:
            below = into_parents(passed_up, tree, depth)
    return symmetric(information)


def one_level_slopes(level: Level, combinations: Array, axes: Array, structure: Structure) -> tuple[Array, ...]:
    """The derivatives by σ of `total`, `square` and `restriction`, since ∂(K G_z)/∂σ_l = -P E_l K G_z."""
    units, reduced = structure.units(axes.dtype), einsum("ai,acm->icm", axes, level.reduced)
    precision, scores = (
        einsum("ibm,bj->ijm", reduced[:, : len(axes)], axes),
        einsum("icm,ce->iem", reduced, combinations),
    )
    squares = (_kronecker(precision, product(part, transpose(part))) for part in (scores[:, :1], scores[:, 1:]))
    of_total = -einsum("kij,icjd->kcd", units, einsum("icm,jdm->icjd", reduced, reduced))
    return of_total, *(-2 * einsum("kab,abcd,lcd->kl", units, own, units) for own in squares)


def _own_block(level: Level, posterior: Posterior, axes: Array, units: Array) -> Array:
    """For two parameters of this level: the sum of tr(E_k P E_l (P - 2 P S P)). With one level it is Σ P ⊗ P.

    Each group's precision is turned to the axes before it is squared, which keeps its digits.
    """
    precision, marginal = (
        einsum("ai,abm,bj->ijm", axes, part, axes) for part in (level.precision, _marginal_precision(level, posterior))
    )
    kronecker = _kronecker(precision, precision if posterior.parent_cov is None else 2 * marginal - precision)
    return einsum("kab,abcd,lcd->kl", units, kronecker, units)


def _between_block(level: Level, posterior: Posterior, units: Array, through: Array) -> Array:
    """For one of this level and a deeper one: the sum of tr(E_k K B_l K' (I - 2 S P))."""
    if posterior.parent_cov is not None:
        through -= 2 * product(through, product(posterior.parent_cov, level.precision)[:, :, None])
    return einsum("kab,bal->kl", units, jnp.sum(through, axis=-1))


def _deeper_block(level: Level, posterior: Posterior, below: Array) -> Array:
    """What this level adds for two deeper ones: the sum of tr(B_k C B_l (C + 2 K' S K))."""
    cov = level.cov[:, :, None]
    return einsum("abkm,balm->kl", product(below, cov), product(below, 2 * posterior.path_cov[:, :, None] - cov))


def _marginal_precision(level: Level, posterior: Posterior) -> Array:
    """Z' V⁻¹ Z = P - P S P."""
    if posterior.parent_cov is None:
        return level.precision
    return level.precision - product(level.precision, posterior.parent_cov, level.precision)


def _kronecker(left: Array, right: Array) -> Array:
    """The sum over groups of left[b, c]·right[d, a], from the distinct entries of these symmetric matrices."""
    rows, columns = np.triu_indices(len(left))
    place = np.zeros(left.shape[:2], np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    distinct = dot(left[rows, columns], right[rows, columns].T)
    return take(distinct.ravel(), place[None, :, :, None] * len(rows) + place[:, None, None, :])


def _by_level(axes: Array, structure: Structure) -> list[tuple[Array, Array]]:
    """Each level's axes, and the derivatives of its covariance by its own parameters."""
    units = structure.units(axes.dtype)
    return [(axes[:, span], units[structure.parameters_of(k), span, span]) for k, span in enumerate(structure.spans)]
