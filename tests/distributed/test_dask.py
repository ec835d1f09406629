"""A partitioned table gives the answer of the same table in memory."""

import json
import os
import signal
import subprocess
import sys

import dask.config
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import assert_same_model

import mhglm
from mhglm.distributed import stored
from mhglm.inference import fingerprint
from mhglm.runtime import progress

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mhglm.FitWarning")]
FORMULA = "y ~ scale(x) + kind + (scale(x) | school)"


@pytest.fixture(scope="module")
def table():
    """Every school is in every file, and only the last rows are of kind "rare"."""
    rng, rows = np.random.default_rng(0), 1500
    school, room, x = (
        rng.integers(30, size=rows),
        rng.integers(3, size=rows),
        rng.normal(size=rows) + np.linspace(0, 3, rows),
    )
    eta = (
        0.5 * x
        - 1
        + rng.normal(size=30)[school]
        + rng.normal(0, 0.4, 30)[school] * x
        + rng.normal(0, 0.7, (30, 3))[school, room]
    )
    kind = np.where(np.arange(rows) >= rows - 40, "rare", np.array(["usual", "common"])[np.arange(rows) % 2])
    frame = pd.DataFrame(
        {"y": 1.0 * (rng.logistic(size=rows) < eta), "score": rng.normal(eta), "x": x, "kind": kind, "room": room}
    )
    return frame.assign(
        school=[f"s{code}" for code in school], w=rng.integers(3, size=rows), x=frame["x"].mask(frame.index % 300 == 7)
    )


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("parquet")
    for k, (low, high) in enumerate([(0, 400), (400, 400), (400, 800), (800, 1200), (1200, 1500)]):
        table[low:high].to_parquet(path / f"{k}.parquet", index=False)
    return path


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_the_default_cluster_keeps_arrays_in_files_and_leaves_none(table, folder, tmp_path, monkeypatch):
    """It comes before the tests that start a client."""
    monkeypatch.setattr(stored, "_SMALLEST_FILE", 1)
    counts = []
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        progress.reporting(lambda: counts.append(len(list(tmp_path.glob("mhglm-*/*"))))),
    ):
        found = mhglm.fit(FORMULA, dd.read_parquet(folder), "binomial")
    assert_same_model(found, mhglm.fit(FORMULA, table, "binomial"))
    assert len(counts) > 10 and 0 < max(counts[8:]) < 2 * counts[6] and not list(tmp_path.glob("mhglm-*"))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"family": "binomial"}),
        (FORMULA.replace("kind", "I(2 * x) + kind"), {"family": "binomial"}),
        (FORMULA, {"family": "binomial", "method": "moments"}),
        ("y ~ x + (1 | school)", {"family": "binomial"}),
        ("cut(score, c(-20, -1, 0, 3, 20)) ~ x + (1 | school)", {"family": "ordinal"}),
        (
            "score ~ poly(x, 2) + I(x - mean(x)) + bs(w, knots=1.5, degree=1) + relevel(kind, 'rare') + offset(x "
            "/ sd(x)) + (1 | school/room)",
            {"weights": "w"},
        ),
    ],
    ids=["refined", "collinear", "moments", "exact", "ordinal", "nested"],
)
def test_two_worker_processes(formula, options, table, folder, client):
    found, expected = (mhglm.fit(formula, source, **options) for source in (dd.read_parquet(folder), table))
    assert_same_model(found, expected)
    assert list(found.fixef().index) == list(expected.fixef().index) and found.num_dropped == 5
    for name, effects in expected.ranef().items():
        pd.testing.assert_frame_equal(found.ranef()[name], effects, atol=1e-7)
    pd.testing.assert_frame_equal(found.predict_interval(table), expected.predict_interval(table))
    pd.testing.assert_series_equal(found.icc(), expected.icc())
    sums = found._digest.fingerprint, expected._digest.fingerprint
    assert fingerprint.difference(*sums) is None and fingerprint.same_fixed_columns(*sums)


