"""Sums by an index in a fixed order, against NumPy's, under each transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mhglm.runtime import segments
from mhglm.runtime.devices import stand_in


@given(st.sampled_from([1, 16, 17, 300, 5000]), st.sampled_from([3, 33, 700]), st.booleans(), st.integers(0, 99))
def test_sums_of_runs_of_any_length(count, size, is_sorted, seed):
    rng = np.random.default_rng(seed)
    index = rng.permutation(size)[rng.zipf(1.4, count).clip(max=size) - 1]
    index, values = np.sort(index) if is_sorted else index, rng.normal(size=(2, count))
    values[0, rng.integers(count)] = np.nan  # It may spoil only its own sum.
    expected = [np.bincount(index, row, size) for row in values]
    with stand_in(jax.devices()[0]):
        found = jax.jit(segments.sum_by, static_argnums=(2, 3, 4))(values, index, size, -1, is_sorted)
    np.testing.assert_allclose(found, expected, atol=1e-11)


def ours(values, index):
    return jnp.sin(segments.sum_by(jnp.cos(segments.take(values, index)), index[::-1], 40))


def plain(values, index):
    return jnp.sin(jnp.zeros_like(values).at[index[::-1]].add(jnp.cos(values[index])))


def slope(function):
    return jax.grad(lambda values, index: jnp.sum(function(values, index) ** 2))


TRANSFORMS = {
    "shared index": lambda f: lambda values, index: jax.vmap(f, (1, None))(values.swapaxes(0, 1), index[0]),
    "shared values": lambda f: lambda values, index: jax.vmap(f, (None, 0))(values[0], index),
    "both, nested": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0)),
    "vmap of grad": lambda f: jax.vmap(slope(f)),
    "grad of vmap": lambda f: slope(jax.vmap(f)),
    "hessian": lambda f: lambda values, index: jax.jacfwd(slope(f))(values[0], index[0]),
}


@pytest.mark.parametrize("standing_in", [0, 1], ids=["accelerator", "cpu"])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_transformations(transform, standing_in):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(3, 40, 2)), rng.integers(40, size=(3, 10, 7))
    with stand_in(jax.devices()[standing_in]):
        found = jax.jit(TRANSFORMS[transform](ours))(*arguments)
    np.testing.assert_allclose(found, jax.jit(TRANSFORMS[transform](plain))(*arguments), atol=1e-11)
