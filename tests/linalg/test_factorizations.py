"""Batches of factorisations, against NumPy."""

import jax
import numpy as np
import pytest

from mhglm.linalg.factorizations import svd
from mhglm.runtime.threads import in_threads


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (4, 9), (12, 50), (24, 24)], ids=str)
def test_batched_svd_of_rows_padded_with_zeros(shape):
    matrices = np.random.default_rng(0).normal(size=(2, 40, *shape))
    matrices *= np.arange(shape[0])[:, None] < np.arange(40)[:, None, None] % (shape[0] + 1)
    values, vectors = map(np.asarray, jax.jit(jax.vmap(jax.vmap(svd)))(matrices))
    np.testing.assert_allclose(values, np.linalg.svd(matrices, compute_uv=False), atol=1e-12)
    np.testing.assert_allclose((vectors.mT * values[..., None, :] ** 2) @ vectors, matrices.mT @ matrices, atol=1e-11)


def test_large_batches_on_every_core_finish():
    """Left to itself, jaxlib shares each among threads that are all waiting for theirs."""
    matrices, batched = np.random.default_rng(0).normal(size=(3000, 6, 6)), jax.jit(jax.vmap(svd))
    found = in_threads(lambda _: np.asarray(batched(matrices)[0]), range(12), spare=1)
    np.testing.assert_allclose(found, [np.linalg.svd(matrices, compute_uv=False)] * 12, atol=1e-12)
