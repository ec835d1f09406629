"""Responses and means at the ends of their ranges."""

import numpy as np
import pandas as pd
import pytest
from support import approx

import mhglm
from mhglm import InputError

FORMULA = "y ~ x + (1 | g)"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    groups = np.arange(600) % 30
    return pd.DataFrame({"g": groups, "x": rng.uniform(-1, 1, 600), "u": rng.normal(size=30)[groups]})


@pytest.mark.slow
@pytest.mark.parametrize("exact", [None, False], ids=["quadrature", "sites"])
@pytest.mark.parametrize("family", [mhglm.Poisson("identity"), mhglm.Poisson("sqrt"), mhglm.Binomial("log")], ids=str)
def test_a_fit_whose_means_leave_their_range_is_an_error(family, exact, table):
    rng, eta = np.random.default_rng(1), 6 * table["x"] + 0.3 * table["u"]
    y = rng.poisson(np.maximum(eta, 0)) if family.name == "poisson" else 1 * (rng.logistic(eta) > 0)
    with pytest.raises(InputError, match="end of the family's range"):
        mhglm.fit(FORMULA, table.assign(y=y), family, mhglm.Refined(exact=exact))


def test_a_prediction_out_of_range_is_an_error(table):
    y = np.random.default_rng(1).poisson(8 + 3 * table["x"] + table["u"])
    model, far = mhglm.fit(FORMULA, table.assign(y=y), mhglm.Poisson("identity")), {"x": [-5.0], "g": [0]}
    assert model.predict(far, "link") < 0
    with pytest.raises(InputError, match="no mean under the identity link"):
        model.predict(far)


def test_the_gaussian_log_link_takes_responses_of_any_sign(table):
    y = np.random.default_rng(1).normal(np.exp(table["x"] + 0.3 * table["u"]))
    y[:20] = 0
    found, rescaled = (mhglm.fit(FORMULA, table.assign(y=by * y), mhglm.Gaussian("log")) for by in (1, 1e6))
    assert y.min() < 0 and found.fixef()["x"] == approx(1, abs=0.15)
    np.testing.assert_allclose(rescaled.fixef() - [np.log(1e6), 0], found.fixef(), atol=1e-6)


@pytest.mark.parametrize("end", [0, 1])
def test_beta_refuses_an_end_with_the_remedy(end, table):
    y = np.r_[end, np.full(599, 0.5)]
    with pytest.raises(InputError, match=r"strictly between 0 and 1.*\(y \* \(n - 1\) \+ 0\.5\) / n"):
        mhglm.fit(FORMULA, table.assign(y=y), "beta")


@pytest.mark.parametrize("exact", [None, False], ids=["quadrature", "sites"])
def test_with_no_extra_zeros_the_fit_is_that_of_the_counts(exact, table):
    counts = table.assign(y=1 + np.random.default_rng(1).poisson(np.exp(table["x"] + 0.5 * table["u"])))
    method = mhglm.Refined(exact=exact, tolerance=1e-9)
    plain, inflated = (mhglm.fit(FORMULA, counts, own, method) for own in ("poisson", mhglm.ZeroInflated()))
    assert inflated.zero_probability < 1e-8 and inflated.loglik == approx(plain.loglik, abs=1e-5)
    np.testing.assert_allclose(inflated.vcov(), plain.vcov(), rtol=0.02)
    assert mhglm.compare(plain, inflated)["p_value"].iloc[1] > 0.49
