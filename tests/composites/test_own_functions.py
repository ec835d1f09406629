"""A user's density or mean, through every door."""

import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as distributions
import pandas as pd
import pytest
import wider
from equinox.internal import while_loop
from jax.scipy.stats import norm
from scipy import optimize, stats
from support import TIGHT, approx, draw, errors, padded

import mhglm
from mhglm import InputError, Likelihood
from mhglm.nn import HierarchicalHead


def normal(y, eta, log_sd):
    return norm.logpdf(y, eta, jnp.exp(log_sd))


NORMAL = Likelihood(
    normal,
    mean=lambda eta: eta,
    variance=lambda eta, log_sd: jnp.exp(2 * log_sd),
    sample=lambda key, eta, log_sd: eta + jnp.exp(log_sd) * jax.random.normal(key),
    cdf=lambda y, eta, log_sd: norm.cdf(y, eta, jnp.exp(log_sd)),
    log_sd=0.0,
)


@Likelihood
def logistic(y, eta):
    with jax.numpy_dtype_promotion("standard"):
        return distributions.Bernoulli(logits=eta).log_prob(y)


@pytest.mark.parametrize("z", [(0,), (0, 1)])
@pytest.mark.parametrize(("own", "name"), [(NORMAL, "gaussian"), (logistic, "binomial")], ids=["normal", "numpyro"])
def test_a_density_gives_the_built_in_fit(own, name, z):
    data, method = draw(name)._replace(z=z).grouped(), mhglm.Refined(exact=True)
    found, expected = mhglm.estimate(data, own, method), mhglm.estimate(data, name, method)
    np.testing.assert_allclose((found.fixed - expected.fixed) / errors(expected), 0, atol=1e-3)
    np.testing.assert_allclose(found.random_cov, expected.random_cov, atol=2e-3)
    np.testing.assert_allclose(found.random, expected.random, atol=2e-3)
    assert found.loglik == approx(expected.loglik, abs=1e-3)
    if own is NORMAL:
        assert np.exp(2 * found.parameters["log_sd"]) == approx(expected.dispersion, rel=1e-4)


def test_its_parameters_are_leaves(caplog):
    data, given = draw()._replace(z=(0,)).grouped(), {"fixed": np.array([0.2, 0.5, -0.3]), "random_cov": 0.7}
    slope = jax.jit(jax.grad(lambda family: mhglm.condition(data, family, **given).loglik))
    expected = jax.grad(lambda log_sd: mhglm.condition(data, dispersion=jnp.exp(2 * log_sd), **given).loglik)
    assert slope(Likelihood(normal, log_sd=0.3)).log_sd == approx(expected(0.3), rel=1e-6)
    mhglm.estimate(data, NORMAL)
    with jax.log_compiles():
        slope(Likelihood(normal, log_sd=-0.1))
        mhglm.estimate(data, jax.tree.map(lambda start: start + 1, NORMAL))
    assert "tracing" in caplog.text and "Compiling" not in caplog.text  # A function is traced to see if it changed.


def test_no_stored_program_serves_another_density():
    data = draw()._replace(z=(0,)).grouped()
    for scale in (1.0, 2.0):
        jax.clear_caches()
        found = mhglm.estimate(data, Likelihood(lambda y, eta, scale=scale: norm.logpdf(y, eta, scale)))
        assert found.loglik == approx(mhglm.estimate(data, mhglm.Gaussian(dispersion=scale**2)).loglik, abs=1e-5)


