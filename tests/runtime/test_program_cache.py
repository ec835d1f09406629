"""A later process runs stored programs without tracing them, and never a stale, damaged or foreign one."""

import errno
import json
import os
import platform
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from support import draw

import mhglm
from experiments.runs import compilations
from mhglm.runtime import compilation, program_cache
from mhglm.runtime.programs import held, keys
from mhglm.runtime.tracing import Static

SCRIPT = """
import json, sys, jax, support
jax.config.update("jax_enable_x64", True)
settings, traced = jax.config.values, []

def note(event, *_, fun_name=None, **__):
    # A probe for an option that this XLA lacks fails, and so is never stored.
    if event.endswith("jaxpr_to_mlir_module_duration") and "_probe" not in fun_name:
        traced.append(fun_name)

jax.monitoring.register_event_duration_secs_listener(note)
fixed = support.draw().fit().fixed.tolist()
assert "jax.scipy.special" not in sys.modules and settings.items() <= jax.config.values.items()
print(json.dumps({"fixed": fixed, "traced": len(traced)}))
"""
NAME = "a" * 64
X = np.arange(3.0)

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MHGLM_CACHE_DIR", str(tmp_path / "programs"))
    compilation._options()
    held.programs.cache_clear()
    for probe in tmp_path.glob("programs/*"):
        probe.unlink()
    return tmp_path / "programs"


def triple(x):
    return 3 * x


triple.__module__ = "mhglm"  # Only the package's own functions are stored.


def compiled_anew(function=triple):
    """Whether a call compiles, once memory has been emptied."""
    held.programs.cache_clear()
    with compilations() as names:
        np.testing.assert_array_equal(compilation.jit_light(function)(X), 3 * X)
    return bool(names)


@pytest.mark.slow
def test_a_second_process_traces_nothing_and_a_damaged_file_is_replaced(tmp_path):
    """With JAX's own cache on too, which must not stand in for a program that is to be stored."""

    def fit():
        environment = {name: value for name, value in os.environ.items() if name != "MHGLM_CACHE_DIR"}
        environment |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        command = [sys.executable, "-c", SCRIPT]
        done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    first = fit()
    assert first["traced"] > 5 and first["fixed"] == pytest.approx(draw().fit().fixed)
    largest = max((tmp_path / "mhglm").iterdir(), key=lambda path: path.stat().st_size)
    content = largest.read_bytes()
    largest.write_bytes(content[:1000] + bytes(8) + content[1008:])
    assert fit() == {"fixed": first["fixed"], "traced": 1}
    assert fit() == {"fixed": first["fixed"], "traced": 0}


@pytest.mark.parametrize("off", ["", "off", "OFF"])
def test_one_variable_turns_it_off(off, cache, monkeypatch):
    assert compiled_anew() and not compiled_anew()
    monkeypatch.setenv("MHGLM_CACHE_DIR", off)
    assert program_cache.folder() is None and compiled_anew()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's folder")
@pytest.mark.parametrize(
    ("of_jax", "expected"), [(None, "/cache/mhglm/programs"), ("/jax", "/jax/mhglm"), ("gs://bucket", None)]
)
def test_where_the_folder_is(of_jax, expected, monkeypatch):
    monkeypatch.delenv("MHGLM_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", "/cache")
    monkeypatch.setattr(type(jax.config), "jax_compilation_cache_dir", of_jax)
    assert program_cache.folder() == (expected and Path(expected))
    monkeypatch.setenv("MHGLM_CACHE_DIR", "/mine")
    assert program_cache.folder() == Path("/mine")


@posix
def test_only_the_users_private_files_are_run(cache, monkeypatch):
    program_cache.save(NAME, "content")
    (path,) = cache.iterdir()
    assert [stat.S_IMODE(each.stat().st_mode) for each in (cache, path)] == [0o700, 0o600]
    path.chmod(0o620)
    assert program_cache.load(NAME) is None
    path.chmod(0o600)
    assert program_cache.load(NAME) == "content"
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    assert program_cache.load(NAME) is None


@posix
def test_a_renamed_file_a_link_and_a_pipe_are_passed_over(cache):
    program_cache.save(NAME, "content")
    (path,) = cache.iterdir()
    other = path.rename(cache / f"{'b' * 64}.program")
    assert program_cache.load(other.stem) is None
    path.symlink_to(other)
    assert program_cache.load(NAME) is None
    path.unlink()
    os.mkfifo(path, 0o600)
    assert program_cache.load(NAME) is None


def test_code_that_xla_refuses_is_compiled_again(cache):
    compiled_anew()
    (path,) = cache.iterdir()
    results, code, maps = program_cache.load(path.stem)
    program_cache.save(path.stem, (results, code[:-100], maps))
    assert compiled_anew() and not compiled_anew()


def test_a_folder_that_cannot_be_made_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MHGLM_CACHE_DIR", str(tmp_path / "file" / "programs"))
    assert compiled_anew() and compiled_anew()


