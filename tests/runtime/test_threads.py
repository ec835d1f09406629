"""Work that is split among threads gives what one thread would."""

import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest
from support import draw

from mhglm.data import sorting
from mhglm.io import labels
from mhglm.runtime import threads


@pytest.mark.parametrize("cores", [1, 3, 8])
@pytest.mark.parametrize("size", [5003, 2**17, 2**17 + 1, 400_000])
def test_rows_are_numbered_in_order_within_groups(monkeypatch, cores, size):
    monkeypatch.setattr(sorting, "cores", lambda: cores)
    codes = np.random.default_rng(0).zipf(1.3, 1_000_003).clip(max=size - 1).astype(np.int32)
    ranks, counts = sorting.rank_rows(codes, size)
    np.testing.assert_array_equal(ranks, pd.Series(codes).groupby(codes).cumcount())
    np.testing.assert_array_equal(counts, np.bincount(codes, minlength=size))


@pytest.mark.parametrize("cores", [1, 3, 8])
def test_results_keep_their_order_and_the_first_error_is_raised(monkeypatch, cores):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    assert threads.in_threads(lambda k: threads.in_threads(str, range(k)), range(9)) == [
        list(map(str, range(k))) for k in range(9)
    ]

    def fail_late(k):
        time.sleep(0.05 * (k == 3))
        return {0: 0, 1: 1, 2: 2}[k]

    with pytest.raises(KeyError, match="3"):
        threads.in_threads(fail_late, range(20))


def test_long_text_columns_get_sorted_levels_and_keep_their_gaps(monkeypatch):
    monkeypatch.setattr(labels, "cores", lambda: 3)
    names = pd.array([*(f"user {k}" for k in range(999)), None], dtype="string[pyarrow]")
    chosen = np.random.default_rng(0).integers(10, 1000, 1_100_000)
    chosen[[0, 500_000, -1]] = 1, 2, 3  # each known to one thread only
    column = pd.Series(names.take(chosen))
    found, (codes, levels) = labels.factorize(column), pd.factorize(column, sort=True)
    np.testing.assert_array_equal(found.codes, codes)
    assert list(found.levels) == list(levels)


@pytest.mark.slow
def test_a_first_fit_compiles_its_programs_in_the_background_and_not_again(uncached):
    data, compilers = draw(), []
    draw().fit(method="moments")  # for what a process compiles only once
    jax.clear_caches()

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            compilers.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        data.fit()
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert len(compilers) > 5 and threading.current_thread() not in compilers
