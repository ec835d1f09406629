"""All that a model does, for each family that has parameters or a link of its own kind."""

import json
import pickle
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import approx

import mhglm
from experiments.families.coverage import DESIGNS
from mhglm import InputError, cli
from mhglm.families.names import as_family, fits_one_group

FORMULA = "y ~ x + (1 | g)"
NAMES = ["ordinal logit", "beta", "zero-inflated negative binomial", "Gaussian log", "binomial log"]


@pytest.fixture(scope="module", params=NAMES)
def case(request):
    (response, (level, slope, _), deviations, _), rng = DESIGNS[request.param], np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(1000) % 25, "x": rng.uniform(-1, 1, 1000)})
    eta = level + slope * table["x"].to_numpy() + rng.normal(0, deviations[0], 25)[table["g"]]
    table["y"] = response.draw(eta, rng)
    return mhglm.fit(FORMULA, table, as_family(response.family, link=response.link)), table, response


def at_the_estimates(model, response):
    own = {name: getattr(model, name) for name in ("thresholds", "zero_probability", "shape", "dispersion")}
    return response._replace(**{name: np.asarray(value) for name, value in own.items() if value is not None})


@pytest.mark.slow
def test_quantile_residuals_lie_within_their_rows_step_and_are_normal(case):
    model, table, response = case
    response, y, eta = at_the_estimates(model, response), table["y"].to_numpy(), model.predict(kind="link")
    shares = stats.norm.cdf(scores := model.residuals("quantile"))
    assert (response.cdf(y - model.family.is_discrete, eta) - 1e-9 <= shares).all()
    assert (shares <= response.cdf(y, eta) + 1e-9).all() and stats.kstest(scores, "norm").pvalue > 0.01
    assert np.array_equal(scores, model.residuals("quantile"))
    assert np.allclose(scores, model.residuals("quantile", seed=1)) != model.family.is_discrete


def test_other_residuals_and_the_plots(case):
    model, table, _ = case
    np.testing.assert_allclose(model.residuals() + model.fitted(), table["y"])
    assert np.mean(model.residuals("pearson") ** 2) == approx(model.dispersion, rel=0.15)
    assert np.array_equal(np.sign(model.residuals("deviance")), np.sign(model.residuals()))
    matplotlib.use("Agg")
    assert ("quantile" in model.plot("residuals").get_suptitle()) == model.family.is_discrete
    assert 0 < model.icc().item() < 1 and 0 < model.r_squared()["marginal"] < model.r_squared()["conditional"] < 1


@pytest.mark.slow
def test_simulated_responses_and_their_intervals(case):
    model, table, response = case
    drawn = model.simulate(20, new_effects=False)
    assert (drawn - model.fitted()[:, None]).mean() == approx(0, abs=4 * drawn.std() / drawn.size**0.5)
    assert drawn.var() == approx(table["y"].var(), rel=0.2)
    _, lower, upper = model.predict_interval(table[:10], observation=True, level=0.9).to_numpy().T
    cdf = partial(at_the_estimates(model, response).cdf, eta=model.predict(table[:10], "link"))
    step = model.family.is_discrete
    assert (cdf(upper) - cdf(lower - step) > 0.88).all() and (cdf(upper - step) - cdf(lower) < 0.94).all()


@pytest.mark.slow
def test_a_known_group_is_found_again_from_its_rows(case):
    model, table, _ = case
    found = model.condition(table[table["g"] == 3].assign(g=99))
    assert found.ranef()["g"].loc[99].item() == approx(model.ranef()["g"].loc[3].item(), abs=1e-5)


def test_saved_and_pickled(case, tmp_path):
    model, table, _ = case
    model.save(tmp_path / "kept")
    for found in (mhglm.load(tmp_path / "kept"), pickle.loads(pickle.dumps(model))):
        assert found.family == model.family and found.summary() == model.summary()
        pd.testing.assert_frame_equal(found.tidy(), model.tidy())
        pd.testing.assert_frame_equal(found.predict_interval(table[:5]), model.predict_interval(table[:5]))


def test_the_command_line(case, tmp_path, capsys):
    model, table, response = case
    table.to_csv(path := tmp_path / "table.csv", index=False)
    assert cli.main(["fit", str(path), FORMULA, "--family", response.family, "--link", response.link, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["loglik"] == approx(model.loglik)
    assert [found[name] for name in ("shape", "zero_probability")] == pytest.approx(
        [model.shape, model.zero_probability]
    )
    assert (found["thresholds"] or {}) == pytest.approx({} if model.thresholds is None else model.thresholds.to_dict())


def test_other_methods_fit_it_or_say_that_they_cannot(case):
    model, table, _ = case
    if fits_one_group(model.family):
        gaps = (mhglm.fit(FORMULA, table, model.family, "moments").fixef() - model.fixef()) / np.diag(
            model.vcov()
        ) ** 0.5
        assert gaps.abs().max() < 1
        return
    for method in ("moments", "laplace", "pql", "sgd", "split"):
        with pytest.raises(InputError, match=f'"{method}" cannot fit the {model.family.name} family'):
            mhglm.fit(FORMULA, table, model.family, method)
    with pytest.raises(InputError, match="each group alone"):
        model.plot("shrinkage")
