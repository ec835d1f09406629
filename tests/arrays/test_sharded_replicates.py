"""Replicates that are sharded over four devices give what one device gives."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from support import Data, assert_same, draw

import mhglm

pytestmark = pytest.mark.slow

SPLIT = jax.P("replicates")


@functools.cache
def replicates(family):
    """Each has its own groups, and one is bad."""
    samples = [draw(family, seed) for seed in range(8)]
    samples[5].x[3, 1] = np.nan
    return [np.stack([getattr(sample, name) for sample in samples]) for name in ("x", "y", "groups")]


def in_form(form, function, arguments):
    """The compiled `vmap(function)`, and its results."""
    kind = AxisType.Auto if form == "automatic" else AxisType.Explicit
    mesh, mapped = jax.make_mesh((4,), ("replicates",), (kind,)), jax.vmap(function)
    arguments = jax.device_put(arguments, jax.NamedSharding(mesh, SPLIT))
    if form == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    with jax.set_mesh(mesh) if form == "set_mesh" else contextlib.nullcontext():
        program = jax.jit(mapped).lower(*arguments).compile()
        return program, program(*arguments)


def logistic(x, y, groups):
    return Data(x, (0, 1), y, groups).fit("binomial", throw=False)


@functools.cache
def on_one_device(function, family):
    return jax.jit(jax.vmap(function))(*replicates(family))


@pytest.mark.parametrize("form", ["sharded inputs", "set_mesh", "shard_map"])
def test_each_device_fits_its_own_replicates(form):
    program, found = in_form(form, logistic, replicates("binomial"))
    assert np.flatnonzero(np.asarray(found.status)).tolist() == [5]
    assert_same(jax.device_get(found), on_one_device(logistic, "binomial"))
    assert found.fixed.sharding.shard_shape((8, 3)) == (2, 3)
    assert not any(f" {name}(" in program.as_text() for name in ("all-gather", "all-reduce", "all-to-all"))


def other_doors(x, y, groups):
    data = mhglm.group(jnp.nan_to_num(x), (0, 1), y, groups, 20)
    fit = mhglm.combine(mhglm.summarize(data))
    given = mhglm.condition(data, fixed=fit.fixed, random_cov=fit.random_cov)
    return given.loglik, fit.predict(jnp.nan_to_num(x), (0, 1), groups)


@pytest.mark.parametrize("form", ["automatic", "sharded inputs", "shard_map"])
def test_summaries_condition_and_prediction(form):
    _, found = in_form(form, other_doors, replicates("gaussian"))
    jax.tree.map(np.testing.assert_allclose, found, on_one_device(other_doors, "gaussian"))


def a_study(key):
    """From the draw to the gradient by a parameter that is on no mesh."""
    sample = mhglm.simulate.linear(key, 200, num_groups=10, p=2, q=2)
    data = mhglm.group(sample.x, sample.z, sample.y, sample.groups, 10)
    fit = mhglm.estimate(data, method="moments")
    slope = jax.grad(lambda cov: mhglm.condition(data, fixed=fit.fixed, random_cov=cov).loglik)(np.eye(2))
    return mhglm.simulate.losses(sample, fit), mhglm.bootstrap(key, data, fit, 2).fixed, slope


def test_a_study_from_sharded_keys():
    keys = jax.random.split(jax.random.key(0), 4)
    jax.tree.map(
        np.testing.assert_allclose, in_form("sharded inputs", a_study, [keys])[1], jax.jit(jax.vmap(a_study))(keys)
    )


@pytest.mark.parametrize("form", ["sharded inputs", "shard_map"])
def test_the_gradient_by_what_all_replicates_share_is_summed_once(form):
    data, mesh = draw(), jax.make_mesh((4,), ("replicates",))
    responses = data.y[None] + np.random.default_rng(0).normal(size=(8, len(data.y)))

    def slopes(x, responses):
        return jax.vmap(lambda y: data._replace(x=x, y=y).fit(method="moments", throw=False).fixed[1])(responses)

    def gradients(slopes, responses):
        return jax.jit(jax.grad(lambda *both: jnp.sum(slopes(*both) ** 2), (0, 1)))(data.x, responses)

    sharded = jax.shard_map(slopes, mesh=mesh, in_specs=(jax.P(), SPLIT), out_specs=SPLIT)
    with jax.set_mesh(mesh):
        found = gradients(sharded if form == "shard_map" else slopes, jax.device_put(responses, SPLIT))
    for ours, expected in zip(found, gradients(slopes, responses), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-10)
