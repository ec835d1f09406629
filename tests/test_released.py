"""A program written against the first release gives that release's values, and the models that it stored open."""

import dataclasses
import json
import pickle
import subprocess
import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, assert_same

import mhglm
from mhglm.methods.propagation import Options

RELEASED = REFERENCE / "released"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())
FITS = {
    "linear": {"formula": "y ~ poly(x, 2) + f + (x | g)", "method": mhglm.Refined(reml=True), "weights": "t"},
    "nested": {"formula": "cbind(hit, 5 - hit) ~ scale(x) + (1 | top/g)", "family": mhglm.Binomial(link="probit")},
    "counts": {"formula": "n ~ x + offset(log(t)) + (x || g)", "family": "negative_binomial"},
    "moments": {"formula": "y ~ x + (x | g)", "method": "moments"},
}
CODES = np.repeat(np.arange(30), 20)


def draw_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": [f"u{k}" for k in CODES], "top": CODES // 3})
    table = table.assign(x=rng.normal(size=600), f=rng.choice(list("abc"), 600), t=rng.uniform(1, 3, 600))
    eta = 0.4 * table.x + 0.3 * (table.f == "b") + rng.normal(0, 0.6, 30)[CODES]
    eta = eta + rng.normal(0, 0.3, 30)[CODES] * table.x + rng.normal(0, 0.6, 10)[CODES // 3]
    return table.assign(
        y=eta + rng.normal(size=600),
        hit=rng.binomial(5, 1 / (1 + np.exp(-eta))),
        n=rng.negative_binomial(3, 3 / (3 + table.t * np.exp(eta))),
    )


TABLE = draw_table()
NEW = TABLE.iloc[::75].assign(g=lambda rows: rows.g.where(rows.index < 500, "unseen"))
X, Y = np.c_[np.ones(600), TABLE.x], TABLE.y.to_numpy()


def check(name, value, tolerance):
    found = np.asarray(value, float).ravel()
    np.testing.assert_allclose(found, np.array(EXPECTED[name]), tolerance, tolerance, err_msg=name, strict=True)


def check_model(name, model, tolerance):
    check(f"{name} fixef", model.fixef(), tolerance)
    check(f"{name} se", np.sqrt(np.diag(model.vcov())), tolerance)
    factors = [key.removeprefix(f"{name} cov ") for key in EXPECTED if key.startswith(f"{name} cov ")]
    assert list(model.random_cov()) == factors
    for factor in factors:
        check(f"{name} cov {factor}", model.random_cov()[factor], tolerance)
        check(f"{name} ranef {factor}", model.ranef()[factor].iloc[:4], tolerance)
    check(f"{name} predict", model.predict(NEW), tolerance)
    check(f"{name} interval", model.predict_interval(NEW, df=None)[["estimate", "lower", "upper"]], 3 * tolerance)
    check(f"{name} confint", model.confint(0.9, df=None), 2 * tolerance)
    assert {"effect", "group", "term", "estimate", "p_value", "lower", "upper"} <= set(model.tidy(df=None).columns)
    assert "Fixed effects" in str(model.summary()) and model.status == mhglm.Status.OK and model.nobs == 600


@pytest.mark.parametrize("name", FITS)
def test_fits(name):
    exact = name in ("linear", "moments")  # An approximation may improve.
    check_model(name, mhglm.fit(table=TABLE, **FITS[name]), 1e-4 if exact else 0.02)


@pytest.mark.parametrize("name", FITS)
def test_saved_models(name):
    check_model(f"saved {name}", mhglm.load(RELEASED / f"{name}.mhglm"), 1e-9)


@pytest.mark.parametrize("name", FITS)
def test_pickled_models(name):
    old = pickle.loads((RELEASED / f"{name}.pickle").read_bytes())
    for model in (old, pickle.loads(pickle.dumps(old))):
        check_model(f"pickled {name}", model, 1e-9)
        check(f"pickled {name} residuals", model.residuals("pearson")[:5], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "nested", "counts"])
