"""mhglm and its installed peers side by side. Run it on a quiet machine."""

import collections
import shutil
import tempfile
from pathlib import Path
from typing import Any

from .. import runs
from . import report
from .cases import CACHED, CASES, OWN_LIMIT, QUICK, ROUNDS, TABLE
from .race import is_installed, median_of, race
from .setups import Setup
from .workloads import draw_in_a_process


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument(
        "--only", nargs="+", metavar="CASE", choices=CASES, help="these cases, written to benchmark-part.md"
    )
    parser.add_argument("--so-far", action="store_true", help="run nothing; report the cases that are complete")
    args = parser.parse_args(argv)
    cases = QUICK if args.quick else CASES
    cases = {name: case for name, case in cases.items() if not args.only or name in args.only}
    names = dict.fromkeys(name for case in cases.values() for name in case.contestants)
    absent = [name for name in names if not is_installed(name)]
    study = "benchmark"
    tasks = [
        {"case": name, "workload": list(case[:3]), "contestant": who} | ({"round": turn} if turn else {})
        for name, case in cases.items()
        for turn in range(ROUNDS)
        for who in (case.repeated if turn else case.contestants)
        if who not in absent
    ]

    unfinished = []
    if args.so_far:
        done = [task for task, _ in runs.stored(study, tasks, args)]
        unfinished = list(dict.fromkeys(task["case"] for task in tasks if task not in done))
        tasks = [task for task in tasks if task["case"] not in unfinished]

    with tempfile.TemporaryDirectory() as scratch:

        def work(task: runs.Task, _: int) -> dict[str, Any]:
            case, who = cases[task["case"]], task["contestant"]
            folder = Path(scratch, task["case"])
            if not folder.exists():
                for earlier in Path(scratch).iterdir():
                    shutil.rmtree(earlier)
                folder.mkdir()
                draw_in_a_process(*case[:3], args.seed, folder)
            if who == CACHED:
                if not (folder / "cache").exists():
                    race(TABLE, folder, OWN_LIMIT, Setup(folder / "cache"), once=True)
                return race(TABLE, folder, OWN_LIMIT, Setup(folder / "cache"))
            return race(who, folder, OWN_LIMIT if who.startswith("mhglm") else case.limit)

        found = runs.run(study, tasks, work, args, lambda task: f"{task['case']}: {task['contestant']}")
    rounds = collections.defaultdict(list)
    for task, result in zip(tasks, found, strict=True):
        rounds[task["case"], task["contestant"]].append(result)
    results = {key: median_of(each) for key, each in rounds.items()}
    path = runs.output_folder(args) / f"{study}{'-part' * bool(args.only)}.md"
    ratios, every_run = report.pages(results, cases, absent, path, "python -m experiments.benchmark")
    if unfinished:
        ratios += f"\nCases not yet run: {', '.join(unfinished)}.\n"
    runs.write_text(path, every_run)
    if cases == CASES:
        runs.publish(args, "speed.md", "ratios", ratios)
    print(every_run, ratios, sep="\n")


if __name__ == "__main__":
    main()
