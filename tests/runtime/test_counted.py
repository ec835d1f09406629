"""Sums of a traced number of terms, and the series for the logarithm."""

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.runtime.counted import sum_over
from mhglm.runtime.fusion import log1p_up_to_one


def geometric(ratio, count):
    return sum_over(lambda index: {"power": ratio ** index.astype(float)}, count, 8)["power"]


def test_each_replicate_has_its_own_count_in_the_sum_and_its_derivatives():
    counts, powers = np.array([0, 1, 3, 8], np.int32), np.arange(8)
    for function, terms in (
        (geometric, 0.5**powers),
        (jax.grad(geometric), powers * 0.5 ** (powers - 1)),
        (jax.hessian(geometric), powers * (powers - 1) * 0.5 ** (powers - 2)),
    ):
        found = jax.jit(jax.vmap(function, (None, 0)))(jnp.array(0.5, float), counts)
        np.testing.assert_allclose(found, [terms[:count].sum() for count in counts])


def test_the_series_is_the_logarithm_to_the_last_digit():
    x = np.concatenate([np.linspace(0, 1, 1001), 10.0 ** -np.arange(300)])
    np.testing.assert_allclose(log1p_up_to_one(jnp.asarray(x)), np.log1p(x), rtol=6e-16)
