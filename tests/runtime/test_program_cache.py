"""A later process runs stored programs without tracing them, and never a stale or damaged one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import draw

import mhglm
from mhglm.runtime import compilation, program_cache
from mhglm.runtime.tracing import Static

SCRIPT = """
import json, sys, jax, support
jax.config.update("jax_enable_x64", True)
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **about: traced.append(about.get("fun_name")))
fixed = support.draw().fit().fixed.tolist()
assert "jax.scipy.special" not in sys.modules
print(json.dumps({"fixed": fixed, "traced": [name for name in ("_new_arrays", "_update") if name in traced]}))
"""


def test_a_second_process_traces_nothing_and_a_damaged_file_is_replaced(tmp_path):
    def fit():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "XLA_FLAGS": ""}
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT],
            cwd=Path(__file__).parents[1],
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    first = fit()
    assert first["traced"] == ["_new_arrays", "_update"] and first["fixed"] == pytest.approx(draw().fit().fixed)
    assert fit() == {"fixed": first["fixed"], "traced": []}
    largest = max((tmp_path / "mhglm").iterdir(), key=lambda path: path.stat().st_size)
    content = largest.read_bytes()
    largest.write_bytes(content[:1000] + bytes(8) + content[1008:])
    again = fit()
    assert again["fixed"] == first["fixed"] and len(again["traced"]) == 1
    assert fit()["traced"] == []


def path_for(*arguments, options=None):
    return program_cache.path_for(Path("cache"), mhglm.estimate, options or {}, compilation.signature(arguments))


def test_all_that_changes_a_program_changes_its_file():
    x = np.zeros(3)
    paths = [
        path_for(x, mhglm.Binomial()),
        path_for(x, mhglm.Binomial(), options={"level": 0}),
        path_for(x, mhglm.Binomial("probit")),
        path_for(x, mhglm.QuasiBinomial()),
        path_for(x[:2], mhglm.Binomial()),
        path_for(x.astype(np.float32), mhglm.Binomial()),
        path_for(x, mhglm.NegativeBinomial(shape=2.0)),
        path_for(x, mhglm.NegativeBinomial(shape=2.000000001)),
        path_for(x, Static(mhglm.group)),
        path_for(x, Static(mhglm.summarize)),
    ]
    with jax.default_matmul_precision("bfloat16"):
        paths.append(path_for(x, mhglm.Binomial()))
    assert None not in paths and len(set(paths)) == len(paths)
    assert path_for(np.ones(3), mhglm.Binomial("logit")) == paths[0]


def test_a_program_that_returns_an_estimate_is_stored_whole(tmp_path):
    fit, path = draw().fit(), tmp_path / "program"
    program_cache.compile_and_save(path, jax.jit(lambda same: same).lower(fit), {"xla_disable_hlo_passes": "none"})
    found = program_cache.load(path)(fit)
    assert jax.tree.structure(found) == jax.tree.structure(fit) and found.method == fit.method
    jax.tree.map(np.testing.assert_array_equal, found, fit)


def test_a_users_own_code_is_never_stored():
    class Mine(mhglm.Poisson):
        pass

    assert path_for(Mine()) is None and path_for(Static(draw)) is None


@pytest.mark.parametrize("value", [True, "fast"])
def test_an_option_that_xla_does_not_know_loses_only_itself(value):
    known = {"xla_backend_optimization_level": 0, "xla_cpu_prefer_vector_width": 512}
    assert compilation._accepted({"xla_cpu_gone_by_now": value, **known, "xla_gone_too": 1}) == known


def test_this_xla_knows_the_options_that_the_cache_and_the_tuning_need():
    heavy, light = compilation._options()
    assert set(compilation._LIGHT) - set(light) <= {"xla_cpu_use_fusion_emitters"}
    assert "xla_disable_hlo_passes" in heavy and "xla_backend_optimization_level" not in heavy
