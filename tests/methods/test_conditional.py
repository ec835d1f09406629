"""`condition` against dense algebra, brute-force quadrature, and the fits whose parameters it is given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import CROSSED_SIZES, CROSSED_Z, Dense, draw_crossed, random_design
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import NESTED_COVS, NESTED_Z, SIZES, TIGHT, Data, approx, draw, draw_nested, floats

import mhglm
from experiments.brute_force import Intercepts
from mhglm import InputError, Refined, Status

FIXED, COV = np.array([0.1, 0.6, -0.2]), np.array([[0.9, 0.3], [0.3, 0.5]])


def parameters_of(fit):
    return {"fixed": fit.fixed, "random_cov": fit.random_cov, "dispersion": fit.dispersion, "shape": fit.shape}


def assert_matches_dense(found, residual, designs, covs, dispersion, weights=1.0, of_loglik=1e-8):
    dense = Dense(np.zeros((len(residual), 0)), designs, residual, covs, dispersion, weights)
    marginal = stats.multivariate_normal(cov=np.linalg.inv(dense.precision))
    assert float(found.loglik) == pytest.approx(marginal.logpdf(residual), abs=of_loglik)
    means, variances = jax.tree.leaves(found.random), jax.tree.leaves(found.random_var)
    np.testing.assert_allclose(np.concatenate([np.ravel(own) for own in means]), dense.random, rtol=0, atol=1e-8)
    start = 0
    for block in (block for level in variances for block in np.asarray(level)):
        own = slice(start, start := start + len(block))
        np.testing.assert_allclose(block, dense.random_var[own, own], rtol=0, atol=1e-8)


@given(st.integers(0, 99), st.integers(0, 2), st.floats(0.05, 20), st.sampled_from([1e-6, 1, 1e6]))
def test_one_factor_is_a_dense_normal_at_any_rank_and_in_any_units(seed, rank, dispersion, unit):
    rng, data = np.random.default_rng(seed), draw(seed=seed)
    data = data._replace(weights=rng.uniform(0.5, 2, len(data.y)), offset=rng.normal(size=len(data.y)))
    root, units = rng.normal(size=(2, rank)), np.array([1, unit, 1])
    scaled = {"fixed": FIXED / units, "random_cov": root @ root.T / np.outer(units[:2], units[:2])}
    found = mhglm.condition(data._replace(x=data.x * units).grouped(), **scaled, dispersion=dispersion)
    assert found.singular == (rank < 2) and found.nobs == len(data.y) and found.approximation_error == 0
    assert np.array_equal(found.fixed, scaled["fixed"]) and not np.any(found.fixed_cov)
    found = jax.tree.map(np.array, found)
    found.random[:] *= units[:2]
    found.random_var[:] *= np.outer(units[:2], units[:2])
    design = random_design(data.x[:, :2], data.groups, len(SIZES))
    residual = data.y - data.offset - data.x @ FIXED
    assert_matches_dense(found, residual, [design], [root @ root.T], dispersion, data.weights)


def test_nested_factors_are_a_dense_normal():
    x, _, y, groups, sizes = draw_nested(4)
    fixed, covs = np.array([0.1, 0.4, -0.3, 0.2]), [*NESTED_COVS[:2], np.array([[0.4, -0.2], [-0.2, 0.1]])]
    found = mhglm.condition(mhglm.group(x, NESTED_Z, y, groups, sizes), fixed=fixed, random_cov=covs, dispersion=1.4)
    designs = [random_design(x[:, z], *own) for z, *own in zip(NESTED_Z, groups, sizes, strict=True)]
    assert_matches_dense(found, y - x @ fixed, designs, covs, 1.4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_crossed_factors_are_a_dense_normal(solver):
    x, _, y, groups = draw_crossed()
    data, covs = mhglm.group(x, CROSSED_Z, y, groups, CROSSED_SIZES, crossed=True), [COV, np.ones((2, 2)), [[0.0]]]
    found = mhglm.condition(data, fixed=FIXED, random_cov=covs, dispersion=0.7, method=Refined(solver=solver))
    designs = [random_design(x[:, z], *own) for z, *own in zip(CROSSED_Z, groups, CROSSED_SIZES, strict=True)]
    if (
        solver == "iterative"
    ):  # Every effect has a probe of its own here, so only Lanczos's rule errs, by 1e-8 for each.
        assert found.loglik_error == 0 and found.probe_error < 1e-6
    assert found.crossed and found.singular
    assert_matches_dense(
        found, y - x @ FIXED, designs, covs, 0.7, of_loglik=1e-8 * (22 if solver == "iterative" else 1)
    )


def test_one_row_is_enough_even_if_its_columns_are_equal():
    data = mhglm.group(np.ones((1, 3)), (0, 1), np.array([2.0]), np.array([1]), num_groups=2)
    found = mhglm.condition(data, fixed=FIXED, random_cov=COV, dispersion=0.5)
    assert_matches_dense(found, 2 - FIXED.sum(keepdims=True), [np.array([[0, 0, 1.0, 1]])], [COV], 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family", "drawn", "other"),
    [
        ("logit", "binomial", "binomial", {}),
        ("poisson", "poisson", "poisson", {}),
        ("negative_binomial", "negative_binomial", "poisson", {"shape": 1 / (0.25 + 1e-7)}),
        ("gamma", "gamma", "gamma", {"dispersion": 0.25 + 1e-7}),
    ],
)
def test_an_intercept_matches_brute_force(name, family, drawn, other):
    data = draw(drawn)._replace(z=(0,))
    order, (present, codes) = np.argsort(data.groups), np.unique(data.groups, return_inverse=True)
    truth = Intercepts(name, data.x[order], data.y[order], codes[order])
    for deviation in (0, 0.3, 1, 3, 8):  # Between the first two, modes lie beyond the reach of the grid.
        found = mhglm.condition(data.grouped(), family, fixed=FIXED, random_cov=deviation**2, **other)
        point = np.array([*FIXED, deviation, *[0.5] * len(other)])
        assert float(found.loglik) == pytest.approx(truth.loglik(point), abs=1e-7)
        mean, variance = truth.posteriors(point)
        np.testing.assert_allclose(found.random[present, 0], mean, rtol=0, atol=1e-6)
        np.testing.assert_allclose(found.random_var[present, 0, 0], variance, rtol=1e-6)
        assert found.random[0, 0] == 0 and found.random_var[0, 0, 0] == approx(deviation**2)  # It has no rows.
        assert found.approximation_error == 0


def test_two_effects_match_brute_force_exactly_on_request_and_otherwise_closely():
    data, axis = draw("binomial"), np.linspace(-7, 7, 141)
    normals = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    eta = (data.x @ FIXED)[:, None] + data.x[:, :2] @ np.linalg.cholesky(COV) @ normals
    by_group = np.equal.outer(np.arange(len(SIZES)), data.groups) @ -np.logaddexp(0, (1 - 2 * data.y[:, None]) * eta)
    truth = special.logsumexp(by_group + stats.norm.logpdf(normals).sum(0) + np.log(0.01), axis=1).sum()
    exact, by_sites = (
        mhglm.condition(data.grouped(), "binomial", fixed=FIXED, random_cov=COV, method=Refined(exact=exact))
        for exact in (True, None)
    )
    assert float(exact.loglik) == pytest.approx(truth, abs=1e-6) and exact.approximation_error == 0
    assert 1e-4 < abs(by_sites.loglik - truth) < 0.002 and 0.001 < by_sites.approximation_error < 0.01


def test_a_rule_that_is_too_coarse_says_so():
    found = mhglm.condition(draw("binomial")._replace(z=(0,)).grouped(), "binomial", fixed=FIXED, random_cov=1e6)
    assert found.status == Status.OK and found.approximation_error > 1e-3


def _fitted_cases():
    for family in ("gaussian", "binomial", "gamma"):
        yield family, lambda family=family: draw(family).grouped(), family, 1e-8
    for family in ("negative_binomial", "quasipoisson"):
        yield family, lambda: draw("poisson").grouped(), family, 1e-8
    yield "quadrature", lambda: draw("binomial")._replace(z=(0,)).grouped(), "binomial", 1e-6

    def binary(x, eta, _, groups, z, sizes, **options):
        y = 1.0 * (np.random.default_rng(0).logistic(size=len(eta)) < eta)
        return mhglm.group(x, z, y, groups, sizes, **options)

    yield "nested", lambda: binary(*draw_nested(6)[:4], NESTED_Z, [6, 18, 48]), "binomial", 1e-8
    yield "crossed", lambda: binary(*draw_crossed(), CROSSED_Z, CROSSED_SIZES, crossed=True), "binomial", 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "family", "tolerance"), [pytest.param(*rest, id=name) for name, *rest in _fitted_cases()]
)
def test_a_fits_own_parameters_give_its_effects_and_likelihood(make, family, tolerance):
    fit = mhglm.estimate(data := make(), family, TIGHT)
    found = mhglm.condition(data, family, **parameters_of(fit))
    assert (found.singular, found.nobs, found.loglik is None) == (fit.singular, fit.nobs, family == "quasipoisson")
    for name in ("random", "random_var", "loglik", "approximation_error", "dispersion", "shape"):
        for a, b in zip(*(jax.tree.leaves(getattr(own, name)) for own in (found, fit)), strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_sites_settle_far_from_any_fit(family):
    data = draw(family).grouped()
    wide = [(shift + nudge, 100) for shift in (3, 0, -3) for nudge in (0, 1e-6, 1e-3, 0.1)]  # not by luck of rounding
    for shift, scale in ((8, 1), (-8, 1), (5, 1e-4), (-5, 1e-4), (0, 25), *wide):
        found = mhglm.condition(data, family, fixed=FIXED + np.array([shift, 0, 0]), random_cov=scale * COV)
        assert found.status == Status.OK and all(np.isfinite(leaf).all() for leaf in floats(found))


INVALID = [
    {"fixed": np.array([0, np.nan, 0])},
    {"random_cov": np.array([[1.0, 2], [2, 1]])},
    {"random_cov": np.array([[1.0, 0], [0.5, 1]])},
    {"random_cov": np.array([[1.0, 0], [0, -1e-9]])},
    {"random_cov": np.array([[np.inf, 0], [0, 1]])},
    {"dispersion": 0.0},
    {"dispersion": np.nan},
]


@pytest.mark.parametrize("change", INVALID)
def test_invalid_parameters_are_refused(change):
    with pytest.raises(InputError, match="define no model"):
        mhglm.condition(draw().grouped(), **{"fixed": FIXED, "random_cov": COV} | change)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_under_a_trace_a_failure_has_no_likelihood_and_spoils_no_other(family):
    data, good = draw(family).grouped(), {"fixed": FIXED, "random_cov": COV, "dispersion": 1.0}
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), good, *(good | change for change in INVALID))

    def loglik(parameters):
        found = mhglm.condition(data, family, **parameters)
        return found.loglik, found.status

    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(loglik, has_aux=True)))(batch)
    assert status.tolist() == [Status.OK] + [Status.INVALID_PARAMETERS] * len(INVALID)
    assert values[0] == approx(loglik(good)[0], abs=1e-9) and np.all(values[1:] == -np.inf)
    assert np.all(slopes["fixed"][0] != 0) and all(np.all(leaf[1:] == 0) for leaf in slopes.values())


def test_throw_decides_whether_a_failure_raises():
    data = draw().grouped()
    assert mhglm.condition(data, fixed=FIXED, random_cov=-COV, throw=False).status == Status.INVALID_PARAMETERS
    with pytest.raises(Exception, match="define no model"):
        jax.jit(lambda cov: mhglm.condition(data, fixed=FIXED, random_cov=cov, throw=True).loglik)(-COV).item()
    with pytest.raises(mhglm.ConvergenceError):
        mhglm.condition(
            draw("binomial").grouped(), "binomial", fixed=FIXED, random_cov=COV, method=Refined(max_steps=2)
        )


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("gaussian", {"fixed": FIXED[:2]}, r"`fixed` has shape \(2,\). It must have shape \(3,\)"),
        ("gaussian", {"random_cov": 1.0}, r"`random_cov` has shape \(\). It must have shape \(2, 2\)"),
        ("gaussian", {"dispersion": [1.0, 2]}, "must be one number"),
        ("gaussian", {"fixed": ["a", "b", "c"]}, "real numbers"),
        ("gaussian", {"shape": 2.0}, "has no shape"),
        ("gaussian", {"method": "moments"}, "only estimates"),
        ("gaussian", {"method": Refined(reml=True)}, "REML"),
        ("negative_binomial", {}, "needs `shape`"),
        ("binomial", {}, "outside the family's range"),
    ],
)
def test_bad_arguments(family, change, message):
    with pytest.raises(InputError, match=message):
        mhglm.condition(draw().grouped(), family, **{"fixed": FIXED, "random_cov": COV} | change)


def test_a_parameter_that_the_family_fixes_must_have_its_value():
    data, family = draw("poisson")._replace(z=(0,)).grouped(), mhglm.NegativeBinomial(shape=2.0)
    given = {"fixed": FIXED, "random_cov": 1.0}
    free = mhglm.condition(data, "negative_binomial", **given, shape=2.0)
    assert mhglm.condition(data, family, **given, shape=2.0).loglik == approx(free.loglik, abs=1e-8)
    for change in ({"shape": 3.0}, {"shape": 2.0, "dispersion": 2.0}):
        with pytest.raises(InputError, match="the family's value"):
            mhglm.condition(data, family, **given, **change)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "z"), [("gaussian", (0, 1)), ("binomial", (0, 1)), ("binomial", (0,))])
def test_it_lowers_for_accelerators_and_is_accurate_in_float32(family, z):
    def loss(fixed, cov, x, y, groups):
        found = mhglm.condition(Data(x, z, y, groups).grouped(), family, fixed=fixed, random_cov=cov)
        return found.loglik + jnp.sum(found.random)

    data, both = draw(family), jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    inputs = FIXED, COV[: len(z), : len(z)], data.x, data.y
    single = *(part.astype(np.float32) for part in inputs), data.groups.astype(np.int32)
    text = jax.export.export(both, platforms=["cuda", "tpu"])(*single).mlir_module()
    assert "callback" not in text and not re.findall(r"tensor<[\dx]+x(?:complex<)?f64", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
    for a, b in zip(jax.tree.leaves(both(*single)), jax.tree.leaves(both(*inputs, data.groups)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-3)
