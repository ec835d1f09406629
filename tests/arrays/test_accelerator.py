"""The accelerator's path, on a CPU device that stands in for one, against the CPU's own path."""

import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from support import NESTED_Z, assert_same, assert_same_model, draw, draw_nested, padded

import mhglm
from experiments.runs import compilations
from mhglm.data import budget
from mhglm.model import record
from mhglm.runtime import devices, progress
from mhglm.runtime.programs import program

slow = pytest.mark.slow


@pytest.fixture
def device():
    with devices.stand_in(last := jax.devices()[-1]):
        yield last


def there(data, device):
    return data._replace(
        **{k: jax.device_put(v, device) for k, v in data._asdict().items() if isinstance(v, np.ndarray)}
    )


def places(tree):
    return {device for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array) for device in leaf.devices()}


@pytest.fixture
def calls(monkeypatch):
    """The names of mhglm's programs as they are run, and the bytes of each explicit copy to the host."""
    found, run, fetch = [], program.Program.__call__, jax.device_get

    def noted_run(self, *leaves):
        found.append(self._key.function.__name__)
        return run(self, *leaves)

    def noted_fetch(tree):
        found.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return fetch(tree)

    monkeypatch.setattr(program.Program, "__call__", noted_run)
    monkeypatch.setattr(jax, "device_get", noted_fetch)
    return found


def test_a_fit_is_one_program_and_one_wait_where_its_data_are(device, calls):
    data = draw("binomial")
    grouped = there(data, device).grouped()
    assert calls == ["sort_and_count", 4 * 20 + 4, "place_sorted", 4] and len(grouped.stacks) == 1
    calls.clear()
    with compilations() as compiled, jax.transfer_guard("disallow"):
        found = mhglm.estimate(grouped, "binomial")
    assert calls == ["_as_shown", 4] and set(compiled) <= {"jit(_as_shown)"}
    assert places((grouped, found)) == {device} and found.fixed.committed
    assert_same(found, data.fit("binomial"), 1e-7)


def test_one_program_finds_the_columns_that_x_and_z_share(device, calls):
    data = draw()._replace(z=draw().x[:, [2, 0]] + np.eye(240, 2, -239))  # The first differs in its last row.
    assert there(data, device).grouped().structure == data.grouped().structure
    assert data.grouped().structure.width == 4 and len(calls) == 6


@pytest.mark.parametrize("standing_in", [-1, 1], ids=["accelerator", "cpu"])
def test_the_default_device_decides_unless_the_data_are_committed(standing_in):
    data, (first, _, other, last) = draw(), jax.devices()
    with devices.stand_in(jax.devices()[standing_in]):
        at_home = data.grouped()
        with jax.default_device(last):
            made_there, brought = data.grouped(), mhglm.estimate(at_home, method="moments")
            assert places(there(data, other).fit(method="moments")) == {other}
        found = mhglm.estimate(made_there, method="moments")
        mixed = there(data, last)._replace(y=jax.device_put(data.y, other)).grouped()
    assert places(at_home) == {first} and places((made_there, brought, found, mixed)) == {last}
    for result in (brought, found):
        assert_same(result, data.fit(method="moments"))


def nested(put):
    x, _, y, groups, sizes = draw_nested(6)
    weights = np.arange(len(y)) % 3.0
    return mhglm.group(*put((x,)), NESTED_Z, *put((y, groups)), sizes, weights=put(weights), offset=put(x[:, 1] ** 2))


def crossed(put):
    data = draw("binomial")
    x, y, groups = put((data.x, data.y, [np.arange(len(data.y)) % 40, data.groups]))
    return mhglm.group(x, [(0,), (0,)], y, groups, [40, 20], crossed=True)


def ordered(put):
    data = draw()
    return mhglm.group(*put((data.x[:, 1:], data.x[:, :1], np.digitize(data.y, (0, 1)), data.groups)), 20)


def tensors(put):
    return mhglm.group_padded(**{name: value if name == "z" else put(value) for name, value in padded(draw()).items()})


@slow
@pytest.mark.parametrize(
    ("grouped", "family"), [(nested, "gaussian"), (crossed, "binomial"), (ordered, "ordinal"), (tensors, "gaussian")]
)
def test_each_kind_of_data(grouped, family, device, calls):
    data = grouped(lambda arrays: jax.device_put(arrays, device))
    found = mhglm.estimate(data, family)
    assert max(size for size in calls if isinstance(size, int)) < 1000  # No column went to the host.
    expected = grouped(lambda arrays: arrays)
    assert data.structure == expected.structure and places(found) == {device}
    assert_same(found, mhglm.estimate(expected, family), 1e-6)


