"""Among large counts, a group of zeros has two modes: its mean is tiny, or its zeros are all extra."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import approx

import mhglm
from experiments import approximation
from experiments.families.distributions import Response

pytestmark = pytest.mark.slow

FORMULA = "y ~ x + (x | g)"
REACH, DEPTH = 7.0, 30  # prior standard deviations; and how far under its peak a log integrand counts


def group_loglik(model, rows):
    """The trapezoid rule on the whitened effects, and again on the box that holds the mass.

    Large counts make peaks too narrow for the fixed grid of `brute_force.slopes_loglik`.
    """
    root = np.linalg.cholesky(model.random_cov()["g"])
    response = Response("zero_inflated_poisson", "log", zero_probability=model.zero_probability)
    x, y = np.c_[np.ones(len(rows)), rows["x"]], rows[["y"]].to_numpy()
    low, high, points = np.full(2, -REACH), np.full(2, REACH), np.array([1201, 121])
    for _ in range(2):
        spacing = (high - low) / (points - 1)
        grid = np.reshape(np.meshgrid(*map(np.linspace, low, high, points)), (2, -1))
        eta = x @ (model.fixef().to_numpy()[:, None] + root @ grid)
        heights = response.log_density(y, eta).sum(0) + stats.norm.logpdf(grid).sum(0)
        held = grid[:, heights > heights.max() - DEPTH]
        low, high = held.min(1) - spacing, held.max(1) + spacing
    return special.logsumexp(heights) + np.log(spacing).sum()


def test_the_default_is_exact_and_the_sites_own_to_their_error():
    rng, groups = np.random.default_rng(46), np.arange(180) % 60
    x, effects = rng.uniform(-1, 1, 180), rng.normal(size=(60, 2))[groups] * [1.5, 0.4]
    y = rng.poisson(np.exp(4 + 0.5 * x + effects[:, 0] + effects[:, 1] * x)) * (rng.random(180) > 0.1)
    table = pd.DataFrame({"g": groups, "x": x, "y": y})

    model = mhglm.fit(FORMULA, table, mhglm.ZeroInflated())
    assert model.loglik == approx(sum(group_loglik(model, rows) for _, rows in table.groupby("g")), abs=0.01)

    sites = mhglm.fit(FORMULA, table, mhglm.ZeroInflated(), mhglm.Refined(exact=False))
    true_error = approximation.distance(sites._estimate, model._estimate)
    assert 0.05 < true_error < sites.approximation_error < 3 * true_error
