"""The time to a first result, against the first release and the fastest peer. Run it on a quiet machine."""

import argparse
import compileall
import tempfile
from pathlib import Path
from typing import Any

from ... import runs
from ..race import is_installed
from . import report
from .cases import CASES, FILLED, FIRST, FIRST_COMMIT, NOW, QUICK
from .measuring import extract, measure, present_commit


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--only", nargs="+", metavar="CASE", choices=CASES, help=f"run these anew: {', '.join(CASES)}")
    parser.add_argument("--alone", action="store_true", help="mhglm alone, run anew and written to targets-alone.md")
    parser.add_argument("--so-far", action="store_true", help="run nothing; report the cases that are complete")
    args = parser.parse_args(argv)
    args.fresh = args.fresh or args.alone or bool(args.only)
    study, cases = "targets-alone" if args.alone else "targets", QUICK if args.quick else CASES

    # A task is a whole case, so that no ratio is of times from different runs.
    def work(task: runs.Task, _: int) -> dict[str, Any]:
        case, commit = cases[task["case"]], present_commit()
        with tempfile.TemporaryDirectory() as scratch:
            sources = dict.fromkeys((NOW, FILLED), runs.ROOT / "src")
            if first := extract(FIRST_COMMIT, Path(scratch)):
                sources[FIRST] = first
            # As an installation has it, so that no import is timed with Python's compiler.
            for source in set(sources.values()):
                compileall.compile_dir(source, quiet=2)
            present = [who for who in case.contestants if who in sources or (who != FIRST and is_installed(who))]
            turns = [who for who in present if who in (NOW, FILLED) or not args.alone]
            return {"commit": commit, "machine": runs.machine(), "results": measure(case, turns, sources, args.seed)}

    if not args.so_far:
        runs.run(study, [{"case": name} for name in args.only or cases], work, args, lambda task: task["case"])
    write(study, args)


def write(study: str, args: argparse.Namespace) -> None:
    """Reports every case that is complete, in this run or an earlier one."""
    done = runs.stored(study, [{"case": name} for name in CASES], args)
    records = {task["case"]: record for task, record in done}
    page = report.page(records)
    print(page)
    runs.write_text(runs.output_folder(args) / f"{study}.md", page)


if __name__ == "__main__":
    main()
