"""Run one contestant on one workload in a process of its own, under a time limit, and watch its memory."""

import contextlib
import json
import queue
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from importlib import util
from pathlib import Path
from typing import Any

import psutil

from ..runs import ROOT
from .setups import NEW_USER, Setup

R_PEERS = ("lme4", "mbest", "ordinal", "glmmTMB")
_START_SECONDS = 300  # to import a library and load the data, which is not timed
_WARM_SECONDS, _MOST_WARM_CALLS = 4, 9
_LONG_SECONDS = 25  # a fit that takes longer, apart from compilation, is not repeated


def is_installed(contestant: str) -> bool:
    if contestant in R_PEERS:
        check = ["Rscript", "-e", f"library({contestant}); library(jsonlite)"]
        return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0
    return util.find_spec(contestant.split()[0].replace("-", "_")) is not None


class Worker:
    def __init__(self, contestant: str, folder: Path, setup: Setup = NEW_USER) -> None:
        script = (
            ["Rscript", str(Path(__file__).with_name("peers.R"))]
            if contestant in R_PEERS
            else [sys.executable, "-m", f"{__package__}.worker"]
        )
        self.source, self.empty_cache = setup.source, tempfile.TemporaryDirectory()
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        pipe = subprocess.PIPE
        self.process = psutil.Popen(
            [*script, contestant, str(folder)],
            cwd=ROOT,
            env=setup.environment(Path(self.empty_cache.name)),
            stdin=pipe,
            stdout=pipe,
            stderr=self.log,
            text=True,
        )
        self.answers: queue.Queue[dict[str, Any] | None] = queue.Queue()
        self.peak = 0
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        for line in self.process.stdout:
            if line.startswith("@"):
                self.answers.put(json.loads(line[1:]))
        self.answers.put(None)

    def _measure(self) -> None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            family = [self.process, *self.process.children(recursive=True)]
            self.peak = max(self.peak, sum(member.memory_info().rss for member in family))
            # Linux remembers the peak that sampling misses.
            self.peak = max(
                self.peak,
                1024 * int(Path(f"/proc/{self.process.pid}/status").read_text().split("VmHWM:")[1].split()[0]),
            )

    def answer(self, limit: float) -> dict[str, Any]:
        deadline = time.monotonic() + limit
        while (left := deadline - time.monotonic()) > 0:
            with contextlib.suppress(queue.Empty):
                if (found := self.answers.get(timeout=min(left, 0.5))) is None:
                    self.log.seek(0)
                    raise RuntimeError((self.log.read().strip().splitlines() or ["it was killed"])[-1][:120])
                self._measure()
                return found
            self._measure()
        raise TimeoutError

    def wait_until_ready(self) -> None:
        package = self.answer(_START_SECONDS).get("mhglm")
        if self.source and not Path(package).resolve().is_relative_to(self.source.resolve()):
            raise RuntimeError("the worker imported another copy of mhglm")

    def fit(self, limit: float) -> dict[str, Any]:
        print(file=self.process.stdin, flush=True)
        return self.answer(limit)

    def close(self) -> None:
        with contextlib.suppress(psutil.Error):
            for member in [*self.process.children(recursive=True), self.process]:
                member.kill()
        self.process.wait()
        self.log.close()
        self.empty_cache.cleanup()


def race(contestant: str, folder: Path, limit: float, setup: Setup = NEW_USER, once: bool = False) -> dict[str, Any]:
    """`process` runs from the start to the first result; `warm` is the median of the later calls.

    A peer compiles nothing, so its first call counts as warm too. At the limit, the times are lower bounds, and
    `stopped` says so. With `once` there are no later calls, and no `warm`.
    """
    start, worker = time.perf_counter(), Worker(contestant, folder, setup)
    try:
        worker.wait_until_ready()
        calls = [worker.fit(limit)]
        process = time.perf_counter() - start
        first, ours = calls[0]["seconds"], contestant.startswith("mhglm")
        if once:
            return calls[0] | {"first": first, "process": process, "memory": worker.peak / 1e9}
        warm = [] if ours and first - calls[0]["compile_seconds"] < _LONG_SECONDS else [first]
        while len(warm) < _MOST_WARM_CALLS and sum(warm) < (_LONG_SECONDS / 2 if len(warm) < 3 else _WARM_SECONDS):
            calls.append(worker.fit(limit))
            warm.append(calls[-1]["seconds"])
        times = {"first": first, "process": process, "warm": statistics.median(warm)}
        compiling = [call.get("compile_seconds") for call in calls[:2]]
        return calls[0] | times | {"memory": worker.peak / 1e9, "compiling": compiling}
    except TimeoutError:
        return {"stopped": True, "first": limit, "process": limit, "warm": limit, "memory": worker.peak / 1e9}
    except RuntimeError as error:
        return {"error": str(error)}
    finally:
        worker.close()


def median_of(rounds: list[dict[str, Any]]) -> dict[str, Any]:
    """One contestant's result from several races. If any failed or was stopped, that is the result."""
    if unfinished := [result for result in rounds if "fixed" not in result]:
        return unfinished[0]
    middle = sorted(rounds, key=lambda result: result["first"])[len(rounds) // 2]
    return middle | {
        name: statistics.median(each[name] for each in rounds)
        for name in ("process", "warm", "memory")
        if name in middle
    }
