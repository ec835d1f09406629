"""The refined method: other families, the boundary, and the guard."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import PEERS, TIGHT, Data, approx, assert_same, draw, errors, floats

import mhglm
from mhglm import Status
from mhglm.families.names import as_family
from mhglm.methods import information

MIXED = pd.DataFrame(PEERS["mixed"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "stored", [*PEERS["laplace"], PEERS["restricted"]], ids=lambda stored: f"{stored['family']}-{stored['link']}"
)
def test_other_families_agree_with_glmmtmb(stored):
    family, reml = replace(as_family(stored["family"]), link=stored["link"]), stored is PEERS["restricted"]
    model = mhglm.fit(stored["formula"], MIXED, family, mhglm.Refined(reml=reml, exact=False))
    # glmmTMB's REML gives the fixed effects at the joint mode, not at the marginal maximum.
    assert np.abs((model.fixef() - stored["fixed"]) / stored["se"]).max() < (0.3 if reml else 0.05)
    np.testing.assert_allclose(np.sqrt(np.diag(model.vcov())), stored["se"], rtol=0.05)
    assert model.random_cov()["g"].iloc[0, 0] == approx(stored["variances"]["g"], rel=0.05)
    assert (model.shape or model.dispersion**0.5) == approx(stored["sigma"], rel=0.01)
    assert model.loglik == approx(stored["loglik"], abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [mhglm.Gamma("inverse"), mhglm.InverseGaussian("inverse_squared"), mhglm.InverseGaussian("log")], ids=str
)
@pytest.mark.parametrize(("exact", "gap"), [(False, 0.01 * 30), (True, 1e-4)])  # The first is for 30 groups' sites.
def test_positive_responses_reach_the_maximum_that_integration_finds(family, exact, gap):
    rng, groups = np.random.default_rng(0), np.arange(360) % 30
    mean = {"inverse": lambda eta: 1 / eta, "inverse_squared": lambda eta: eta**-0.5, "log": np.exp}[family.link]

    def law(eta, phi):
        return (
            stats.gamma(1 / phi, scale=mean(eta) * phi)
            if family.name == "gamma"
            else stats.invgauss(mean(eta) * phi, scale=1 / phi)
        )

    y = law(2 + 0.25 * rng.normal(size=30)[groups], 0.05).rvs(random_state=rng)
    grid = np.linspace(-5, 5, 201)

    def loglik(intercept, deviation, phi):
        rows = law(np.maximum(intercept + deviation * grid, 1e-6), abs(phi)).logpdf(y[:, None])
        return np.sum(np.log(np.exp(rows.reshape(12, 30, -1).sum(axis=0)) @ stats.norm.pdf(grid) * 0.05))

    found = Data(np.ones((360, 1)), (0,), y, groups)
    found = mhglm.estimate(found.grouped(30), family, mhglm.Refined(exact=exact))
    ours = [found.fixed[0], found.random_cov[0, 0] ** 0.5, found.dispersion]
    best = optimize.minimize(lambda point: -loglik(*point), ours, method="Nelder-Mead")
    assert found.loglik == approx(loglik(*map(float, ours)), abs=gap)
    assert -best.fun - loglik(*map(float, ours)) < 0.005


@pytest.mark.slow
def test_the_errors_of_many_fixed_effects_are_those_of_the_likelihoods_own_hessian():
    rng, groups = np.random.default_rng(0), np.arange(1200) % 300
    x = np.column_stack([np.ones(1200), rng.normal(size=(1200, 9))])
    y = 1.0 * (rng.logistic(size=1200) < x @ np.cos(np.arange(10)) + 1.5 * rng.normal(size=300)[groups])
    data, on_sites = Data(x, (0,), y, groups).grouped(300), mhglm.Refined(exact=False)
    found = mhglm.estimate(data, "binomial", on_sites)

    @jax.jit
    @jax.grad
    def score(point):
        return mhglm.condition(data, "binomial", fixed=point[:-1], random_cov=point[-1], method=on_sites).loglik

    point = np.append(found.fixed, found.random_cov)
    cov = np.linalg.inv([(score(point - step) - score(point + step)) / 2e-4 for step in 1e-4 * np.eye(11)])
    np.testing.assert_allclose(errors(found), np.sqrt(np.diag(cov)[:-1]), rtol=2e-3)
    assert found.random_cov_cov.item() == approx(cov[-1, -1], rel=0.01)


def test_quasi_poisson_scales_with_its_response():
    data = draw("poisson")
    one, ten = data.fit("quasipoisson", TIGHT), data._replace(y=10 * data.y).fit("quasipoisson", TIGHT)
    assert one.dispersion > 1.3 and ten.dispersion == approx(10 * one.dispersion)
    np.testing.assert_allclose(ten.random_cov, one.random_cov, rtol=1e-6)


def test_negative_binomial_of_poisson_data_is_poisson():
    data = draw("poisson")._replace(y=np.random.default_rng(0).binomial(4, 0.5, 240))
    found, poisson = data.fit("negative_binomial", TIGHT), data.fit("poisson", TIGHT)
    assert found.shape > 1e6 and found.loglik == approx(poisson.loglik, abs=1e-4)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_singular_fit_is_the_constrained_maximum(covariance):
    data = draw(seed=1, deviations=(0.9, 0))
    found, z = data.fit(covariance=covariance), data.x[:, :2]

    def deviance(entries):
        root = np.array([[entries[0], 0], [entries[1] * (covariance == "full"), entries[2]]])
        marginal = np.eye(len(z)) + (z @ root @ root.T @ z.T) * (data.groups[:, None] == data.groups)
        lower = np.linalg.cholesky(marginal)
        square = np.linalg.lstsq(np.linalg.solve(lower, data.x), np.linalg.solve(lower, data.y))[1][0]
        return 2 * np.log(np.diag(lower)).sum() + len(z) * (1 + np.log(2 * np.pi * square / len(z)))

    assert found.singular and found.status == Status.OK
    assert -2 * found.loglik == approx(optimize.minimize(deviance, [1, 0, 1]).fun, abs=1e-6)


def test_a_partly_identified_covariance_gets_a_prior_and_a_warning():
    data = draw("binomial")
    data = data._replace(x=np.column_stack([data.x[:, 0], data.groups % 2, data.x[:, 1]]))
    with pytest.warns(mhglm.FitWarning, match="only part of the random-effect covariance"):
        assert data.fit("binomial").status == Status.PARTLY_IDENTIFIED


@pytest.mark.slow
def test_the_papers_smallest_simulation_stays_finite():
    for seed in range(4):
        sample = jax.tree.map(np.asarray, mhglm.simulate.logistic(jax.random.key(seed), 100))
        found = mhglm.estimate(
            mhglm.group(sample.x, sample.z, sample.y, sample.groups, num_groups=1000), "binomial", throw=False
        )
        assert found.status <= Status.REGULARIZED and all(np.isfinite(leaf).all() for leaf in floats(found))
        assert np.abs(found.fixed).max() < 20


@pytest.mark.slow
def test_a_dispersion_that_vanishes_is_never_reported_as_a_fit():
    statuses = set()
    for seed in range(30):
        sample = jax.tree.map(np.asarray, mhglm.simulate.linear(jax.random.key(seed), 100))
        found = mhglm.estimate(mhglm.group(sample.x, sample.z, sample.y, sample.groups, 1000), throw=False)
        statuses.add(int(found.status))
        assert found.status != Status.OK or (found.dispersion > 1e-4 and found.random_cov.max() < 10)
    assert {Status.OK, Status.DISPERSION_UNIDENTIFIED} <= statuses


def test_huge_counts_converge():
    data = draw(deviations=(2, 1))
    found = data._replace(y=np.random.default_rng(0).poisson(np.exp(10 + data.y / 10 + data.groups / 4))).fit("poisson")
    assert found.status == Status.OK and 1 < found.random_cov[0, 0] < 3


def test_too_few_steps_are_an_error():
    data, hasty = draw("binomial"), mhglm.Refined(max_steps=2)
    with pytest.raises(mhglm.ConvergenceError, match="max_steps"):
        data.fit("binomial", hasty)
    assert data.fit("binomial", hasty, throw=False).status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_the_observed_information_is_the_same_from_parts_of_the_rows(patch_traced):
    whole = draw("poisson").fit("negative_binomial")
    patch_traced(information, "_MOST_CAVITIES", 500)
    assert_same(draw("poisson").fit("negative_binomial"), whole)


@pytest.mark.parametrize("reml", [False, True])
def test_linear_fits_take_few_steps(reml):
    """Some of these move the fixed effects far in their first step, so that scores from before it lead downhill."""
    for seed in (1420, 1001, 1003, 1004, 1040, 1102, 1147, 1249, 1256, 1262):
        assert draw("gaussian", seed).fit(method=mhglm.Refined(reml=reml)).steps < 25
