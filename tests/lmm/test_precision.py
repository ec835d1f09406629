"""Single precision and few nodes, which large fits use, give the answer of double precision."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import support
from support import approx, errors

import mhglm
from experiments import approximation, sweep
from mhglm import Status
from mhglm.lmm import model, precision
from mhglm.methods import driver, information
from mhglm.methods.moments import method as moments
from mhglm.runtime.devices import stand_in

pytestmark = pytest.mark.slow

ROWS = 210_000  # just enough, so the tolerance is at its tightest


def draw(groups=2000, intercept=0.3, deviation=0.8, far_offset=False, z=(0,)):
    """An intercept, an indicator, and a column that is constant in each group: rounding errors add up most so."""
    rng = np.random.default_rng(0)
    codes = rng.integers(groups, size=ROWS)
    x = np.column_stack([np.ones(ROWS), rng.random(ROWS) < 0.1, rng.normal(size=groups)[codes]])
    y = 1.0 * (rng.logistic(size=ROWS) < x @ [intercept, 0.5, -0.4] + rng.normal(0, deviation, groups)[codes])
    offset = 1e4 * x[:, 2] if far_offset else None
    return mhglm.group(x, z, y, codes, num_groups=groups, offset=offset)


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
    assert_as_exact(found, exact)


def counts(level, groups=2000, deviation=0.8):
    rng = np.random.default_rng(0)
    codes, x = rng.integers(groups, size=ROWS), np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    eta = x @ [level, 0.5] + np.sum(x * rng.normal(0, [deviation, deviation / 2], (groups, 2))[codes], axis=1)
    return mhglm.group(x, (0, 1), sweep.respond("negative_binomial", eta, rng), codes, num_groups=groups)


@pytest.mark.parametrize(("level", "is_single"), [(0, True), (9, False)], ids=["small counts", "huge counts"])
def test_another_family_takes_single_precision_where_it_keeps_the_digits(level, is_single, monkeypatch):
    data, tried, single_first = counts(level), [], precision.single_first

    def noting(engine, working, fit, has_failed):
        return single_first(engine, working, lambda chosen: tried.append(chosen.name) or fit(chosen), has_failed)

    monkeypatch.setattr(driver, "single_first", noting)
    found = mhglm.estimate(data, "negative_binomial")
    assert tried[0] == "SINGLE" and ("DOUBLE" not in tried) == is_single
    monkeypatch.setattr(precision, "may_use_single", lambda *_: False)
    assert_as_exact(found, mhglm.estimate(data, "negative_binomial"))


@pytest.mark.parametrize(("groups", "is_corrected"), [(2000, False), (40_000, True)])
def test_many_rows_do_without_the_pairs_only_where_that_costs_little(groups, is_corrected):
    data = counts(0, groups)
    found, whole = (mhglm.estimate(data, "negative_binomial", mhglm.Refined(tolerance=own)) for own in (None, 1e-4))
    gap = approximation.distance(in_levels(found), in_levels(whole))
    assert gap < (0.005 if is_corrected else found.approximation_error) and found.approximation_error < 0.12
    assert (abs(found.loglik - whole.loglik) < 0.1) == is_corrected


def in_levels(estimate):
    return replace(estimate, random_cov=(estimate.random_cov,), random_cov_cov=(estimate.random_cov_cov,))


def assert_as_exact(found, exact):
    assert found.status == exact.status == Status.OK
    assert np.abs((found.fixed - exact.fixed) / errors(exact)).max() < 2e-3
    np.testing.assert_allclose(errors(found), errors(exact), rtol=1e-3)
    np.testing.assert_allclose(found.random_cov, exact.random_cov, rtol=1e-3)
    assert found.loglik == approx(exact.loglik, abs=ROWS * 2.0**-23)


@pytest.fixture
def precisions(patch_traced):
    """Those in which a traced program fits, as it runs."""
    found, single_first = [], precision.single_first

    def noting(engine, working, fit, has_failed):
        def noted(chosen):
            jax.debug.callback(lambda: found.append(chosen.name), ordered=True)
            return fit(chosen)

        return single_first(engine, working, noted, has_failed)

    for module in (driver, moments):
        patch_traced(module, "single_first", noting)
    return found


@pytest.mark.parametrize(
    ("design", "method", "expected"),
    [
        ({"groups": 18}, mhglm.Refined(), ["SINGLE"]),
        ({"z": (0, 1)}, mhglm.Refined(), ["SINGLE"]),
        ({"groups": 4}, mhglm.Refined(), ["DOUBLE"]),
        ({}, mhglm.Moments(), ["SINGLE"]),
    ],
    ids=["quadrature", "sites", "giant groups", "moments"],
)
def test_in_one_program_on_an_accelerator(design, method, expected, precisions, monkeypatch):
    """Against the CPU's path, then double precision. All take the observed information, so only rounding differs."""
    monkeypatch.setattr(information, "_FADING", (-2.0, -1.0))
    with stand_in(last := jax.devices()[-1]), jax.default_device(last):
        found = jax.block_until_ready(mhglm.estimate(draw(**design), "binomial", method))
    jax.effects_barrier()
    assert precisions == expected
    assert_as_exact(found, mhglm.estimate(draw(**design), "binomial", method))
    monkeypatch.setattr(precision, "may_use_single", lambda *_: False)
    assert_as_exact(found, mhglm.estimate(draw(**design), "binomial", method))


def test_under_jit_the_standard_errors_take_the_same_short_cut():
    data = draw(z=(0, 1))
    assert_as_exact(jax.jit(lambda data: mhglm.estimate(data, "binomial"))(data), mhglm.estimate(data, "binomial"))


def test_under_jit_a_fit_that_does_not_converge_is_taken_up_in_double_precision(precisions):
    data, method = draw(groups=18), mhglm.Refined(max_steps=2)
    found = jax.block_until_ready(jax.jit(lambda data: mhglm.estimate(data, "binomial", method, throw=False))(data))
    jax.effects_barrier()
    assert precisions == ["SINGLE", "DOUBLE"] and found.status == Status.NOT_CONVERGED
    np.testing.assert_allclose(found.fixed, mhglm.estimate(data, "binomial", method, throw=False).fixed, rtol=1e-10)


def test_the_gradient_of_an_ordinal_fit_that_takes_every_short_cut(precisions, patch_traced):
    """On few rows, which are given the tolerance and the allowance of many."""
    patch_traced(precision, "MANY_ROWS", 100)
    patch_traced(information, "_FADING", (10.0, 20.0))
    patch_traced(model, "TIGHTEST", {"float64": 1e-4})
    data = support.draw()
    y, family = np.digitize(data.y, (0, 1)), mhglm.Ordinal(categories=range(3))

    def variance(x):
        fit = mhglm.estimate(mhglm.group(x, data.x[:, :1], y, data.groups, 20), family, mhglm.Refined(exact=False))
        return fit.fixed_cov[0, 0]

    x, both = data.x[:, 1:], jax.jit(jax.value_and_grad(variance))
    direction = both(x)[1] / np.abs(both(x)[1]).max()
    difference = (both(x + 0.01 * direction)[0] - both(x - 0.01 * direction)[0]) / 0.02
    assert np.sum(both(x)[1] * direction) == approx(difference, rel=0.01)
    assert set(precisions) == {"SINGLE"}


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
    patch_traced(precision, "MANY_ROWS", ROWS)
    exact = mhglm.estimate(data, "binomial", "moments")
    assert np.abs((found.fixed - exact.fixed) / errors(exact)).max() < 2e-3
    np.testing.assert_allclose(found.random_cov, exact.random_cov, rtol=1e-4)
