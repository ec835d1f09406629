"""Each family's formulas against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import approx

import mhglm
from experiments.families.distributions import Response
from mhglm.families.calculus import log_normal_cdf, stirling_remainder, with_slope
from mhglm.families.names import as_family
from mhglm.families.parameters import Named

THRESHOLDS = np.array([-1.0, -0.8, 0.3, 1.5])
RESPONSES = [
    *(Response("ordinal", link, THRESHOLDS) for link in mhglm.Ordinal.links),
    *(Response("beta", link, shape=shape) for link, shape in zip(mhglm.Beta.links, (3.0, 20.0, 500.0), strict=True)),
    Response("zero_inflated_poisson", "log", zero_probability=0.3),
    Response("zero_inflated_negative_binomial", "log", zero_probability=0.1, shape=1.5),
    Response("negative_binomial", "log", shape=1.5),
    Response("gaussian", "log", dispersion=0.3),
    Response("gamma", "identity", dispersion=0.3),
    *(Response("poisson", link) for link in mhglm.Poisson.links),
    *(Response("binomial", link) for link in ("log", "logit")),
]
every_response = pytest.mark.parametrize("response", RESPONSES, ids=lambda own: f"{own.family}-{own.link}")


def family_of(response):
    options = {"categories": range(1, 6)} if response.family == "ordinal" else {}
    family = as_family(response.family, link=response.link, **options)
    named = Named(response.thresholds, np.float64(response.zero_probability), np.float64(response.shape or 1))
    return family.with_parameters(jnp.asarray(family.own_parameters.from_named(named, float)))


def rows(response, count=50, eta=None):
    rng = np.random.default_rng(0)
    eta = rng.uniform(0.1, 1.0, count) if eta is None else np.full(count, eta)
    eta *= family_of(response).functions.sign or 1
    return jnp.asarray(response.draw(eta, rng)), jnp.asarray(eta), jnp.ones(count), response.dispersion or 1.0


@every_response
def test_density(response):
    family, (y, eta, ones, dispersion) = family_of(response), rows(response)
    found = family.kernel(y, eta) / dispersion + family.constant(y, ones) + family.excess(ones / dispersion)
    expected = response.log_density(np.asarray(y), np.asarray(eta))
    np.testing.assert_allclose(found - np.log(dispersion) / 2, expected, rtol=1e-9, atol=1e-10)
    assert (jax.jit(family.saturated)(y) >= family.kernel(y, eta) - 1e-12).all()


@every_response
def test_tails(response):
    family, (y, eta, ones, dispersion) = family_of(response), rows(response)
    for own, plain in ((y, y), (family.preceding(y, ones), y - int(family.is_discrete))):
        lower, upper = family.tails(own, family.functions.mean(eta), ones, dispersion)
        expected = response.cdf(np.asarray(plain), np.asarray(eta))
        np.testing.assert_allclose([lower, upper], [expected, 1 - expected], atol=1e-9)


@pytest.mark.slow
@every_response
def test_moments_information_and_draws(response):
    family, (y, eta, ones, dispersion) = family_of(response), rows(response, 40_000, 0.4)
    mean = family.functions.mean(eta)
    for drawn in (y, family.sample(jax.random.key(0), mean, ones, dispersion)):
        variance = dispersion * family.variance(mean)[0]
        assert drawn.mean() == approx(family.expected_response(eta)[0], abs=4 * float(variance / len(y)) ** 0.5)
        assert drawn.var() == approx(variance, rel=0.05)
    assert family.derivatives(y, eta)[1].var() == approx(dispersion * family.information(eta)[0], rel=0.05)


def test_the_tails_of_trials_and_of_the_inverse_gaussian():
    y, mean, weights = jnp.array([0, 0.25, 0.9, 1]), jnp.array([0.2, 0.5, 0.7, 0.9]), jnp.array([3.0, 4, 10, 7])
    lower, _ = mhglm.Binomial().tails(y, mean, weights, 1.0)
    np.testing.assert_allclose(lower, stats.binom.cdf([0, 1, 9, 7], weights, mean))
    shape, (lower, upper) = np.asarray(weights) / 2, mhglm.InverseGaussian().tails(y + 0.1, mean, weights, 2.0)
    expected = stats.invgauss(np.asarray(mean) / shape, scale=shape)
    np.testing.assert_allclose([lower, upper], [expected.cdf(y + 0.1), expected.sf(y + 0.1)], rtol=1e-7)


@pytest.mark.parametrize("link", mhglm.Ordinal.links)
@given(st.lists(st.floats(1e-4, 8), min_size=4, max_size=4), st.floats(-40, 40))
def test_ordinal_probabilities_add_up_and_keep_their_slopes_far_out(link, gaps, eta):
    family = mhglm.Ordinal(link, range(5)).with_parameters(jnp.cumsum(jnp.array(gaps)))
    assert family.probabilities(jnp.array([eta])).sum() == approx(1, abs=1e-9)
    terms = np.array(family.derivatives(jnp.arange(5.0), jnp.full(5, eta)))
    assert np.isfinite(terms).all() and (np.diff(terms[1]) >= -1e-6).all()


@given(st.floats(1e-6, 40))
def test_stirlings_remainder(x):
    expected = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    assert stirling_remainder(jnp.array(x)) == approx(expected, abs=1e-12)
    assert stirling_remainder(jnp.float32(x)) == approx(expected, rel=1e-4)
    stirlings = [np.log(x) - 0.5 / x, 1 / x + 0.5 / x**2, -1 / x**2 - 1 / x**3, 2 / x**3 + 3 / x**4]
    derivative = stirling_remainder
    for order, own in enumerate(stirlings):
        derivative = jax.grad(derivative)
        assert derivative(jnp.array(x)) == approx(special.polygamma(order, x) - own, rel=1e-9)
        assert derivative(jnp.float32(x)) == approx(special.polygamma(order, x) - own, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mhglm.Ordinal("log"), "no link"),
        (lambda: mhglm.Ordinal(categories=5), "rising order"),
        (lambda: mhglm.Ordinal(categories=[2, 1]), "rising order"),
        (lambda: mhglm.Ordinal(categories=["low", "high"]), "numbers"),
        (lambda: mhglm.Beta(shape=0), "positive"),
        (lambda: mhglm.Gaussian(dispersion=-1), "positive"),
        (lambda: mhglm.Gamma(dispersion=np.nan), "positive"),
        (lambda: mhglm.ZeroInflated(mhglm.Binomial()), "takes mhglm.Poisson"),
        (lambda: mhglm.ZeroInflated(mhglm.QuasiPoisson()), "takes mhglm.Poisson"),
        (lambda: mhglm.ZeroInflated(mhglm.Poisson("sqrt")), "log link"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(mhglm.InputError, match=message):
        make()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_the_log_of_the_normal_distribution_function_keeps_its_digits_in_both_tails(dtype, tolerance):
    x = np.r_[np.linspace(-40, 12, 1041), -1e5].astype(dtype)
    value, slope = with_slope(log_normal_cdf, x)
    np.testing.assert_allclose(value, special.log_ndtr(x.astype(float)), rtol=tolerance)
    np.testing.assert_allclose(slope, np.sqrt(2 / np.pi) / special.erfcx(-x.astype(float) / 2**0.5), rtol=tolerance)
