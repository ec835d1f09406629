"""Batches change no value of vmap, and an accelerator's sums come to the host once in a pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same

import mhglm
from mhglm.runtime import engines, progress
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


@pytest.mark.parametrize(("rows", "engine"), [(6000, engines.Stepwise), (40_000, engines.Threads)])
def test_an_accelerator_is_waited_for_once_in_a_pass(rows, engine, monkeypatch):
    rng, groups = np.random.default_rng(0), np.arange(rows) % 100
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    data = mhglm.group(x, (0,), rng.normal(x[:, 1] + rng.normal(size=100)[groups]), groups, 100)
    expected, events, to_host = mhglm.estimate(data), [], engines._to_host
    monkeypatch.setattr(engines, "on_cpu", lambda: False)
    monkeypatch.setattr(engines, "_to_host", lambda values: events.append("wait") or to_host(values))
    monkeypatch.setattr(
        engine, "pieces", lambda self, local, pieces=engine.pieces: events.append(len(local)) or pieces(self, local)
    )
    with progress.reporting(lambda: events.append("pass")):
        assert_same(mhglm.estimate(data), expected, 1e-9)
    (end,) = (k for k, event in enumerate(events) if isinstance(event, int))
    assert events[end] > 2 and events[:end].count("wait") == events.count("pass") > 3
