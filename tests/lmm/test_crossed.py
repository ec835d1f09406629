"""Crossed factors from arrays, against dense algebra, the nested solver and finite differences."""

import functools
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from dense import CROSSED_SIZES, CROSSED_Z, Dense, draw_crossed, random_design
from hypothesis import given
from hypothesis import strategies as st
from support import TIGHT, approx, assert_same, draw_nested, errors

import mhglm
from mhglm.data import crossing
from mhglm.lmm.crossed import inverse
from mhglm.methods.propagation import Options

WEIGHTS = np.resize([1.0, 2.0, 0.5], 300)
EVERY_PROBE = mhglm.Refined(solver="iterative", probes=24, tolerance=1e-8)  # one for each of the other effects
FEW_PROBES = mhglm.Refined(solver="iterative", probes=6, tolerance=1e-8)


def fit(x, y, groups, family="gaussian", method="refined", weights=None, **options):
    data = mhglm.group(x, CROSSED_Z, y, groups, CROSSED_SIZES, weights=weights, crossed=True)
    return mhglm.estimate(data, family, method, **{"throw": False} | options)


def lower(matrices):
    return np.concatenate([np.asarray(matrix)[np.tril_indices(len(matrix))] for matrix in matrices])


def cov_errors(found):
    return np.sqrt(lower(np.einsum("ijij->ij", own) for own in found.random_cov_cov))


def assert_at_the_maximum(found, x, y, groups, reml=False):
    designs = [random_design(x[:, z], *own) for z, *own in zip(CROSSED_Z, groups, CROSSED_SIZES, strict=True)]
    dense = Dense(x, designs, y, found.random_cov, found.dispersion, WEIGHTS)
    assert found.status == 0 and found.loglik == approx(dense.loglik(reml), abs=1e-7)
    np.testing.assert_allclose(found.fixed, dense.fixed, atol=1e-7)
    np.testing.assert_allclose(found.fixed_cov, dense.fixed_cov, atol=1e-7 * dense.fixed_cov.max())
    means, variances = (np.concatenate([own.ravel() for own in part]) for part in (found.random, found.random_var))
    np.testing.assert_allclose(means, dense.random, atol=1e-7)
    within = Dense(x, designs, y, [np.ones_like(cov) for cov in dense.covs], 1).prior > 0
    np.testing.assert_allclose(variances, dense.random_var[within], atol=1e-7)
    for score, cov in zip(dense.scores(reml), dense.covs, strict=True):  # On the cone, these make a maximum.
        assert np.abs(score @ cov).max() < 1e-5 and np.linalg.eigvalsh(score)[-1] < 1e-5
    assert dense.residual @ dense.precision @ dense.residual == approx(len(y) - reml * x.shape[1], rel=1e-8)
    return dense


@pytest.mark.parametrize("reml", [False, True])
def test_the_direct_solver_is_exact(reml):
    x, _, y, groups = draw_crossed()
    found = fit(x, y, groups, method=mhglm.Refined(reml=reml), weights=WEIGHTS)
    dense = assert_at_the_maximum(found, x, y, groups, reml)
    np.testing.assert_allclose(cov_errors(found), dense.errors, rtol=1e-6)
    assert found.crossed and found.approximation_error == 0 and found.probe_error is None
    eta = found.predict(x, CROSSED_Z, groups)
    np.testing.assert_allclose(eta, x @ dense.fixed + dense.z @ dense.random, atol=1e-7)


traced_fit = jax.jit(jax.vmap(functools.partial(fit, weights=WEIGHTS)))


@pytest.mark.slow
@given(st.integers(0, 2**31), st.tuples(*[st.sampled_from([0, 0.1, 1, 10])] * 3))
def test_any_variances_under_jit_and_vmap(seed, deviations):
    """With zeros the maximum is on the boundary. The second replicate has a bad code, and spoils only itself."""
    x, _, y, groups = draw_crossed(seed, deviations)
    bad = [groups[0], groups[1], np.r_[4, groups[2][1:]]]
    found = traced_fit(np.stack([x, x]), np.stack([y, y]), list(map(np.stack, zip(groups, bad, strict=True))))
    assert found.status[1] == mhglm.Status.GROUP_OUT_OF_RANGE
    assert_at_the_maximum(jax.tree.map(lambda leaf: np.asarray(leaf)[0], found), x, y, groups)


def test_the_iterative_solver_is_exact_with_a_probe_for_each_effect():
    x, _, y, groups = draw_crossed()
    found = fit(x, y, groups, method=EVERY_PROBE, weights=WEIGHTS)
    assert_at_the_maximum(found, x, y, groups)
    assert found.probe_error < 1e-3 and found.loglik_error == 0


