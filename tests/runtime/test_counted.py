"""Sums of a traced number of terms."""

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.runtime.counted import sum_over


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
