"""Means on the response's scale undo the whole transform, or are refused."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REFERENCE

import mhglm
from mhglm.formula.covariates import survey, typical_values
from mhglm.formula.design import learn_design
from mhglm.formula.expressions import Evaluator
from mhglm.formula.inversion import way_back
from mhglm.formula.parsing import parse_formula
from mhglm.formula.syntax import title
from mhglm.inference.scales import Scale
from mhglm.io.reading import read_table

TABLE = pd.DataFrame(json.loads((REFERENCE / "means.json").read_text())["table"])
SHARES = np.linspace(0.1, 0.9, 9)
FUNCTIONS = "log log2 log10 log1p exp expm1 sqrt asin acos atan asinh atanh sinh tanh qlogis plogis scale center"
FUNCTIONS += " np.log np.square np.reciprocal np.cbrt np.arcsin"
ARITHMETIC = "@+1 @-2 2-@ -@ 3*@ @/-4 2/@ @^2 @^3 @^-1 @^-2 @**0.5 2^@ 0.5^@ @/sd(y) @-mean(y) @/(1-@)"
TRANSFORMS = [f"{name}(@)" for name in FUNCTIONS.split()] + [f"({own})" for own in ARITHMETIC.split()]
TRANSFORMS += ["log(@, 3)", "log(base=0.5, x=@)", "scale(@, center=FALSE)", "np.power(@, 3)"]


def undone(response, **columns):
    """The response's values, the scale that leads back from them, and to what."""
    formula = parse_formula(f"I({response}) ~ 1")
    table = read_table({"y": SHARES} | columns, formula.columns(formula.used))
    design = learn_design(formula, table)
    evaluator = Evaluator(table, design.states, {})
    steps, measured = way_back(replace(design, covariates=typical_values(survey(formula, evaluator, mhglm.Gaussian()))))
    return evaluator.vector(formula.variables[formula.response[0]]), Scale(steps=steps), title(measured)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_each_transform_is_undone_with_its_slope(transform):
    values, scale, name = undone(transform.replace("@", "y"))
    found, slopes = scale.with_slope(values)
    assert name == "y"
    np.testing.assert_allclose(found, SHARES)
    np.testing.assert_allclose(slopes, (scale.with_slope(values + 1e-7)[0] - found) / 1e-7, rtol=1e-4)


@settings(max_examples=300)
@given(st.lists(st.sampled_from(TRANSFORMS), min_size=2, max_size=3))
def test_a_composition_is_undone_or_refused(transforms):
    response = "y"
    for transform in transforms:
        response = transform.replace("@", response)
    try:
        values, scale, _ = undone(response)
    except mhglm.InputError as error:
        assert "no known inverse" in str(error) or " in row " in str(error)
    else:
        distinct = np.abs(np.gradient(values)) > 1e-8 * np.maximum(np.abs(values), 1)  # Rounding has merged the others.
        np.testing.assert_allclose(scale.with_slope(values)[0][distinct], SHARES[distinct], rtol=1e-5)


@pytest.mark.parametrize("response", ["y^2", "1 / y", "y^-2", "y^3", "log(-y)"])
def test_a_negative_response_gets_its_sign_back(response):
    values, scale, _ = undone(response, y=-SHARES)
    np.testing.assert_allclose(scale.with_slope(values)[0], -SHARES)


@pytest.mark.parametrize(
    "response",
    [
        "(y - 0.55)^2",
        "1 / (y - 0.55)",
        "abs(y)",
        "round(y, 1)",
        "pmin(y, 0.5)",
        "y + y^2",
        "0 * y",
        "log(y) - log(n)",
        "sin(y)",
    ],
)
def test_what_has_no_inverse_is_refused(response):
    with pytest.raises(mhglm.InputError, match="no known inverse"):
        undone(response, n=SHARES + 1)


