"""Families' agreement with R's packages, and the coverage of their intervals."""

from typing import Any

import jax
import numpy as np

from .. import runs
from ..coverage import TALLY_HEADER, tally
from . import agreement, coverage

_REPLICATES, _BATCH = 500, 100


def _agreement(task: runs.Task, _: int) -> list[str]:
    entry = agreement.entries()[task["entry"]]
    model, known = agreement.fit(entry), agreement.has_known_variances(entry)
    stored = agreement.from_stored(model, entry)
    found = [stored] if stored.agree else [stored, agreement.from_brute_force(model)[0]]
    cells = [f"{gaps.estimates:.3f} / {gaps.errors:.1%}" for gaps in found]
    peer = "metafor" if known else "ordinal" if entry["family"] == "ordinal" else "glmmTMB"
    family = "known variances" if known else f"{entry['family']}, {entry['link']}"
    random = " + ".join(f"({part.split(')')[0]})" for part in entry["formula"].split("+ (")[1:])
    return [entry["data"], family, random, peer + ", Laplace" * (not entry["exact"]), *cells, ""][:6]


def _coverage(task: runs.Task, seed: int) -> list[Any]:
    rng = np.random.default_rng(seed)
    return [coverage.replicate(coverage.DESIGNS[task["design"]], rng) for _ in range(task["count"])]


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    entries = [k for k, entry in enumerate(agreement.entries()) if not args.quick or entry["data"] == "HSAUR/BCG"]
    designs, batches, count = list(coverage.DESIGNS), _REPLICATES // _BATCH, _BATCH
    if args.quick:
        designs, batches, count = designs[:1], 1, 20
    tasks = [{"design": name, "batch": batch, "count": count} for name in designs for batch in range(batches)]
    with jax.enable_x64(True):
        fits = runs.run("families-agreement", [{"entry": k} for k in entries], _agreement, args)
        drawn = np.reshape(runs.run("families-coverage", tasks, _coverage, args), (len(designs), -1, 4))
    lines = []
    for name, own in zip(designs, drawn, strict=True):
        design = coverage.DESIGNS[name]
        lines.append([name, design.rows, ", ".join(map(str, design.deviations)), *tally(own)])
    runs.write_text(
        runs.output_folder(args) / "families.md",
        "# Families against independent answers\n\nFrom `python -m experiments.families`.\n\n## Agreement\n\n"
        "Each cell is the largest gap over the fixed effects and any thresholds or probability of zero: in the "
        "estimates, in standard errors / in the standard errors. Where the [stored fit](../tests/reference/README.md#"
        f"familiesjson) is over {agreement.MOST_GAP} / {agreement.MOST_ERROR_GAP:.0%} away, the likelihood on a fine "
        "grid decides.\n\n"
        + runs.markdown_table(["data", "family", "random part", "peer", "from the peer", "from brute force"], fits)
        + f"\n## Coverage of 95% intervals\n\n{batches * count} replicates of each model, with {coverage.GROUPS} "
        "groups. An ordinal model's lowest threshold stands for the intercept. A failed fit counts as a miss. At 500 "
        "replicates a share near 95% has a standard error of 1 point.\n\n"
        + runs.markdown_table(["model", "rows a group", "random sd", *TALLY_HEADER], lines),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
