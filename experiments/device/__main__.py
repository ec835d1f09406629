"""Checks the device that JAX finds against this machine's CPU, times both, and writes results/device.md."""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .. import runs

Result = dict[str, Any]

_MOST_PROCESSES = 8  # Each holds about a gigabyte of a GPU, for CUDA's libraries.
_LATE = "not done in the time allowed"
_CHECK_COLUMNS = ["check", "precision", "gap to the CPU", "same bits twice", "stays on the device", "result"]
_TIME_COLUMNS = ["case", "rows", "precision", "device, cold", "CPU, cold", "device, warm", "CPU, warm"]
_TIME_COLUMNS += ["CPU over device, warm", "a pass", "reading the rows", "peak GB", "gap to the CPU", "result"]
_METHOD = """\
A gap is the largest difference of a fixed effect, a covariance or a group's effect, in its standard errors. Times are
in seconds, of `group` and `estimate` together, from unsorted rows that are on the device already. A cold time is a
process's first fit, with no stored programs. A warm one is the median of up to five. A pass is the warm `estimate`
over its number of passes, so it carries a share of the start and of the standard errors. The 1e8 rows are ten copies
of the 1e7, as new groups.
"""


def in_a_process(name: str, seconds: float, environment: dict[str, str]) -> Result:
    """So that a crash ends only its own case, a first fit is cold, and the peak of memory is its own."""
    command = [sys.executable, "-m", f"{__package__}.case", *filter(None, [name])]
    try:
        done = subprocess.run(command, cwd=runs.ROOT, env=environment, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return {"error": _LATE}
    if done.returncode:
        print(done.stderr[-3000:], file=sys.stderr, flush=True)
        return {"error": f"failed with status {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1])


def _verdict(result: Result) -> str:
    return result.get("error") or ("right" if result["right"] else "**wrong**")


def _check_cells(result: Result) -> list[str]:
    answers = ("yes" if result[key] else "no" for key in ("repeats", "stays"))
    return [result["precision"], f"{result['gap']:.1e}", *answers]


def _time_cells(result: Result) -> list[str]:
    device, cpu = result["device"], result["cpu"]
    figures = [device["cold"], cpu["cold"], device["warm"], cpu["warm"], cpu["warm"] / device["warm"]]
    figures += [device.get("pass", math.nan), device.get("read", math.nan), (result["peak"] or math.nan) / 1e9]
    return [f"{result['rows']:,}", result["precision"], *map(runs.number, figures), f"{result['gap']:.1e}"]


def _table(
    names: list[str], run: Callable[[str], Result], columns: list[str], cells: Callable[[Result], list[str]], jobs: int
) -> list[list[str]]:
    def row_of(name: str) -> list[str]:
        result = run(name)
        row = [name, *(["-"] * (len(columns) - 2) if "error" in result else cells(result)), _verdict(result)]
        print(" | ".join(row) + "\n", end="", flush=True)
        return row

    if names:
        print("\n" + " | ".join(columns), flush=True)
    with ThreadPoolExecutor(jobs) as pool:
        return list(pool.map(row_of, names))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/device", description=__doc__)
    parser.add_argument("cases", nargs="*", help='names, or "checks" or "timings"; by default all')
    parser.add_argument("--minutes", type=float, default=7.8, help="then what is left is given up; default: 7.8")
    args = parser.parse_args(argv)
    end = time.monotonic() + 60 * args.minutes
    environment = os.environ | {runs.CACHE_VARIABLE: runs.NO_CACHE, "JAX_ENABLE_COMPILATION_CACHE": "false"}

    def run(name: str) -> Result:
        # Checks share the device, so none may reserve most of its memory.
        shared = {} if name.startswith("time-") else {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        return in_a_process(name, end - time.monotonic(), environment | shared)

    if "error" in (about := run("")):
        print(f"mhglm or JAX did not start: {about['error']}.", file=sys.stderr)
        return 2
    every = about["checks"] + about["timings"]
    if unknown := set(args.cases) - {"checks", "timings", *every}:
        parser.error(f"there is no case {', '.join(sorted(unknown))}. The cases are {', '.join(every)}.")
    checks, timings = (
        [name for name in about[kind] if not args.cases or {name, kind} & set(args.cases)]
        for kind in ("checks", "timings")
    )
    heading = f"From `scripts/device` on {about['kind']}, beside {about['host']}; {', '.join(about['versions'])}."
    print(heading, flush=True)
    if on_cpu := about["platform"] == "cpu":
        print("JAX finds no accelerator, so a second CPU device stands in. The cases are small, their times mean")
        print("nothing, and no file is written.", flush=True)
        environment["XLA_FLAGS"] = f"{environment.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
    jobs = 1 if about["platform"] == "tpu" else min(runs.cores(), _MOST_PROCESSES)  # A TPU serves one process.
    checked = _table(checks, run, _CHECK_COLUMNS, _check_cells, jobs)
    timed = _table(timings, run, _TIME_COLUMNS, _time_cells, jobs if on_cpu else 1)
    if not on_cpu:
        tables = runs.markdown_table(_CHECK_COLUMNS, checked), runs.markdown_table(_TIME_COLUMNS, timed)
        path = runs.ROOT / "results" / ("device-part.md" if args.cases else "device.md")
        runs.write_text(path, "\n".join([f"# On an accelerator\n\n{heading}\n", _METHOD, *tables]))
        print(f"\nWrote results/{path.name}.")
    return int(any(row[-1] != "right" for row in checked + timed))


if __name__ == "__main__":
    sys.exit(main())
