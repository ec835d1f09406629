"""Effects that dwarf the residual, perfectly correlated: a fit is right, or its status says that it is not."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import approx

import mhglm
from mhglm import Status

GROUPS, SIZE = 60, 20
LOADINGS = np.array([1, 0.5])


def draw(deviation, seed=0):
    rng = np.random.default_rng(seed)
    x = np.stack([np.ones((GROUPS, SIZE)), rng.normal(size=(GROUPS, SIZE))], axis=-1)
    return x, x @ LOADINGS * rng.normal(0, deviation, (GROUPS, 1)) + rng.normal(size=(GROUPS, SIZE))


def fit(x, y, dtype, method, **options):
    data = mhglm.group(
        x.reshape(-1, 2).astype(dtype), (0, 1), y.ravel().astype(dtype), np.arange(GROUPS).repeat(SIZE), GROUPS
    )
    return mhglm.estimate(data, method=method, throw=False, **options)


def maximum_likelihood(x, y, deviation):
    """The log-likelihood and the covariance, by QR on the rows, which squares no condition number."""

    def profile(point):
        root = np.outer(LOADINGS, [deviation * np.exp(point[0] / 10), 0]) + np.outer([0, 1], point[1:] / 30)
        prior = np.broadcast_to(np.eye(2, 5), (GROUPS, 2, 5))
        upper = np.linalg.qr(np.concatenate([np.dstack([x @ root, x, y]), prior], axis=1), mode="r")
        dispersion = np.linalg.qr(upper[:, 2:, 2:].reshape(-1, 3), mode="r")[2, 2] ** 2 / y.size
        logdet = np.log(np.abs(upper[:, 0, 0] * upper[:, 1, 1])).sum()
        return -logdet - y.size * (1 + np.log(2 * np.pi * dispersion)) / 2, dispersion * root @ root.T

    options = {"initial_simplex": np.eye(4, 3), "xatol": 1e-5, "fatol": 1e-8}
    return profile(minimize(lambda point: -profile(point)[0], np.zeros(3), method="Nelder-Mead", options=options).x)


@pytest.mark.parametrize(
    ("dtype", "deviation", "tolerance"), [(np.float64, 1e3, 1e-4), (np.float64, 1e4, 1e-4), (np.float32, 20, 1e-2)]
)
def test_refined_finds_the_maximum(dtype, deviation, tolerance):
    x, y = draw(deviation)
    found, (loglik, cov) = fit(x, y, dtype, "refined"), maximum_likelihood(x, y, deviation)
    assert found.status == Status.OK
    np.testing.assert_allclose(found.random_cov, cov, rtol=tolerance)
    assert found.loglik == approx(loglik, abs=20 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["refined", "moments"])
def test_single_precision_is_right_or_says_that_it_is_not(method):
    for seed in range(3):
        for deviation in (3, 10, 30, 100, 300, 1000):
            x, y = draw(deviation, seed)
            single, double = (fit(x, y, dtype, method) for dtype in (np.float32, np.float64))
            assert double.status == Status.OK
            if single.status == Status.OK or deviation <= 10:
                assert single.status == Status.OK
                np.testing.assert_allclose(single.random_cov, double.random_cov, rtol=0.05)
            else:
                assert single.status > Status.REGULARIZED


@pytest.mark.parametrize(("dtype", "deviation", "tolerance"), [(np.float64, 1e4, 1e-6), (np.float32, 20, 1e-3)])
def test_posterior_variances_under_a_diagonal_covariance(dtype, deviation, tolerance):
    x, y = draw(deviation)
    found = fit(x, y, dtype, "refined", covariance="diagonal")
    expected = np.linalg.inv(x.transpose(0, 2, 1) @ x / float(found.dispersion) + np.linalg.inv(found.random_cov))
    assert found.status == Status.OK
    np.testing.assert_allclose(found.random_var, expected, atol=tolerance / SIZE)
