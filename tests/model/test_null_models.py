"""A formula with no random term."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import draw

import mhglm
from mhglm import InputError


def test_by_reml_it_is_least_squares_with_its_t_tests(sleepstudy, tmp_path):
    model, line = (
        mhglm.fit("Reaction ~ Days", sleepstudy),
        stats.linregress(sleepstudy["Days"], sleepstudy["Reaction"]),
    )
    model.save(tmp_path / "model")
    for own in (model, mhglm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        row = own.tidy().iloc[1]
        assert row[["estimate", "std_error", "df"]].tolist() == pytest.approx([line.slope, line.stderr, 178])
        assert row["p_value"] == pytest.approx(line.pvalue, rel=1e-6, abs=0)
        bounds = own.predict_interval({"Days": [0]}).iloc[0]
        assert bounds["upper"] == pytest.approx(line.intercept + stats.t.ppf(0.975, 178) * line.intercept_stderr)
        assert own.ranef() == own.random_cov() == own.coef() == {} and own.icc().empty and not own.singular
        assert own.summary().startswith("Linear model fit by REML") and "groups" not in own.summary()
        assert own.r_squared().tolist() == pytest.approx([line.rvalue**2] * 2, abs=2e-3)
    assert model.simulate(2).shape == (180, 2) and abs(model.residuals().sum()) < 1e-8 and model.plot("residuals").axes
    for call in (model.plot, lambda: model.condition(sleepstudy), lambda: model.confint(bootstrap=9)):
        with pytest.raises(InputError, match="random effects"):
            call()


@pytest.mark.parametrize(
    ("family", "density"),
    [
        ("gamma", lambda y, mean, dispersion: stats.gamma.logpdf(y, 1 / dispersion, scale=mean * dispersion)),
        (
            "inverse_gaussian",
            lambda y, mean, dispersion: stats.invgauss.logpdf(y, mean * dispersion, scale=1 / dispersion),
        ),
    ],
)
def test_a_dispersion_maximises_the_likelihood(family, density):
    x, _, y, *_ = draw("gamma")
    model = mhglm.fit("y ~ x", {"y": y, "x": x[:, 1]}, family, "laplace")
    best = optimize.minimize(lambda at: -density(y, np.exp(x[:, :2] @ at[:2]), np.exp(at[2])).sum(), np.zeros(3))
    np.testing.assert_allclose([*model.fixef(), np.log(model.dispersion)], best.x, atol=1e-4)
    assert model.loglik == pytest.approx(-best.fun, abs=1e-7) and "approximate" not in model.summary()


def test_hard_data_are_handled_as_in_any_fit():
    table = pd.DataFrame({"x": np.arange(20.0), "y": np.arange(20) > 9})
    with pytest.warns(mhglm.FitWarning, match="separated"):
        assert mhglm.fit("y ~ x", table, "binomial").status == mhglm.Status.REGULARIZED
    with pytest.warns(mhglm.FitWarning, match="Dropped"):
        assert mhglm.fit("y ~ x + I(2 * x)", table).fixef().isna().tolist() == [False, False, True]
    assert mhglm.fit("y ~ 1", {"y": [1.0, 2, 6]}).fixef().item() == pytest.approx(3)
    for rows in (table.eval("y = 2 * x"), table[-1:]):
        with pytest.raises(InputError, match="too few"):
            mhglm.fit("y ~ 0 + x", rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "once"), ({"table": {}, "data": {}}, "once"), ({"data": {}, "reml": True, "method": "moments"}, "only with")],
)
def test_data_and_reml_are_checked(options, message):
    with pytest.raises(InputError, match=message):
        mhglm.fit("y ~ x", **options)
