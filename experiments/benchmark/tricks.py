"""What each trick buys: mhglm with it and without it, in processes that take turns. Run it on a quiet machine."""

import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import runs
from .cases import CASES, OWN_LIMIT, REFINED, ROUNDS, TABLE
from .crossed import ARRAYS as CROSSED
from .crossed import CASES as CROSSED_CASES
from .race import Worker
from .setups import Setup
from .workloads import draw_in_a_process

_WARM_TURNS, _MOST_WARM_SECONDS = 25, 40
# A kept program is found by mhglm's source, which a patch leaves as it was. Both sides go without, to be alike.
_UNCACHED = Setup(runs.NO_CACHE)
_WORKLOADS = {name: case[:3] for name, case in CASES.items()}
_WORKLOADS |= {f"crossed {name}": case.workload for name, case in CROSSED_CASES.items()}
_WORKLOADS["ordinal 1e6"] = "ratings", "ordinal", 10**6
_WORKLOADS["2,000 counts"] = "study", "negative_binomial", 240
_VMAP = "mhglm refined vmap"


class Trick(NamedTuple):
    does: str
    case: str
    measure: str = "warm"
    contestant: str = REFINED


TRICKS = {
    "rehearsal": Trick("compiles a first fit's programs side by side", "logistic 1e6", "cold process"),
    "compiler_options": Trick("sets XLA's options for each kind of program", "logistic 1e6", "cold process"),
    "program_cache": Trick("stores programs, so that none is traced again", "sleepstudy", "cached process", TABLE),
    "batches": Trick("fits vmapped replicates in batches, and those in turns", "replicates", contestant=_VMAP),
    "materialized": Trick(
        "computes a value of each row once, under a user's `jit` too", "replicates", contestant=_VMAP
    ),
    "barrier": Trick("does so for the values of each group", "twelve random"),
    "out_of_place": Trick("keeps a loop from writing over its input, so that it is vectorised", "ordinal 1e6"),
    "fused_sums": Trick("takes many sums over a tile in one loop", "logistic 1e6"),
    "summed_by_tile": Trick("fuses gathers with their sum over a tile", "crossed linear 1e6", contestant=CROSSED),
    "one_each": Trick(
        "leaves out the sums by group where each has one tile", "2,000 counts", contestant="mhglm refined many"
    ),
    "few_nodes": Trick("takes 4 or 8 nodes where those are enough", "logistic 1e6"),
    "single_precision": Trick("does a large fit's work on rows in float32", "logistic 1e6"),
}


def _warm_turns(pair: list[str], folder: Path, turns: int) -> list[list[dict]]:
    with ExitStack() as stack:
        workers = [stack.enter_context(closing(Worker(who, folder, _UNCACHED))) for who in pair]
        for worker in workers:
            worker.wait_until_ready()
            worker.fit(OWN_LIMIT)
        found, end = [], time.monotonic() + _MOST_WARM_SECONDS
        while len(found) < turns and time.monotonic() < end:
            found.append([worker.fit(OWN_LIMIT) for worker in workers])
        return found


def _whole_process(who: str, folder: Path, setup: Setup) -> dict:
    start = time.perf_counter()
    with closing(Worker(who, folder, setup)) as worker:
        worker.wait_until_ready()
        return worker.fit(OWN_LIMIT) | {"seconds": time.perf_counter() - start}


def gain(name: str, folder: Path, quick: bool) -> float:
    """The median, over turns, of the time without the trick over the time with it."""
    trick = TRICKS[name]
    pair = [trick.contestant, f"{trick.contestant} {name}"]
    if trick.measure == "warm":
        turns = _warm_turns(pair, folder, 1 if quick else _WARM_TURNS)
    else:
        cached = trick.measure == "cached process"
        # Without mhglm's cache a user would still have JAX's, so that is what it is compared with.
        setups = [Setup(folder / "cache"), Setup(runs.NO_CACHE, folder / "jax cache")] if cached else [_UNCACHED] * 2
        turns = [
            [_whole_process(who, folder, setup) for who, setup in zip(pair, setups, strict=True)]
            for _ in range((1 if quick else ROUNDS) + cached)
        ][cached:]  # The first turn fills the caches.
    ours, plain = turns[0]
    np.testing.assert_allclose(np.divide(plain["fixed"], ours["se"]), np.divide(ours["fixed"], ours["se"]), atol=0.01)
    return statistics.median(plain["seconds"] / ours["seconds"] for ours, plain in turns)


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    names = ["barrier"] if args.quick else list(TRICKS)

    def work(task: runs.Task, _: int) -> float:
        workload = _WORKLOADS["sleepstudy" if args.quick else TRICKS[task["trick"]].case]
        with tempfile.TemporaryDirectory() as folder:
            draw_in_a_process(*workload, args.seed, Path(folder))
            return gain(task["trick"], Path(folder), args.quick)

    gains = runs.run("tricks", [{"trick": name} for name in names], work, args, lambda task: task["trick"])
    rows = [
        [f"`{name}`", TRICKS[name].does, f"{TRICKS[name].case}, {TRICKS[name].measure}", f"{found:.2f}"]
        for name, found in zip(names, gains, strict=True)
    ]
    text = f"From `python -m experiments.benchmark.tricks` on {runs.machine()}.\n\n" + runs.markdown_table(
        ["trick", "what it does", "case", "time without it, over time with it"], rows
    )
    runs.publish(args, "speed.md", "tricks", text)
    print(text)


if __name__ == "__main__":
    main()
