"""A weight that counts rows gives the results of the rows written out. One that is a precision has no unit."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mhglm


def draw():
    rng, g = np.random.default_rng(0), np.arange(120) // 10
    x = rng.normal(size=120)
    eta = 0.3 * x + rng.normal(0, 0.5, 12)[g]
    counts = rng.negative_binomial(4, 4 / (4 + np.exp(1 + eta)))
    table = pd.DataFrame({"g": g, "x": x, "w": np.where(x > 0, 9, 1), "y": rng.normal(eta), "count": counts})
    return table.assign(grade=np.minimum(counts // 2, 3), hit=1 * (counts > 2))


TABLE = draw()
LONG = TABLE.loc[TABLE.index.repeat(TABLE["w"])]


def both(response, family):
    formula = f"{response} ~ x + (1 | g)"
    return mhglm.fit(formula, TABLE, family, weights="w"), mhglm.fit(formula, LONG, family)


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("hit", "binomial")])
def test_reports(response, family, tmp_path):
    short, long = both(response, family)
    short.save(tmp_path / "model")
    for model in (short, mhglm.load(tmp_path / "model")):
        np.testing.assert_allclose(model.r_squared(), long.r_squared(), rtol=1e-5)
        np.testing.assert_allclose(model.icc_interval(), long.icc_interval(), rtol=1e-4)
        pd.testing.assert_frame_equal(model.tidy(), long.tidy(), rtol=1e-4)
        assert model.bic == pytest.approx(long.bic)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family"), [("count", "poisson"), ("count", "negative_binomial"), ("grade", "ordinal")]
)
def test_the_bootstrap(response, family):
    """Drawn once each, the heavy rows would make the replicates of the slope nearly three times too wide."""
    short, long = both(response, family)
    np.testing.assert_allclose(*(np.diff(own.confint(0.8, bootstrap=300).loc["x"]) for own in (short, long)), rtol=0.2)


@pytest.mark.slow
def test_the_bootstrap_of_arrays_refuses_weights_that_it_cannot_count():
    x, family = np.c_[np.ones(120), TABLE["x"]], mhglm.NegativeBinomial()

    def replicates(weights):
        data = mhglm.group(x, (0,), 1.0 * TABLE["count"].to_numpy(), TABLE["g"].to_numpy(), 12, weights=weights)
        return mhglm.bootstrap(jax.random.key(0), data, fit, 200)

    weights = 1.0 * TABLE["w"].to_numpy()
    fit = mhglm.estimate(mhglm.group(x, (0,), TABLE["count"], TABLE["g"], 12, weights=weights), family)
    found = replicates(weights)
    assert np.all(found.nobs == len(LONG)) and np.std(found.fixed[:, 1]) == pytest.approx(
        float(fit.fixed_se[1]), rel=0.2
    )
    assert np.all(jax.jit(replicates)(weights).status == mhglm.Status.WEIGHTS_NOT_KNOWN)


@pytest.mark.parametrize("family", ["poisson", mhglm.NegativeBinomial(shape=4)], ids=["poisson", "negative_binomial"])
def test_a_simulated_row_is_the_mean_of_its_copies(family):
    model = mhglm.fit("count ~ x + (1 | g)", TABLE, family, weights="w")
    drawn, mean = model.simulate(500, new_effects=False), model.fitted()
    ratios = drawn.var(axis=1) * TABLE["w"] / (mean + mean**2 / (model.shape or np.inf))
    np.testing.assert_allclose(ratios.groupby(TABLE["w"]).mean(), 1, rtol=0.04)
    assert np.mean(drawn.mean(axis=1) / mean) == pytest.approx(1, rel=0.01)
    pd.testing.assert_frame_equal(*(model.predict_interval(TABLE, observation=True, weights=w) for w in ("w", None)))


@pytest.mark.slow
def test_weighted_categories_cannot_be_simulated():
    with pytest.raises(mhglm.InputError, match="Write the rows out"):
        mhglm.fit("grade ~ x + (1 | g)", TABLE, "ordinal", weights="w").simulate()


@given(st.floats(1e-6, 1e6))
def test_shares_of_variance_do_not_depend_on_the_unit_of_precisions(unit):
    plain, scaled = (mhglm.fit("y ~ x + (1 | g)", TABLE, weights=by * TABLE["w"].to_numpy()) for by in (1, unit))
    variance = plain.random_cov()["g"].iloc[0, 0]
    assert scaled.icc().item() == pytest.approx(
        variance / (variance + np.mean(plain.dispersion / TABLE["w"])), rel=1e-5
    )
    np.testing.assert_allclose(scaled.icc_interval(), plain.icc_interval(), rtol=1e-5)
    np.testing.assert_allclose(scaled.r_squared(), plain.r_squared(), rtol=1e-5)