def test_a_folder_keeps_its_types_and_the_formula_its_constants(table, client, tmp_path):
    degree = 2  # noqa: F841  The formula reads it.
    typed = table.assign(
        y=pd.Categorical.from_codes(table["y"].astype(int), ["well", "dead"]),
        school=(2**60 + table["school"].str[1:].astype("Int64")).mask(table.index == 3),
    )
    typed.to_parquet(tmp_path, partition_cols=["room"])
    formula = "y ~ poly(x, degree) + room + (1 | school)"
    found, expected = mhglm.fit(formula, tmp_path, "binomial"), mhglm.fit(formula, typed, "binomial")
    assert_same_model(found, expected)
    assert found.ranef()["school"].index.tolist() == list(range(2**60, 2**60 + 30))


def test_a_worker_killed_in_mid_fit(table, folder, client):
    passes, killed = [], []

    def kill_on_the_fifth_pass():
        passes.append(None)
        if len(passes) == 5:
            held = client.has_what()
            killed.append(client.run(os.getpid)[max(held, key=lambda worker: len(held[worker]))])
            os.kill(killed[0], signal.SIGKILL)

    with progress.reporting(kill_on_the_fifth_pass):
        found = mhglm.fit(FORMULA, dd.read_parquet(folder), "binomial")
    assert len(passes) > 8 and killed[0] not in client.run(os.getpid).values()
    assert_same_model(found, mhglm.fit(FORMULA, table, "binomial"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ bs(x, df=5) + (1 | school)", {}, r"`bs\(x, df=5\)` cannot be agreed"),
        ("y ~ I(x - median(x)) + (1 | school)", {}, r"`median\(x\)` cannot be agreed"),
        ("y ~ x + (1 | school) + (1 | room)", {"method": "moments"}, "cannot fit crossed"),
        ("score ~ x + (1 | school)", {"family": "poisson"}, "range"),
        ("y ~ X + (1 | school)", {}, "Did you mean `x`"),
        (FORMULA, {"weights": np.ones(1500)}, "names of columns"),
        (FORMULA, {"method": "laplace"}, "in memory"),
    ],
)
def test_refusals(formula, options, message, folder, client):
    with pytest.raises(mhglm.InputError, match=message):
        mhglm.fit(formula, dd.read_parquet(folder), **options)


def test_the_command_fits_a_folder_without_a_cluster(table, folder):
    command = [sys.executable, "-m", "mhglm", "fit", folder, FORMULA, "--family", "binomial", "--json"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"XDG_CACHE_HOME": str(folder.parent)}
    )
    assert done.stderr == "mhglm: warning: 5 rows with missing values were left out.\n"
    assert json.loads(done.stdout)["fixed"] == pytest.approx(
        mhglm.fit(FORMULA, table, "binomial").fixef().to_dict(), abs=1e-7
    )


@pytest.mark.parametrize(
    ("response", "family", "solver"), [("score", "gaussian", "direct"), ("y", "binomial", "iterative")]
)
def test_crossed_factors(response, family, solver, table, folder, client):
    formula = f"{response} ~ x + (1 | school) + (1 | room) + (1 | school:room)"
    method = mhglm.Refined(solver=solver, probes=8)
    found, expected = (mhglm.fit(formula, source, family, method) for source in (folder, table))
    assert_same_model(found, expected, 1e-6)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    np.testing.assert_allclose(found.predict_interval(table[:20]), expected.predict_interval(table[:20]), atol=1e-6)


def test_tests_and_means_need_no_rows_afterwards(table, folder, client):
    formula = "score ~ kind * x + I(2 * x) + offset(room / 9) + (x | school)"
    found, expected = (mhglm.fit(formula, own, weights="w") for own in (folder, table))
    assert found.method.reml and found.aic == pytest.approx(expected.aic)
    for call in (lambda m: m.anova(), lambda m: m.marginal_means("kind"), lambda m: m.r_squared().to_frame()):
        pd.testing.assert_frame_equal(call(found), call(expected), rtol=1e-4)
    with pytest.raises(mhglm.InputError, match="needs a random term"):
        mhglm.fit("score ~ x", folder)


def test_weights_count_rows_as_they_do_in_memory(table, folder, client):
    found, expected = (mhglm.fit(FORMULA, own, "binomial", weights="w") for own in (folder, table))
    for call in (lambda m: m.tidy(), lambda m: m.icc_interval(), lambda m: m.r_squared().to_frame()):
        pd.testing.assert_frame_equal(call(found), call(expected), rtol=1e-4)
    assert found.bic == pytest.approx(expected.bic)
