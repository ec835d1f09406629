"""What must not change a fit."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import SIZES, TIGHT, Data, approx, assert_same, draw, errors

import mhglm
from mhglm.arrays import estimation
from mhglm.methods.propagation import Options

pytestmark = pytest.mark.slow

seeds = st.integers(0, 10_000)
fits = pytest.mark.parametrize(
    ("family", "method"),
    [pytest.param(f, m, id=f"{f}-{m.name}") for f in ("gaussian", "binomial") for m in (mhglm.Moments(), TIGHT)],
)


@fits
@given(seed=seeds)
def test_row_order_and_group_labels(family, method, seed):
    data, rng = draw(family, seed), np.random.default_rng(seed)
    rows, labels = rng.permutation(len(data.y)), rng.permutation(len(SIZES))
    found = Data(data.x[rows], data.z, data.y[rows], labels[data.groups[rows]]).fit(family, method)
    found = replace(found, random=found.random[labels], random_var=found.random_var[labels])
    assert_same(found, data.fit(family, method), 1e-7)


@fits
@given(seed=seeds, extra=st.integers(1, 300), junk=st.floats())
def test_padding(family, method, seed, extra, junk):
    data = draw(family, seed)
    padded = Data(
        np.pad(data.x, ((extra, 0), (0, 0)), constant_values=junk),
        data.z,
        np.pad(data.y, (extra, 0), constant_values=junk),
        np.pad(data.groups, (extra, 0), constant_values=-5),
        np.pad(np.ones(len(data.y)), (extra, 0)),
    )
    found = padded.fit(family, method)
    assert_same(found, data.fit(family, method), 1e-7)
    assert found.nobs == len(data.y)


@fits
@given(seed=seeds, length=st.sampled_from([1, 5]))
def test_tile_length(family, method, seed, length):
    data = draw(family, seed)
    with mock.patch.object(estimation, "pad", lambda *_: None):  # which would lay the rows out anew
        found = mhglm.estimate(data.grouped(tile_length=length), family, method)
    assert_same(found, data.fit(family, method), 1e-7)


@fits
@given(seed=seeds, decades=st.integers(-6, 6))
@example(seed=2531, decades=0)  # nearly separated: the weak prior, too, must not depend on the columns
def test_invertible_maps_of_the_predictors(family, method, seed, decades):
    data, rng = draw(family, seed), np.random.default_rng(seed)
    a, b = (
        (np.linalg.qr(rng.normal(size=(n, n)))[0] + 0.3 * np.eye(n)) * 10.0 ** (decades * np.arange(n)) for n in (3, 2)
    )
    expected, found = (data.fit(family, method), data._replace(x=data.x @ a, z=data.x[:, :2] @ b).fit(family, method))
    np.testing.assert_allclose(a @ found.fixed / errors(expected), expected.fixed / errors(expected), atol=1e-6)
    np.testing.assert_allclose(a @ found.fixed_cov @ a.T, expected.fixed_cov, atol=1e-6)
    np.testing.assert_allclose(b @ found.random_cov @ b.T, expected.random_cov, atol=1e-6)
    np.testing.assert_allclose(found.random @ b.T, expected.random, atol=1e-6)
    assert found.loglik == approx(expected.loglik, abs=1e-6)


def trials_and_repeated_rows():
    data = draw("binomial")
    trials = np.random.default_rng(0).integers(1, 3, len(data.y))
    repeated = Data(data.x.repeat(trials, 0), data.z, data.y.repeat(trials), data.groups.repeat(trials))
    return data._replace(weights=trials), repeated


@pytest.mark.parametrize("method", ["moments", mhglm.baselines.PQL(tolerance=TIGHT.tolerance)], ids=["moments", "pql"])
def test_trials_are_repeated_rows(method):
    found, expected = (data.fit("binomial", method) for data in trials_and_repeated_rows())
    np.testing.assert_allclose(found.fixed / errors(found), expected.fixed / errors(found), atol=1e-7)
    np.testing.assert_allclose(found.random_cov, expected.random_cov, atol=1e-7)


def test_refined_trials_and_repeated_rows_are_both_near_the_exact_maximum():
    """One site for two trials is a different approximation from a site for each."""
    trials, repeated = trials_and_repeated_rows()
    found, rows = trials.fit("binomial"), repeated.fit("binomial")
    exact = trials.fit("binomial", mhglm.baselines.Laplace(nodes=15))
    np.testing.assert_allclose(found.fixed / errors(found), rows.fixed / errors(found), atol=0.02)
    for own in (found, rows):
        np.testing.assert_allclose(own.random_cov, exact.random_cov, rtol=0.005)


@pytest.mark.parametrize("method", ["moments", "refined"])
def test_an_offset_is_a_shift(method):
    data, _ = trials_and_repeated_rows()
    found, expected = data._replace(offset=2 * data.x[:, 1]).fit("binomial", method), data.fit("binomial", method)
    assert_same(replace(found, fixed=found.fixed + np.array([0, 2.0, 0])), expected, 1e-7)


@pytest.mark.parametrize("method", ["moments", "refined"])
def test_many_shards_and_single_precision_on_ratings(method, monkeypatch):
    import jax

    sample = mhglm.simulate.ratings(jax.random.key(0), 2000)

    def fit(dtype, method):
        data = mhglm.group(sample.x.astype(dtype), sample.z, sample.y.astype(dtype), sample.groups, num_groups=2000)
        assert len(data.stacks) > 4
        return mhglm.estimate(data, "binomial", method)

    double = fit(np.float64, method)
    assert np.abs((fit(np.float32, method).fixed.astype(float) - double.fixed) / errors(double)).max() < 0.05
    if method == "refined":
        monkeypatch.setattr(Options, "is_skewed", False)  # The default does without the pairs here.
        exact = fit(np.float64, mhglm.Refined(tolerance=1e-8))
        assert np.abs((double.fixed - exact.fixed) / errors(exact)).max() < 1e-3
        assert double.loglik == approx(exact.loglik, abs=0.01)
        assert np.abs((exact.fixed - sample.fixed) / errors(exact)).max() < 4
