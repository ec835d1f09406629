"""A user's function that holds a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equinox.internal import while_loop

from mhglm.families.rowwise import row_function


def checkpointed(a, b):
    """a⁴ b."""
    step = lambda state: (state[0] + 1, state[1] * a)  # noqa: E731
    return while_loop(lambda state: state[0] < 4, step, (0, b), max_steps=8, kind="checkpointed")[1]


@jax.custom_vjp
def with_its_own_rule(a, b):
    return jax.lax.stop_gradient(a**4 * b)


with_its_own_rule.defvjp(lambda a, b: (a**4 * b, (4 * a**3 * b, a**4)), lambda own, g: (own[0] * g, own[1] * g))


@pytest.mark.parametrize(("function", "is_forward"), [(checkpointed, True), (with_its_own_rule, False)])
def test_its_derivatives(function, is_forward):
    own = row_function(lambda values: jax.jit(function)(**values), {"a": (), "b": ()}, np.float64, "It", [function])
    assert (own.function.for_forward_mode() is not None) == is_forward

    def jet(a):
        return own.jet({"a": a, "b": jnp.full(2, 3.0)}, ["a", "b"])

    a = np.array([0.5, 2.0])
    found = jax.jit(jet)(a)
    np.testing.assert_allclose([found.value, *found.first], [3 * a**4, 12 * a**3, a**4])
    np.testing.assert_allclose(found.second, [[36 * a**2, 4 * a**3], [4 * a**3, 0 * a]], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda a: jet(a).second[0][0].sum()))(a), 72 * a, rtol=1e-5)
