"""A process holds a bounded number of programs, and each behaves as `jit` would."""

import gc
import mmap
import platform
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, draw

from experiments.runs import compilations
from mhglm.runtime import compilation
from mhglm.runtime.programs import held
from mhglm.runtime.tracing import Static

MAPS = Path("/proc/self/maps")
X = np.arange(4.0)


@compilation.jit_light
def kernels(x):
    for function in (jnp.sin, jnp.cos, jnp.tanh, jnp.exp):
        x = jax.lax.optimization_barrier(function(x))
    return x


@compilation.jit_heavy
def nesting(x):
    return -kernels(x)


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="counts Linux's memory maps")
@pytest.mark.parametrize("call", [nesting, jax.vmap(nesting)], ids=["outermost", "under vmap"])
def test_memory_maps_level_off(call, monkeypatch):
    def maps_after(sizes):
        for size in sizes:
            call(np.zeros((2, size))).block_until_ready()
        gc.collect()
        return MAPS.read_bytes().count(b"\n")

    held.programs.cache_clear()
    start = maps_after([1])
    unbounded = maps_after(range(2, 17)) - start
    monkeypatch.setattr(held, "MOST_MAPS", 60)
    start = maps_after(range(17, 22))
    assert maps_after(range(22, 37)) - start < unbounded / 3


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="glibc keeps freed pages")
def test_the_memory_of_what_is_let_go_returns_to_the_system():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    size, count = 50_000, 2000  # Blocks this small come from the heap, and every second one stays.
    blocks = [b"x" * size for _ in range(2 * count)]
    store = held._Held()
    store.get("old", lambda _: blocks[::2])
    store.weigh("old", held.MOST_MAPS)
    del blocks[::2]
    before = resident()
    store.get("new", str)
    store.weigh("new", 1)
    assert before - resident() > size * count / 2


def test_jax_keeps_nothing_of_a_program_that_was_let_go(monkeypatch):
    class Marker:
        pass

    @compilation.jit_light
    def marked(marker, x):
        return nesting(x)

    marker = Marker()
    marked(Static(marker), X)
    jax.vmap(marked, (None, 0))(Static(marker), X)
    alive, marker = weakref.ref(marker), None
    gc.collect()
    assert alive()
    monkeypatch.setattr(held, "MOST_MAPS", 0)
    marked(Static(None), X)
    gc.collect()
    assert not alive()


def test_the_least_recently_used_goes_first(monkeypatch):
    monkeypatch.setattr(held, "MOST_MAPS", 20)
    store, made = held._Held(), []
    for key in "abacab":
        store.get(key, made.append)
        store.weigh(key, 10)
    assert made == list("abcb")


def test_a_fit_is_the_same_when_its_programs_are_let_go_during_it(monkeypatch):
    expected = draw().fit(method="moments")
    held.programs.cache_clear()
    monkeypatch.setattr(held, "MOST_MAPS", 0)
    assert_same(draw().fit(method="moments"), expected, 0)


def test_jax_clears_them():
    kernels(X)
    jax.clear_caches()
    with compilations() as names:
        kernels(X), kernels(jax.device_put(X))
    assert names.count("jit(kernels)") == 1


def test_threads_that_need_one_program_compile_it_once():
    together = threading.Barrier(4)

    def call(value):
        together.wait()
        return nesting(np.full(101, value))[0]

    with compilations() as names, ThreadPoolExecutor(4) as pool:
        found = list(pool.map(call, X))
    assert names.count("jit(nesting)") == 1
    np.testing.assert_allclose(found, -np.exp(np.tanh(np.cos(np.sin(X)))))


def test_a_transformation_traces_even_where_values_are_known():
    with compilation.outside_any_trace(1):
        np.testing.assert_allclose(jax.vmap(nesting)(X), nesting(X))
        assert "sin" in str(jax.make_jaxpr(lambda: nesting(X))())


def test_jaxs_settings_and_devices_are_followed():
    assert nesting(X).dtype == np.float64
    with jax.enable_x64(False):
        assert nesting(X).dtype == np.float32
    last = jax.devices()[-1]
    assert nesting(jax.device_put(X, last)).devices() == {last} != nesting(X).devices()
    with jax.default_device(last):
        assert nesting(X).devices() == {last}
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        nesting(np.full(4, np.inf))
