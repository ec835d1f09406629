"""The paper's estimator against a transcription of its formulas, and its group fits against brglm2."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import paper
import pytest
from support import PEERS, SIZES, Data, approx, assert_same, draw

import mhglm
from mhglm.families.names import as_family


def rank_deficient(seed, deviations=(0.9, 0.7)):
    """z has a column that x lacks, and that is constant in some groups."""
    data = draw(seed=seed, deviations=deviations)
    own = np.random.default_rng(seed).normal(size=len(data.y)) * (data.groups % 3 > 0) + data.x[:, 1] * (
        data.groups % 3 > 0
    )
    return data._replace(z=np.column_stack([data.x[:, :2], own]))


@pytest.mark.parametrize(("steps", "blocks"), [(1, None), (2, None), (1, (1, 1, 1)), (3, (2, 1))])
@pytest.mark.parametrize("weighting", ["unweighted", "weighted", "semi"])
def test_agrees_with_the_papers_formulas(weighting, steps, blocks):
    data = rank_deficient(steps)
    found = data.fit(method=mhglm.Moments(weighting, steps, "project"), covariance=blocks or "full")
    *expected, posterior = paper.moment_estimate(*data[:4], weighting, steps, blocks)
    for a, b in zip((found.fixed, found.fixed_cov, found.random_cov, found.dispersion), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)
    for i in range(len(SIZES)):
        mean, var = posterior.get(i, (0, expected[2]))
        np.testing.assert_allclose(found.random[i], mean, atol=1e-7)
        np.testing.assert_allclose(found.random_var[i], var, atol=1e-7)


def test_the_repairs_differ_only_outside_the_cone():
    inside, outside = draw(), draw(seed=1, deviations=(0.9, 0))
    assert_same(inside.fit(method=mhglm.Moments(psd="shrink")), inside.fit(method=mhglm.Moments(psd="project")))
    shrunk, projected = (outside.fit(method=mhglm.Moments(psd=psd)) for psd in ("shrink", "project"))
    assert shrunk.singular and projected.singular and not np.allclose(shrunk.random_cov, projected.random_cov)
    assert np.linalg.eigvalsh(shrunk.random_cov)[0] > -1e-12


@pytest.mark.slow
@pytest.mark.parametrize("stored", PEERS["firth"], ids=lambda stored: f"{stored['family']}-{stored['link']}")
def test_group_fits_agree_with_brglm2(stored):
    table = {name: np.array(values) for name, values in stored["data"].items()}
    x = np.column_stack([np.ones(45), table["a"], table["b"]])
    data = Data(x[:, :0], x, table["y"], table["g"], table["w"], table["o"]).grouped(3)
    found = mhglm.summarize(data, replace(as_family(stored["family"]), link=stored["link"]))
    for root, effects, fit in zip(found.root, found.effects, stored["fits"], strict=True):
        np.testing.assert_allclose(np.linalg.solve(root, effects), fit["coefficients"], atol=1e-6)
        np.testing.assert_allclose(root.T @ root, fit["information"], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "weighting"), [("gaussian", "semi"), ("gaussian", "unweighted"), ("binomial", "semi")]
)
def test_summaries_of_parts_combine_to_the_whole(family, weighting):
    data, method = draw(family), mhglm.Moments(weighting)
    parts = []
    for low in (0, 10):
        mine = (low <= data.groups) & (data.groups < low + 10)
        parts.append(
            mhglm.summarize(Data(data.x[mine], data.z, data.y[mine], data.groups[mine] - low).grouped(10), family)
        )
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    assert joined.nobs.tolist() == list(SIZES) and joined.rank.tolist() == np.minimum(SIZES, 2).tolist()
    found, expected = mhglm.combine(joined, method), data.fit(family, method)
    assert_same(found, expected if family == "gaussian" else replace(expected, loglik=None))


def test_quasi_families_pool_pearsons_statistic():
    data = draw("poisson")
    summaries, found = mhglm.summarize(data.grouped(), "poisson"), data.fit("quasipoisson", "moments")
    assert found.dispersion == approx(summaries.pearson.sum() / int((summaries.nobs - summaries.rank).sum()))
    assert found.dispersion > 1.3 and found.loglik is None
