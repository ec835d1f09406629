"""Fits of public data sets against lme4's and mbest's."""

import functools

import jax
import numpy as np
import pytest
from support import PEERS, errors

import mhglm
from experiments import reference

ENTRIES = {entry["data"]: entry for entry in reference.entries()}


def names(condition):
    return [name for name, entry in ENTRIES.items() if condition(entry)]


def is_single(entry):
    return "/" not in entry["formula"]


@functools.cache
def fitted(name, method):
    table = reference.load_table(name)
    if table is None:
        pytest.skip(f"{name} needs R")
    return mhglm.fit(ENTRIES[name]["formula"], table, ENTRIES[name]["family"], method)


@pytest.mark.slow
@pytest.mark.parametrize("name", names(lambda entry: "moments" in entry))
def test_moments_match_mbest(name):
    gap = reference.gaps(fitted(name, "moments"), ENTRIES[name]["moments"])
    assert np.max(gap) < 1e-3


@pytest.mark.parametrize("kind", ["ml", "reml"])
@pytest.mark.parametrize("name", names(lambda entry: entry["family"] == "gaussian"))
def test_refined_matches_lmer(name, kind):
    model = fitted(name, mhglm.Refined(reml=kind == "reml"))
    gap = reference.gaps(model, ENTRIES[name][kind])
    assert gap.fixed < 0.01 and np.max([gap.se, gap.cov, gap.dispersion]) < 0.005
    assert model.loglik == pytest.approx(ENTRIES[name][kind]["loglik"], abs=1e-3)
    assert model.singular == ("Dyestuff2" in name)


@pytest.mark.parametrize("name", names(lambda entry: entry["family"] != "gaussian" and is_single(entry)))
def test_refined_is_as_near_to_quadrature_as_glmer(name):
    entry = ENTRIES[name]
    best = entry.get("ml", entry["laplace"])
    ours, glmer = reference.gaps(fitted(name, "refined"), best), reference.gaps(entry["laplace"], best)
    assert ours.fixed <= max(0.05, glmer.fixed)
    assert ours.cov <= max(0.05, glmer.cov)
    assert ours.se < 0.1


@pytest.mark.parametrize("name", names(lambda entry: entry["family"] != "gaussian" and "ml" in entry))
def test_refined_matches_glmer_with_25_nodes(name):
    gap = reference.gaps(fitted(name, "refined"), ENTRIES[name]["ml"])
    assert gap.fixed < 0.01 and gap.se < 0.01 and gap.cov < 0.01


@pytest.mark.slow
def test_nested_poisson_matches_a_converged_laplace_fit():
    model, expected = fitted("lme4/grouseticks", "refined"), PEERS["grouseticks"]
    assert expected["loglik"] > ENTRIES["lme4/grouseticks"]["laplace"]["loglik"]  # glmer stopped short.
    assert np.abs((model.fixef() - expected["fixed"]) / expected["se"]).max() < 0.1
    variances = [cov.iloc[0, 0] for cov in model.random_cov().values()]
    np.testing.assert_allclose(
        variances, [expected["variances"][key] for key in ("LOCATION", "BROOD:LOCATION")], rtol=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", names(is_single))
def test_float32_is_near_float64(name):
    model = fitted(name, "refined")
    double = model._rows.grouped(model._record.hierarchy)
    single = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == float else leaf, double)
    for method in ("moments", "refined"):
        expected, found = (mhglm.estimate(data, model.family, method) for data in (double, single))
        assert found.fixed.dtype == found.random[0].dtype == np.float32
        assert np.abs((np.asarray(found.fixed) - np.asarray(expected.fixed)) / errors(expected)).max() < 0.05
        np.testing.assert_allclose(errors(found), errors(expected), rtol=0.02)