def test_all_that_follows_a_fit_is_the_built_in_familys(sleepstudy, tmp_path):
    formula, new = "Reaction ~ Days + (1 | Subject)", pd.DataFrame({"Days": [0, 9], "Subject": [308, -1]})
    found, expected = mhglm.fit(formula, sleepstudy, NORMAL), mhglm.fit(formula, sleepstudy, reml=False)
    assert found.aic == pytest.approx(expected.aic) and "log_sd" in str(found.summary())
    for of in (
        lambda model: model.predict(new),
        lambda model: model.residuals("pearson") / model.dispersion**0.5,
        lambda model: model.residuals("quantile"),
        lambda model: model.marginal_means("Days", at={"Days": [1, 5]})["estimate"],
        lambda model: model.condition(sleepstudy.iloc[:3]).ranef()["Subject"],
    ):
        np.testing.assert_allclose(of(found), of(expected), rtol=1e-4, atol=1e-3)
    ends = [model.predict_interval(new, observation=True)[["lower", "upper"]] for model in (found, expected)]
    np.testing.assert_allclose(*ends, atol=6)  # of a half-width of 65 to 100
    assert np.std(found.simulate(50, seed=1)) == pytest.approx(np.std(expected.simulate(50, seed=1)), rel=0.05)
    row = found.tidy().set_index("term").loc["log_sd"]
    assert row["std_error"] == pytest.approx((2 * (180 - 18)) ** -0.5, rel=0.01)

    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).predict(new), found.predict(new))
    with pytest.raises(InputError, match="Pickle"):
        found.save(tmp_path / "model.mhglm")
    assert not list(tmp_path.iterdir())


def test_what_needs_a_missing_function_says_which(sleepstudy):
    model = mhglm.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, Likelihood(normal, log_sd=0.0))
    assert np.isfinite(model.predict(sleepstudy, kind="link")).all() and "Days" in str(model.summary())
    for needs, call in (
        ("mean", model.fitted),
        ("sample", model.simulate),
        ("cdf", lambda: model.residuals("quantile")),
    ):
        with pytest.raises(InputError, match=f"has no `{needs}`"):
            call()


def growth(age, top, middle, scale):
    return top * jax.nn.sigmoid((age - middle) / scale)


TREES = {"top": "~ 1 + (1 | Tree)", "middle": "~ 1", "scale": "~ 1"}, {"top": 200, "middle": 700, "scale": 350}


def fit_trees(mean="growth(age, top, middle, scale)", table=None, predictors=TREES[0], start=TREES[1], **options):
    table = wider.table("orange") if table is None else table
    return mhglm.fit(f"circumference ~ {mean}", table, predictors=predictors, start=start, **options)


def test_a_function_in_the_formula_is_the_expression():
    model, expected = fit_trees(), wider.fitted("orange")
    np.testing.assert_allclose(model.fixef(), expected.fixef(), rtol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).fitted(), model.fitted())


def test_without_random_terms_it_is_least_squares():
    table, model = wider.table("orange"), fit_trees(predictors=dict.fromkeys(TREES[0], "~ 1"))
    start = np.array(list(TREES[1].values()), float)
    expected, _ = optimize.curve_fit(
        growth, table["age"].to_numpy(float), table["circumference"].to_numpy(float), start
    )
    np.testing.assert_allclose(model.fixef(), expected, rtol=1e-4)
    assert model.loglik == pytest.approx(stats.norm.logpdf(model.residuals(), 0, model.dispersion**0.5).sum())


@pytest.mark.parametrize("correlated", [True, False])
def test_a_straight_line_is_the_linear_model(sleepstudy, correlated):
    options = {
        "predictors": dict.fromkeys("ab", "~ (1 | Subject)"),
        "start": {"a": 1, "b": 1},
        "correlated": correlated,
    }
    found = mhglm.fit("Reaction ~ a + b * Days", sleepstudy, **options)
    expected = mhglm.fit(f"Reaction ~ Days + (Days {'|' if correlated else '||'} Subject)", sleepstudy, reml=False)
    assert found.aic == pytest.approx(expected.aic, abs=1e-4)
    np.testing.assert_allclose(found.random_cov()["Subject"], expected.random_cov()["Subject"], rtol=1e-3)
    np.testing.assert_allclose(found.ranef_se()["Subject"], expected.ranef_se()["Subject"], rtol=1e-3)
    new = pd.DataFrame({"Days": [0, 9], "Subject": [308, -1]})
    np.testing.assert_allclose(found.predict_interval(new), expected.predict_interval(new), rtol=0.02)


