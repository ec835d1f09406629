"""The benchmark of the targets, with stand-ins for the fits, which would take minutes to compile."""

import os
from pathlib import Path

import pytest

from experiments import runs
from experiments.benchmark.setups import Setup
from experiments.benchmark.targets import __main__ as targets
from experiments.benchmark.targets import measuring, report, varied
from experiments.benchmark.targets.cases import CASES, FILLED, FIRST, NOW

# Refuses the first model, and ends the process at the second with the cache that it was given.
DYING_MHGLM = """
import os, sys
class InputError(Exception): pass
ConvergenceError, Binomial, calls = InputError, str, []
def fit(*arguments, **options):
    calls.append(arguments)
    if len(calls) == 1:
        raise InputError
    sys.exit(os.environ["MHGLM_CACHE_DIR"])
"""


def summary(case, results):
    return report.summary({case: {"commit": "abc", "machine": "one core", "results": results}})


def test_a_worker_inherits_no_cache(monkeypatch, tmp_path):
    monkeypatch.setenv(runs.CACHE_VARIABLE, "the user's")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "the user's")
    environment = Setup().environment(tmp_path)
    assert environment[runs.CACHE_VARIABLE] == str(tmp_path) and "the user's" not in environment.values()
    runs.forgo_cache()
    assert os.environ[runs.CACHE_VARIABLE] == "off"


def test_a_series_runs_the_given_source_and_keeps_the_models_before_a_crash(tmp_path):
    (tmp_path / "mhglm.py").write_text(DYING_MHGLM)
    result = measuring.series("job varied 0", tmp_path, Setup("given", source=tmp_path), 3)
    assert result["error"] == "at model 2, given"
    assert [model["refused"] for model in result["models"]] == ["InputError"]
    assert "1 different models (failed: at model 2, given)" in summary("varied", {NOW: result})


def test_only_the_filled_run_shares_a_cache(monkeypatch):
    monkeypatch.setattr(measuring, "series", lambda work, folder, setup, count: setup)
    sources = {NOW: Path("new"), FILLED: Path("new"), FIRST: Path("old")}
    setups = measuring.measure(CASES["published"], [NOW, FILLED, FIRST], sources, 0)
    assert setups[NOW] == setups[FILLED] and setups[NOW].cache
    assert setups[FIRST] == Setup(source=Path("old"))


def test_a_commit_that_is_missing_has_no_source(tmp_path):
    assert measuring.extract("0" * 40, tmp_path) is None


@pytest.mark.parametrize(
    ("ours", "theirs", "ending"),
    [
        ({"first": 1}, {"first": 4}, "| 1 | 9 | 4 | glmm | 4 | 2, met |"),
        ({"first": 4}, {"first": 6}, "| glmm | 1.5 | 2, missed |"),
        ({"first": 1}, {"first": 4, "stopped": True}, "| glmm | over 4 | 2, met |"),
        ({"first": 1, "converged": 0.5}, {"first": 4}, "| 1 (50.00% converged) |"),
        ({"first": 1, "refused": 2}, {"first": 4}, "| 1 (2 not fitted) | 9 | 4 | glmm |  | 2, not measured |"),
        ({"error": "no memory"}, {"first": 4}, "| (failed: no memory) | 9 | 4 | glmm |  | 2, not measured |"),
    ],
)
def test_a_row_says_whether_its_target_is_met(ours, theirs, ending):
    assert ending in summary("replicates", {NOW: ours, FIRST: {"first": 9}, "glmm": theirs})


def test_growth_is_the_most_in_each_fifth_of_the_models():
    models = [{"seconds": 1, "compile_seconds": 0, "resident": 1, "maps": 1000 * (k % 7)} for k in range(10)]
    assert "| 1,000 | 3,000 | 5,000 | 6,000 | 2,000 |" in summary("varied", {NOW: {"models": models}})


def test_cases_are_stored_as_they_end_and_mhglm_alone_is_kept_apart(monkeypatch, tmp_path):
    raced = []

    def measure(case, turns, sources, seed):
        if case.work.endswith("grad"):
            raise KeyboardInterrupt
        raced.append(turns)
        return {who: {"first": len(raced) if who == NOW else 12} for who in turns}

    def run(*options):
        targets.main(["--output", str(tmp_path), *options])
        return (tmp_path / "targets.md").read_text(encoding="utf-8")

    monkeypatch.setattr(targets, "measure", measure)
    monkeypatch.setattr(targets, "extract", lambda commit, folder: folder)
    monkeypatch.setattr(targets.compileall, "compile_dir", lambda source, quiet: None)
    with pytest.raises(KeyboardInterrupt):
        run("--only", "jit", "vmap", "grad")
    assert "fit | 1 | 12 |" in run("--so-far")
    again = run("--only", "jit")
    assert "fit | 3 | 12 |" in again and "`jit(vmap)` | 2 | 12 |" in again and "not yet run: published, grad," in again
    assert run("--only", "replicates", "--alone") == again
    assert raced == [[NOW, FIRST]] * 3 + [[NOW]]
    assert "| replicates |" in (tmp_path / "targets-alone.md").read_text(encoding="utf-8")


def test_the_varied_models_all_differ():
    models = {varied.draw(0, index)[0] for index in range(CASES["varied"].models)}
    assert len(models) == 500 and {model[:2] for model in models} == set(varied.FAMILIES)
