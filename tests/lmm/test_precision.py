"""Single precision and few nodes, which large logistic fits use, give the answer of double precision."""

import numpy as np
import pytest
from support import approx, errors

import mhglm
from mhglm import Status
from mhglm.lmm import precision

pytestmark = pytest.mark.slow

ROWS = 210_000  # just enough, so the tolerance is at its tightest


def draw(groups=2000, intercept=0.3, deviation=0.8, far_offset=False):
    """An intercept, an indicator, and a column that is constant in each group: rounding errors add up most so."""
    rng = np.random.default_rng(0)
    codes = rng.integers(groups, size=ROWS)
    x = np.column_stack([np.ones(ROWS), rng.random(ROWS) < 0.1, rng.normal(size=groups)[codes]])
    y = 1.0 * (rng.logistic(size=ROWS) < x @ [intercept, 0.5, -0.4] + rng.normal(0, deviation, groups)[codes])
    offset = 1e4 * x[:, 2] if far_offset else None
    return mhglm.group(x, (0,), y, codes, num_groups=groups, offset=offset)


@pytest.mark.parametrize(
    "design",
    [
        {"groups": 18},
        {"groups": 4},
        {"groups": 80_000, "deviation": 2},
    ],
    ids=["large groups", "giant groups", "small groups"],
)
def test_refined(design):
    data = draw(**design)
    found, exact = (
        mhglm.estimate(data, "binomial", mhglm.Refined(tolerance=tolerance), throw=False) for tolerance in (None, 1e-6)
    )
    assert found.status == exact.status == Status.OK
    assert np.abs((found.fixed - exact.fixed) / errors(exact)).max() < 2e-3
    np.testing.assert_allclose(errors(found), errors(exact), rtol=1e-3)
    np.testing.assert_allclose(found.random_cov, exact.random_cov, rtol=1e-3)
    assert found.loglik == approx(exact.loglik, abs=ROWS * 2.0**-23)


def test_a_fit_that_does_not_converge_is_taken_up_in_double_precision():
    data = draw(groups=18)
    found, exact = (
        mhglm.estimate(data, "binomial", mhglm.Refined(tolerance=tolerance, max_steps=2), throw=False)
        for tolerance in (None, 1e-6)
    )
    assert found.status == Status.NOT_CONVERGED
    np.testing.assert_allclose(found.fixed, exact.fixed, rtol=1e-10)


@pytest.mark.parametrize("design", [{"intercept": -7, "deviation": 2}, {"far_offset": True}], ids=["rare", "offset"])
def test_moments(design, patch_traced):
    data = draw(**design)
    found = mhglm.estimate(data, "binomial", "moments")
    patch_traced(precision, "_FEWEST_NARROWED_ROWS", ROWS)
    exact = mhglm.estimate(data, "binomial", "moments")
    assert np.abs((found.fixed - exact.fixed) / errors(exact)).max() < 2e-3
    np.testing.assert_allclose(found.random_cov, exact.random_cov, rtol=1e-4)
