"""Compiles logistic fits of 1e7 rows for an H100, on a machine that need have none, and counts what they would do."""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import mhglm
from mhglm.data.layout import replicates_in_a_turn
from mhglm.runtime.devices import stand_in

from .. import runs
from .hlo import Module

_ROWS, _MEMORY = 10**7, 84_978_434_048
_REPLICATE_GROUPS = 50
_RESERVED = 0.75  # of the memory, as JAX takes by default
_CHIP = {
    "cuda_compute_capability": "{major: 9}",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 << 20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": _MEMORY,
}


class Counts(NamedTuple):
    """The first three are of one round of the heaviest loop."""

    kernels: int
    waits: int
    moved: int  # bytes a row
    scratch: int  # bytes a row
    unordered: int = 0  # sums whose bits could differ between runs


def _grouped(num_groups: int, x: jax.Array, y: jax.Array, groups: jax.Array) -> mhglm.Grouped:
    return mhglm.group(x, tuple(range(x.shape[1])), y, groups, num_groups)


def _fit(method: str, num_groups: int, *rows: jax.Array) -> mhglm.Estimate:
    return mhglm.estimate(_grouped(num_groups, *rows), "binomial", method, throw=False)


class Case(NamedTuple):
    function: Callable[..., Any]
    x: tuple[int, ...]
    most: Counts  # A change that lowers one should lower it here.


CASES = {
    "refined": Case(partial(_fit, "refined", 70_000), (_ROWS, 6), Counts(361, 3, 1595, 453)),
    "moments": Case(partial(_fit, "moments", 70_000), (_ROWS, 6), Counts(113, 0, 455, 143)),
    "replicates": Case(
        jax.vmap(partial(_fit, "refined", _REPLICATE_GROUPS)), (10_000, 1000, 2), Counts(240, 3, 2020, 267)
    ),
    "gradient": Case(
        jax.grad(lambda *rows: _fit("refined", 70_000, *rows).fixed[1]), (_ROWS, 2), Counts(187, 1, 9258, 1251)
    ),
}


def compiled(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """For arguments that have a shape and a dtype."""
    chip = " ".join(f"{name}: {value}" for name, value in _CHIP.items())
    target = 'platform_name: "CUDA" device_description_str: "H100" dnn_version_info {major: 9 minor: 7}'
    topology = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=f"{target} gpu_device_info {{{chip}}}"
    )
    there = jax.sharding.make_single_device_sharding(topology.devices[0])
    arguments = jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*arguments).compile()


def counted(case: Case) -> tuple[Counts, int]:
    """With how many of the kernels are cuSOLVER's."""
    shapes = (case.x, np.float32), (case.x[:-1], np.float32), (case.x[:-1], np.int32)
    # The default device sizes a batch of replicates. All else is left to the lowering, as in a user's own `jit`.
    with stand_in(jax.devices()[0], _RESERVED * _MEMORY) if len(case.x) > 2 else contextlib.nullcontext():
        program, rows = compiled(case.function, *(jax.ShapeDtypeStruct(*shape) for shape in shapes)), _ROWS
        if len(case.x) > 2:  # A round of the loop has only those whose turn it is.
            one = (jax.ShapeDtypeStruct(shape[1:], dtype) for shape, dtype in shapes)
            turn = replicates_in_a_turn(jax.eval_shape(partial(_grouped, _REPLICATE_GROUPS), *one).stacks)
            rows = min(turn, case.x[0]) * case.x[1]
    module = Module(program.as_text())
    cost, scratch = module.heaviest_loop(), program.memory_analysis().temp_size_in_bytes
    by_row = round(cost["bytes"] / rows), round(scratch / _ROWS)
    return Counts(cost["kernels"], cost["waits"], *by_row, len(module.unordered_sums())), cost["solvers"]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/h100", description=__doc__)
    parser.add_argument("cases", nargs="*", choices=list(CASES), help="by default all, which also rewrites the manual")
    names, rows, risen = parser.parse_args(argv).cases, [], []
    for name in names or CASES:
        start = time.perf_counter()
        counts, solvers = counted(CASES[name])
        seconds = round(time.perf_counter() - start)
        print(f"{name}: {counts}, compiled in {seconds} s", flush=True)
        rows.append([f"`{name}`", f"{counts.kernels} ({solvers})", *(f"{count:,}" for count in counts[1:4]), seconds])
        pairs = zip(Counts._fields, counts, CASES[name].most, strict=True)
        risen += [f"{name}: {what} rose from {most} to {count}" for what, count, most in pairs if count > most]
    if not names:
        header = ["case", "kernels (cuSOLVER's)", "waits", "bytes moved, a row", "scratch, a row", "compiling, s"]
        text = f"From `scripts/h100` on {runs.machine()}.\n\n{runs.markdown_table(header, rows)}"
        runs.replace_section("accelerators.md", "h100", text)
    print(*risen, sep="\n", file=sys.stderr)
    return int(bool(risen))


if __name__ == "__main__":
    sys.exit(main())