@pytest.mark.parametrize("family", ["poisson", "ordinal"])
def test_nested_factors_and_other_families(family):
    rng, inner = np.random.default_rng(0), np.arange(360) // 6
    table = pd.DataFrame({"x": rng.normal(size=360), "g": inner // 4, "h": inner})
    eta = 0.6 * table["x"] + 0.6 * rng.normal(size=15)[table["g"]] + 0.5 * rng.normal(size=60)[inner]
    table["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else np.digitize(eta + rng.logistic(size=360), [-1, 1])
    level = f"~ {int(family == 'poisson')} + (1 | g/h)"
    found = mhglm.fit("y ~ a + exp(b) * x", table, family, predictors={"a": level, "b": "~ 1"}, start={"a": 0, "b": 0})
    expected = mhglm.fit("y ~ x + (1 | g/h)", table, family, method=mhglm.Refined(exact=True))
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-3)
    assert np.exp(found.fixef()["b.Intercept"]) == pytest.approx(expected.fixef()["x"], abs=1e-3)
    np.testing.assert_allclose(found.fitted(), expected.fitted(), rtol=2e-3)


@pytest.mark.slow
def test_five_effects_are_integrated_by_sampling():
    rng, names = np.random.default_rng(0), list("abcde")
    table = pd.DataFrame(rng.normal(size=(600, 5)), columns=[f"x{k}" for k in names]).assign(g=np.arange(600) // 20)
    table["y"] = np.sum(table.to_numpy()[:, :5] * rng.normal(1, 0.7, (30, 5))[table["g"]], 1) + rng.normal(size=600)
    options = {"predictors": dict.fromkeys(names, "~ (1 | g)"), "start": dict.fromkeys(names, 0)}
    found = mhglm.fit("y ~ " + " + ".join(f"{k} * x{k}" for k in names), table, **options)
    terms = "0 + " + " + ".join(f"x{k}" for k in names)
    expected = mhglm.fit(f"y ~ {terms} + ({terms} || g)", table, reml=False)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-3)
    np.testing.assert_allclose(found.random_cov()["g"], expected.random_cov()["g"], rtol=5e-3)


def test_the_rows_that_place_the_start_are_not_all_of_one_visit():
    rng, groups = np.random.default_rng(0), np.arange(40_000) // 4
    table = pd.DataFrame({"t": np.tile([0.0, 1, 2, 4], 10_000), "g": groups})
    table["y"] = rng.normal(rng.normal(5, 1, 10_000)[groups] * -np.expm1(-0.5 * table["t"]), 0.3)
    options = {"predictors": {"top": "~ (1 | g)", "rate": "~ 1"}, "start": {"top": 3, "rate": 1}}
    model = mhglm.fit("y ~ top * (1 - exp(-rate * t))", table, **options)
    np.testing.assert_allclose((model.fixef() - [5, 0.5]) / np.diag(model.vcov()) ** 0.5, 0, atol=3)


@pytest.mark.slow
def test_the_short_cuts_for_many_groups_change_little():
    rng, groups = np.random.default_rng(0), np.arange(40_000) // 10
    table = pd.DataFrame({"t": np.tile(np.linspace(0, 4, 10), 4000), "g": groups})
    a, b, c = rng.normal([3, 0, 1], [0.5, 0.3, 0.3], (4000, 3))[groups].T
    table["y"] = a * np.exp(-np.exp(b) * table["t"]) + c + 0.2 * rng.normal(size=len(table))
    options = {"predictors": dict.fromkeys("abc", "~ (1 | g)"), "start": {"a": 2, "b": 0.5, "c": 0}}
    found, expected = (
        mhglm.fit("y ~ a * exp(-exp(b) * t) + c", table, method=method, **options)
        for method in ("refined", mhglm.Refined(tolerance=1e-2))
    )
    np.testing.assert_allclose((found.fixef() - expected.fixef()) / np.diag(expected.vcov()) ** 0.5, 0, atol=0.05)
    np.testing.assert_allclose(found.random_cov()["g"], expected.random_cov()["g"], rtol=2e-3)  # A tenth of its error.
    np.testing.assert_allclose(np.diag(found.vcov()), np.diag(expected.vcov()), rtol=0.02)
    assert 0 < found.approximation_error < 0.1


# Arrays.

TIMES = np.tile(np.linspace(0.2, 3, 6), (20, 1))


def decays(seed=0):
    rng = np.random.default_rng(seed)
    return 3 * np.exp(-np.exp(0.3 * rng.normal(size=(20, 1))) * TIMES) + 0.1 * rng.normal(size=TIMES.shape)


def decay(t, height, log_rate):
    return height * jnp.exp(-jnp.exp(log_rate) * t)


def grouped(y):
    ones = np.ones((*TIMES.shape, 1), y.dtype)
    columns = {"t": TIMES.astype(y.dtype)}
    return mhglm.group_padded({"height": ones, "log_rate": ones}, {"log_rate": (0,)}, y, columns=columns)


def fit_decay(y, mean=decay, **options):
    return mhglm.estimate(grouped(y), mean=mean, start={"height": 2.0, "log_rate": 0.5}, **options)


def test_under_jit_and_vmap_and_in_single_precision():
    responses = np.stack([decays(seed) for seed in range(3)])
    found = jax.jit(jax.vmap(fit_decay))(responses)
    for k, y in enumerate(responses):
        expected = fit_decay(y)
        np.testing.assert_allclose((found.fixed[k] - expected.fixed) / errors(expected), 0, atol=1e-4)
    with jax.enable_x64(False):
        single = fit_decay(y.astype(np.float32))
    assert single.fixed.dtype == np.float32 and not found.status.any()
    np.testing.assert_allclose((np.asarray(single.fixed, float) - expected.fixed) / errors(expected), 0, atol=0.05)


def test_the_weights_of_a_network_in_the_mean_get_gradients():
    network, y = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0)), decays()

    @eqx.filter_jit
    def of_the_fit(network):
        found = fit_decay(y, lambda t, height, log_rate: decay(t, height, log_rate) + network(t) / 9, method=TIGHT)
        return found.loglik + 100 * found.fixed[0] + 100 * found.random_cov[0, 0]

    def moved(step):
        return eqx.tree_at(lambda own: own.layers[0].weight, network, replace_fn=lambda old: old.at[1, 0].add(step))

    slope = eqx.filter_grad(of_the_fit)(network).layers[0].weight[1, 0]
    assert slope == approx((of_the_fit(moved(1e-4)) - of_the_fit(moved(-1e-4))) / 2e-4, rel=1e-4) and slope != 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()], ids=["back", "forth"]
)
def test_a_differential_equation_gives_the_fit_of_its_solution(adjoint):
    def solved(t, height, log_rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        control = diffrax.PIDController(1e-7, 1e-9)
        options = {"args": jnp.exp(log_rate), "stepsize_controller": control, "adjoint": adjoint, "throw": False}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, t, 0.1, height, max_steps=256, **options).ys[0]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found, expected = fit_decay(decays(), solved), fit_decay(decays())
    np.testing.assert_allclose((found.fixed - expected.fixed) / errors(expected), 0, atol=2e-3)
    np.testing.assert_allclose(errors(found), errors(expected), rtol=2e-3)


