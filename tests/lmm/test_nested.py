"""Nested levels against dense matrix algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import NESTED_COVS, NESTED_Z, approx, assert_same, draw_nested, errors

import mhglm


@pytest.mark.parametrize("method", ["moments", "refined"])
def test_every_output_agrees_with_dense_algebra(method):
    x, _, y, groups, sizes = draw_nested(8)
    fit = mhglm.estimate(mhglm.group(x, NESTED_Z, y, groups, num_groups=sizes), method=method)
    designs = [
        (np.eye(size)[codes][:, :, None] * x[:, None, z]).reshape(len(y), -1)
        for codes, size, z in zip(groups, sizes, NESTED_Z, strict=True)
    ]
    priors = [np.kron(np.eye(size), cov) for size, cov in zip(sizes, fit.random_cov, strict=True)]
    marginal = fit.dispersion * np.eye(len(y)) + sum(z @ prior @ z.T for z, prior in zip(designs, priors, strict=True))
    precision, residual = np.linalg.inv(marginal), y - x @ fit.fixed
    assert fit.loglik == approx(stats.multivariate_normal(cov=marginal).logpdf(residual), abs=1e-7)
    for z, prior, mean, var in zip(designs, priors, fit.random, fit.random_var, strict=True):
        np.testing.assert_allclose(mean.ravel(), prior @ z.T @ precision @ residual, atol=1e-8)
        dense = (prior - prior @ z.T @ precision @ z @ prior).reshape(*mean.shape, *mean.shape)
        np.testing.assert_allclose(var, np.einsum("iaib->iab", dense), atol=1e-8)
    if method == "refined":
        np.testing.assert_allclose(fit.fixed_cov, np.linalg.inv(x.T @ precision @ x), atol=1e-8)
        entries = [(k, i, j) for k, z in enumerate(NESTED_Z) for i in range(len(z)) for j in range(i + 1)]
        slopes = [designs[k][:, i :: len(NESTED_Z[k])] @ designs[k][:, j :: len(NESTED_Z[k])].T for k, i, j in entries]
        slopes = [precision @ (s if i == j else s + s.T) for s, (_, i, j) in zip(slopes, entries, strict=True)] + [
            precision
        ]
        expected = np.diag(np.linalg.inv([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes]))
        np.testing.assert_allclose([fit.random_cov_cov[k][i, j, i, j] for k, i, j in entries], expected[:-1], rtol=1e-6)


@pytest.mark.slow
def test_moments_are_consistent_at_every_level():
    losses = []
    for tops in (30, 3000):
        fits = [
            mhglm.estimate(mhglm.group(x, NESTED_Z, y, g, num_groups=m), method="moments")
            for x, _, y, g, m in (draw_nested(tops, s) for s in range(4))
        ]
        losses.append([np.mean([np.sum((fit.random_cov[k] - NESTED_COVS[k]) ** 2) for fit in fits]) for k in range(3)])
    assert (np.array(losses[1]) < np.array(losses[0]) / 15).all()


@pytest.mark.slow
def test_nested_logistic_recovers_the_truth():
    x, eta, _, groups, sizes = draw_nested(3000)
    y = np.random.default_rng(1).logistic(size=len(eta)) < eta
    fit = mhglm.estimate(mhglm.group(x, NESTED_Z, y, groups, num_groups=sizes), "binomial")
    assert np.abs((fit.fixed - np.array([0.2, 0.5, -0.5, 0.3])) / errors(fit)).max() < 4
    for found, cov in zip(fit.random_cov, NESTED_COVS, strict=True):
        np.testing.assert_allclose(found, cov, atol=0.12)


@pytest.mark.slow
def test_traced_codes_and_gradients():
    x, _, y, groups, sizes = draw_nested(8)

    def fit(y, groups):
        found = mhglm.estimate(mhglm.group(x, NESTED_Z, y, groups, num_groups=sizes), throw=False)
        return found.random_cov[1][0, 1] + found.fixed[1] + jnp.sum(found.random[0] ** 2), found

    crossed = [groups[0], groups[1], np.roll(groups[2], 1)]
    batch = [np.stack(pair) for pair in zip(groups, crossed, strict=True)]
    gradient, found = jax.jit(jax.vmap(jax.grad(fit, has_aux=True), (None, 0)))(y, batch)
    assert found.status.tolist() == [0, mhglm.Status.GROUPS_NOT_NESTED]
    assert_same(jax.tree.map(lambda leaf: leaf[0], found), fit(y, groups)[1])
    direction = np.cos(np.arange(len(y)))
    difference = fit(y + 1e-4 * direction, groups)[0] - fit(y - 1e-4 * direction, groups)[0]
    assert gradient[0] @ direction == approx(difference / 2e-4, abs=1e-5)
    with pytest.raises(mhglm.InputError, match="Crossed"):
        fit(y, crossed)


@pytest.mark.slow
def test_nested_summaries_prediction_and_refusals():
    x, _, y, groups, sizes = draw_nested(8)
    data = mhglm.group(x, NESTED_Z, y, groups, num_groups=sizes)
    fit = mhglm.estimate(data, method="moments")
    assert_same(mhglm.combine(mhglm.summarize(data)), fit)
    new_child = fit.predict(x, NESTED_Z, [*groups[:2], -np.ones_like(groups[2])])
    np.testing.assert_allclose(
        fit.predict(x, NESTED_Z, groups) - new_child,
        np.sum(x[:, NESTED_Z[2]] * fit.random[2][groups[2]], axis=1),
        atol=1e-12,
    )
    for method in ("laplace", "sgd", "split"):
        with pytest.raises(mhglm.InputError, match="cannot fit nested"):
            mhglm.estimate(data, method=method)
