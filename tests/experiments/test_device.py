"""The scripts that run on an accelerator, and that compile for one."""

import os
from unittest.mock import Mock

import jax
import numpy as np
import pytest

from experiments import runs
from experiments.device import __main__ as script
from experiments.device import checks
from experiments.device.hlo import Module


@pytest.mark.slow
def test_a_check_and_a_timing_on_the_cpu_write_nothing(capsys):
    assert script.main(["sgd", "time-moments-1e7"]) == 0
    printed = capsys.readouterr().out
    assert "no accelerator" in printed and printed.count("| right") == 2
    assert not list((runs.ROOT / "results").glob("device-part*"))


def test_a_case_that_crashes_or_runs_late_is_reported():
    assert script.Process("no such case", 100, dict(os.environ)).result() == {"error": "failed with status 1"}
    assert "time allowed" in script.Process("sgd", 0.1, dict(os.environ)).result()["error"]


def test_on_a_gpu_a_failure_stops_no_other_case_and_all_are_written(tmp_path, monkeypatch):
    checked = {"precision": "float32", "gap": 0.2, "repeats": True, "stays": True, "stored": True}
    timed = {"rows": 1000, "precision": "float64", "peak": 2e9, "gap": 0.0, "right": True}
    results = {
        "": {"platform": "gpu", "kind": "H100", "host": "16 cores", "versions": ["CUDA 13"]},
        "crash": {"error": "failed with status -11"},
        "far": checked | {"right": False},
        "time-it": timed
        | {"device": {"cold": 9, "warm": 0.5, "pass": 0.04, "read": 0.01}, "cpu": {"cold": 8, "warm": 6}},
    }
    results[""] |= {"checks": ["crash", "far"], "timings": ["time-it"]}
    monkeypatch.setattr(script, "Process", lambda name, *_: Mock(result=lambda: results[name]))
    monkeypatch.setattr(runs, "ROOT", tmp_path)
    (tmp_path / "results").mkdir()
    assert [script.main(cases) for cases in ([], ["far"], ["crash"], ["timings"])] == [1, 1, 1, 0]
    page = (tmp_path / "results" / "device.md").read_text()
    assert all(
        part in page for part in ("H100", "CUDA 13", "status -11 |", "| 2.0e-01 | yes | yes | yes | **wrong** |")
    )
    assert "| time-it | 1,000 | float64 | 9 | 8 | 0.5 | 6 | 12 | 0.04 | 0.01 | 2 | 0.0e+00 | right |" in page
    with pytest.raises(SystemExit):
        script.main(["unknown"])


@pytest.mark.parametrize(
    ("values", "right"),
    [([1, 1, 1.005], True), ([1, 1, 1.02], False), ([1, 1 + 1e-15, 1], False), ([np.nan, np.nan, 1], False)],
    ids=["near", "far", "other bits", "not a number"],
)
def test_what_a_check_accepts(values, right, monkeypatch):
    """The values are those of two runs on the device, and of one on the CPU."""
    answers = (checks.Answer(np.array([value]), np.ones(1), np.array(value, float)) for value in values)
    monkeypatch.setitem(checks.CHECKS, "given", ("float64", lambda: next(answers)))
    assert checks.check("given", *jax.devices()[:2])["right"] == right


PROGRAM = """
%plus (a: f32[], b: f32[]) -> f32[] {
  ROOT %sum = f32[] add(%a, %b)
}
%cheap (p: f32[10]) -> f32[10] {
  ROOT %p = f32[10]{0} parameter(0)
}
%dear (p: f32[10]) -> f32[10] {
  %p = f32[10]{0} parameter(0)
  %one = (f64[10]{0}, pred[4]{0}) custom-call(%p), custom_call_target="cusolver_syevd_ffi"
  ROOT %two = f32[10]{0} fusion(%p, %p), kind=kLoop, calls=%cheap
}
%round (p: f32[10]) -> f32[10] {
  %p = f32[10]{0} parameter(0)
  %thrice = f32[10]{0} while(%p), condition=%cheap, body=%dear, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %either = f32[10]{0} conditional(%p, %p, %p), branch_computations={%cheap, %dear}
}
ENTRY %main (p: f32[10]) -> f32[10] {
  %p = f32[10]{0} parameter(0)
  %any = f32[10]{0} scatter(%p, %p, %p), to_apply=%plus
  %once = f32[10]{0} scatter(%p, %p, %p), unique_indices=true, to_apply=%plus
  ROOT %loop = f32[10]{0} while(%p), condition=%cheap, body=%round
}
"""


def test_the_counts_of_a_compiled_program():
    module = Module(PROGRAM)
    assert module.heaviest_loop() == {"kernels": 8, "solvers": 4, "waits": 1, "bytes": 4 * (40 + 84 + 120)}
    assert len(module.unordered_sums()) == 1
