"""A mesh of devices, and of processes, gives the one-device answer."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import NESTED_Z, assert_same, draw, draw_nested, errors

import mhglm
from mhglm.arrays import mesh as devices
from mhglm.data.tiles import one_stack

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def mesh():
    return jax.make_mesh((2, 2), ("a", "b"))


@pytest.mark.parametrize("method", ["moments", "refined"])
def test_four_devices_on_a_nested_logistic_model(method, mesh):
    x, _, y, groups, sizes = draw_nested(40)
    data = mhglm.group(x, NESTED_Z, y > 0, groups, num_groups=sizes)
    assert_same(mhglm.estimate(data, "binomial", method, mesh=mesh), mhglm.estimate(data, "binomial", method))


def test_devices_get_equal_rows_and_whole_groups(mesh):
    sample = mhglm.simulate.ratings(jax.random.key(0), 700)
    shards = devices._balanced(
        one_stack(mhglm.group(sample.x, sample.z, sample.y, sample.groups, num_groups=700).stacks), mesh
    )
    rows = np.asarray(shards.fill).reshape(4, -1).sum(axis=1)
    assert rows.sum() == len(sample.y) and rows.max() < 1.1 * rows.mean()
    assert sorted(shards.tree.codes[0][shards.tree.codes[0] >= 0]) == list(range(700))


def test_gradients_and_only_sums_between_devices(mesh):
    data = draw()

    def loss(y, mesh):
        found = data._replace(y=y).fit(mesh=mesh, throw=False)
        return found.fixed[1] + found.random_cov[0, 0] + found.random[5, 1] + found.loglik

    np.testing.assert_allclose(jax.grad(loss)(data.y, mesh), jax.grad(loss)(data.y, None), atol=1e-9)
    program = str(jax.make_jaxpr(loss, static_argnums=1)(data.y, mesh))
    assert "psum" in program and "all_gather" not in program


def test_fewer_shards_than_devices_under_jit(mesh):
    data = draw().grouped()
    found = jax.jit(lambda data: mhglm.estimate(data, method="moments", mesh=mesh))(data)
    assert_same(found, mhglm.estimate(data, method="moments"))


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    data = draw("binomial")
    np.savez(tmp_path / "data.npz", x=data.x, y=data.y, groups=data.groups)
    script = Path(__file__).with_name("one_of_two_processes.py")
    processes = [subprocess.Popen([sys.executable, script, str(port), str(k), tmp_path]) for k in range(2)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    results = [np.load(tmp_path / f"{k}.npz") for k in range(2)]
    for method in ("moments", "refined"):
        expected = data.fit("binomial", method)
        for found in results:
            np.testing.assert_allclose(
                found[f"{method} fixed"] / errors(expected), expected.fixed / errors(expected), atol=1e-6
            )
            np.testing.assert_allclose(found[f"{method} cov"], expected.random_cov, atol=1e-7)
        np.testing.assert_allclose(
            np.concatenate([found[f"{method} random"] for found in results]), expected.random, atol=1e-7
        )
    gradient = jax.grad(lambda y: data._replace(y=y).fit(method="moments").fixed[1])(data.y)
    for k, found in enumerate(results):
        np.testing.assert_allclose(found["gradient"], gradient[(data.groups >= 14) == k], atol=1e-9)
