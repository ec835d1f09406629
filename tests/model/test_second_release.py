"""What version 0.2 saved and pickled, of each kind of model that it added, opens and gives that version's values."""

import json
import pickle

import numpy as np
import pytest
from support import REFERENCE

import mhglm

FOLDER = REFERENCE / "released-0.2"
NAMES = "ordinal", "beta", "zero-inflated", "known-dispersion", "crossed", "exact", "null", "conditioned"
NEW = {"x": [-1.0, 0.5, 2.0], "f": ["a", "b", "c"], "g": [0, 7, 99], "item": [1, 99, 2]}


def values_of(model):
    """With that version's defaults: only a Gaussian model's tests and means had degrees of freedom."""
    df = "auto" if model.family.is_linear else None
    return {
        "parameters": model.tidy(df=None)[["estimate", "lower", "upper"]],
        "predictions": model.predict_interval(NEW, df=None),
        "tests": model.anova(df=df)[["statistic", "p_value"]],
        "means": model.marginal_means("f", df=df)[["estimate", "lower", "upper"]],
        "loglik": model.loglik,
    }


def check(name, values):
    expected = json.loads((FOLDER / "expected.json").read_text())[name]
    for key, value in values.items():
        np.testing.assert_allclose(np.asarray(value, float), np.array(expected[key], float), 1e-8, 1e-10, err_msg=key)


@pytest.mark.parametrize("name", NAMES)
def test_saved_models(name):
    check(name, values_of(mhglm.load(FOLDER / f"{name}.mhglm")))


@pytest.mark.parametrize("name", NAMES)
def test_pickled_models(name):
    model = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    check(name, values_of(model) | ({} if name == "conditioned" else {"residuals": model.residuals("pearson")[:5]}))
