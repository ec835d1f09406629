"""The groups' posteriors, in the user's coordinates."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.linalg.dense import dot, einsum, product, transpose
from mhglm.linalg.factorizations import upper_inverse
from mhglm.lmm.model import LinearModel
from mhglm.lmm.nested.elimination import (
    GroupProducts,
    Level,
    Posterior,
    downward_pass,
    integrate_out,
    into_parents,
    priors,
    upward_pass,
)
from mhglm.lmm.results import Effects, Outcome
from mhglm.lmm.sums import residuals


def user_effects(
    products: GroupProducts, outcome: Outcome, model: LinearModel, paths: bool
) -> list[tuple[Array, Effects]]:
    basis, width, tree = model.basis, model.structure.random_width, products.tree
    levels = upward_pass(products.cross, tree, priors(outcome.cov, model))
    users_columns = upper_inverse(basis.fixed_back) if paths else None
    posteriors = downward_pass(levels, tree, residuals(outcome.fixed, users_columns, model))
    to_stored = basis.transform[:width, :width].T

    def both_sides(matrix: Array, cov: Array) -> Array:
        return outcome.dispersion * einsum("ia,abm,jb->mij", matrix, cov, matrix)

    found = []
    for depth, (posterior, codes) in enumerate(zip(posteriors, tree.codes, strict=True)):
        to_user, mean, var, gain = _given_ancestors(products, levels, posterior, depth, outcome.cov, model)
        if posterior.parent_cov is not None:
            var += product(gain, posterior.parent_cov, transpose(gain))
        effects = Effects(dot(to_user, mean).T, both_sides(to_user, var))
        if paths:
            effects = effects._replace(
                path_var=None if posterior.parent_cov is None else both_sides(to_stored, posterior.path_cov),
                path_slope=-einsum("ia,apm->mip", to_stored, posterior.path_mean[:, 1:]),
            )
        found.append((codes, effects))
    return found


def _given_ancestors(
    products: GroupProducts, levels: Sequence[Level], posterior: Posterior, depth: int, cov: Array, model: LinearModel
) -> tuple[Array, Array, Array, Array]:
    """A map to the user's effects; and, before that map, their mean, C, and C G_zz."""
    basis, structure = model.basis, model.structure
    span, width, level = structure.spans[depth], structure.random_width, levels[depth]
    if structure.free[span, span].all() and len(set(structure.random[depth])) == structure.sizes[depth]:
        to_user = dot(basis.random_back[span, span], basis.random_left[span])
        return to_user, posterior.mean[:, 0], level.cov, level.gain[:, :width]
    # Columns of different blocks may be collinear, and one may stand twice, so their summed effect does not give each
    # one's. Integrate once more, in the level's own columns.
    columns, prior = basis.random[:, span], structure.unpack(cov)[span, span]
    innermost = depth + 1 == len(levels)
    cross = products.cross if innermost else into_parents(levels[depth + 1].reduced, products.tree, depth + 1)
    half = einsum("ai,abm->ibm", columns, cross[:, :width])
    own = integrate_out(jnp.concatenate([einsum("ibm,bj->ijm", half, columns), half], axis=1), prior)
    mean = dot(dot(prior, columns.T), posterior.score[:, 0])
    return basis.random_back[span, span], mean, own.cov, own.gain[:, len(prior) :]