@slow
def test_the_other_doors(device):
    def results(data):
        fit = mhglm.combine(mhglm.summarize(data))
        given = mhglm.condition(data, fixed=[0.3, 0.5, -0.4], random_cov=fit.random_cov)
        return fit, given, mhglm.bootstrap(jax.random.key(0), data, fit, 5)

    data = draw().grouped()  # The bootstrap's draws depend on the tiles, so both devices get these.
    found = results(jax.device_put(data, device))
    assert places(found) == {device}
    for ours, expected in zip(found, results(data), strict=True):
        assert_same(ours, expected)


BAD = {
    "NaN or infinity .* at row index 7": lambda data: data._replace(y=np.where(np.arange(240) == 7, np.nan, data.y)),
    "codes run from 1 to 4294967297": lambda data: data._replace(groups=np.r_[2**32 + 1, data.groups[1:]]),
    "negative value.* index 0": lambda data: data._replace(weights=np.arange(240.0) - 1),
    "Fewer than two groups": lambda data: data._replace(weights=np.zeros(240)),
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.parametrize("x64", [True, False])
def test_bad_values_get_the_cpus_message(message, x64, device):
    with jax.enable_x64(x64), jax.default_device(device), pytest.raises(mhglm.InputError, match=message):
        BAD[message](draw()).grouped()


def many_rows():
    rng, groups = np.random.default_rng(0), np.arange(30_000) % 500
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups))])
    return x, (0, 1), 1.0 * (rng.logistic(size=len(groups)) < x[:, 1] + rng.normal(size=500)[groups]), groups, 500


@slow
@pytest.mark.parametrize(("memory", "is_streamed"), [(25e6, False), (6e6, True)])
def test_data_that_need_more_memory_are_cut_up_and_then_streamed(memory, is_streamed):
    last, passes = jax.devices()[-1], []
    with devices.stand_in(last, memory), jax.default_device(last), progress.reporting(lambda: passes.append(1)):
        data = mhglm.group(*many_rows())
        found = mhglm.estimate(data, "binomial", "moments")
    assert sum(len(stack.y) for stack in data.stacks) > 1 and places(found) == {last}
    assert isinstance(data.stacks[0].y, np.ndarray) == (len(data.stacks) > 1) == bool(passes) == is_streamed
    assert_same(found, mhglm.estimate(mhglm.group(*many_rows()), "binomial", "moments"), 1e-6)


def test_an_h100_holds_the_benchmarks_largest_fit():
    with devices.stand_in(jax.devices()[0], 57e9):  # what JAX reserves, less the unsorted rows
        assert budget.cut_for(budget.Size(1.22e8, 1.22e8 / 32, width=6, itemsize=8)) == (8, False)


