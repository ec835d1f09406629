"""jit, vmap, export and the bootstrap."""

import re

import jax
import numpy as np
import pytest
from support import Data, approx, assert_same, compiling_nothing, draw, errors

import mhglm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "refined"), ("binomial", "moments"), ("binomial", "refined")]
)
def test_jit_and_vmap_equal_a_loop_and_a_failure_stays_alone(family, method):
    traces = []

    @jax.jit
    @jax.vmap
    def fit(x, y, groups):
        traces.append(None)
        return Data(x, (0, 1), y, groups).fit(family, method, throw=False)

    samples = [draw(family, seed) for seed in range(4)]
    samples[1] = samples[1]._replace(groups=samples[1].groups // 2)
    samples[2].x[5, 1] = np.nan
    batch = [np.stack([getattr(sample, name) for sample in samples]) for name in ("x", "y", "groups")]
    fit(*(values[::-1] for values in batch))
    found = fit(*batch)
    assert len(traces) == 1 and found.status.tolist() == [0, 0, mhglm.Status.NON_FINITE_INPUT, 0]
    for k in (0, 1, 3):
        assert_same(jax.tree.map(lambda leaf, k=k: leaf[k], found), samples[k].fit(family, method))


def test_a_second_eager_fit_of_similar_data_compiles_nothing(caplog, uncached):
    draw("binomial").fit("binomial")
    smaller = Data(*(values[:216] if isinstance(values, np.ndarray) else values for values in draw("binomial")))
    with compiling_nothing(caplog):
        smaller.fit("binomial")


@pytest.mark.slow
def test_summaries_and_known_data_go_through_jit():
    data = draw()
    expected = data.fit(method="moments")
    assert_same(jax.jit(lambda grouped: mhglm.combine(mhglm.summarize(grouped)))(data.grouped()), expected)
    assert_same(jax.jit(lambda: data.fit(method="moments"))(), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "method"), [("binomial", "moments"), ("binomial", "refined")])
def test_fit_and_gradient_lower_for_accelerators_in_float32(family, method):
    def loss(x, y, groups):
        found = Data(x, (0, 1), y, groups).fit(family, method, throw=False)
        return found.loglik + found.fixed_cov.sum() + found.random.sum(), found

    data = draw(family)
    inputs = data.x.astype(np.float32), data.y.astype(np.float32), data.groups.astype(np.int32)
    text = jax.export.export(jax.jit(jax.grad(loss, (0, 1), has_aux=True)), platforms=["cuda", "tpu"])(
        *inputs
    ).mlir_module()
    assert "callback" not in text
    assert not re.findall(r"tensor<[\dx]+x(?:complex<)?f64", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_bootstrap_matches_the_standard_errors_whatever_the_batch():
    data = draw()
    grouped, fit = data.grouped(), data.fit()
    replicates = mhglm.bootstrap(jax.random.key(0), grouped, fit, 400, batch_size=64)
    assert replicates.fixed.shape == (400, 3) and replicates.random is None and not replicates.status.any()
    np.testing.assert_allclose(replicates.fixed.std(axis=0), errors(fit), rtol=0.15)
    np.testing.assert_allclose(replicates.random_cov[:, 0, 0].std(), fit.random_cov_cov[0, 0, 0, 0] ** 0.5, rtol=0.2)
    assert replicates.dispersion.mean() == approx(fit.dispersion, rel=0.03)
    np.testing.assert_allclose(
        mhglm.bootstrap(jax.random.key(0), grouped, fit, 3, batch_size=1).fixed, replicates.fixed[:3], rtol=1e-7
    )


@pytest.mark.parametrize(
    "family",
    [
        mhglm.Gaussian(),
        mhglm.Binomial(),
        mhglm.Poisson(),
        mhglm.NegativeBinomial(shape=2),
        mhglm.Gamma(),
        mhglm.InverseGaussian(),
    ],
    ids=str,
)
def test_draws_have_the_familys_moments(family):
    mean, weights = np.full(40_000, 0.6), np.full(40_000, 1.0 if isinstance(family, mhglm.Poisson) else 3.0)
    dispersion = 0.5 if family.has_dispersion else 1.0
    y = family.sample(jax.random.key(0), mean, weights, dispersion)
    assert y.mean() == approx(0.6, abs=0.015)
    assert y.var() == approx(dispersion * family.variance(mean)[0] / weights[0], rel=0.05)
