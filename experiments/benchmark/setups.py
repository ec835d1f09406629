"""Which caches and which copy of mhglm a worker gets. None is inherited from whoever runs the benchmark."""

import compileall
import io
import os
import subprocess
import zipfile
from pathlib import Path
from typing import NamedTuple

from ..runs import CACHE_VARIABLE, ROOT


class Setup(NamedTuple):
    cache: Path | str | None = None  # mhglm's: a folder, `NO_CACHE`, or by default an empty one, as a new user has
    jax_cache: Path | None = None  # JAX's own; by default there is none
    source: Path | None = None  # the folder that holds the package; by default it is the installed one

    def environment(self, empty: Path) -> dict[str, str]:
        inherited = ("JAX_COMPILATION", "JAX_PERSISTENT")
        found = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
        found[CACHE_VARIABLE] = str(self.cache or empty)
        if self.jax_cache:
            found["JAX_COMPILATION_CACHE_DIR"] = str(self.jax_cache)
            found["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        if self.source:
            found["PYTHONPATH"] = os.pathsep.join(filter(None, [str(self.source), found.get("PYTHONPATH")]))
        return found


NEW_USER = Setup()


def source_at(commit: str, folder: Path) -> Path:
    """That commit's `src`, written into the folder."""
    archive = subprocess.run(
        ["git", "archive", "--format=zip", commit, "src"], cwd=ROOT, capture_output=True, check=True
    )
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    compileall.compile_dir(folder, quiet=2)  # as an installation has it
    return folder / "src"


def present_commit() -> str:
    described = subprocess.run(["git", "describe", "--always", "--dirty= with changes"], cwd=ROOT, capture_output=True)
    return described.stdout.decode().strip() or "unknown"