@pytest.mark.slow
def test_a_fit_has_a_gradient_through_a_solvers_loop():
    """Diffrax's loop, which JAX differentiates in reverse only. The gradient is by an inflow and by the responses."""

    def of_the_fit(values):
        def stepped(t, height, log_rate):
            step = lambda state: (state[0] + 1, decay(t / 2, state[1], log_rate) + values[0])  # noqa: E731
            return while_loop(lambda state: state[0] < 2, step, (0, height), max_steps=4, kind="checkpointed")[1]

        found = fit_decay(decays() + values[1] * TIMES, stepped, method=TIGHT)
        return found.fixed[1] + 10 * found.random_cov[0, 0]

    both, at = jax.jit(jax.value_and_grad(of_the_fit)), np.array([0.02, 0.01])
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-4)
    assert np.all(np.abs(differences) > 0.1)


def test_conditioning_and_integrating_match_a_grid():
    y, u = decays(), np.linspace(-3, 3, 4001)
    given = {"fixed": {"height": 3.0, "log_rate": 0.1}, "random_cov": 0.1, "dispersion": 0.02}
    found = mhglm.condition(grouped(y), mean=decay, **given)
    curves = 3 * np.exp(-np.exp(0.1 + u)[:, None, None] * TIMES)
    joint = np.prod(stats.norm.pdf(y, curves, 0.02**0.5), axis=2) * stats.norm.pdf(u, 0, 0.1**0.5)[:, None]
    assert found.loglik == approx(np.log(np.trapezoid(joint, u, axis=0)).sum(), abs=1e-6)
    np.testing.assert_allclose(found.random[:, 0], u @ joint / joint.sum(0), atol=1e-6)

    ones, at = np.ones((2, 1)), {"columns": {"t": np.full(2, 2.0)}, "integrate": True}
    means = found.predict({"height": ones, "log_rate": ones}, {"log_rate": (0,)}, np.array([4, -1]), **at)
    weights = np.column_stack([joint[:, 4], stats.norm.pdf(u, 0, 0.1**0.5)])
    np.testing.assert_allclose(means, 3 * np.exp(-2 * np.exp(0.1 + u)) @ weights / weights.sum(0), rtol=1e-3)


