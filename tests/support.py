"""Data and comparisons that several test files share. Small data sets have one shape, and so compile once."""

import contextlib
import dataclasses
import json
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import mhglm
from mhglm.io.labels import Factor

REFERENCE = Path(__file__).parent / "reference"
PEERS = json.loads((REFERENCE / "peers.json").read_text())
SLEEP = "Reaction ~ Days + (Days | Subject)"
SIZES = (0, 1, 1, 2, 2, 3, 5, 8, 9, 12, 14, 15, 17, 20, 21, 24, 26, 0, 30, 30)
NESTED_Z = [(0,), (0, 1), (0, 2)]
NESTED_COVS = [np.array([[0.8]]), np.array([[0.6, 0.2], [0.2, 0.4]]), np.array([[0.5, -0.1], [-0.1, 0.3]])]
TIGHT = mhglm.Refined(tolerance=1e-9)  # for identities that hold to more digits than the default seeks


class Data(NamedTuple):
    x: np.ndarray
    z: np.ndarray | tuple
    y: np.ndarray
    groups: np.ndarray
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None

    def grouped(self, num_groups=None, **options):
        return mhglm.group(
            *self[:4], num_groups=num_groups or len(SIZES), weights=self.weights, offset=self.offset, **options
        )

    def fit(self, *arguments, **options):
        return mhglm.estimate(self.grouped(), *arguments, **options)


def draw(family="gaussian", seed=0, deviations=(0.9, 0.7)):
    """Empty, one-row and rank-deficient groups. x has an intercept, a row's and a group's column; z the first two."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups)), rng.normal(size=len(SIZES))[groups]])
    effects = rng.normal(size=(len(SIZES), 2)) * deviations
    eta = x @ [0.3, 0.5, -0.4] + np.sum(x[:, :2] * effects[groups], axis=1)
    if family == "gaussian":
        y = rng.normal(eta)
    elif family == "binomial":
        y = 1.0 * (rng.logistic(size=len(eta)) < eta)
    else:
        y = np.exp(eta) * rng.gamma(3, 1 / 3, len(eta))
        y = y if family == "gamma" else 1.0 * rng.poisson(y)
    return Data(x, (0, 1), y, groups)


def padded(data, filler=np.nan, rows=35):
    """The arguments of `group_padded`. A group's rows are scattered among its masked cells."""
    rng, order = np.random.default_rng(0), np.argsort(data.groups, kind="stable")
    mask = np.array([rng.permutation(rows) < size for size in SIZES])

    def tensor(values):
        out = np.full((*mask.shape, *values.shape[1:]), filler)
        out[mask] = values[order]
        return out

    tensors = jax.tree.map(tensor, {name: getattr(data, name) for name in ("x", "y", "weights", "offset")})
    return tensors | {"z": data.z, "mask": mask}


def draw_nested(tops, seed=0):
    """Three levels with unequal numbers of children, codes in no order, and some empty groups."""
    rng = np.random.default_rng(seed)
    sizes, rows = [tops, 3 * tops, 8 * tops], 50 * tops
    groups = [rng.integers(sizes[2], size=rows)]
    for outer, inner in ((1, 2), (0, 1)):
        groups.insert(0, rng.integers(sizes[outer], size=sizes[inner])[groups[0]])
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    eta = x @ [0.2, 0.5, -0.5, 0.3]
    for codes, size, z, cov in zip(groups, sizes, NESTED_Z, NESTED_COVS, strict=True):
        eta += np.sum(x[:, z] * rng.multivariate_normal(np.zeros(len(z)), cov, size)[codes], axis=1)
    return x, eta, rng.normal(eta), groups, sizes


def approx(expected, **tolerances):
    """pytest's own fails on a JAX scalar."""
    return pytest.approx(float(expected), **tolerances)


@contextlib.contextmanager
def compiling_nothing(caplog):
    with jax.log_compiles():
        yield
        assert not re.search("Compiling|tracing", caplog.text)
        jax.jit(lambda value: value + 1)(1.0)
        assert "Compiling" in caplog.text  # So the log would have shown it.


def values_of(table):
    """A `Table` as lists, with None where a value is missing."""

    def values(column):
        if isinstance(column, Factor):
            return [None if code < 0 else column.levels[code] for code in column.codes]
        return [None if pd.isna(value) else value for value in column.tolist()]

    return {name: values(column) for name, column in table.columns.items()}


def errors(estimate):
    return np.sqrt(np.diag(estimate.fixed_cov))


def floats(estimate):
    return [leaf for leaf in jax.tree.leaves(estimate) if leaf.dtype.kind == "f"]


def differentiable(estimate):
    """The floating outputs, but for those of the tests that derivatives hold."""
    held = {"fixed_df": None} | ({} if estimate.family.is_linear else {"fixed_se": None})
    return floats(dataclasses.replace(estimate, **held))


def assert_same(found, expected, tolerance=1e-8):
    """Every floating output, relative to its largest entry."""
    assert np.array_equal(found.status, expected.status)
    for a, b in zip(floats(found), floats(expected), strict=True):
        atol = tolerance * max(np.abs(b).max(initial=0), 1e-3)
        np.testing.assert_allclose(a, b, rtol=0, atol=atol, equal_nan=False)


def assert_same_model(found, expected, tolerance=1e-7):
    scale = np.sqrt(np.diag(expected.vcov()))
    assert np.array_equal(np.isnan(scale), expected.fixef().isna()) and not np.isnan(scale).all()
    np.testing.assert_allclose(
        found.fixef().to_numpy() / scale, expected.fixef().to_numpy() / scale, rtol=0, atol=tolerance
    )
    for a, b in zip(found.random_cov().values(), expected.random_cov().values(), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=10 * tolerance * np.abs(b.to_numpy()).max())
    assert found.nobs == expected.nobs
    np.testing.assert_allclose(found.dispersion, expected.dispersion, rtol=10 * tolerance)