@pytest.mark.slow
def test_few_probes_are_reproducible_and_report_their_error():
    """In so small a model, where one factor holds another, that error is large."""
    x, _, y, groups = draw_crossed()
    y, order, probed = 1.0 * (y > 0), np.random.default_rng(1).permutation(len(y)), replace(FEW_PROBES, probes=12)
    exact, found = (fit(x, y, groups, "binomial", method) for method in ("refined", probed))
    assert_same(fit(x[order], y[order], [codes[order] for codes in groups], "binomial", probed), found, 1e-6)
    gap = np.abs(lower(found.random_cov) - lower(exact.random_cov)) / cov_errors(exact)
    assert found.status == mhglm.Status.APPROXIMATE and found.probe_error / 3 < gap.max() < 3 * found.probe_error
    assert abs(found.loglik - exact.loglik) < 3 * found.loglik_error < 2
    assert found.approximation_error > found.probe_error


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "gamma", "negative_binomial"])
def test_nested_factors_that_are_declared_crossed_get_the_nested_fit(family, monkeypatch):
    """Without the cubic terms, whose pairs the crossed solver counts only in part."""
    monkeypatch.setattr(Options, "is_skewed", False)
    x, eta, y, groups, sizes = draw_nested(6)
    rng, z = np.random.default_rng(0), [(0,), (0,)]
    mean = np.exp(eta / 2) * rng.gamma(3, 1 / 3, len(y))
    y = {"binomial": 1.0 * (y > 0), "gamma": mean, "negative_binomial": 1.0 * rng.poisson(3 * mean)}[family]
    found, expected = (
        mhglm.estimate(mhglm.group(x, z, y, groups[:2], sizes[:2], offset=x[:, 1] / 4, crossed=crossed), family, TIGHT)
        for crossed in (True, False)
    )
    for name in ("fixed", "random_cov", "random", "random_var", "dispersion", "shape", "loglik"):
        for ours, theirs in zip(*(jax.tree.leaves(getattr(own, name)) for own in (found, expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7, err_msg=name)
    np.testing.assert_allclose(errors(found), errors(expected), rtol=1e-3)
    np.testing.assert_allclose(cov_errors(found), cov_errors(expected), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method", "deviations"),
    [("gaussian", "refined", (0.8, 0, 0)), ("poisson", EVERY_PROBE, (0.4, 0.4, 0.4))],
)
def test_gradients_match_differences(family, method, deviations):
    x, eta, y, groups = draw_crossed(3, deviations)
    y = y if family == "gaussian" else 1.0 * np.random.default_rng(0).poisson(np.exp(eta))

    def loss(x):
        found = fit(x, y, groups, family, method)
        return found.fixed[1] + found.random_cov[1][0, 1] + found.random[0][2, 1] + found.loglik / 10, found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(x)
    assert found.status == 0 and (found.singular or family != "gaussian")
    direction = np.cos(np.arange(x.size)).reshape(x.shape)
    difference = (loss(x + 1e-3 * direction)[0] - loss(x - 1e-3 * direction)[0]) / 2e-3
    assert np.sum(gradient * direction) == approx(difference, rel=1e-3)


@pytest.mark.slow
def test_a_mesh_gives_the_same_fit_and_passes_only_vectors():
    x, _, y, groups = draw_crossed()
    mesh = jax.make_mesh((4,), ("a",))
    assert_same(fit(x, y, groups, method=FEW_PROBES, mesh=mesh), fit(x, y, groups, method=FEW_PROBES), 1e-6)
    program = str(jax.make_jaxpr(lambda y: fit(x, y, groups, method=FEW_PROBES, mesh=mesh))(y))
    summed = [shape for line in re.findall(r"(.*)= psum", program) for shape in re.findall(r"\[([\d,]+)\]", line)]
    assert "all_gather" not in program and max(np.prod(np.array(own.split(","), int)) for own in summed) == 22 * 10


@pytest.mark.slow
def test_float32():
    x, _, y, groups = draw_crossed()
    found, expected = (fit(x.astype(dtype), y.astype(dtype), groups) for dtype in (np.float32, float))
    assert found.status == 0 and found.fixed.dtype == np.float32
    assert np.abs((lower(found.random_cov) - lower(expected.random_cov)) / cov_errors(expected)).max() < 0.01
    assert np.abs((np.asarray(found.fixed) - np.asarray(expected.fixed)) / errors(expected)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("small", [True, False])
def test_factors_that_cannot_be_told_apart(solver, small, monkeypatch):
    """A model that is not small has the average information in place of the expected."""
    if not small:
        monkeypatch.setattr(crossing, "_MOST_SQUARED", 0)
    x, _, y, (_, codes, _) = draw_crossed()

    def status(other, size):
        data = mhglm.group(x, [(0,), (0,)], y, [codes, other], [25, size], crossed=True)
        return mhglm.estimate(data, method=mhglm.Refined(solver=solver, probes=24), throw=False).status

    assert status(24 - codes, 25) == mhglm.Status.COVARIANCE_UNIDENTIFIED
    assert status(0 * codes, 25) == mhglm.Status.TOO_FEW_GROUPS


def test_refusals(monkeypatch):
    x, _, y, groups = draw_crossed()
    for method in ("moments", "laplace", "pql", "sgd", "split"):
        with pytest.raises(mhglm.InputError, match=f'"{method}" cannot fit crossed factors. Use "refined"'):
            fit(x, y, groups, method=method)
    with pytest.raises(mhglm.InputError, match="does not go with crossed"):
        fit(x, y > 0, groups, "binomial", mhglm.Refined(exact=True))
    with pytest.raises(mhglm.InputError, match="cannot be summarised apart"):
        mhglm.summarize(mhglm.group(x, CROSSED_Z, y, groups, CROSSED_SIZES, crossed=True))
    with pytest.raises(mhglm.InputError, match="crossed=True"):
        mhglm.group(x, CROSSED_Z, y, groups, CROSSED_SIZES)
    for options in ({"solver": "exact"}, {"probes": 1}):
        with pytest.raises(mhglm.InputError, match=next(iter(options))):
            mhglm.Refined(**options)
    monkeypatch.setattr(inverse, "machine_memory", lambda: 1000)
    with pytest.raises(mhglm.InputError, match="too large for the direct solver"):
        fit(x, y, groups)
