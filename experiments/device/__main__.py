"""Checks the device that JAX finds against this machine's CPU, times both, and writes results/device.md."""

import argparse
import json
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .. import runs

Result = dict[str, Any]

_MOST_PROCESSES = 8  # Each holds about a gigabyte of a GPU, for CUDA's libraries.
_ALONE = "time-logistic-1e8"  # It needs most of the memory.
_LATE = "not done in the time allowed"
_CHECK_COLUMNS = [
    "check",
    "precision",
    "gap to the CPU",
    "same bits twice",
    "stays on the device",
    "programs found again",
    "result",
]
_TIME_COLUMNS = ["case", "rows", "precision", "device, cold", "CPU, cold", "device, warm", "CPU, warm"]
_TIME_COLUMNS += ["CPU over device, warm", "a pass", "reading the rows", "peak GB", "gap to the CPU", "result"]
_METHOD = """\
A gap is the largest difference of a fixed effect, a covariance or a group's effect, in its standard errors. A check's
second run takes mhglm's programs from the disk. Times are in seconds, of `group` and `estimate` together, from unsorted
rows that are on the device already. A cold time is a first fit, with no stored programs; but for the 1e8 rows, the
device's is taken while other cases compile on other cores. All other times are taken alone, and a warm one is the
median of up to five. A pass is the warm `estimate` over its number of passes, so it carries a share of the start and of
the standard errors. The 1e8 rows are ten copies of the 1e7, as new groups. `fit_many` and `power` start
from the host, and their rows are those of all 20,000 responses.
"""


class Process:
    """One case. So a crash ends no other, a first fit is cold, and the peak of memory is the case's own."""

    def __init__(self, name: str, seconds: float, environment: dict[str, str]) -> None:
        command, pipe = [sys.executable, "-m", f"{__package__}.case", *filter(None, [name])], subprocess.PIPE
        self._process = subprocess.Popen(command, cwd=runs.ROOT, env=environment, text=True, stdin=pipe, stdout=pipe)
        self._limit = threading.Timer(seconds, self._process.kill)
        self._limit.daemon, self._end = True, time.monotonic() + seconds
        self._limit.start()

    def wait_for_first_fit(self) -> None:
        """A timing then prints a line, and does no more until its input is closed."""
        self._process.stdout.readline()

    def result(self) -> Result:
        printed, _ = self._process.communicate()
        self._limit.cancel()
        if status := self._process.returncode:
            return {"error": _LATE if time.monotonic() > self._end else f"failed with status {status}"}
        return json.loads(printed.splitlines()[-1])


def _verdict(result: Result) -> str:
    return result.get("error") or ("right" if result["right"] else "**wrong**")


def _check_cells(result: Result) -> list[str]:
    answers = ("yes" if result[key] else "no" for key in ("repeats", "stays", "stored"))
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
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}

    def start(name: str) -> Process:
        # The others share the device, so none of them may reserve most of its memory.
        shared = {} if name == _ALONE else {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        return Process(name, end - time.monotonic(), environment | shared)

    if "error" in (about := start("").result()):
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
        environment["JAX_PLATFORMS"] = "cpu"
        timings = timings if args.cases else timings[:2]  # One fit and one batch show that timing works.
    # Compilation is most of the work and takes one core, so it is done side by side. But a TPU serves one process.
    jobs = 1 if about["platform"] == "tpu" else min(runs.cores(), _MOST_PROCESSES)
    early = {name: start(name) for name in timings if jobs > 1 and name != _ALONE}
    checked = _table(checks, lambda name: start(name).result(), _CHECK_COLUMNS, _check_cells, jobs)
    for process in early.values():
        process.wait_for_first_fit()
    timed = _table(timings, lambda name: (early.get(name) or start(name)).result(), _TIME_COLUMNS, _time_cells, 1)
    if not on_cpu:
        tables = runs.markdown_table(_CHECK_COLUMNS, checked), runs.markdown_table(_TIME_COLUMNS, timed)
        path = runs.ROOT / "results" / ("device-part.md" if args.cases else "device.md")
        runs.write_text(path, "\n".join([f"# On an accelerator\n\n{heading}\n", _METHOD, *tables]))
        print(f"\nWrote results/{path.name}.")
    return int(any(row[-1] != "right" for row in checked + timed))


if __name__ == "__main__":
    sys.exit(main())
