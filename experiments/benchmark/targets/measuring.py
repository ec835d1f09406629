"""Runs the contestants of one case, each with its own copy of mhglm and its own cache."""

import io
import subprocess
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...runs import ROOT
from ..race import Worker, race
from ..setups import Setup
from ..workloads import draw_in_a_process
from .cases import FILLED, LIMIT, NOW, Case

Result = dict[str, Any]


def measure(case: Case, turns: list[str], sources: dict[str, Path], seed: int) -> dict[str, Result]:
    """`sources` has the folder of each contestant that is a copy of mhglm. The others are peers."""
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if case.workload:
            draw_in_a_process(*case.workload, seed, folder)
        for who in turns:
            shares_cache = FILLED in turns and who in (NOW, FILLED)
            setup = Setup(folder / "cache" if shares_cache else None, source=sources.get(who))
            work = case.work.format(seed=seed) if who in sources else who
            if case.models:
                results[who] = series(work, folder, setup, case.models)
            else:
                results[who] = race(work, folder, LIMIT, setup, once=True)
    return results


def series(work: str, folder: Path, setup: Setup, count: int) -> Result:
    """One process fits `count` models. If it dies, those before are kept, to show what led to that."""
    models = []
    with closing(Worker(work, folder, setup)) as worker:
        try:
            worker.wait_until_ready()
            for _ in tqdm(range(count), unit="model", leave=False):
                models.append(worker.fit(LIMIT))
        except (RuntimeError, TimeoutError) as error:
            return {"error": f"at model {len(models) + 1}, {str(error) or 'it ran out of time'}", "models": models}
    return {
        "first": sum(model["seconds"] for model in models),
        "compile_seconds": sum(model["compile_seconds"] for model in models),
        "refused": sum("refused" in model for model in models),
        **{name: [value for model in models for value in model.get(name, ())] for name in ("fixed", "se")},
        "memory": worker.peak / 1e9,
        "models": models,
    }


def extract(commit: str, folder: Path) -> Path | None:
    """That commit's `src`, or None without git or the commit."""
    if not (archive := _git("archive", "--format=zip", commit, "src")):
        return None
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)
    return folder / "src"


def present_commit() -> str:
    commit = _git("rev-parse", "--short", "HEAD").decode().strip() or "unknown"
    return commit + " with changes" * bool(_git("status", "--porcelain", "--", "src", "experiments"))


def _git(*arguments: str) -> bytes:
    try:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return b""
