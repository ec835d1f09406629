"""The sums over pairs of rows, against the matrix of all rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mhglm.data.products import cubic_form, cubic_products, group_products, quadratic_form
from mhglm.data.tiles import Tree
from mhglm.lmm import nested
from mhglm.lmm.pairs import CubicSums, through_levels

OWNER, PARENTS = np.array([0, 0, 1, 2, 3, 3, 4, 6]), (np.array([0, 0, 1]), np.array([0, 0, 1, 1, 2, 2, 2]))
TREE, LENGTH = Tree(OWNER, PARENTS, tuple(np.arange(count) for count in (2, 3, 7))), 3
CODES = [np.repeat(own, LENGTH) for own in (PARENTS[0][PARENTS[1][OWNER]], PARENTS[1][OWNER], OWNER)]


@jax.jit
def by_groups(z, tau, t, covs):
    levels = nested.upward_pass(group_products(z, len(z), tau, tau, TREE), TREE, covs)
    path_covs = [own.path_cov for own in nested.downward_pass(levels, TREE, None)]
    variance = quadratic_form(path_covs[-1], z, TREE)
    sums = CubicSums(cubic_products(z, t, TREE), group_products(z, len(z), (t * variance) ** 2, None, TREE))
    found = through_levels(sums, levels, path_covs, TREE)
    third = cubic_form(found[-1].cumulant, z, TREE) - t * variance**3
    return quadratic_form(found[-1].path_cov, z, TREE), third, [own.score.sum(-1) for own in found]


@jax.jit
def by_rows(z, tau, t, covs):
    """From the derivatives of C."""

    def correction(tau, t, covs):
        rows, unit = z.reshape(len(z), -1), jnp.eye(tau.size)
        prior = sum(
            jnp.where(own[:, None] == own[None], rows.T @ cov @ rows, 0) for own, cov in zip(CODES, covs, strict=True)
        )
        posterior = jnp.linalg.solve(unit + prior * tau.reshape(1, -1), prior)
        return t.ravel() @ (posterior**3 * (1 - unit)) @ t.ravel() / 12

    by_tau, by_t, by_covs = jax.grad(correction, (0, 1, 2))(tau, t, covs)
    return -2 * by_tau, 6 * by_t, [own + own.T for own in by_covs]


@given(st.integers(0, 2**31), st.integers(1, 2))
def test_three_nested_levels(seed, rank):
    rng, shape = np.random.default_rng(seed), (len(OWNER), LENGTH)
    roots = rng.normal(size=(3, 2, rank))
    arguments = rng.normal(size=(2, *shape)), rng.random(shape), rng.normal(size=shape), list(roots @ roots.mT)
    for found, expected in zip(*(jax.tree.leaves(how(*arguments)) for how in (by_groups, by_rows)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("width", [3, 9], ids=["written out", "in a loop"])
def test_cubic_products_and_forms(width):
    rng = np.random.default_rng(0)
    z, t = rng.normal(size=(width, len(OWNER), LENGTH)), rng.normal(size=(len(OWNER), LENGTH))
    sums = np.einsum("akl,bkl,ckl,kl,kg->abcg", z, z, z, t, np.eye(7)[OWNER])
    np.testing.assert_allclose(jax.jit(cubic_products)(z, t, TREE), sums, atol=1e-12)
    forms = np.einsum("abck,akl,bkl,ckl->kl", sums[..., OWNER], z, z, z)
    np.testing.assert_allclose(jax.jit(cubic_form)(sums, z, TREE), forms, rtol=1e-10)