def test_a_saved_model_takes_new_groups(name, patch_traced):
    """A copy of the table under new labels gets the effects that the first release gave the table."""
    if name != "linear":  # Its sites had no cubic terms.
        patch_traced(Options, "is_skewed", False)
    model, copy = mhglm.load(RELEASED / f"{name}.mhglm"), TABLE.assign(g=TABLE.g + "'", top=TABLE.top + 10)
    found, expected = model.condition(copy).predict_interval(copy, df=None), model.predict_interval(TABLE, df=None)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_other_pickled_things():
    old, baselines = pickle.loads((RELEASED / "arrays.pickle").read_bytes()), mhglm.baselines
    assert old["estimate"].approximation_error is None
    later = dict.fromkeys(("approximation_error", "fixed_se", "fixed_df"))
    assert_same(
        dataclasses.replace(mhglm.estimate(old["data"], method=old["estimate"].method), **later), old["estimate"]
    )
    np.testing.assert_allclose(mhglm.combine(old["summaries"]).fixed, old["moments"], rtol=1e-10)
    for summary in (old["summary"], pickle.loads(pickle.dumps(old["summary"]))):
        assert old["laplace"].summary(df=None) == summary and "<table>" in summary._repr_html_()
    assert old["status"] is mhglm.Status.REGULARIZED
    assert list(map(type, old["errors"])) == [mhglm.InputError, mhglm.ConvergenceError, mhglm.FitWarning]
    for function in old["functions"]:
        assert function is getattr(mhglm if function.__name__ in dir(mhglm) else baselines, function.__name__)
    for option in (*old["families"], *old["methods"]):
        kind = getattr(mhglm if type(option).__name__ in dir(mhglm) else baselines, type(option).__name__)
        assert option == kind(**dataclasses.asdict(option))


def test_compare():
    first, second = mhglm.fit("y ~ x + (1 | g)", TABLE), mhglm.fit("y ~ x + (x | g)", TABLE)
    check("compare", mhglm.compare(first=first, second=second, boundary=False).p_value.iloc[1], 1e-6)


def test_arrays():
    data = mhglm.group(X, (0, 1), Y, CODES, 30, weights=None, offset=None, tile_length=8)
    found = mhglm.estimate(data, "gaussian", "refined", covariance="diagonal", throw=False)
    fields = "fixed", "fixed_cov", "random_cov", "random_cov_cov", "random", "random_var", "dispersion", "loglik"
    for field in (*fields, "status", "nobs"):
        check(f"estimate {field}", np.ravel(getattr(found, field))[:16], 1e-4)
    check("estimate predict", found.predict(X[:2], X[:2], np.array([0, -1])), 1e-4)
    check("estimate predict", jax.jit(found.predict)(X[:2], X[:2], np.array([0, -1])), 1e-4)
    assert {found: 1, data: 2}[found] == 1 and found != dataclasses.replace(found)
    moments = mhglm.Moments(weighting="weighted", steps=1, psd="project")
    check("combine", mhglm.combine(mhglm.summarize(data, "gaussian"), moments).fixed, 1e-6)
    check("laplace", mhglm.estimate(data, method=mhglm.baselines.Laplace(nodes=1, order=1)).fixed, 1e-3)
    check("simulate", mhglm.simulate.logistic(jax.random.key(0), 50, num_groups=5, p=2, q=2).y, 1e-9)


@dataclasses.dataclass(frozen=True)
class Geometric(mhglm.Family):
    name: ClassVar = "geometric"
    links: ClassVar = ("log",)

    def kernel(self, y, eta):
        return y * eta - (y + 1) * jnp.logaddexp(0, eta)

    def constant(self, y, weights):
        return jnp.zeros_like(y)

    def variance(self, mean):
        return mean * (1 + mean)

    def accepts(self, y):
        return y >= 0

    def start_mean(self, y, weights):
        return y + 0.1


def test_a_family_of_ones_own():
    data = mhglm.group(X, (0,), 1.0 * TABLE.n.to_numpy(), CODES, 30)
    check("own family", mhglm.estimate(data, Geometric("log")).fixed, 0.02)


@pytest.mark.slow
def test_gradient():
    def slope(y):
        data = mhglm.group(X, [(0,), (0,)], y, [CODES // 3, CODES], [10, 30])
        return mhglm.estimate(data, method="moments", throw=False).fixed[1]

    check("gradient", jax.jit(jax.grad(slope))(Y)[:5], 1e-7)


@pytest.mark.slow
def test_command_line(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    arguments = "fit", tmp_path / "table.csv", "y ~ x + (x | g)", "--reml", "--json", "--no-progress"
    found = json.loads(subprocess.check_output([sys.executable, "-m", "mhglm", *arguments]))
    check("command line", [found["fixed"]["x"], found["std_error"]["x"], found["dispersion"], found["loglik"]], 1e-4)
