"""Each group's rank and row space, against NumPy's SVD of its own rows."""

import numpy as np
import paper
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mhglm


@pytest.mark.parametrize("rows", [3, 40], ids=["padded rows", "triangular factor"])
def test_the_rank_decision_keeps_more_than_half_of_the_digits(rows):
    """The last column leaves the second's line by less than √ε, which a Gram matrix would round away."""
    rng, gaps = np.random.default_rng(0), np.array([1, 1, 1, 1e-6, 1e-8, 1e-9, 0, 0])
    groups = np.repeat(np.arange(8), rows)
    x = np.column_stack([np.ones(8 * rows), rng.normal(size=8 * rows)])
    x = np.column_stack([x, x[:, 1] + gaps[groups] * rng.normal(size=8 * rows)])
    y = rng.normal(size=8 * rows)
    found = mhglm.summarize(mhglm.group(x, (0,), y, groups, 8))
    assert found.rank.tolist() == [3, 3, 3, 3, 3, 3, 2, 2]
    expected = [
        y[groups == i] - x[groups == i] @ np.linalg.lstsq(x[groups == i], y[groups == i], 1e-13)[0] for i in range(8)
    ]
    np.testing.assert_allclose(found.pearson, np.sum(np.square(expected), axis=1), rtol=1e-5, atol=1e-10)


@given(st.integers(0, 10**6), st.sampled_from([7, 15]))
def test_summaries_hold_each_groups_information(seed, most_rows):
    """Of 11 columns, with groups that are all shorter than that, or some longer; and many repeated rows."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(30), np.r_[most_rows, rng.integers(0, most_rows + 1, 29)])
    x = rng.normal(size=(20, 11))[rng.integers(20, size=len(groups))] * 10.0 ** rng.integers(-3, 4, 11)
    y, weights = rng.normal(size=len(groups)), rng.uniform(0.1, 10, len(groups))
    found, scale = mhglm.summarize(mhglm.group(x, (0,), y, groups, 30, weights=weights, tile_length=4)), x.std(axis=0)
    for i, (root, effects, rank) in enumerate(
        zip(*map(np.asarray, (found.root, found.effects, found.rank)), strict=True)
    ):
        own, root, weighted = x[groups == i] / scale, root[:, :11] / scale, weights[groups == i, None]
        assert rank == min(len(np.unique(own, axis=0)), 11) and not root[rank:].any()
        np.testing.assert_allclose(root.T @ root, own.T @ (weighted * own), atol=1e-8)
        np.testing.assert_allclose(root.T @ effects, (weighted * own).T @ y[groups == i], atol=1e-8)


def test_many_columns_in_short_groups_agree_with_the_papers_formulas():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(60), rng.integers(1, 9, 60))
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=(len(groups), 1)), rng.normal(size=(60, 22))[groups]])
    y = rng.normal(x[:, 1] + np.sum(x[:, :2] * rng.normal(size=(60, 2))[groups], axis=1))
    found = mhglm.estimate(mhglm.group(x, (0, 1), y, groups, 60), method=mhglm.Moments(psd="project"))
    *expected, _ = paper.moment_estimate(x, x[:, :2], y, groups, "semi", 2, None)
    for a, b in zip((found.fixed, found.fixed_cov, found.random_cov, found.dispersion), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)
