"""Ratings in five categories, beside the logistic fit of the same rows and R's clmm. Run it on a quiet machine."""

import tempfile
from pathlib import Path
from typing import Any

from .. import runs
from .cases import OWN_LIMIT, REFINED
from .crossed import HEADER, line
from .race import is_installed, median_of, race
from .setups import present_commit
from .workloads import draw_in_a_process

CLMM = "ordinal"
_LARGE, _TURNS = 10**6, 3
_LADDER, _PEER_LIMIT = (1000, 3000, 10**4, 3 * 10**4, 10**5), 300  # rows, and seconds

Results = dict[str, dict[str, Any]]


def beside_logistic(rows: int, seed: int) -> Results:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        folders = {"ordinal": Path(first), "binomial": Path(second)}
        for family, folder in folders.items():
            draw_in_a_process("ratings", family, rows, seed, folder)
        turns = [[race(REFINED, folder, OWN_LIMIT) for folder in folders.values()] for _ in range(_TURNS)]
    return {family: median_of(list(own)) for family, own in zip(folders, zip(*turns, strict=True), strict=True)}


def beside_clmm(rows: int, seed: int, peers: tuple[str, ...]) -> Results:
    with tempfile.TemporaryDirectory() as folder:
        draw_in_a_process("ratings", "ordinal", rows, seed, Path(folder))
        limits = {REFINED: OWN_LIMIT} | dict.fromkeys(filter(is_installed, peers), _PEER_LIMIT)
        return {who: race(who, Path(folder), limit) for who, limit in limits.items()}


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    commits, lines, ratios = set(), [], []

    def measured(rows: int) -> Results:
        def work(*_: Any) -> dict[str, Any]:
            peers = () if args.quick else (CLMM,)
            found = beside_logistic(rows, args.seed) if rows == _LARGE else beside_clmm(rows, args.seed, peers)
            return {"commit": present_commit(), "results": found}

        (record,) = runs.run("ordinal-speed", [{"rows": rows}], work, args)
        commits.add(record["commit"])
        return record["results"]

    for rows in _LADDER:
        results = measured(rows)
        lines += [
            line(f"ordinal {rows:,}", who.replace(CLMM, "clmm"), own, results[REFINED]) for who, own in results.items()
        ]
        if "fixed" not in results.get(CLMM, {}):
            break
        title, theirs = f"{rows:,} rows, {{}}: times faster than `clmm`", results[CLMM]["warm"]
        ratios = [
            [title.format("warm"), runs.number(theirs / results[REFINED]["warm"])],
            [title.format("with compilation"), runs.number(theirs / results[REFINED]["first"])],
        ]
    if not args.quick:
        results = measured(_LARGE)
        lines += [line(f"{family} {_LARGE:,}", REFINED, own, own) for family, own in results.items()]
        title, (ordinal, logistic) = "1e6 rows, {}: time over the logistic fit's", results.values()
        ratios.append([title.format("warm"), runs.number(ordinal["warm"] / logistic["warm"])])
        ratios.append([title.format("with compilation"), runs.number(ordinal["first"] / logistic["first"])])

    origin = f"From `python -m experiments.benchmark.ordinal` on {runs.machine()}, at commit {', '.join(commits)}.\n\n"
    runs.write_text(
        runs.output_folder(args) / "ordinal-speed.md",
        f"# Speed with an ordinal response\n\n{origin}The workload is `ratings`, with six random columns and five "
        "categories. The peer is `clmm` of R's ordinal, with its default, Laplace's approximation; the rows grow until "
        f"it is stopped, at {_PEER_LIMIT} s. Times are seconds, and on a million rows they are medians of {_TURNS} "
        "processes, taken in turn. A gap is the largest distance of a fixed effect from mhglm's, in standard "
        "errors.\n\n" + runs.markdown_table(HEADER, lines),
    )
    runs.publish(args, "families.md", "ordinal-ratios", origin + runs.markdown_table(["", "ratio"], ratios))


if __name__ == "__main__":
    main()
