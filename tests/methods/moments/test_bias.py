"""`fit` warns where the moment estimates are far from the likelihood's, and only there."""

import warnings

import numpy as np
import pytest

import mhglm

GROUPS = np.arange(4000)


@pytest.mark.parametrize(
    ("family", "intercept", "size", "is_biased"),
    [
        ("binomial", -1, 10, True),
        ("binomial", 0, 400, False),
        ("poisson", -1, 10, True),
        ("poisson", 4, 10, False),
        pytest.param("quasipoisson", -1, 10, True, marks=pytest.mark.slow),
        ("gaussian", 0, 10, False),
    ],
)
def test_the_warning_follows_the_distance_from_the_default(family, intercept, size, is_biased):
    rng, groups = np.random.default_rng(0), GROUPS // size
    x = rng.normal(size=4000)
    eta = intercept + 0.5 * x + 0.6 * rng.normal(size=400)[groups]
    draws = {"binomial": 1.0 * (rng.logistic(size=4000) < eta), "gaussian": rng.normal(eta)}
    rows = {"y": draws.get(family, rng.poisson(np.exp(eta))), "x": x, "g": groups}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = mhglm.fit("y ~ x + (1 | g)", rows, family, "moments")
    assert any("moment estimates are biased" in str(own.message) for own in caught) == is_biased

    best = mhglm.fit("y ~ x + (1 | g)", rows, family, reml=False)
    distance = np.max(np.abs(found.fixef() - best.fixef()) / np.sqrt(np.diag(best.vcov())))
    assert distance > 2 if is_biased else distance < 0.7

    data = mhglm.group(np.c_[np.ones(4000), x], (0,), rows["y"], groups, 4000 // size)
    np.testing.assert_allclose(found.fixef(), mhglm.estimate(data, family, "moments").fixed, rtol=1e-9)
    assert found.method == mhglm.Moments() and found.approximation_error is None
