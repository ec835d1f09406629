"""Against brute-force quadrature, glmmTMB and nlme."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from wider import EXACT, PEERS, fit, fitted, gap

import mhglm

CURVES = ["theoph", "orange", "loblolly", "indometh"]
SLOW = {"indometh_all", "theoph_all", "censored_student_t", "censored_beta", "censored_inverse_gaussian"}


@pytest.fixture(autouse=True)
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", mhglm.FitWarning)
        yield


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in PEERS])
def test_the_maximum_of_the_likelihood(name):
    """Crossed factors have no brute force, but with a Gaussian response glmmTMB is exact."""
    model, exact = fitted(name), EXACT.get(name) or PEERS[name]["fit"]
    errors = pd.Series(exact["se"])
    assert gap(model.fixef(), exact) < 5e-3 and model.loglik == pytest.approx(exact["loglik"], abs=5e-3)
    np.testing.assert_allclose(np.sqrt(np.diag(model.vcov())), errors[model.fixef().index], rtol=5e-3)
    assert model.parameters == pytest.approx(exact["parameters"], rel=2e-3)
    deviations = np.concatenate([np.sqrt(np.diag(cov)) for cov in model.random_cov().values()])
    np.testing.assert_allclose(np.sort(deviations), np.sort(exact["sd"]), rtol=2e-3, atol=2e-3)
    if "start" in PEERS[name]:
        assert gap(model.fixef(), exact) < gap(PEERS[name]["fit"]["fixed"], exact)
    elif "fit" in PEERS[name]:  # glmmTMB has no censoring.
        assert gap(model.fixef(), PEERS[name]["fit"]) < 0.05


@pytest.mark.parametrize("name", CURVES)
def test_every_start_that_is_30_percent_off(name):
    start = PEERS[name]["start"]
    for factors in itertools.product((0.7, 1.3), repeat=len(start)):
        model = fit(name, start={key: start[key] * factor for key, factor in zip(start, factors, strict=True)})
        assert gap(model.fixef(), EXACT[name]) < 5e-3, factors