@pytest.mark.parametrize("family", [NORMAL, "student_t"], ids=["own", "t"])
def test_a_head_has_the_familys_parameters(family):
    data = mhglm.group_padded(**padded(draw()._replace(z=(0,))))
    fit = mhglm.estimate(data, family)
    head = HierarchicalHead.from_estimate(fit)
    jax.tree.map(np.testing.assert_allclose, head.parameters, fit.parameters)
    assert head.negative_loglik(data) == approx(-fit.loglik)
    slopes = jax.grad(lambda head: head.negative_loglik(data))(HierarchicalHead(3, 1, family))
    assert all(np.isfinite(own) and own != 0 for own in slopes.free_parameters.values())


# Bad input.


def test_a_mean_or_a_density_that_cannot_start_names_the_row(sleepstudy):
    with pytest.raises(InputError, match=r"mean.* row 1,"):
        fit_trees("top * log(age - middle) + scale")
    family = Likelihood(lambda y, eta: -((jnp.log(450 - y) - eta) ** 2))
    with pytest.raises(InputError, match=rf"density.* row {np.argmax(sleepstudy['Reaction'] > 450) + 1},"):
        mhglm.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, family)


def pair(age, top):
    return jnp.stack([age, top])


def in_numpy(age, top):
    return np.exp(top) * age


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"top": 200, "middle": 700}}, "`scale` has no start"),
        ({"start": TREES[1] | {"tops": 1}}, "'tops'"),
        ({"start": TREES[1] | {"top": np.nan}}, r"start\['top'\]"),
        ({"mean": "pair(age, top) + middle + scale"}, r"shape \(2,"),
        ({"mean": "in_numpy(age, top) + middle + scale"}, "Write it in JAX"),
        ({"mean": "growth(age, top, middle, 350)"}, "`scale`"),
        ({"mean": "growth(age, top * scale / 350, middle, 350)"}, "top.*scale"),
        ({"predictors": TREES[0] | {"middle": "~ (1 | age)"}}, "crossed"),
        ({"reml": True}, "REML"),
        ({"method": "moments"}, "refined"),
    ],
)
def test_a_model_that_cannot_be_fitted_says_why(options, message):
    with pytest.raises(InputError, match=message):
        fit_trees(**options)


def test_a_parameter_that_the_density_does_not_identify_is_named(sleepstudy):
    family = Likelihood(lambda y, eta, log_sd, shift: normal(y, eta + shift, log_sd), log_sd=3.0, shift=0.0)
    with pytest.raises(InputError, match=r"Intercept.*shift"):
        mhglm.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, family)
