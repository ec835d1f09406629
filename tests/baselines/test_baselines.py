"""The paper's comparison methods, each against its own independent reference."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import PEERS, SIZES, Data, approx, draw, errors

import mhglm
from experiments import reference
from mhglm.baselines import PQL, SGD, Laplace, Split, choose_penalty, global_glm, per_group_glm

pytestmark = pytest.mark.slow

MIXED = pd.DataFrame(PEERS["mixed"])
SINGLE = [entry for entry in reference.entries() if "/" not in entry["formula"] and "HSAUR3" not in entry["data"]]
CASES = [(entry, kind) for entry in SINGLE for kind in ("laplace", "ml") if kind in entry]


@pytest.mark.parametrize(("entry", "kind"), CASES, ids=[f"{entry['data']}-{kind}" for entry, kind in CASES])
def test_laplace_matches_lme4(entry, kind):
    quadrature = kind == "ml" and entry["family"] != "gaussian"
    model = mhglm.fit(
        entry["formula"], reference.load_table(entry["data"]), entry["family"], Laplace(25 if quadrature else 1)
    )
    gap = reference.gaps(model, entry[kind])
    assert gap.fixed < 0.02 and gap.cov < 0.01 and gap.se < 0.02 and gap.dispersion < 1e-4
    assert model.loglik == approx(entry[kind]["loglik"], abs=2e-3)


@pytest.mark.parametrize("stored", PEERS["laplace"][2:], ids=lambda stored: stored["family"])
def test_laplace_estimates_shape_and_dispersion_as_glmmtmb_does(stored):
    model = mhglm.fit(stored["formula"], MIXED, stored["family"], "laplace")
    np.testing.assert_allclose(
        [*model.fixef(), model.shape or model.dispersion**0.5, model.loglik],
        [*stored["fixed"], stored["sigma"], stored["loglik"]],
        rtol=1e-4,
    )


def test_order_zero_matches_glmer_without_quadrature():
    entry = next(entry for entry in SINGLE if entry["data"] == "lme4/cbpp")
    model = mhglm.fit(entry["formula"], reference.load_table(entry["data"]), "binomial", Laplace(order=0))
    # From glmer with nAGQ = 0.
    np.testing.assert_allclose(model.fixef(), [-1.3605, -0.9762, -1.1111, -1.5597], atol=2e-4)
    assert model.loglik == approx(-92.0543, abs=1e-4)


@pytest.mark.parametrize("stored", PEERS["pql"], ids=lambda stored: stored["family"])
def test_pql_matches_glmmpql(stored):
    model = mhglm.fit(stored["formula"], MIXED, stored["family"], PQL())
    found = [*model.fixef(), *np.sqrt(np.diag(model.vcov())), model.random_cov()["g"].iloc[0, 0], model.dispersion]
    np.testing.assert_allclose(
        found, [*stored["fixed"], *stored["se"], stored["variance"], stored["dispersion"]], rtol=1e-3, atol=1e-4
    )
    assert model.loglik is None


@pytest.mark.parametrize(("family", "batch_size"), [("gaussian", 1), ("binomial", 64)])
def test_sgd_reaches_the_maximum_of_the_h_likelihood(family, batch_size):
    data, penalty = draw(family), 3.0
    z = data.x[:, :2]

    def minus_h(point):
        effects = point[3:].reshape(-1, 2)
        eta = data.x @ point[:3] + np.sum(z * effects[data.groups], axis=1)
        misfit = (data.y - eta) ** 2 / 2 if family == "gaussian" else np.logaddexp(0, eta) - data.y * eta
        return misfit.sum() + penalty * np.sum((effects @ z.T) ** 2) / len(z) / 2

    best = optimize.minimize(minus_h, np.zeros(3 + 2 * len(SIZES)))
    found = data.fit(family, SGD(penalty, epochs=100_000 if batch_size > 1 else 3000, batch_size=batch_size))
    point = np.concatenate([found.fixed, found.random.ravel()])
    assert minus_h(point) - best.fun < 2e-3
    np.testing.assert_allclose(point, best.x, atol=0.01)


def test_cross_validation_follows_the_group_variance():
    wide, none = draw(deviations=(3, 3)), draw(deviations=(0, 0))
    assert choose_penalty(wide.grouped()) <= 1 and choose_penalty(none.grouped()) >= 10
    np.testing.assert_allclose(wide.fit(method="sgd").fixed, wide.fit(method=SGD(choose_penalty(wide.grouped()))).fixed)


def test_split_averages_its_subsets():
    sample = jax.tree.map(np.asarray, mhglm.simulate.linear(jax.random.key(0), 6000, num_groups=40, p=2, q=2))
    data = mhglm.group(sample.x, sample.z, sample.y, sample.groups, num_groups=40)
    exact, whole, parts = (mhglm.estimate(data, method=method) for method in ("refined", Split(1), Split(10)))
    for name in ("fixed", "fixed_cov", "random_cov", "random", "dispersion"):
        np.testing.assert_allclose(getattr(whole, name), getattr(exact, name), atol=1e-4)
    assert 1e-3 < np.abs((parts.fixed - exact.fixed) / errors(exact)).max() < 1
    assert np.corrcoef(parts.random.ravel(), exact.random.ravel())[0, 1] > 0.9
    assert np.abs(parts.random).sum() < np.abs(exact.random).sum()


def test_pooled_and_per_group_glms():
    stored = PEERS["firth"][0]
    table = {name: np.array(values) for name, values in stored["data"].items()}
    x, options = (np.column_stack([np.ones(45), table["a"], table["b"]]), {"family": "binomial", "offset": table["o"]})
    expected = [fit["coefficients"] for fit in stored["fits"]]
    np.testing.assert_allclose(
        per_group_glm(x, table["y"], table["g"], num_groups=3, weights=table["w"], **options), expected, atol=1e-6
    )
    np.testing.assert_allclose(
        global_glm(x, table["y"], weights=table["w"] * (table["g"] == 2), **options), expected[2], atol=1e-6
    )
    data = draw()
    for i, found in enumerate(per_group_glm(data.x, data.y, data.groups, num_groups=len(SIZES))):
        np.testing.assert_allclose(
            found, np.linalg.pinv(data.x[data.groups == i], 1e-10) @ data.y[data.groups == i], atol=1e-8
        )


def test_refusals():
    data = draw("poisson")
    with pytest.raises(mhglm.InputError, match="no likelihood"):
        data.fit("quasipoisson", "laplace")
    with pytest.raises(mhglm.InputError, match="too many"):
        data.fit("poisson", Laplace(200))
    with pytest.raises(mhglm.InputError, match="no derivative"):
        jax.grad(lambda y: Data(data.x, data.z, y, data.groups).fit(method=SGD(1.0)).fixed[0])(data.y)
