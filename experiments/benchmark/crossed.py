"""Crossed factors, beside GPBoost and glmm. Run it on a quiet machine."""

import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import runs
from .cases import OWN_LIMIT, TABLE
from .race import is_installed, median_of, race
from .setups import present_commit
from .workloads import draw_in_a_process

ARRAYS, PEERS = "mhglm refined crossed", ("gpboost", "glmm")
_PEER_LIMIT, _MARGIN = 600, 1.2  # Seconds. Only the faster peer counts, so the second is stopped soon after the first.
_FAMILIES = {"linear": "gaussian", "logistic": "binomial"}

HEADER = ("case", "contestant", "first call", "of it, compilation", "warm", "GB", "gap")

Results = dict[str, dict[str, Any]]


class Case(NamedTuple):
    workload: tuple[str, str, int]
    turns: tuple[str, ...]
    once: bool = False


CASES = {
    "InstEval": Case(("insteval", "gaussian", 0), (ARRAYS, *PEERS) * 3),
    **{f"{name} 1e6": Case(("crossed", own, 10**6), (ARRAYS, *PEERS)) for name, own in _FAMILIES.items()},
    **{f"{name} 1e7": Case(("crossed", own, 10**7), (ARRAYS,)) for name, own in _FAMILIES.items()},
    **{
        f"small {kind} {name}": Case((f"small-{kind}", own, 1200), (TABLE,) * 3, once=True)
        for name, own in _FAMILIES.items()
        for kind in ("crossed", "nested")
    },
}
QUICK = {"linear 1e6": Case(("crossed", "gaussian", 1000), (ARRAYS,))}


def measure(case: Case, seed: int) -> Results:
    rounds: dict[str, list[dict[str, Any]]] = {}
    limit: float = _PEER_LIMIT
    with tempfile.TemporaryDirectory() as scratch:
        draw_in_a_process(*case.workload, seed, Path(scratch))
        for who in filter(is_installed, case.turns):
            result = race(who, Path(scratch), limit if who in PEERS else OWN_LIMIT, once=case.once)
            rounds.setdefault(who, []).append(result)
            if who in PEERS and "fixed" in result:
                limit = min(limit, max(_MARGIN * result["first"], 10))
    return {who: median_of(each) if len(each) > 1 else each[0] for who, each in rounds.items()}


def ratios(results: dict[str, Results]) -> list[list[str]]:
    found = {}
    for case in ("InstEval", "linear 1e6", "logistic 1e6"):
        times = {who: own["warm"] for who, own in results.get(case, {}).items() if "warm" in own}
        if ARRAYS in times and (peer := min(times.keys() & PEERS, key=times.__getitem__, default=None)):
            found[f"{case}, warm: times faster than the faster peer, {peer}"] = times[peer] / times[ARRAYS]
    for name in _FAMILIES:
        small, large = (results.get(f"{name} {rows}", {}).get(ARRAYS, {}) for rows in ("1e6", "1e7"))
        if "warm" in small and "warm" in large:
            found[f"{name}, warm: time for 1e7 rows over that for 1e6"] = large["warm"] / small["warm"]
            found[f"{name} 1e7: GB"] = large["memory"]
        crossed, nested = (results.get(f"small {kind} {name}", {}).get(TABLE, {}) for kind in ("crossed", "nested"))
        if "first" in crossed and "first" in nested:
            found[f"{name}, 1,200 rows: a first crossed fit over a nested one"] = crossed["first"] / nested["first"]
    return [[title, runs.number(value)] for title, value in found.items()]


def line(case: str, who: str, result: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    remark = " (stopped)" * result.get("stopped", False) + (
        f" (failed: {result['error']})" if "error" in result else ""
    )
    cells = [
        runs.number(result[name]) if name in result else "" for name in ("first", "compile_seconds", "warm", "memory")
    ]
    is_comparable = not who.startswith("mhglm") and "fixed" in result and "fixed" in ours
    gap = f"{np.abs(np.subtract(result['fixed'], ours['fixed']) / ours['se']).max():.3f}" if is_comparable else ""
    return [case, who.split()[0] + remark, *cells, gap]


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    args = parser.parse_args(argv)
    cases = QUICK if args.quick else CASES

    def work(task: runs.Task, _: int) -> dict[str, Any]:
        return {"commit": present_commit(), "results": measure(cases[task["case"]], args.seed)}

    records = runs.run("crossed-speed", [{"case": name} for name in cases], work, args, lambda task: task["case"])
    results = {name: record["results"] for name, record in zip(cases, records, strict=True)}
    peers = ", ".join(f"{peer} {metadata.version(peer)}" for peer in PEERS if is_installed(peer)) or "none"
    origin = (
        f"From `python -m experiments.benchmark.crossed` on {runs.machine()}, at commit "
        f"{', '.join(dict.fromkeys(record['commit'] for record in records))}. Peers: {peers}.\n\n"
    )
    lines = [line(case, who, own, each.get(ARRAYS, {})) for case, each in results.items() for who, own in each.items()]
    runs.write_text(
        runs.output_folder(args) / "crossed-speed.md",
        f"# Speed with crossed factors\n\n{origin}Every model has two fixed effects and two random intercepts. "
        "Times are seconds, and those of a peer that was stopped are lower bounds. A gap is the largest distance of a "
        "fixed effect from mhglm's, in standard errors.\n\n" + runs.markdown_table(HEADER, lines),
    )
    runs.publish(args, "crossed.md", "crossed-ratios", origin + runs.markdown_table(["", "ratio"], ratios(results)))


if __name__ == "__main__":
    main()
