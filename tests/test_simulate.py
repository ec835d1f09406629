from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

from mhglm import simulate
from mhglm.errors import InputError

REPLICATES, ROWS, GROUPS, P, Q = 1000, 200, 20, 2, 5


@pytest.fixture(autouse=True, scope="module")
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module", params=[simulate.linear, simulate.logistic], ids=["linear", "logistic"])
def draw(request):
    return lambda key: request.param(key, ROWS, num_groups=GROUPS, p=P, q=Q)


@pytest.fixture(scope="module")
def keys():
    return jax.random.split(jax.random.key(0), REPLICATES)


@pytest.fixture(scope="module")
def replicates(draw, keys):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(keys))


def one(replicates, index):
    return jax.tree.map(lambda leaf: leaf[index], replicates)


def predictor(sample, effects):
    z = sample.x[:, sample.z] if isinstance(sample.z, tuple) else sample.z
    return sample.x @ effects.fixed + (z * effects.random[sample.groups]).sum(axis=1)


def test_vmap_equals_one_call(draw, keys, replicates):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), draw(keys[3]), one(replicates, 3))


def test_parameters_follow_the_paper(replicates):
    assert stats.kstest(replicates.fixed.ravel(), stats.t(4).cdf).pvalue > 0.001
    scale = 1 if replicates.family == "gaussian" else 0.1
    wanted = scale * stats.invwishart(2 * Q, np.eye(Q)).rvs(4000, random_state=0)
    for entry in [(0, 0), (4, 4), (1, 3)]:
        assert stats.ks_2samp(replicates.random_cov[:, *entry], wanted[:, *entry]).pvalue > 0.001
    white = np.linalg.solve(np.linalg.cholesky(replicates.random_cov), replicates.random.mT)
    np.testing.assert_allclose((white @ white.mT).mean(axis=0) / GROUPS, np.eye(Q), atol=0.04)


def test_design_follows_the_paper(replicates):
    for columns in (replicates.x, replicates.z):
        assert set(np.unique(columns)) == {-1, 1}
        assert abs(columns.mean()) < 0.01
    assert abs((replicates.x * replicates.z[..., :P]).mean()) < 0.01
    sizes = np.concatenate([np.bincount(groups, minlength=GROUPS) for groups in replicates.groups])
    wanted = stats.betabinom(ROWS, 1, GROUPS - 1)  # Geometric sizes, given their sum.
    assert sizes.var() == pytest.approx(wanted.var(), rel=0.05)
    assert np.mean(sizes == 0) == pytest.approx(wanted.pmf(0), abs=0.01)


def assert_response_follows_model(family, y, eta):
    if family == "gaussian":
        assert stats.kstest(y - eta, "norm").pvalue > 0.001
        return
    assert set(np.unique(y)) == {0, 1}
    for rows in np.array_split(np.argsort(eta), 10):
        mean = special.expit(eta[rows])
        assert abs(np.sum(y[rows] - mean)) < 4 * np.sqrt(np.sum(mean * (1 - mean)))


def test_response_follows_the_model(replicates):
    samples = [one(replicates, index) for index in range(REPLICATES)]
    eta = np.concatenate([predictor(sample, sample) for sample in samples])
    assert_response_follows_model(replicates.family, replicates.y.ravel(), eta)


def test_losses_match_the_papers_formulas(replicates):
    sample, rng = one(replicates, 0), np.random.default_rng(0)
    fit = SimpleNamespace(
        fixed=sample.fixed + rng.normal(size=P),
        random_cov=replicates.random_cov[1],
        random=sample.random + rng.normal(0, 0.1, (GROUPS, Q)),
    )
    mu, fitted = predictor(sample, sample), predictor(sample, fit)
    if sample.family == "gaussian":
        prediction = np.mean((mu - fitted) ** 2)
    else:
        mu, fitted = special.expit(mu), special.expit(fitted)
        prediction = 2 * np.mean(mu * np.log(mu / fitted) + (1 - mu) * np.log((1 - mu) / (1 - fitted)))
    inverse = np.linalg.inv(sample.random_cov)
    wanted = [
        np.linalg.norm(sample.fixed - fit.fixed) ** 2,
        np.trace(np.linalg.matrix_power(fit.random_cov @ inverse - np.eye(Q), 2)),
        np.mean([np.linalg.norm(linalg.sqrtm(inverse) @ u) ** 2 for u in sample.random - fit.random]),
        prediction,
    ]
    np.testing.assert_allclose(simulate.losses(sample, fit), wanted, rtol=1e-9)


def test_losses_are_traceable_zero_at_the_truth_and_finite_far_from_it(replicates):
    losses = jax.jit(jax.vmap(simulate.losses))
    np.testing.assert_allclose(losses(replicates, replicates), 0, atol=1e-12)
    far = np.array(losses(replicates, jax.tree.map(lambda leaf: leaf * 1000, replicates)))
    assert np.all(np.isfinite(far) & (far > 0))


def test_losses_refuse_a_batch(replicates):
    with pytest.raises(InputError, match="vmap"):
        simulate.losses(replicates, replicates)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_ratings_has_the_shape_of_movielens(family):
    with jax.enable_x64(False):
        sample = simulate.ratings(jax.random.key(1), 3000, family=family)
    assert sample.x.dtype == sample.y.dtype == np.float64
    sizes = np.bincount(sample.groups)
    assert (len(sizes), sizes.min()) == (3000, 20) and sizes.max() <= 7359
    assert np.median(sizes) == pytest.approx(20 + np.exp(3.9), rel=0.08)
    assert sizes.mean() == pytest.approx(143, rel=0.12)
    assert np.mean(np.diff(sample.groups) == 0) < 0.01
    np.testing.assert_allclose(sample.x[:, [0, 4, 5]].mean(axis=0), [1, 0, 0.5], atol=0.01)
    np.testing.assert_allclose(sample.x[:, [0, 4, 5]].std(axis=0), [0, 0.9, 0.5], atol=0.01)
    sd = np.sqrt(np.diag(sample.random_cov))
    np.testing.assert_allclose(np.abs(sample.random_cov / np.outer(sd, sd))[np.triu_indices(6, 1)], 0.2)
    np.testing.assert_allclose((np.cov(sample.random.T) - sample.random_cov) / np.outer(sd, sd), 0, atol=0.08)
    assert_response_follows_model(family, sample.y, predictor(sample, sample))


def test_ratings_depends_on_the_key_alone():
    first, again, other = (simulate.ratings(jax.random.key(seed), 5) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.x, again.x)
    assert not np.array_equal(first.random, other.random)
    np.testing.assert_allclose(jax.jit(simulate.losses)(first, again), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda key: simulate.linear(key, 1e5), "num_rows"),
        (lambda key: simulate.logistic(key, 10, q=0), "q"),
        (lambda key: simulate.ratings(key, -1), "num_groups"),
        (lambda key: simulate.ratings(key, family="poisson"), "family"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(InputError, match=f"`{name}`"):
        call(jax.random.key(0))
