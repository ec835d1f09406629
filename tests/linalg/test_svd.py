"""Batches of singular value decompositions, against NumPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mhglm.linalg.svd import batched_svd
from mhglm.runtime.threads import in_threads

svd = jax.jit(batched_svd)


def hard_matrices(rng, k, n):
    """Padded with zeros, of low rank, of small integers, with equal values, and graded by row or by column."""
    plain = rng.normal(size=(6, 24, k, n))
    counts = np.arange(24)[:, None, None] % (k + 1)
    return np.concatenate(
        [
            plain[0] * (np.arange(k)[:, None] < counts),
            (plain[1, ..., :k] * (np.arange(k) < counts)) @ plain[2],
            np.round(plain[3]),
            np.linalg.qr(plain[3].mT)[0].mT,
            plain[4] * 10.0 ** rng.uniform(-20, 0, (24, k, 1)),
            plain[5] * 10.0 ** rng.uniform(-20, 0, (24, 1, n)),
        ]
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 3), (4, 9), (7, 7), (12, 12), (12, 50), (24, 24)], ids=str)
@given(seed=st.integers(0, 10**6), exponent=st.integers(-12, 12))
def test_values_and_vectors(shape, dtype, seed, exponent):
    matrices = (hard_matrices(np.random.default_rng(seed), *shape) * 10.0**exponent).astype(dtype)
    values, vectors = (np.moveaxis(np.asarray(part, float), -1, 0) for part in svd(np.moveaxis(matrices, 0, -1)))
    expected, rounding = np.linalg.svd(matrices.astype(float), compute_uv=False), 100 * np.finfo(dtype).eps
    scale = np.where(expected[:, :1] > 0, expected[:, :1], 1)
    np.testing.assert_allclose(values / scale, expected / scale, rtol=0, atol=rounding)
    kept = values > rounding * scale
    vectors = vectors * kept[..., None]
    np.testing.assert_allclose(vectors @ vectors.mT, np.eye(shape[0]) * kept[..., None], rtol=0, atol=rounding)
    turned = matrices @ vectors.mT / scale[..., None]  # U D
    np.testing.assert_allclose(turned @ vectors, matrices / scale[..., None], rtol=0, atol=2 * rounding)
    np.testing.assert_allclose(turned.mT @ turned, np.eye(shape[0]) * (values / scale)[..., None] ** 2, atol=rounding)


def test_large_batches_on_every_core_finish():
    """Left to itself, jaxlib shares each among threads that are all waiting for theirs."""
    matrices = np.random.default_rng(0).normal(size=(4, 17, 3000))
    found = in_threads(lambda _: np.asarray(svd(matrices)[0]), range(12), spare=1)
    np.testing.assert_allclose(found, [np.linalg.svd(matrices.T, compute_uv=False).T] * 12, atol=1e-12)
