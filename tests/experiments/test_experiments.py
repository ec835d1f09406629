"""Every study runs in its quick mode, and writes what it should."""

import pytest

from experiments import (
    agreement,
    approximation,
    conditioning,
    coverage,
    crossed,
    inference,
    recommender,
    runs,
    simulation,
    sweep,
    theory,
)
from experiments.benchmark import __main__ as benchmark
from experiments.benchmark import composites, many, ordinal, programs, stages, tricks
from experiments.benchmark import crossed as crossed_speed
from experiments.benchmark import families as family_speed
from experiments.benchmark.race import race
from experiments.benchmark.setups import Setup
from experiments.families import __main__ as families

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("study", "arguments", "page", "lines"),
    [
        (simulation, ["linear"], "simulation-linear", ["| 3,162 | split |", "| 3,162 | sgd |"]),
        (coverage, [], "coverage", ["| linear | 10 | 1.0, 0.5 | refined |"]),
        (conditioning, [], "conditioning", ["| `jit(grad(condition))` |", "| all effects, centred |", "| pooled |"]),
        (crossed, [], "crossed", ["| mlmRev/ScotsSec |", "| gaussian |"]),
        (crossed_speed, [], "crossed-speed", ["| linear 1e6 | mhglm |"]),
        (families, [], "families", ["| HSAUR/BCG |", "| known variances |"]),
        (ordinal, [], "ordinal-speed", ["| ordinal 1,000 | mhglm |"]),
        (composites, [], "nonlinear", ["| datasets/Orange | Asym | 192.05 | 192.05 |"]),
        (family_speed, [], "family-times", ["| logit |"]),
        (inference, [], "inference", ["| gaussian | between | 8 |", "| 50,000 |"]),
        (agreement, [], "agreement", ["on public data, 2 match", "| `moments` | 0 of 1 | 1 |"]),
        (sweep, [], "sweep", ["| all | 2 | 2 | 0 | 0 |"]),
        (approximation, [], "approximation", ["| all | 2 | 0 | 0 | 2 of 2 |"]),
        (theory, [], "theory", ["| 30 | 100.0 | unweighted |"]),
        (recommender, [], "recommender", ["| local |", "| drama |"]),
        (benchmark, [], "benchmark", ["| sleepstudy | mhglm refined table |"]),
        (programs, [], "programs", ["| a loop of `fit` |"]),
        (many, [], "many", ["| 10 responses |"]),
        (stages, [], "stages", ["% |\n| work on the sums"]),
        (tricks, [], "tricks", ["| `barrier` |"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_quick_mode(study, arguments, page, lines, tmp_path):
    study.main([*arguments, "--quick", "--output", str(tmp_path)])
    text = (tmp_path / f"{page}.md").read_text(encoding="utf-8")
    assert all(line in text for line in lines) and "failed:" not in text
    assert text.count(".png)") == len(list(tmp_path.glob("*.png")))


def test_a_contestant_that_fails_is_reported(tmp_path):
    assert "No such file" in race("glmm", tmp_path, 5)["error"]


def test_a_worker_inherits_no_cache(monkeypatch, tmp_path):
    monkeypatch.setenv(runs.CACHE_VARIABLE, "the user's")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "the user's")
    environment = Setup().environment(tmp_path)
    assert environment[runs.CACHE_VARIABLE] == str(tmp_path) and "the user's" not in environment.values()


def test_a_worker_runs_the_source_that_it_is_given(tmp_path):
    (tmp_path / "mhglm.py").write_text("raise SystemExit('the other source')")
    assert race("mhglm refined arrays", tmp_path, 5, Setup(source=tmp_path))["error"] == "the other source"
