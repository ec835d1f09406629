"""When `fit` turns to quadrature, and what it says of a fit that stays approximate."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, approx, errors

import mhglm
from experiments import approximation, sweep
from mhglm import cli
from mhglm.methods import exactness

NESTED, SLOPES = "y ~ x + (1 | school/g)", "y ~ x + (x | g)"
SITES, EXACT = mhglm.Refined(exact=False), mhglm.Refined(exact=True)


def table(family, size, deviation, groups=400, intercept=-1):
    rng, g = np.random.default_rng(0), np.arange(groups * size) // size
    x = rng.normal(size=len(g))
    effects = rng.normal(0, deviation, (3, groups))
    eta = intercept + 0.5 * x + effects[0, g] + effects[1, g // 4] / 2 + effects[2, g] * x / 2
    return pd.DataFrame({"y": sweep.respond(family, eta, rng), "x": x, "g": g, "school": g // 4})


@pytest.fixture(scope="module")
def small_groups():
    return table("logit", 3, 2.5)


def test_fit_chooses_quadrature_where_it_is_needed(small_groups):
    model = mhglm.fit(NESTED, small_groups, "binomial")
    assert model.method == EXACT and model.approximation_error == 0
    assert "by maximum likelihood" in model.summary() and "by adaptive quadrature" in model.summary()
    assert mhglm.estimate(model._rows.grouped(model._record.hierarchy), "binomial").approximation_error > 0.2

    large = mhglm.fit(NESTED, table("poisson", 40, 0.3, groups=24, intercept=2), "poisson")
    assert large.method == mhglm.Refined() and 0 < large.approximation_error < 0.02
    assert "approximate maximum" in large.summary() and "by expectation propagation" in large.summary()


@pytest.mark.parametrize(
    ("method", "bearable", "remedy"),
    [(SITES, 1e9, "exact=True"), ("refined", 1e3, "exact=True"), (mhglm.Refined(reml=True), 1e9, "without REML")],
)
def test_a_fit_that_stays_far_from_exact_warns(small_groups, monkeypatch, method, bearable, remedy):
    monkeypatch.setattr(exactness, "_BEARABLE", bearable)
    with pytest.warns(mhglm.FitWarning, match=f"standard errors from its exact maximum.*{remedy}"):
        model = mhglm.fit(NESTED, small_groups, "binomial", method)
    assert model.approximation_error > 0.2 and "The likelihood is approximate" in model.summary()
    assert model.method == (mhglm.Refined() if method == "refined" else method)
    with pytest.warns(mhglm.FitWarning, match="the test is rough"):
        mhglm.compare(model, model)


def test_an_unsettled_fit_goes_on_where_quadrature_would_take_too_long(small_groups, monkeypatch):
    monkeypatch.setattr(exactness, "_PATIENCE", 3)
    assert mhglm.fit(NESTED, small_groups, "binomial").method == EXACT
    monkeypatch.setattr(exactness, "_BEARABLE", 0)
    with pytest.warns(mhglm.FitWarning, match="exact=True"):
        assert mhglm.fit(NESTED, small_groups, "binomial")._estimate.steps > 3


@pytest.mark.filterwarnings("ignore::mhglm.FitWarning")
@pytest.mark.parametrize(("family", "size", "deviation"), [("logit", 3, 2.5), ("logit", 8, 1), ("poisson", 4, 1)])
def test_the_approximation_error_is_about_the_true_one(family, size, deviation):
    rows = table(family, size, deviation)
    found, exact = (mhglm.fit(NESTED, rows, sweep.FAMILIES[family], method)._estimate for method in (SITES, EXACT))
    assert 0.25 < approximation.distance(found, exact) / found.approximation_error < 1.25


@pytest.mark.parametrize("family", ["logit", "negative_binomial", "gamma"])
def test_standard_errors_from_sites_count_all_parameters(family):
    rows = table(family, 200 if family == "logit" else 6, 0.5, groups=40, intercept=-4 if family == "logit" else 1)
    data = mhglm.group(np.column_stack([np.ones(len(rows)), rows["x"]]), (0,), rows["y"], rows["g"], 40)
    found, exact = (mhglm.estimate(data, sweep.FAMILIES[family], method) for method in (SITES, EXACT))
    np.testing.assert_allclose(errors(found), errors(exact), rtol=0.01)
    assert found.random_cov_cov.item() ** 0.5 == approx(exact.random_cov_cov.item() ** 0.5, rel=0.03)


def test_other_fits_have_no_error_or_none_is_known(small_groups, sleep_model):
    assert sleep_model.approximation_error == 0 and "Likelihood found" not in sleep_model.summary()
    assert mhglm.fit(SLOPES, small_groups, "binomial", "pql").approximation_error is None
    assert mhglm.fit(SLOPES, table("poisson", 4, 0.5), "quasipoisson").approximation_error is None
    old = mhglm.load(REFERENCE / "version-1.mhglm")
    assert old.approximation_error is None and "Likelihood found" not in old.summary()


def test_the_choice_survives_saving_and_pickling(small_groups, tmp_path):
    model = mhglm.fit(NESTED, small_groups, "binomial")
    model.save(tmp_path / "model")
    for again in (mhglm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert (again.method, again.approximation_error, again.summary()) == (EXACT, 0, model.summary())


def test_the_command_line_chooses_too(small_groups, tmp_path, capsys):
    small_groups.to_csv(path := tmp_path / "rows.csv", index=False)
    for flags, is_exact in (([], True), (["--no-exact"], False)):
        assert cli.main(["fit", str(path), NESTED, "--family", "binomial", "--json", *flags]) == 0
        out, err = capsys.readouterr()
        assert (json.loads(out)["approximation_error"] == 0) == is_exact == ("--exact" not in err)
