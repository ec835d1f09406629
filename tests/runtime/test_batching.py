"""Batches change no value of vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mhglm.runtime.batching import in_batches


def plain(row, shared):
    return {"sum": jnp.sum(jnp.sin(row) * shared), "count": jnp.sum(row > 0), "shared": 2 * shared}


def batched(row, shared):
    return in_batches(lambda: plain(row, shared), most=3)


TRANSFORMS = {
    "vmap": lambda f: jax.vmap(f, (0, None)),
    "vmap of vmap": lambda f: lambda rows, s: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(rows, jnp.stack([s, -s])),
    "vmap of grad": lambda f: jax.vmap(jax.grad(lambda *both: f(*both)["sum"], (0, 1)), (0, None)),
    "grad of vmap": lambda f: jax.grad(lambda *both: jnp.sum(jax.vmap(f, (0, None))(*both)["sum"] ** 2), (0, 1)),
    "hessian": lambda f: jax.hessian(lambda rows, shared: jnp.prod(jax.vmap(f, (0, None))(rows, shared)["sum"]), 1),
}


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_batches_change_no_value(transform, count):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(count, 2)), rng.normal(size=2)
    found, expected = (jax.jit(TRANSFORMS[transform](function))(*arguments) for function in (batched, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12, strict=True), found, expected)