def test_a_full_disk_only_costs_time(cache, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert compiled_anew() and compiled_anew() and not list(cache.iterdir())


def test_the_least_recently_used_files_go_and_other_files_stay(cache, monkeypatch):
    monkeypatch.setattr(program_cache, "MOST_BYTES", 10_000)
    names, rng = [f"{k:064x}" for k in range(30)], np.random.default_rng(0)
    cache.mkdir(exist_ok=True)
    notes, abandoned, unfinished = (cache / name for name in ("notes", *(f"{NAME}.program.{k}.part" for k in "ab")))
    for path, age in ((notes, 1e6), (abandoned, 1e6), (unfinished, 0)):
        path.touch()
        os.utime(path, (time.time() - age,) * 2)
    for k, name in enumerate(names):
        program_cache.save(name, rng.bytes(1000))
        os.utime(cache / f"{name}.program", (k, k))
        assert program_cache.load(names[0])
        assert sum(path.stat().st_size for path in cache.iterdir()) <= 10_000
    assert {path.stem for path in cache.glob("*.program")} == {names[0], *names[-7:]}
    assert notes.exists() and unfinished.exists() and not abandoned.exists()


def test_a_reader_never_sees_part_of_what_others_are_writing(cache):
    contents = [np.random.default_rng(k).bytes(200_000) for k in range(4)]

    def write_and_read(content):
        program_cache.save(NAME, content)
        return program_cache.load(NAME) in contents

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, contents * 20))
    assert len(list(cache.iterdir())) == 1


def name_for(*arguments, options=()):
    return keys.name_of(keys.Key(mhglm.estimate, options, *compilation.signature(arguments)))


def test_all_that_changes_a_program_changes_its_name():
    names = [
        name_for(X, mhglm.Binomial()),
        name_for(X, mhglm.Binomial(), options=(("level", 0),)),
        name_for(X, mhglm.Binomial("probit")),
        name_for(X, mhglm.QuasiBinomial()),
        name_for(X[:2], mhglm.Binomial()),
        name_for(X.astype(np.float32), mhglm.Binomial()),
        name_for(X, Static(mhglm.NegativeBinomial(shape=2.0))),
        name_for(X, Static(mhglm.NegativeBinomial(shape=2.000000001))),
        name_for(X, Static(mhglm.group)),
        name_for(X, Static(mhglm.summarize)),
        name_for(1.0),
        name_for(np.float64(1)),
    ]
    with jax.default_matmul_precision("bfloat16"):
        names.append(name_for(X, mhglm.Binomial()))
    assert None not in names and len(set(names)) == len(names)
    assert name_for(jax.device_put(np.ones(3)), mhglm.Binomial("logit")) == names[0]


def test_the_cpus_features_count_and_the_hosts_name_only_without_them(tmp_path, monkeypatch):
    def processor(host, cpuinfo):
        monkeypatch.setattr(platform, "node", lambda: host)
        (tmp_path / "cpuinfo").write_text(cpuinfo)
        return keys._processor(tmp_path / "cpuinfo")

    core = "cpu MHz\t\t: {}\nflags\t\t: sse2 {}\n\n".format
    assert processor("a", core(2100, "avx2")) == processor("b", 2 * core(3000, "avx2"))
    assert processor("a", core(2100, "avx2")) != processor("a", core(2100, "avx512f"))
    assert processor("a", "Features\t: fp") == processor("b", "Features\t: fp") != processor("b", "Features\t: sve")
    assert processor("a", "") != processor("b", "")


def test_a_program_that_returns_an_estimate_is_stored_whole():
    def same(value):
        return value

    same.__module__, same.__qualname__, fit = "mhglm", "same", draw().fit()
    compilation.jit_light(same)(fit)
    held.programs.cache_clear()
    with compilations() as names:
        found = compilation.jit_light(same)(fit)
    assert not names and jax.tree.structure(found) == jax.tree.structure(fit) and found.method == fit.method
    jax.tree.map(np.testing.assert_array_equal, found, fit)


def test_a_users_own_code_is_never_stored():
    class Mine(mhglm.Poisson):
        pass

    assert name_for(Mine()) is None and name_for(Static(draw)) is None


@pytest.mark.parametrize("value", [True, "fast"])
def test_an_option_that_xla_does_not_know_loses_only_itself(value):
    known = {"xla_backend_optimization_level": 0, "xla_cpu_prefer_vector_width": 512}
    assert compilation._accepted({"xla_cpu_gone_by_now": value, **known, "xla_gone_too": 1}) == known


def test_this_xla_knows_the_options_that_the_cache_and_the_tuning_need():
    heavy, light = map(dict, compilation._options())
    assert set(compilation._LIGHT) - set(light) <= {"xla_cpu_use_fusion_emitters"}
    assert "xla_disable_hlo_passes" in heavy and "xla_backend_optimization_level" not in heavy
