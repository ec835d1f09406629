"""The linear solve of the derivative says when it has failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import draw

from mhglm.linalg import gmres


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_solutions_agree_with_dense_algebra_at_any_scale(dtype, tolerance):
    rng = np.random.default_rng(0)
    matrix, right = (np.eye(60) + rng.normal(size=(60, 60)) / 12).astype(dtype), rng.normal(size=60).astype(dtype)
    solve, expected = jax.jit(lambda b: gmres.solve_by_gmres(lambda v: matrix @ v, b)), np.linalg.solve(matrix, right)
    for scale in (1, 1e-25, 1e25, 0):
        found, failed = solve(right * dtype(scale))
        assert not failed
        np.testing.assert_allclose(found, expected * scale, rtol=0, atol=tolerance * scale * np.abs(expected).max())
    assert not solve(right * dtype(np.nan))[1]


@pytest.mark.parametrize(
    "operator",
    [lambda v: jnp.roll(v, 1), lambda v: v.at[0].set(0), lambda v: v * jnp.nan],
    ids=["stalled", "singular", "NaN"],
)
def test_no_solution_is_a_failure(operator):
    assert gmres.solve_by_gmres(operator, jnp.eye(60)[0])[1]


@pytest.fixture
def one_krylov_vector(patch_traced):
    patch_traced(gmres, "KRYLOV_VECTORS", 1)
    patch_traced(gmres, "_RESTARTS", 1)
    data = draw()
    return lambda throw, y: data._replace(y=y).fit(throw=throw).random_cov[0, 0]


@pytest.mark.slow
def test_an_unconverged_gradient_is_an_error(one_krylov_vector):
    with pytest.raises(RuntimeError, match="derivative did not converge"):
        jax.block_until_ready(jax.grad(one_krylov_vector, 1)(True, draw().y))


@pytest.mark.slow
def test_without_throw_an_unconverged_derivative_is_nan(one_krylov_vector):
    y = draw().y
    value, tangent = jax.jvp(lambda y: one_krylov_vector(False, y), (y,), (np.cos(y),))
    assert np.isfinite(value) and np.isnan(tangent)
