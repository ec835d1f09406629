"""An `Estimate` prints in a few lines, whatever its fields hold."""

import warnings

import jax
import numpy as np
from support import draw

import mhglm


def test_one_fit(sleepstudy):
    x = np.column_stack([np.ones(180), sleepstudy["Days"]])
    fit = mhglm.estimate(mhglm.group(x, (0, 1), sleepstudy["Reaction"], sleepstudy["Subject"].factorize()[0], 18))
    assert str(fit) == repr(fit)
    assert repr(fit).splitlines() == [
        "Estimate: gaussian (identity), refined",
        "  status      OK. The fit converged.",
        "  rows        180 in 18 groups",
        "  fixed       251.4  10.47",
        "  std. error  6.632  1.502",
        "  random s.d. 23.78  5.717",
        "  dispersion  654.9",
        "  loglik      -875.97",
    ]


def test_a_failed_fit_gives_its_cause_and_no_numbers():
    data = draw()
    text = repr(data._replace(x=data.x[:, [0, 1, 1]]).fit(throw=False))
    assert "fixed unidentified. The data cannot identify" in text and "loglik" not in text


def test_a_wide_fit_is_cut_short():
    x = np.ones((2, 3, 40))
    lines = repr(mhglm.condition(mhglm.group_padded(x, (0,), x[..., 0]), fixed=np.zeros(40), random_cov=0)).splitlines()
    assert lines[3].endswith("0  0  and 32 more") and lines[4] == "  random s.d. 0 (singular)" and len(lines) == 7


def test_a_batch_counts_its_statuses():
    good, bad = (draw()._replace(x=draw().x * scale).fit(throw=False) for scale in (1, [1, 1, 0]))
    text = repr(jax.tree.map(lambda *leaves: np.stack(leaves), good, bad, good))
    assert "3 fits" in text and "2 OK, 1 fixed unidentified" in text


def test_what_jax_puts_in_the_fields_does_not_break_it():
    fit, seen = draw().fit(), []
    jax.eval_shape(lambda traced: seen.append(repr(traced)), fit)
    with warnings.catch_warnings(action="error"):
        for change in (np.shape, lambda leaf: None, lambda leaf: leaf.dtype, lambda leaf: np.full_like(leaf, 99)):
            seen.append(repr(jax.tree.map(change, fit)))
    assert all(text.startswith("Estimate: gaussian (identity), refined; its") for text in seen)
