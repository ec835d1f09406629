"""Each newer family is a distribution, with the moments, tails and draws that it claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mhglm
from mhglm.families.predictors import Distribution

COUNTS = np.arange(3000.0)


def tweedie(y, mean, power, dispersion):
    """As a Poisson mixture of gammas."""
    rate, shape = mean ** (2 - power) / dispersion / (2 - power), (2 - power) / (power - 1)
    counts, scale = COUNTS[1:, None], mean / rate / shape
    positive = np.sum(stats.poisson.pmf(counts, rate) * stats.gamma.pdf(y[1:], counts * shape, scale=scale), axis=0)
    cdf = np.exp(-rate) + np.sum(stats.poisson.pmf(counts, rate) * stats.gamma.cdf(y, counts * shape, scale=scale), 0)
    return np.r_[np.exp(-rate), positive], cdf, mean, dispersion * mean**power


def case(name, eta, a, b):
    """For a and b in (0, 1): the family, its parameters, a weight, responses, and what SciPy says of those."""
    if name == "tweedie":
        values, y = {"power": 1.1 + 0.8 * a, "dispersion": 0.1 + 3 * b}, np.exp(eta) * np.array([0, 0.3, 1, 3])
        return mhglm.Tweedie(), values, 2, y, tweedie(y, np.exp(eta), values["power"], values["dispersion"] / 2)
    if name == "t":
        values, y = {"df": 2.1 + 100 * a**3, "dispersion": 0.1 + 3 * b}, np.array([-30, -1, 0.5, 4])
        own = stats.t(values["df"], eta, (values["dispersion"] / 2) ** 0.5)
        return mhglm.StudentT(), values, 2, y, (own.pdf(y), own.cdf(y), own.mean(), own.var())
    if name == "beta-binomial":
        shape, mean, k = 0.3 + 500 * a**3, 1 / (1 + np.exp(-eta)), np.arange(8)
        own = stats.betabinom(7, mean * shape, (1 - mean) * shape)
        return mhglm.BetaBinomial(), {"shape": shape}, 7, k / 7, (own.pmf(k), own.cdf(k), mean, own.var() / 49)
    shape, zero = 0.5 + 50 * a**3, 0.05 + 0.9 * b
    chances = stats.nbinom.pmf(COUNTS, shape, shape / (shape + np.exp(eta)))
    chances = np.r_[zero, (1 - zero) * chances[1:] / chances[1:].sum()]
    moments = chances @ COUNTS, chances @ COUNTS**2 - (chances @ COUNTS) ** 2
    family, values = mhglm.Hurdle(mhglm.NegativeBinomial()), {"shape": shape, "zero_probability": zero}
    return family, values, 1, COUNTS[:6], (chances[:6], chances.cumsum()[:6], *moments)


def described(family, values, weight, y, eta):
    own, weights = Distribution.of(family, jnp.full_like(y, eta), values, {}), jnp.full_like(y, weight)
    cdf = own.family.tails(y, family.functions.mean(own.eta), weights, own.dispersion)[0]
    return jnp.exp(own.log_prob(y, weights) + own.normalizer(y, weights)), cdf, own.mean, own.variance(weights)


DESCRIBED = jax.jit(described, static_argnums=0)


@pytest.mark.parametrize("name", ["tweedie", "t", "beta-binomial", "hurdle"])
@given(eta=st.floats(-2, 2), a=st.floats(0, 1), b=st.floats(0, 1))
def test_against_scipy(name, eta, a, b):
    family, values, weight, y, expected = case(name, eta, a, b)
    for found, known in zip(DESCRIBED(family, values, float(weight), y, eta), expected, strict=True):
        np.testing.assert_allclose(found, known, rtol=1e-5, atol=1e-12)
