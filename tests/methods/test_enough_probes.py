"""`fit` takes as many probes as their noise calls for."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import mhglm
from mhglm.data import crossing

FORMULA = "y ~ 1 + (1 | pupil) + (1 | teacher)"


def schools(moving):
    """Each has five teachers. This share of the rows are of pupils who are away from their own."""
    rng, pupil = np.random.default_rng(0), np.arange(1500) // 3
    school = np.where(rng.random(1500) < moving, rng.integers(20, size=1500), pupil % 20)
    teacher = rng.permutation(100)[5 * school + rng.integers(5, size=1500)]
    y = 2 * rng.normal(size=500)[pupil] + rng.normal(size=100)[teacher] + 0.7 * rng.normal(size=1500)
    return pd.DataFrame({"y": y, "pupil": pupil, "teacher": teacher})


def fit(rows, solver="iterative", **options):
    return mhglm.fit(FORMULA, rows, method=mhglm.Refined(reml=False, solver=solver, **options))


def noise(found, exact):
    """In the standard errors of the worse factor's effects, as the root of the mean fourth power."""
    errors = zip(found.ranef_se().values(), exact.ranef_se().values(), strict=True)
    return max(
        np.mean((own.sort_index().to_numpy() / other.sort_index().to_numpy() - 1) ** 4) ** 0.25 for own, other in errors
    )


@pytest.fixture(scope="module")
def exact():
    return fit(schools(0.02), "direct")


@pytest.mark.parametrize("through_dask", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_nearly_nested_factors_get_more(exact, through_dask, tmp_path):
    schools(0.02).to_parquet(tmp_path / "0.parquet")
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        if through_dask:
            options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
            stack.enter_context(Client(stack.enter_context(LocalCluster(n_workers=1, **options))))
        warnings.simplefilter("error", mhglm.FitWarning)
        found = fit(tmp_path if through_dask else schools(0.02))
    assert found.method.probes > 48 and found.probe_error < 0.05 and noise(found, exact) < 0.015


def test_a_users_number_is_kept_and_its_noise_is_known(exact):
    with pytest.warns(mhglm.FitWarning, match="random effects' standard errors"):
        found = fit(schools(0.02), probes=12)
    assert found.method.probes == 12 and 0.6 < found._estimate.ranef_error / noise(found, exact) < 1.6


def test_well_mixed_factors_need_no_more():
    found = fit(schools(1))
    assert found.method.probes is None and noise(found, fit(schools(1), "direct")) < 0.015


def test_it_warns_where_more_would_take_too_long(monkeypatch):
    monkeypatch.setattr(crossing, "_MANY_PROBES", 12)
    monkeypatch.setattr("mhglm.lmm.crossed.noise._PROBED_ROWS", (0, 0))
    with pytest.warns(mhglm.FitWarning, match="probes add noise"):
        assert fit(schools(0.02)).method.probes is None


@pytest.mark.slow
def test_on_large_data_the_few_probes_go_most_of_the_way(exact, monkeypatch):
    monkeypatch.setattr(crossing, "_MANY_VALUES", 0)
    monkeypatch.setattr(crossing, "_COSTLY_WORK", 0)
    found = fit(schools(0.02))
    assert noise(found, exact) < 0.015 and found.loglik == pytest.approx(exact.loglik, abs=0.01)
