"""A subclass is fitted by its own likelihood, as that is at the time of the fit."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import optimize, special, stats

import mhglm
from mhglm.families.names import is_categorical_logit

GROUPS = np.arange(600) // 20
RNG = np.random.default_rng(0)
X = 1.5 * RNG.normal(size=600)
ETA = 0.5 + 1.5 * X + RNG.normal(size=30)[GROUPS]
BINARY = 1.0 * (RNG.random(600) < 0.05 + 0.9 * special.expit(ETA))
HEAVY_TAILED = ETA + RNG.standard_t(4, 600)
SETTINGS = {"lapse": 0.05}


@dataclass(frozen=True)
class Lapsing(mhglm.Binomial):
    def kernel(self, y, eta):
        p = SETTINGS["lapse"] + (1 - 2 * SETTINGS["lapse"]) * jax.nn.sigmoid(eta)
        return y * jnp.log(p) + (1 - y) * jnp.log1p(-p)


class Tails:
    def kernel(self, y, eta):
        return -2.5 * jnp.log1p((y - eta) ** 2 / 4)


class Student(Tails, mhglm.Gaussian):
    pass


def lapsing(lapse):
    return lambda eta: stats.bernoulli.logpmf(BINARY[:, None], lapse + (1 - 2 * lapse) * special.expit(eta))


def by_grid(log_density):
    """The intercept, the slope and the groups' standard deviation."""
    grid = np.linspace(-6, 6, 121)

    def loss(point):
        by_group = log_density((point[0] + point[1] * X)[:, None] + point[2] * grid).reshape(30, 20, -1).sum(1)
        return -special.logsumexp(by_group - grid**2 / 2, axis=1).sum()

    return np.abs(optimize.minimize(loss, [0.5, 1.5, 1]).x)


def fit(y, family, method="refined"):
    return mhglm.fit("y ~ x + (1 | g)", {"y": y, "x": X, "g": GROUPS}, family, method, reml=False)


def values(model):
    return [*np.abs(model.fixef()), model.random_cov()["g"].iloc[0, 0] ** 0.5]


@pytest.mark.parametrize(("exact", "tolerance"), [(None, 1e-3), (False, 0.03)])
def test_a_binomial_with_its_own_kernel(exact, tolerance):
    found = values(fit(BINARY, Lapsing(), mhglm.Refined(exact=exact)))
    np.testing.assert_allclose(found, by_grid(lapsing(0.05)), rtol=tolerance)


def test_a_gaussian_with_a_kernel_from_a_mixin_is_not_linear():
    expected = by_grid(lambda eta: stats.t.logpdf(HEAVY_TAILED[:, None] - eta, 4))
    np.testing.assert_allclose(values(fit(HEAVY_TAILED, Student(dispersion=1))), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_binomial_with_its_own_link_or_constant():
    class Probit(mhglm.Binomial):
        functions = property(lambda self: mhglm.Binomial("probit").functions)

    class Shifted(mhglm.Binomial):
        def constant(self, y, weights):
            return jnp.ones_like(y)

    np.testing.assert_allclose(values(fit(BINARY, Probit())), values(fit(BINARY, mhglm.Binomial("probit"))))
    rows = np.c_[np.ones(600), X], (0,), BINARY, GROUPS, 30
    given = {"fixed": [0.5, 1.5], "random_cov": 1.0}
    shifted, plain = (mhglm.condition(mhglm.group(*rows), own, **given).loglik for own in (Shifted(), "binomial"))
    assert float(shifted - plain) == pytest.approx(600)


def test_what_was_worked_out_for_the_parent_is_refused():
    model = fit(BINARY, Lapsing())
    for name, call in [("sample", model.simulate), ("tails", lambda: model.residuals("quantile"))]:
        with pytest.raises(mhglm.InputError, match=f"Define `{name}`"):
            call()
    with pytest.raises(mhglm.InputError, match="Define `saturated`"):
        model.residuals("deviance")

    class Tweedie(mhglm.QuasiPoisson):
        def variance(self, mean):
            return mean**1.5

    with pytest.raises(mhglm.InputError, match="Define `kernel`"):
        fit(BINARY, Tweedie())


def test_a_subclass_may_build_on_its_parents_sampler():
    class Drawn(Lapsing):
        def sample(self, key, mean, weights, dispersion):
            return mhglm.Binomial.sample(self, key, 0.05 + 0.9 * mean, weights, dispersion)

    never = jnp.zeros(20_000)
    assert float(Drawn().sample(jax.random.key(0), never, never + 1, 1.0).mean()) == pytest.approx(0.05, abs=0.005)


def test_a_subclass_that_changes_nothing_keeps_the_short_cuts_and_the_limits():
    class Renamed(mhglm.Binomial):
        name = "renamed"

    # Only the logit's own rules, of few nodes, lead to the same bits.
    found, expected = (fit(BINARY, own, mhglm.Refined(exact=False)) for own in (Renamed(), mhglm.Binomial()))
    assert is_categorical_logit(Renamed()) and found.fixef().tolist() == expected.fixef().tolist()
    with pytest.raises(mhglm.InputError, match="cannot fit"):
        fit(BINARY, Renamed("log"), "moments")


def test_a_changed_global_is_seen_and_an_unchanged_one_compiles_nothing(monkeypatch, caplog):
    fit(BINARY, Lapsing())
    monkeypatch.setitem(SETTINGS, "lapse", 0.1)
    np.testing.assert_allclose(values(fit(BINARY, Lapsing())), by_grid(lapsing(0.1)), rtol=1e-3)
    with jax.log_compiles():
        fit(BINARY, Lapsing())
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_dasks_workers_see_a_changed_closure(tmp_path):
    setting = [0.05]

    class Local(mhglm.Binomial):
        def kernel(self, y, eta):
            p = setting[0] + (1 - 2 * setting[0]) * jax.nn.sigmoid(eta)
            return y * jnp.log(p) + (1 - y) * jnp.log1p(-p)

    pd.DataFrame({"y": BINARY, "x": X, "g": GROUPS}).to_parquet(tmp_path / "0.parquet")
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster):
        for setting[0] in 0.05, 0.1:
            found = mhglm.fit("y ~ x + (1 | g)", tmp_path, Local(), reml=False)
            np.testing.assert_allclose(values(found), by_grid(lapsing(setting[0])), rtol=1e-3)


def test_a_changed_attribute_or_array_is_seen_too():
    scale = np.ones(1)
    # As `exec` makes a class: it claims the module of Python's own, whose programs are kept on disk.
    members = {"__module__": "builtins", "kernel": lambda self, y, eta: -self.factor * jnp.sum(scale) * (y - eta) ** 2}
    family = type(mhglm.Gaussian)("Scaled", (mhglm.Gaussian,), members)(dispersion=1)
    data = mhglm.group(np.ones((600, 1)), (0,), HEAVY_TAILED, GROUPS, 30)
    for type(family).factor, scale[0] in (0.5, 1), (1, 1), (1, 3):
        found = mhglm.condition(data, family, fixed=[0], random_cov=1.0).random_var
        np.testing.assert_allclose(found, 1 / (1 + 40 * family.factor * scale[0]), rtol=1e-6)
