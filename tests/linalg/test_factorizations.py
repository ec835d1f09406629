import jax
import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mhglm.linalg.factorizations import eigh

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
