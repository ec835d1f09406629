"""Batches and turns change no value of vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mhglm.runtime.batching import in_batches, in_turns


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


def collatz(start, factor, width=2, note=lambda number: None):
    """The steps to 1, which are far more from some starts. Even numbers are the more urgent."""

    def step(state):
        number, steps, trail = state
        note(number)
        return jnp.where(number % 2, factor * number + 1, number // 2), steps + 1, trail.at[steps % 120].set(number)

    def urgency(state):
        return jnp.where(state[0] > 1, 2 - (state[0] % 2).astype(float), 0)

    return in_turns(urgency, step, (start, 0, jnp.zeros(120, int)), width)


def by_hand(number):
    trail = []
    while number > 1:
        trail.append(number)
        number = 3 * number + 1 if number % 2 else number // 2
    return 1, len(trail), np.pad(np.array(trail, int), (0, 120 - len(trail)))


@pytest.mark.parametrize("width", [1, 4, 20])
@pytest.mark.parametrize("factors", [3, np.full(9, 3)], ids=["shared", "own"])
def test_turns_change_no_value(width, factors):
    starts = np.array([1, 27, 2, 8, 97, 3, 1, 6, 7])
    mapped = jax.vmap(lambda *both: collatz(*both, width), (0, 0 if np.ndim(factors) else None))
    twice = jax.jit(jax.vmap(mapped, (0, None)))(np.stack([starts, starts[::-1]]), factors)
    for found, expected in zip(twice, zip(*map(by_hand, starts), strict=True), strict=True):
        np.testing.assert_array_equal(found, [expected, expected[::-1]])


def test_a_hard_replicate_holds_up_no_other():
    starts, seen = np.array([27] + [2] * 63), []
    found = jax.vmap(lambda start: collatz(start, 3, 2, lambda own: jax.debug.callback(seen.append, own)))(starts)
    jax.effects_barrier()
    # In step with each other, all 64 would take the first one's 111 rounds.
    assert found[1].tolist() == [111] + [1] * 63 and len(seen) <= 2 * (111 + 63)
