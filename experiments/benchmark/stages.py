"""Where a warm fit of a million rows spends its time. Run it on a quiet machine."""

import collections
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import mhglm
from mhglm.runtime.engines import Threads

from .. import runs
from .cases import MOMENTS, REFINED
from .ours import prepare
from .workloads import draw_in_a_process

FITS = {
    "logistic, `refined`": ("binomial", REFINED),
    "logistic, `moments`": ("binomial", MOMENTS),
    "linear, `refined`": ("gaussian", REFINED),
}
GROUPING, OTHER_PASSES, ON_SUMS = (
    "sorting and tiling the rows, on the host",
    "other passes: totals, products, likelihood and effects",
    "work on the sums, between the passes",
)
_PASSES = {
    "_reduce_shard": "fitting each group alone: the SVD and Firth's steps",
    "_moved": "the passes of expectation propagation: products, quadrature and site updates",
}
_FITS_TIMED = 9


def shares(fit: Callable[[], Any]) -> dict[str, float]:
    """Of one call's time, by stage."""
    seconds: dict[str, float] = collections.defaultdict(float)

    def timed(work: Callable[..., Any], stage_of: Callable[..., str]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began, result = time.perf_counter(), work(*arguments, **options)
            seconds[stage_of(*arguments)] += time.perf_counter() - began
            return result

        return call

    passes = timed(Threads.map, lambda _, function, *__: _PASSES.get(function.__name__, OTHER_PASSES))
    with (
        mock.patch.object(Threads, "map", passes),
        mock.patch.object(mhglm, "group", timed(mhglm.group, lambda *_: GROUPING)),
    ):
        whole, _ = runs.timed(fit)
    seconds[ON_SUMS] = whole - sum(seconds.values())
    return {stage: part / whole for stage, part in seconds.items()}


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    names, rows = (list(FITS)[-1:], 50_000) if args.quick else (list(FITS), 10**6)

    def work(task: runs.Task, _: int) -> dict[str, float]:
        family, contestant = FITS[task["fit"]]
        with tempfile.TemporaryDirectory() as folder:
            draw_in_a_process("ratings", family, rows, args.seed, Path(folder))
            (fit := prepare(contestant, Path(folder)))()
            found = [shares(fit) for _ in range(_FITS_TIMED)]
        return {stage: statistics.mean(own[stage] for own in found) for stage in found[0]}

    columns = runs.run("stages", [{"fit": name} for name in names], work, args)
    lines = [
        [stage, *(f"{own[stage]:.0%}" if stage in own else "" for own in columns)]
        for stage in (GROUPING, *_PASSES.values(), OTHER_PASSES, ON_SUMS)
    ]
    origin = (
        f"From `python -m experiments.benchmark.stages` on {runs.machine()}: means over {_FITS_TIMED} warm fits.\n\n"
    )
    runs.publish(args, "speed.md", "stages", origin + runs.markdown_table(["stage", *names], lines))


if __name__ == "__main__":
    runs.forgo_cache()
    main()
