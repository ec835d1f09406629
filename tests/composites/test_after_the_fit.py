"""Built-in models with predictors, censoring or the newer families, after the fit and through the other doors."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from wider import EXACT, PEERS, fit, fitted, gap, table

import mhglm
from mhglm import InputError, cli

NAMES = ["zinb_shape", "gamma_dispersion", "tweedie", "beta_binomial", "hurdle_poisson", "student_t"]  # simulated


@pytest.mark.parametrize("name", [*NAMES, "theoph", "censored_gaussian", "sleepstudy_random_dispersion"])
def test_it_is_saved_and_pickled_whole(name, tmp_path):
    model, rows = fitted(name), table(name).iloc[:5]
    model.save(tmp_path / "model.mhglm")
    for again in (mhglm.load(tmp_path / "model.mhglm"), pickle.loads(pickle.dumps(model))):
        assert str(again.summary()) == str(model.summary()) and again.parameters == model.parameters
        pd.testing.assert_frame_equal(again.predict_interval(rows), model.predict_interval(rows))
        pd.testing.assert_frame_equal(again.anova(), model.anova())


@pytest.mark.parametrize("name", NAMES)
def test_draws_have_the_fitted_mean_and_the_residuals_are_calibrated(name):
    model, rows = fitted(name), table(name)
    draws = model.simulate(200, seed=0, new_effects=False).T
    scores = (draws.mean(0) - model.fitted()) / draws.std(0) * 200**0.5
    assert abs(scores.mean()) < 0.25 and 0.8 < scores.std() < 1.25
    pearson = model.residuals("pearson") / model.parameters.get("dispersion", 1) ** 0.5
    assert 0.75 < np.std(pearson) < 1.2
    assert stats.kstest(model.residuals("quantile"), "norm").pvalue > 0.01
    ends, y = model.predict_interval(rows, observation=True, level=0.8), model.fitted() + model.residuals()
    assert 0.78 < np.mean((ends["lower"] - 1e-9 <= y) & (y <= ends["upper"] + 1e-9)) < 0.97


def test_each_predictor_is_predicted_on_its_own_scale():
    model, new = fitted("zinb_shape"), pd.DataFrame({"x": [-1.0, 0.5], "g": [-1, -1]})
    beta, x = model.fixef(), new["x"].to_numpy()
    zeros = special.expit(beta["zero_probability.Intercept"] + beta["zero_probability.x"] * x)
    mean = (1 - zeros) * np.exp(beta["Intercept"] + beta["x"] * x)
    np.testing.assert_allclose(model.predict(new, kind="zero_probability"), zeros)
    np.testing.assert_allclose(model.predict(new, kind="shape"), np.exp(beta["shape.Intercept"] + beta["shape.x"] * x))
    np.testing.assert_allclose(model.predict(new), mean)
    np.testing.assert_allclose(
        model.predict(new, integrate=True), mean * np.exp(model.random_cov()["g"].iloc[0, 0] / 2)
    )

    means = model.marginal_means("x", at={"x": x}, kind="response")
    slopes = mean[:, None] * np.column_stack([x**0, x, -zeros, -zeros * x, 0 * x, 0 * x])
    np.testing.assert_allclose(means["estimate"], mean)
    np.testing.assert_allclose(
        means["std_error"], np.diag(slopes @ model.vcov().to_numpy() @ slopes.T) ** 0.5, rtol=0.05
    )
    assert model.contrast("shape.x = 0")["estimate"].item() == pytest.approx(beta["shape.x"])


def test_a_predictor_is_tested_against_the_plain_family():
    wide, plain = fitted("gamma_dispersion"), fit("gamma_dispersion", predictors=None)
    assert fit("gamma_dispersion", predictors={"dispersion": "~ 1"}).aic == pytest.approx(plain.aic, abs=1e-4)
    found = mhglm.compare(plain, wide).iloc[-1]
    assert found["p_value"] == pytest.approx(stats.chi2.sf(2 * (wide.loglik - plain.loglik), 1))


def test_a_curve_for_a_new_group_has_the_spread_of_its_draws():
    model, rng = fitted("theoph"), np.random.default_rng(0)
    new, (ke, ka, cl) = pd.DataFrame({"Dose": 4.0, "Time": [1.0, 9.0], "Subject": "new"}), model.fixef()
    ka, cl = rng.multivariate_normal([ka, cl], model.random_cov()["Subject"], 200_000).T[..., None]
    decay = np.exp(-np.exp(ke) * new["Time"].to_numpy()) - np.exp(-np.exp(ka) * new["Time"].to_numpy())
    curves = 4 * np.exp(ke + ka - cl) * decay / (np.exp(ka) - np.exp(ke))
    np.testing.assert_allclose(model.predict(new, integrate=True), curves.mean(0), rtol=3e-3)
    ends, known = model.predict_interval(new)[["lower", "upper"]].to_numpy().T, np.quantile(curves, [0.025, 0.975], 0)
    assert np.all(np.diff(ends, axis=0) / np.diff(known, axis=0) > 1) and np.allclose(ends, known, rtol=0.25)


@pytest.mark.parametrize("name", ["theoph", "zinb_shape"])
def test_it_conditions_and_plots(name):
    model, (factor,) = fitted(name), fitted(name).ranef()
    np.testing.assert_allclose(model.condition(table(name)).ranef()[factor], model.ranef()[factor], atol=2e-3)
    for kind in ("effects", "residuals"):
        assert any(axes.collections or axes.lines for axes in model.plot(kind).axes)
    axes = model.plot("means", "Time" if name == "theoph" else "x").axes[0]
    assert np.isfinite(axes.lines[0].get_ydata().astype(float)).all()


def test_the_summary_says_how_the_likelihood_was_found():
    assert "adaptive quadrature" in str(fitted("censored_gaussian").summary())
    assert "adaptive quadrature" not in str(fitted("sleepstudy_dispersion").summary())


def test_a_t_of_normal_noise_is_the_gaussian_fit():
    rng, rows = np.random.default_rng(0), table("student_t")
    rows = rows.assign(y=rows["x"] + rng.normal(size=500)[rows["g"]] + rng.uniform(-1, 1, len(rows)))
    found, expected = fit("student_t", table=rows), mhglm.fit(PEERS["student_t"]["formula"], rows, reml=False)
    assert found.parameters["df"] > 1e3 and found.loglik == pytest.approx(expected.loglik, abs=0.01)
    np.testing.assert_allclose(found.vcov(), expected.vcov(), rtol=0.01, atol=1e-5)


def test_a_level_without_extra_zeros_is_flagged():
    rng, rows = np.random.default_rng(0), table("zinb_shape")
    rows = rows.assign(y=np.where(rows["x"] > 0, rows["y"] + 1, rows["y"] * (rng.random(len(rows)) < 0.8)))
    with pytest.warns(mhglm.FitWarning, match="zero_probability"):
        model = fit("zinb_shape", table=rows, predictors={"zero_probability": "~ I(x > 0)"})
    assert model.predict(rows, kind="zero_probability")[rows["x"] > 0].max() < 1e-3


def test_the_bootstrap_of_a_curve_agrees_with_its_table():
    found, expected = fitted("orange").tidy(bootstrap=100), fitted("orange").tidy()
    widths = [(own["upper"] - own["lower"])[:3] for own in (found, expected)]
    np.testing.assert_allclose(*widths, rtol=0.5)
    assert (found["p_value"][:3] == 1 / 101).all()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_weights_offsets_and_missing_rows_change_a_curve_as_they_should(unit):
    rows, start = table("orange"), PEERS["orange"]["start"]
    expected = fit("orange", table=rows.iloc[3:])
    rows = rows.assign(circumference=unit * (rows["circumference"] + 7), age=np.r_[np.nan, rows["age"][1:]])
    options = {"weights": np.r_[1, 0, 0, np.full(32, 2)], "offset": np.full(35, 7 * unit)}
    with pytest.warns(mhglm.FitWarning, match="missing"):
        found = fit("orange", table=rows, start=start | {"Asym": 200 * unit}, **options)
    np.testing.assert_allclose(found.fixef() / [unit, 1, 1], expected.fixef(), rtol=1e-6)
    assert found.dispersion == pytest.approx(2 * unit**2 * expected.dispersion)
    assert found.loglik == pytest.approx(expected.loglik - 32 * np.log(unit))


def test_many_responses_are_fitted_as_each_alone():
    rows, entry = table("gamma_dispersion"), PEERS["gamma_dispersion"]
    rows = rows.assign(w=fitted("gamma_dispersion").simulate(1, seed=3)[:, 0])
    fits = mhglm.fit_many("~ x + (1 | g)", rows, ["y", "w"], "gamma", predictors=entry["predictors"])
    assert gap(fits["y"].fixef(), EXACT["gamma_dispersion"]) < 0.01
    expected = fit("gamma_dispersion", table=rows.assign(y=rows["w"])).tidy().query("effect == 'fixed'")
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(fits.tidy().query("response == 'w'")[column], expected[column], rtol=5e-3)


@pytest.mark.slow
def test_power_follows_the_standard_error():
    model = fitted("gamma_dispersion")
    error = model.vcov().loc["dispersion.x", "dispersion.x"] ** 0.5
    found = model.power(fixed={"dispersion.x": 2 * error}, replicates=200).set_index("term")
    assert found.loc["dispersion.x", "power"] == pytest.approx(0.51, abs=0.12) and not found["failed"].any()


@pytest.mark.parametrize("name", ["zinb_shape", "orange", "censored_gaussian"])
def test_the_command_line(name, tmp_path, capsys):
    entry, rows, saved = PEERS[name], str(tmp_path / "rows.csv"), str(tmp_path / "model.mhglm")
    table(name).to_csv(rows, index=False)
    options = [f"--predictor={key} {terms}" for key, terms in entry["predictors"].items()]
    options += [f"--start={key}={value}" for key, value in entry.get("start", {}).items()]
    assert (
        cli.main(["fit", rows, entry["formula"], "--family", entry["family"], "--json", "--save", saved, *options]) == 0
    )
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(EXACT[name]["loglik"], abs=1e-3)
    assert cli.main(["predict", saved, rows]) == 0
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out)).iloc[:, -1], fitted(name).fitted(), 1e-4
    )


def test_open_ends_among_decimal_commas(tmp_path):
    text = table("censored_gaussian").to_csv(index=False, sep=";", decimal=",").replace("inf", "Inf")
    (path := tmp_path / "rows.csv").write_text(text)
    assert fit("censored_gaussian", table=path).loglik == pytest.approx(fitted("censored_gaussian").loglik)


@pytest.mark.parametrize(
    ("name", "change", "options", "message"),
    [
        ("censored_gaussian", lambda rows: rows.assign(lower=rows["upper"] + 1), {}, "row"),
        ("censored_gaussian", lambda rows: rows.replace(np.inf, np.nan), {}, "inf"),
        ("student_t", None, {"predictors": {"shape": "~ x"}}, "`shape`"),
        ("student_t", None, {"predictors": {"df": "y ~ x"}}, "df"),
        ("student_t", None, {"start": {"dispersion": -1}}, "dispersion"),
        ("tweedie", lambda rows: rows.assign(y=rows["y"] - 1), {}, "Tweedie"),
    ],
)
def test_bad_input(name, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(name, table=(change or pd.DataFrame)(table(name)), **options)
