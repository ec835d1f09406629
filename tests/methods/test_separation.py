"""Data are called separated when they are, and only then."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import optimize
from support import Data, approx, draw, errors

import mhglm
from experiments import brute_force
from mhglm import Status
from mhglm.baselines import Laplace, Split


def is_separable(x, sides):
    """By linear programming."""
    signed, free = (x * sides[:, None])[sides != 0], x[sides == 0]
    best = optimize.linprog(-signed.sum(0), -signed, np.zeros(len(signed)), free, np.zeros(len(free)), (-1, 1))
    return -best.fun > 1e-7


@pytest.mark.slow
@hypothesis.settings(max_examples=40)
@hypothesis.given(st.integers(0, 10**6), st.sampled_from(["binomial", "poisson"]), st.sampled_from([1, 3, 12]))
def test_the_verdict_is_that_of_a_linear_program(seed, family, strength):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(60), rng.normal(size=60), np.arange(60) < rng.integers(2, 8)])
    if family == "binomial":
        y = 1.0 * (rng.logistic(size=60) < x @ [-0.5, strength, 0])
        sides = 2 * y - 1
    else:
        y = 1.0 * rng.poisson(np.exp(x @ [-1, 1, 0]))
        sides = -1.0 * (y == 0)
    found = mhglm.estimate(mhglm.group(x, (0,), y, np.arange(60) % 3, 3), family, throw=False)
    hypothesis.assume(is_separable(x, sides) or not is_separable(np.hstack([x, np.eye(3)[np.arange(60) % 3]]), sides))
    assert found.status == (Status.REGULARIZED if is_separable(x, sides) else Status.OK)


SEPARATIONS = {
    "by a predictor": lambda data: data.x[:, 1] > 0,
    "by the groups": lambda data: data.groups % 2,
    "in part": lambda data: np.where(data.x[:, 2] > 0, 1, data.y),
    "no success": lambda data: 0 * data.y,
}
FITS = {
    "exact": ((0,), "refined"),
    "sites": ((0, 1), "refined"),
    "laplace": ((0,), "laplace"),
    "order 0": ((0,), Laplace(order=0)),
    "split": ((0,), Split(2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEPARATIONS)
@pytest.mark.parametrize("fit", FITS)
def test_separation_gives_finite_estimates_and_a_warning(fit, name):
    data, (z, method) = draw("binomial"), FITS[fit]
    data = data._replace(x=np.column_stack([data.x[:, :2], data.x[:, 2] > 0]), z=z)
    with pytest.warns(mhglm.FitWarning, match="separated"):
        found = data._replace(y=1.0 * SEPARATIONS[name](data)).fit("binomial", method)
    assert found.status == Status.REGULARIZED
    assert np.abs(found.fixed).max() < 15 and found.random_cov.max() < 15 and 0 < errors(found).max() < 5


@pytest.mark.parametrize("size", [2, 3, 12])
def test_sites_that_settle_do_not_hide_separation_by_the_groups(size):
    """No group has both responses, so the likelihood rises with the variance for ever. The sites stop at 40 to 80."""
    groups = np.arange(240) // size
    for seed in range(1, 4):
        rng = np.random.default_rng(seed)
        x, y = np.column_stack([np.ones(240), rng.normal(size=240)]), 1.0 * rng.integers(2, size=120)[groups]
        found = mhglm.estimate(mhglm.group(x, (0, 1), y, groups, 240 // size), "binomial", throw=False)
        assert found.status == Status.REGULARIZED


@pytest.mark.slow
@pytest.mark.parametrize("fit", ["exact", "sites", "laplace"])
def test_two_rows_of_overlap_leave_a_finite_maximum(fit):
    data, (z, method) = draw("binomial"), FITS[fit]
    x, y = np.column_stack([np.ones(240), np.linspace(-1, 1, 240)]), 1.0 * (np.arange(240) >= 120)
    y[[118, 121]] = 1, 0
    groups = np.where(np.abs(np.arange(240) - 120) < 8, 19, data.groups)
    found = Data(x, z, y, groups).fit("binomial", method, throw=False)
    assert found.status != Status.REGULARIZED and (found.status != Status.OK or found.fixed[1] > 50)
    assert fit == "sites" or found.status == Status.OK


def test_a_large_variance_gets_its_maximum():
    rng, groups = np.random.default_rng(0), np.arange(3000) // 10
    x = np.column_stack([np.ones(3000), rng.normal(size=3000)])
    y = 1.0 * (rng.logistic(size=3000) < x[:, 1] + rng.normal(0, 14, 300)[groups])
    found = mhglm.estimate(mhglm.group(x, (0,), y, groups, 300), "binomial")
    point = np.append(found.fixed, np.sqrt(found.random_cov))
    step, cov = brute_force.newton_step(brute_force.Intercepts("logit", x, y, groups).loglik, point, 1e-2)
    assert found.status == Status.OK and point[2] > 10 and np.abs(step / np.sqrt(np.diag(cov))).max() < 0.01


def test_rare_events_with_an_offset_are_not_separation():
    rng, groups = np.random.default_rng(3), np.repeat(np.arange(20), 200)
    x, time = rng.integers(0, 2, 4000), rng.uniform(1, 170, 4000)
    y = rng.random(4000) < -np.expm1(-time * np.exp(-9.5 - x + rng.normal(0, 1, 20)[groups]))
    model = mhglm.fit(
        "y ~ x + offset(log(t)) + (1 | g)", {"y": y, "x": x, "t": time, "g": groups}, mhglm.Binomial("cloglog")
    )
    assert model.status == Status.OK
    assert model.random_cov()["g"].iloc[0, 0] ** 0.5 == approx(1.4104, rel=1e-3)  # from a fine grid


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_laplace_names_bad_input(family):
    data = draw(family)._replace(z=(0,))
    collinear = data._replace(x=np.column_stack([data.x[:, :2], 2 * data.x[:, 1]]))
    assert collinear.fit(family, "laplace", throw=False).status == Status.FIXED_UNIDENTIFIED
