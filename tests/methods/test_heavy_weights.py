"""Heavy rows give the likelihood several maxima. A fit must find the highest."""

import jax
import numpy as np
import pytest
from dense import Dense, random_design
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import mhglm

ROWS = np.arange(60)
X = np.column_stack([np.ones(60), np.random.default_rng(0).normal(size=60)])
CODES = {"g": ROWS % 6, "inner": ROWS % 18, "other": ROWS // 12, "study": ROWS}
TERMS = {
    "(1 | g)": [("g", 1)],
    "(x | g)": [("g", 2)],
    "(1 | g) + (1 | inner)": [("g", 1), ("inner", 1)],
    "(1 | g) + (1 | other)": [("g", 1), ("other", 1)],
    "(1 | study)": [("study", 1)],
}


def draw(terms, heavy, seed=1, deviation=1.5):
    """The first rows have these weights, and lie on the fixed effects' line: so they speak for no variance at all."""
    rng, weights = np.random.default_rng(seed), np.concatenate([heavy, np.ones(60 - len(heavy))])
    designs = [random_design(X[:, :q], CODES[name], CODES[name].max() + 1) for name, q in TERMS[terms]]
    noise = rng.normal(size=60) + sum(z @ rng.normal(0, deviation, z.shape[1]) for z in designs)
    return designs, X @ [1, 0.5] + np.where(weights > 1, 0, noise), weights


def highest(terms, designs, y, weights, reml, known=False):
    """By dense algebra, from the best of a grid over the scale of Σ and from two other starts."""

    def loglik(root):
        roots = [np.tril([[root[0], 0], root[1:]])] if terms == "(x | g)" else root[:, None, None]
        unit = Dense(X, designs, y, [own @ own.T for own in roots], 1, weights)
        square, free = unit.residual @ unit.precision @ unit.residual, 60 - 2 * reml
        return unit.loglik(reml) + (0 if known else (square - free - free * np.log(square / free)) / 2)

    unit = np.array([1.0, 0, 1] if terms == "(x | g)" else [1.0] * len(designs))
    best = max(np.logspace(-5, 1, 25), key=lambda scale: loglik(scale * unit))
    options = {"xatol": 1e-3, "fatol": 1e-5}
    return max(-minimize(lambda r: -loglik(r), s * unit, method="Nelder-Mead", options=options).fun for s in (best, 1))


def fit(terms, y, weights, family="gaussian", **options):
    rows = {"y": y, "x": X[:, 1], **CODES}
    return mhglm.fit(f"y ~ x + {terms}", rows, family, mhglm.Refined(**options), weights=weights)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize(("heavy", "reml"), [([1e7], False), ([1e7, 1e6, 1e7, 1e5], True)])
def test_heavy_rows_do_not_hide_the_groups(terms, heavy, reml):
    (designs, y, weights), known = draw(terms, heavy), terms == "(1 | study)"
    model = fit(terms, y, weights, mhglm.Gaussian(dispersion=1 if known else None), reml=reml)
    assert model.loglik == pytest.approx(highest(terms, designs, y, weights, reml, known), abs=1e-3)


@given(st.lists(st.floats(1, 8), min_size=1, max_size=3), st.integers(0, 99), st.floats(0.2, 2), st.booleans())
def test_a_meta_analysis_finds_the_highest_maximum_even_on_the_boundary(powers, seed, deviation, reml):
    designs, y, weights = draw("(1 | study)", 10 ** np.array(powers), seed, deviation)
    model = fit("(1 | study)", y, weights, mhglm.Gaussian(dispersion=1), reml=reml)
    assert model.loglik == pytest.approx(highest("(1 | study)", designs, y, weights, reml, known=True), abs=1e-3)


def test_with_probes():
    terms = "(1 | g) + (1 | other)"
    designs, y, weights = draw(terms, [1e7])
    model = fit(terms, y, weights, reml=False, solver="iterative")
    assert model.loglik == pytest.approx(highest(terms, designs, y, weights, False), abs=1e-2)


@pytest.mark.slow
def test_by_laplaces_method():
    designs, y, weights = draw("(1 | g)", [1e7])
    model = mhglm.fit("y ~ x + (1 | g)", {"y": y, "x": X[:, 1], **CODES}, method="laplace", weights=weights)
    assert model.loglik == pytest.approx(highest("(1 | g)", designs, y, weights, False), abs=1e-3)


def test_under_jit_and_with_the_derivative_at_that_maximum():
    designs, y, weights = draw("(1 | g)", [1e7])

    def loglik(y, weights):
        return mhglm.estimate(mhglm.group(X, (0,), y, CODES["g"], 6, weights=weights)).loglik

    value, slope = jax.jit(jax.value_and_grad(loglik))(y, weights)
    assert float(value) == pytest.approx(highest("(1 | g)", designs, y, weights, False), abs=1e-3)
    model = fit("(1 | g)", y, weights, reml=False)
    dense = Dense(X, designs, y, [model.random_cov()["g"]], model.dispersion, weights)
    np.testing.assert_allclose(slope, -dense.precision @ dense.residual, atol=1e-5)


@pytest.mark.parametrize("family", ["gamma", "quasipoisson"])
def test_other_families_have_a_limit_as_one_weight_grows(family):
    rng = np.random.default_rng(0)
    y = np.exp(X @ [2, 0.3] + rng.normal(size=6)[CODES["g"]]) * rng.gamma(20, 1 / 20, 60)
    light, heavy = (fit("(1 | g)", y, np.r_[w, np.ones(59)], family).random_cov()["g"].iloc[0, 0] for w in (20, 1e9))
    assert heavy == pytest.approx(light, rel=0.05) and light > 0.1


def test_rows_of_next_to_no_weight_change_nothing():
    _, y, _ = draw("(1 | g)", [])
    family, is_kept = mhglm.Gaussian(dispersion=1), ROWS < 24
    found, expected = (fit("(1 | g)", y, np.where(is_kept, 1, w), family, reml=False) for w in (1e-100, 1e-9))
    np.testing.assert_allclose(found.random_cov()["g"], expected.random_cov()["g"], rtol=1e-6)


def test_fixed_effects_that_span_the_groups_are_still_refused():
    _, y, weights = draw("(1 | g)", [1e6])
    with pytest.raises(mhglm.InputError, match="cannot identify"):
        mhglm.fit("y ~ factor(g) + (1 | g)", {"y": y, **CODES}, weights=weights, reml=True)
