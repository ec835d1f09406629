"""`group` depends on its arguments alone."""

import jax
import numpy as np
import pytest

import mhglm
from mhglm.baselines import SGD, Split


def grouped(rows, groups):
    rng = np.random.default_rng(0)
    codes, x = rng.integers(groups, size=rows), np.column_stack([np.ones(rows), rng.normal(size=rows)])
    return mhglm.group(x, (0,), rng.normal(x[:, 1] + rng.normal(size=groups)[codes]), codes, groups)


@pytest.mark.parametrize("earlier", [(900, 25), (1000, 40), (700, 100)])
def test_earlier_calls_change_no_tile(earlier):
    grouped(20_000, 3)
    first = grouped(700, 30)
    grouped(20_000, 3), grouped(*earlier)
    for before, after in zip(jax.tree.leaves(first), jax.tree.leaves(grouped(700, 30)), strict=True):
        np.testing.assert_array_equal(before, after, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", [SGD(penalty=1.0, epochs=2), Split(subsets=2)], ids=["sgd", "split"])
def test_a_seeded_fit_follows_its_seed(method):
    grouped(20_000, 3)
    first = mhglm.estimate(grouped(700, 30), method=method)
    grouped(20_000, 3), grouped(1000, 40)
    np.testing.assert_array_equal(mhglm.estimate(grouped(700, 30), method=method).fixed, first.fixed)