@pytest.mark.parametrize(
    ("response", "measured"),
    [
        ("log(y / n + 1)", "y / n"),
        ("y - n", "y - n"),
        ("100 * (y > 0.5)", "y > 0.5"),
        ("sqrt(as.numeric(factor(y)))", "as.numeric(factor(y))"),
    ],
)
def test_several_columns_an_event_or_labels_are_what_was_measured(response, measured):
    assert undone(response, n=SHARES + 1)[2] == measured


@pytest.mark.parametrize(
    ("response", "family", "comparison"),
    [
        ("I(10 * log10(size / 3))", "gaussian", "ratio"),
        ("scale(log(1 / size))", "gaussian", "ratio"),
        ("I(5 - size / 2)", "gaussian", "difference"),
        ("qlogis(share)", "gaussian", "odds"),
        ("log(size + 1)", "gaussian", None),
        ("log(log(size + 1))", "gaussian", None),
        ("sqrt(size)", "gamma", "ratio"),
        ("exp(share)", "gamma", "difference"),
        ("I(size + 1)", "gamma", None),
    ],
)
def test_pairs_are_ratios_only_where_the_means_have_them(response, family, comparison):
    model = mhglm.fit(f"{response} ~ f + x", TABLE, family, reml=False)
    first, second, _ = model.marginal_means("f", kind="response")["estimate"]
    if comparison is None:
        with pytest.raises(mhglm.InputError, match="no meaning"):
            model.marginal_means("f", pairwise=True, kind="response")
        return
    pair, on_link = (model.marginal_means("f", pairwise=True, kind=kind).iloc[0] for kind in ("response", "link"))
    expected = {"ratio": first / second, "difference": first - second, "odds": (1 / second - 1) / (1 / first - 1)}
    assert pair["estimate"] == pytest.approx(expected[comparison]) and pair["p_value"] == pytest.approx(
        on_link["p_value"]
    )
    assert pair["contrast"] == ("a - b" if comparison == "difference" else "a / b")
    assert np.sign(pair["statistic"]) == np.sign(first - second) and pair["lower"] < pair["estimate"] < pair["upper"]


def test_a_binomial_response_is_a_share_however_it_is_written():
    table = TABLE.assign(hits=np.rint(10 * TABLE["share"]), trials=10)
    shares = mhglm.fit("I(hits / 10) ~ f", table, "binomial", weights="trials").marginal_means("f", kind="response")
    np.testing.assert_allclose(shares["estimate"], table.groupby("f")["hits"].mean() / 10, rtol=1e-6)


@pytest.mark.parametrize(
    ("response", "label", "kind"), [("log(size + 1)", "size", "response"), ("abs(y)", "abs(y)", "link")]
)
def test_the_plot_names_the_scale_that_it_shows(response, label, kind):
    model = mhglm.fit(f"{response} ~ f + x", TABLE, reml=False)
    (axis,) = model.plot("means", "f").axes
    assert axis.get_ylabel() == label
    shown = axis.containers[0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(shown, model.marginal_means("f", kind=kind)["estimate"])


def test_an_interval_that_passes_a_pole_has_no_end():
    model, at = mhglm.fit("I(1 / size) ~ f + x", TABLE, reml=False), {"x": [0, 8, 30]}
    link, table = (model.marginal_means("x", at=at, kind=kind) for kind in ("link", "response"))
    assert link["lower"][1] < 0 < link["estimate"][1] and link["estimate"][2] < 0
    assert table["upper"][1] == np.inf and table["lower"][1] == pytest.approx(1 / link["upper"][1])
    (axis,) = model.plot("means", "x", at=at).axes
    assert table["estimate"][1] < axis.get_ylim()[1] < np.inf


def test_without_extra_zeros_the_means_are_the_counts():
    table = TABLE.assign(k=TABLE["k"] + 3)
    plain, inflated = (mhglm.fit("k ~ f + x", table, family) for family in ("poisson", "zero_inflated_poisson"))
    found, expected = (own.marginal_means("f", kind="response", df=None).iloc[:, 1:3] for own in (inflated, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
