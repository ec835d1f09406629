"""What only data of many shards reach: rows placed part by part."""

import gc
import tracemalloc

import jax
import numpy as np
import pytest
from support import compiling_nothing

import mhglm

ROWS, GROUPS = 90_000, 900


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    groups = rng.integers(3, GROUPS, ROWS).astype(np.uint16)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
    y = x @ [1, 2, 3] + np.sum(x[:, :2] * rng.normal(size=(GROUPS, 2))[groups], axis=1) + rng.normal(size=ROWS)
    return x, y, groups, rng.poisson(2, ROWS)


def test_every_row_reaches_its_group_in_order(rows):
    x, y, groups, weights = rows
    numbers = np.arange(ROWS)
    data = mhglm.group(np.asfortranarray(x), (numbers, 2), y, groups, GROUPS, weights=weights, offset=-y)
    columns, found_y, found_weights, offset, fill, tree = jax.tree.map(lambda *each: np.concatenate(each), *data.stacks)
    live, columns = np.arange(found_y.shape[-1]) < fill[..., None], np.moveaxis(columns, 1, -1)
    order = np.argsort(groups, kind="stable")
    order = order[weights[order] > 0]
    np.testing.assert_array_equal(columns[live], np.column_stack([numbers, x[:, [2, 0, 1]]])[order])
    np.testing.assert_array_equal(np.take_along_axis(tree.codes[0], tree.owner, 1).repeat(fill.ravel()), groups[order])
    for found, given, padding in ((found_y, y, 1), (found_weights, weights, 0), (offset, -y, 0)):
        assert np.array_equal(found[live], given[order]) and np.all(found[~live] == padding)
    assert not columns[~live].any()


def test_discarded_tiles_are_freed_before_new_ones_are_made(rows):
    _, y, groups, _ = rows
    wide, peaks = np.ones((ROWS, 40)), []
    gc.disable()  # A collection would free them by chance.
    tracemalloc.start()
    try:
        for _ in range(2):
            tracemalloc.reset_peak()
            jax.block_until_ready(mhglm.group(wide, (0,), y, groups, GROUPS))
            peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peaks[0] > wide.nbytes
    assert peaks[1] < peaks[0] + wide.nbytes / 2


@pytest.mark.parametrize("weighted", [False, True])
def test_the_first_bad_row_is_named(rows, weighted):
    x, y, groups, weights = rows
    x, weights = x.copy(), weights.copy()
    x[[70_001, 89_000], 1], weights[[70_001, 89_000]] = np.nan, 1
    with pytest.raises(mhglm.InputError, match=r"`x` or `z` holds NaN .* row index 70001\."):
        mhglm.group(x, (0,), y, groups, GROUPS, weights=weights if weighted else None)


def test_a_tenth_fewer_groups_compile_nothing(rows, caplog, uncached):
    x, y, groups, _ = rows
    kept = groups < 0.9 * GROUPS
    mhglm.estimate(mhglm.group(x, (0, 1), y, groups, GROUPS))
    with compiling_nothing(caplog):
        fewer = mhglm.estimate(mhglm.group(x[kept], (0, 1), y[kept], groups[kept], GROUPS))
    assert fewer.nobs == kept.sum()
