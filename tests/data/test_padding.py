"""Small tables are fitted in common shapes. That must change no result, and must save the compilation."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import NESTED_Z, SIZES, draw, draw_nested

import mhglm
from experiments.runs import compilations
from mhglm.arrays import estimation
from mhglm.baselines import PQL
from mhglm.data.padding import pad
from mhglm.families.names import as_family
from mhglm.methods.base import specify

pytestmark = pytest.mark.slow


def with_columns(family, p, z):
    data = draw(family)
    x = np.column_stack([data.x, np.random.default_rng(1).normal(size=(len(data.y), p))])[:, :p]
    return data._replace(x=x, z=z).grouped()


def nested():
    x, _, y, groups, sizes = draw_nested(8)
    return mhglm.group(x, NESTED_Z, y, groups, sizes)


def pairs_with_large_effects():
    """Several shards, and the observed information."""
    rng, groups = np.random.default_rng(0), np.arange(1800) % 600
    x = np.column_stack([np.ones(1800), rng.normal(size=1800)])
    y = 1.0 * (rng.logistic(size=1800) < x @ [0.3, 0.7] + 1.5 * rng.normal(size=600)[groups])
    return mhglm.group(x, (0,), y, groups, 600)


def weights_offset_and_a_column_that_is_only_random():
    data, rng = draw("negative_binomial"), np.random.default_rng(2)
    weights, offset = rng.integers(1, 3, len(data.y)) * 1.0, rng.normal(0, 0.2, len(data.y))
    return data._replace(x=data.x[:, [0, 2]], z=data.x[:, :2], weights=weights, offset=offset).grouped()


def one_large_group():
    rng, groups = np.random.default_rng(0), np.minimum(np.arange(3000) // 20, 12)
    x = np.column_stack([np.ones(3000), rng.normal(size=3000)])
    return mhglm.group(x, (0,), rng.normal(x[:, 1] + rng.normal(size=13)[groups]), groups, 13)


CASES = {
    "no spare column": (lambda: with_columns("gaussian", 8, (0, 1, 3)), "gaussian", mhglm.Refined(), "full"),
    "wide, diagonal, REML": (lambda: with_columns("gaussian", 9, (0, 1)), "gaussian", mhglm.Refined(True), "diagonal"),
    "nested": (nested, "gaussian", mhglm.Refined(), "full"),
    "small groups": (pairs_with_large_effects, "binomial", mhglm.Refined(), "full"),
    "a shape": (weights_offset_and_a_column_that_is_only_random, "negative_binomial", mhglm.Refined(), "full"),
    "a dispersion": (lambda: with_columns("gamma", 3, (0,)), "gamma", PQL(), "full"),
    "one large group": (one_large_group, "gaussian", mhglm.Refined(), "full"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_padded_fit_is_the_fit_in_its_own_shapes(case, monkeypatch):
    make, family, method, covariance = CASES[case]
    data = make()
    specification = specify(data.structure, as_family(family), method, covariance, paths=True)
    assert pad(data, specification.structure)
    padded = estimation.fit_grouped(data, specification)
    monkeypatch.setattr(estimation, "pad", lambda *_: None)
    own = estimation.fit_grouped(data, specification)

    assert own[0].status == mhglm.Status.OK and jax.tree.structure(padded) == jax.tree.structure(own)
    for (path, found), expected in zip(jax.tree.leaves_with_path(padded), jax.tree.leaves(own), strict=True):
        name = jax.tree_util.keystr(path)
        assert isinstance(found, jax.Array) and (found.shape, found.dtype) == (expected.shape, expected.dtype), name
        if not name.endswith("steps"):
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8, err_msg=name)


def test_other_terms_and_other_tables_compile_nothing(uncached, sleepstudy):
    data = draw()
    table = pd.DataFrame({"y": data.y, "a": data.x[:, 1], "b": data.x[:, 2], "g": data.groups, "w": 1 + data.y**2})
    mhglm.fit("y ~ a + (1 | g)", table, weights="w")  # Uneven weights take further starts.
    with compilations() as compiled:
        mhglm.fit("y ~ a * b + (a | g)", table, weights="w")
        mhglm.fit("y ~ 1 + offset(b) + (a + I(a^2) | g)", table)
        mhglm.fit("Reaction ~ Days + (Days | Subject)", pd.concat([sleepstudy] * 20))
    assert compiled == []


@pytest.mark.parametrize(
    ("exact", "steps"), [(None, "_integrate find_modes place"), (False, "site_changes _tilted_cumulants")]
)
def test_a_new_link_compiles_only_its_own_work_on_rows(uncached, exact, steps):
    jax.clear_caches()
    data = draw("binomial", deviations=(0.9, 0.1))._replace(z=(0,))
    data.fit("binomial", mhglm.Refined(exact=exact))
    with compilations() as compiled:
        data.fit(mhglm.Binomial("probit"), mhglm.Refined(exact=exact))
    shared = ["_shard_totals", "_with_sides", "_working_sites", "_whitened", "own_sites"]
    assert sorted(compiled) == sorted(f"jit({name})" for name in shared + steps.split())


@pytest.mark.parametrize(("rows", "p"), [(40_000, 2), (500, 65)])
def test_large_data_keep_their_own_shapes(rows, p):
    x = np.random.default_rng(0).normal(size=(rows, p))
    data = mhglm.group(x, (0,), x[:, 0], np.arange(rows) % len(SIZES), len(SIZES))
    assert pad(data, data.structure.with_covariance("full")) is None
