"""Replicates, gradients and many small models: where compilation counts. Run it on a quiet machine."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from .. import runs
from ..published import UNCROSSED
from . import cases, crossed
from .race import is_installed, race
from .setups import Setup, present_commit, source_at
from .workloads import draw_in_a_process

_PEER_LIMIT = 300  # seconds


class Case(NamedTuple):
    title: str
    contestant: str
    workload: tuple[str, str, int]
    peer: str | None = None
    once: bool = False  # whether only the first call is timed


_BALANCED, _RAGGED = (("balanced", "binomial", 1_024_000), ("replicates", "binomial", 1_024_000))
_PEER_NAMES = {"glmm": "a loop of glmm", "mhglm refined loop": "a loop of `fit`"}
CASES = {
    "replicates": Case("1,024 logistic replicates in float32", "mhglm refined vmap32", _BALANCED, "glmm"),
    "estimates": Case("the same, without standard errors", "mhglm refined estimates32", _BALANCED),
    "ragged": Case("1,024 in float64, each with its own groups", "mhglm refined vmap", _RAGGED, "glmm"),
    "responses": Case(
        "500 negative binomial responses",
        "mhglm refined vmap",
        ("responses", "negative_binomial", 60_000),
        "mhglm refined loop",
    ),
    "gradient": Case("`jit(grad)` of one logistic fit", "mhglm refined gradient", ("replicates", "binomial", 1000)),
    "published": Case(
        f"{len(UNCROSSED)} published models by `fit`",
        "mhglm refined published",
        ("sleepstudy", "gaussian", 180),
        once=True,
    ),
}
# Other pages have these. Here they only serve `--beside`.
LARGE = {
    "logistic": Case("logistic, 1e6 rows", cases.REFINED, cases.CASES["logistic 1e6"][:3]),
    "moments": Case("the same, by `moments`", cases.MOMENTS, cases.CASES["logistic 1e6"][:3]),
    "linear": Case("linear, 1e6 rows", cases.REFINED, cases.CASES["linear 1e6"][:3]),
    "crossed": Case("crossed linear, 1e6 rows", crossed.ARRAYS, crossed.CASES["linear 1e6"].workload),
    "memory": Case("logistic, 1e7 rows", cases.REFINED, cases.CASES["logistic 1e7"][:3], once=True),
}
QUICK = {"responses": CASES["responses"]._replace(workload=("responses", "gaussian", 360))}


def measure(case: Case, seed: int, other: Path | None) -> dict[str, Any]:
    """Each contestant has a new process and empty caches. With another source, that stands in for the peer."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        draw_in_a_process(*case.workload, seed, folder)
        found = {"ours": race(case.contestant, folder, cases.OWN_LIMIT, once=case.once)}
        if other:
            found["theirs"] = race(case.contestant, folder, cases.OWN_LIMIT, Setup(source=other), once=case.once)
        elif case.peer and is_installed(case.peer):
            found["theirs"] = race(case.peer, folder, _PEER_LIMIT)
    return found


def line(case: Case, found: dict[str, Any], commit: str | None) -> list[str]:
    ours, theirs = found["ours"], found.get("theirs", {})
    if failed := ours.get("error") or theirs.get("error"):
        return [case.title, f"failed: {failed}"]
    times = [runs.number(ours[name]) if name in ours else "" for name in ("first", "warm")]
    measures = ("first", "warm", "memory") if commit else ("first", "warm")
    ratios = [runs.number(ours[name] / theirs[name]) if name in ours and name in theirs else "" for name in measures]
    return [case.title, *times, commit or (_PEER_NAMES[case.peer] if case.peer and theirs else ""), *ratios]


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--beside", metavar="COMMIT", help="race that commit and not the peers, and only print")
    parser.add_argument("--only", nargs="+", metavar="CASE", choices=CASES | LARGE, help="these cases; only print")
    args = parser.parse_args(argv)
    known = QUICK if args.quick else CASES | LARGE
    names = args.only or list(known if args.quick or args.beside else CASES)
    args.fresh = args.fresh or bool(args.beside or args.only)

    with tempfile.TemporaryDirectory() as scratch:
        other = source_at(args.beside, Path(scratch)) if args.beside else None
        tasks = [{"case": name, "beside": args.beside} for name in names]
        results = runs.run("programs", tasks, lambda task, _: measure(known[task["case"]], args.seed, other), args)
    header = ["work", "with compilation, s", "warm, s", "peer", "over the peer's: with compilation", "warm"]
    lines = [line(known[name], found, args.beside) for name, found in zip(names, results, strict=True)]
    text = f"From `python -m experiments.benchmark.programs` on {runs.machine()}, at commit {present_commit()}.\n\n"
    text += runs.markdown_table(header + ["memory"] * bool(args.beside), lines)
    if not (args.beside or args.only):
        runs.publish(args, "speed.md", "programs", text)
    print(text)


if __name__ == "__main__":
    main()