def test_a_program_that_would_not_fit_is_refused_with_its_bytes():
    def condition(memory):
        with devices.stand_in(last, memory):
            return mhglm.condition(data, fixed=[0, 1], random_cov=np.eye(2))

    data = jax.device_put(mhglm.group(*many_rows()), last := jax.devices()[-1])
    with pytest.raises(mhglm.InputError, match=r"needs [\d,]+ bytes .* and 10,000 are free") as refusal:
        condition(10_000)
    needed = int(re.search(r"needs ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert needed > 30_000 * 8 and condition(needed).status == 0


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def batch_of(function, *arguments):
    found = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return next(step.outvars[0].aval.shape[0] for step in found if step.params.get("name") == "_population")


def test_batches_grow_with_the_memory():
    data, sizes = draw(), []
    grouped, fit = data.grouped(), data.fit(method="moments")
    for memory in (1e7, 4e7, 1e12):
        with devices.stand_in(jax.devices()[0], memory):
            mapped = batch_of(jax.vmap(lambda y: data._replace(y=y).fit(method="moments")), np.zeros((256, 240)))
            sizes.append((mapped, batch_of(lambda key: mhglm.bootstrap(key, grouped, fit, 256), jax.random.key(0))))
    assert min(sizes[0]) > 1 and sizes[1:] == [tuple(4 * size for size in sizes[0]), (256, 256)]


@slow
def test_a_mesh_takes_data_from_one_device_or_from_the_host(device):
    mesh, expected = jax.make_mesh((2,), ("a",), devices=jax.devices()[:1:-1]), draw().fit(method="moments")
    assert_same(there(draw(), device).fit(method="moments", mesh=mesh), expected)
    with devices.stand_in(device, 5e4), jax.default_device(device):
        streamed = draw().grouped()
    assert isinstance(streamed.stacks[0].y, np.ndarray)
    assert_same(mhglm.estimate(streamed, method="moments", mesh=mesh), expected)


@slow
def test_fit_keeps_a_small_table_on_the_cpu(sleepstudy, sleep_model, calls, monkeypatch):
    def is_on_device():
        calls.clear()
        model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
        assert_same_model(model, sleep_model)
        np.testing.assert_allclose(
            model.tidy(df="satterthwaite")["df"], sleep_model.tidy(df="satterthwaite")["df"], 1e-4
        )
        return "_in_one_program" in calls

    with devices.stand_in(first := jax.devices()[0]):
        assert not is_on_device()
        with jax.default_device(first):
            assert is_on_device()
        monkeypatch.setattr(record, "_FEWEST_DEVICE_ROWS", 180)
        assert is_on_device()


def test_fit_never_uses_a_tpu(monkeypatch):
    tpu = dataclasses.make_dataclass("Device", ["platform"])("tpu")
    chosen = devices.chosen_device
    monkeypatch.setattr(devices, "chosen_device", lambda: chosen() or tpu)
    with record.in_float64() as for_fit, for_fit(10**9):
        assert devices.default_device().platform == "cpu"


STORING = """
import jax, support, mhglm
from experiments.runs import compilations
from mhglm.runtime.devices import stand_in

last = jax.devices()[-1]
for standing_in in (last, None):
    with stand_in(standing_in), jax.default_device(last), compilations() as names:
        found = mhglm.condition(support.draw().grouped(), fixed=[0, 0, 0], random_cov=[[1, 0], [0, 1]])
    print(bool(set(names) - {"jit(_probe)"}), found.loglik.devices() == {last}, round(float(found.loglik), 1))
"""


@slow
def test_its_programs_are_stored_apart_from_the_cpus(tmp_path):
    def lines():
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        options = {
            "cwd": Path(__file__).parents[1],
            "env": environment | {"MHGLM_CACHE_DIR": str(tmp_path), "PYTHONPATH": ".."},
        }
        return subprocess.check_output([sys.executable, "-c", STORING], text=True, **options).splitlines()

    loglik = round(float(mhglm.condition(draw().grouped(), fixed=np.zeros(3), random_cov=np.eye(2)).loglik), 1)
    assert lines() == [f"True True {loglik}"] * 2
    assert lines() == [f"False True {loglik}"] * 2


@slow
@pytest.mark.parametrize(
    ("family", "rows"), [("binomial", 250_000), (mhglm.Ordinal(categories=range(4)), 1000)], ids=str
)
def test_other_platforms_get_no_trick_and_no_unordered_sum(family, rows):
    def loss(x, y, groups):
        found = mhglm.estimate(mhglm.group(x, (0, 1), y, groups, 200), family, throw=False)
        return found.loglik + found.random.sum()

    shapes = map(jax.ShapeDtypeStruct, [(rows, 2), (rows,), (rows,)], [float, float, int])
    traced = jax.jit(jax.value_and_grad(loss)).trace(*shapes)
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda"))

    def long_sums(text):
        """Scatters that add a hundred floats or more, at places that may repeat."""
        scatters = re.findall(
            r'"stablehlo.scatter".*unique_indices = false.*\n.*\n.*stablehlo.add.*f\d\d>\n.*\n.*', text
        )
        return [found for found in scatters if re.search(r"tensor<\d{3,}x[\dx]*i\d\d>", found)]

    assert long_sums(on_cpu) and not long_sums(on_gpu)
    assert "complex" not in on_gpu and "optimization_barrier" not in on_gpu


@slow
def test_a_nonlinear_mean(device):
    data = draw()

    def fit(data):
        x = {"level": data.x[:, :1], "log_slope": data.x[:, :1]}
        grouped = mhglm.group(x, dict.fromkeys(x, (0,)), data.y, data.groups, 20, columns={"t": data.x[:, 1]})
        start = {"level": 0.0, "log_slope": 0.0}
        return mhglm.estimate(grouped, mean=lambda t, level, log_slope: level + jax.lax.exp(log_slope) * t, start=start)

    found = fit(there(data, device))
    assert places(found) == {device}
    assert_same(found, fit(data), 1e-5)
