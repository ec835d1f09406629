import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mhglm.linalg.factorizations import conjugate_axes, eigh, factor_and_inverse, is_degenerate, square_root

entries = st.one_of(st.just(0.0), st.floats(1e-30, 1e30), st.floats(-1e30, -1e-30))
compiled = jax.jit(eigh)


@settings(max_examples=200)
@given(first=entries, off=entries, last=entries)
@example(first=1.0, off=1.0, last=1.0)
@example(first=2.0, off=0.0, last=1.0)
@example(first=1e200, off=-1e200, last=0.0)
def test_the_closed_form_for_two_rows_is_an_eigendecomposition(first, off, last):
    matrix = np.array([[first, off], [off, last]])
    (values, vectors), rounding = jax.device_get(compiled(matrix)), 2e-15 * np.abs(matrix).max()
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), rtol=0, atol=rounding)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, rtol=0, atol=rounding)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(2), atol=1e-15)


SIZES = [1, 2, 5, 33]  # The last is LAPACK's.
seeds = st.integers(0, 10**6)


def with_eigenvalues(values, seed):
    vectors, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))
    matrix = vectors * values @ vectors.T
    return (matrix + matrix.T) / 2


@pytest.mark.parametrize("size", SIZES)
@given(seed=seeds)
def test_choleskys_factor_and_its_inverse(size, seed):
    matrix = with_eigenvalues(np.geomspace(1e-3, 1, size), seed)
    lower, inverse = jax.jit(factor_and_inverse)(matrix)
    np.testing.assert_allclose(lower, np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(inverse @ lower, np.eye(size), atol=1e-12)
    assert np.isnan(np.diag(jax.jit(factor_and_inverse)(matrix - 2e-3 * np.eye(size))[0])).all()
    assert [jax.jit(is_degenerate)(matrix, np.ones(size), floor) for floor in (0.9e-3, 1.1e-3)] == [False, True]


@pytest.mark.parametrize("size", SIZES)
@given(seed=seeds, least=st.sampled_from([-0.5, 1e-3]))
def test_conjugate_axes_give_the_signs_of_the_eigenvalues(size, seed, least):
    matrix = with_eigenvalues(np.linspace(least, 1.13, size), seed)
    axes, curvatures = jax.device_get(jax.jit(conjugate_axes)(matrix))
    np.testing.assert_allclose(axes @ matrix @ axes.T, np.diag(np.sign(curvatures)), atol=1e-9)
    assert np.sum(curvatures < 0) == np.sum(np.linalg.eigvalsh(matrix) < 0)
    assert least < 0 or 0.999 * least < curvatures.min() < 1.001 * size * least


@pytest.mark.parametrize("size", [1, 2, 5])
@given(seed=seeds, rank=st.integers(0, 5))
def test_a_covariance_of_any_rank_has_a_square_root(size, seed, rank):
    cov = with_eigenvalues(np.geomspace(1, 1e-6, size) * (np.arange(size) < rank), seed)
    root = np.asarray(square_root(cov))
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-14)
