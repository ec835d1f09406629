"""Runs one case, and prints its result as JSON. With no case, it describes the device and lists the cases."""

import json
import os
import platform
import sys
import tempfile
from importlib import metadata
from typing import Any

import jax

import mhglm
from mhglm.runtime.devices import stand_in

from .. import runs
from .checks import CHECKS, check
from .timings import TIMINGS, timing


def _wait_for_quiet() -> None:
    print("The first fit is done.", flush=True)
    sys.stdin.read()


def result_of(name: str | None) -> dict[str, Any]:
    jax.config.update("jax_num_cpu_devices", 2)  # Without an accelerator, the second stands in for one.
    cpu, spare = jax.local_devices(backend="cpu")
    device = spare if jax.default_backend() == "cpu" else jax.local_devices()[0]
    if name:
        with stand_in(spare), tempfile.TemporaryDirectory() as os.environ[runs.CACHE_VARIABLE]:
            return check(name, device, cpu) if name in CHECKS else timing(name, device, cpu, _wait_for_quiet)
    versions = [f"Python {platform.python_version()}", f"mhglm {mhglm.__version__}"]
    versions += [f"jaxlib {metadata.version('jaxlib')}", " ".join(device.client.platform_version.split())]
    about = {"platform": device.platform, "kind": device.device_kind, "host": runs.machine(), "versions": versions}
    return about | {"checks": list(CHECKS), "timings": list(TIMINGS)}


if __name__ == "__main__":
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        runs.compile_quickly()
    print(json.dumps(result_of(sys.argv[1] if sys.argv[1:] else None)))
