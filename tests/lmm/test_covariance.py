"""The step within the cone, by the conditions of Karush, Kuhn and Tucker."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mhglm
from mhglm.lmm import covariance


@functools.cache
def stepper(size):
    structure = mhglm.group(np.eye(4), tuple(range(size)), np.zeros(4), np.arange(4), 4).structure
    return structure, jax.jit(functools.partial(covariance._maximize, structure))


@pytest.mark.parametrize("size", [1, 2, 4])
@given(seed=st.integers(0, 10**6), pull=st.sampled_from([0.01, 1, 10]))
def test_the_step_is_the_constrained_maximum(size, seed, pull):
    rng, (structure, maximize) = np.random.default_rng(seed), stepper(size)
    count, root = structure.num_parameters, rng.normal(size=(size, size))
    start, score, rows = (
        structure.pack(root @ root.T),
        pull * rng.normal(size=count),
        rng.normal(size=(3 * count, count)),
    )
    curvature = rows.T @ rows / len(rows)
    found = np.asarray(maximize(start, score, curvature, 1e-9))
    slope = score - curvature @ (found - start)
    assert np.linalg.eigvalsh(structure.unpack(found))[0] > -1e-10
    assert np.linalg.eigvalsh(structure.unpack(slope))[-1] < 1e-8 and abs(slope @ found) < 1e-7
