"""Many responses of one design, and power, beside the packages made for them. Run it on a quiet machine."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from .. import runs
from .race import is_installed, race
from .setups import present_commit

_LIMIT = 3600  # seconds
_MANY, _POWER = "mhglm refined many", "mhglm refined power"
_LOOPED = ("glmm", "glmmTMB")


class Case(NamedTuple):
    title: str
    contestant: str
    family: str
    rows: int
    count: int
    peers: tuple[str, ...] = ()
    looped: int = 20  # responses that a loop is timed on
    form: str = "dense"


CASES = {
    "small": Case("2,000 Gaussian responses of 240 rows", _MANY, "gaussian", 240, 2000, ("flash-mm", "glmm"), 200),
    "long": Case("2,000 of 50,000 rows", _MANY, "gaussian", 50_000, 2000, ("flash-mm", "glmm")),
    "counts": Case("2,000 negative binomial, of 240 rows", _MANY, "negative_binomial", 240, 2000, ("glmmTMB",)),
    "power": Case("power, 2,000 Gaussian replicates of 600 rows", _POWER, "gaussian", 600, 2000, ("mcpower",)),
    "binary": Case("the same, logistic", _POWER, "binomial", 600, 2000, ("mcpower",)),
    "tenth": Case("2,000 sparse Poisson responses of 50,000 rows", _MANY, "poisson", 50_000, 2000, form="sparse"),
    "sparse": Case("20,000 of them", _MANY, "poisson", 50_000, 20_000, form="sparse"),
}
QUICK = {"small": Case("10 responses", _MANY, "gaussian", 240, 10)}
_ROUNDS = 3  # of the short cases, in which the contestants take turns


def measure(case: Case, seed: int, rounds: int) -> dict[str, dict[str, Any]]:
    """Each contestant has a new process and empty caches. Its round of median warm time counts."""
    with tempfile.TemporaryDirectory() as scratch:
        arguments = map(str, (case.form, case.family, case.rows, case.count, case.looped, seed, scratch))
        subprocess.run([sys.executable, "-m", f"{__package__}.studies", *arguments], cwd=runs.ROOT, check=True)
        if case.form == "sparse":
            return {case.contestant: race(case.contestant, Path(scratch), _LIMIT, once=True)}
        names = [case.contestant, *filter(is_installed, case.peers)]
        results = [[race(name, Path(scratch), _LIMIT) for name in names] for _ in range(rounds)]
    by_name = zip(names, zip(*results, strict=True), strict=True)
    return {name: sorted(own, key=lambda one: one.get("warm", 0))[len(own) // 2] for name, own in by_name}


def line(case: Case, found: dict[str, dict[str, Any]]) -> list[str]:
    if failed := [own["error"] for own in found.values() if "error" in own]:
        return [case.title, f"failed: {failed[0]}"]
    ours = found[case.contestant]
    cells = [case.title, *(runs.number(ours[name]) if name in ours else "" for name in ("first", "warm", "memory"))]
    peers = {
        f"a loop of {name}" if name in _LOOPED else name: own["warm"]
        * (case.count / case.looped if name in _LOOPED else 1)
        for name, own in found.items()
        if name != case.contestant
    }
    if not peers:
        return [*cells, "", "", "", ""]
    seconds = peers[name := min(peers, key=peers.__getitem__)]
    return [*cells, name, *map(runs.number, (seconds, seconds / ours["first"], seconds / ours["warm"]))]


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--only", nargs="+", metavar="CASE", choices=CASES, help="these cases; only print")
    args = parser.parse_args(argv)
    known, rounds = (QUICK, 1) if args.quick else (CASES, _ROUNDS)
    names = args.only or list(known)
    tasks = [{"case": name} for name in names]
    results = runs.run("many", tasks, lambda task, _: measure(known[task["case"]], args.seed, rounds), args)
    header = ["work", "with compilation, s", "warm, s", "peak GB", "fastest peer", "its s"]
    text = f"From `python -m experiments.benchmark.many` on {runs.machine()}, at commit {present_commit()}.\n\n"
    lines = [line(known[name], found) for name, found in zip(names, results, strict=True)]
    text += runs.markdown_table([*header, "times faster: with compilation", "warm"], lines)
    if not args.only:
        runs.publish(args, "speed.md", "many", text)
    print(text)


if __name__ == "__main__":
    main()
