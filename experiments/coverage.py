"""How often 95% intervals for the fixed effects cover the truth, in models with 200 groups."""

from typing import Any

import jax
import numpy as np

import mhglm

from . import runs

FIXED = np.array([-0.5, 0.7, 0.4])
GROUPS, BATCH = 200, 100
# The family, the mean rows in a group, and the random effects' standard deviations.
DESIGNS = {
    "linear": ("gaussian", 10, (1.0, 0.5)),
    "logistic, small groups": ("binomial", 4, (1.5,)),
    "logistic, large groups": ("binomial", 100, (1.0, 0.5)),
    "Poisson": ("poisson", 10, (0.7, 0.3)),
}
TALLY_HEADER = ("intercept", "row predictor", "group predictor", "not OK")


def replicates(task: runs.Task, seed: int) -> dict[str, Any]:
    (family, size, deviations), rng = DESIGNS[task["design"]], np.random.default_rng(seed)
    found: dict[str, Any] = {"refined": [], "moments": []}
    for _ in range(task["count"]):
        groups, q = rng.integers(GROUPS, size=size * GROUPS), len(deviations)
        x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups)), rng.normal(size=GROUPS)[groups]])
        eta = x @ FIXED + np.sum(x[:, :q] * rng.normal(0, deviations, (GROUPS, q))[groups], axis=1)
        y = (
            rng.normal(eta)
            if family == "gaussian"
            else rng.poisson(np.exp(eta))
            if family == "poisson"
            else rng.logistic(size=len(eta)) < eta
        )
        data = mhglm.group(x, tuple(range(q)), y, groups, num_groups=GROUPS)
        for method, rows in found.items():
            fit = jax.device_get(mhglm.estimate(data, family, method, throw=False))
            rows.append([fit.status, *(np.abs(fit.fixed - FIXED) <= 1.959964 * np.sqrt(np.diag(fit.fixed_cov)))])
    return found


def tally(rows: np.ndarray) -> list[object]:
    """From each replicate's status and whether its intervals cover. A failed fit counts as a miss."""
    covered = (rows[:, 1:] * (rows[:, :1] <= mhglm.Status.REGULARIZED)).mean(axis=0)
    return [*(f"{share:.1%}" for share in covered), np.count_nonzero(rows[:, 0])]


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    designs, batches, count = (["linear"], 1, 20) if args.quick else (list(DESIGNS), 1000 // BATCH, BATCH)
    tasks = [{"design": design, "batch": batch, "count": count} for design in designs for batch in range(batches)]
    with jax.enable_x64(True):
        results = iter(runs.run("coverage", tasks, replicates, args, lambda task: task["design"]))
    lines = []
    for design in designs:
        mine = [next(results) for _ in range(batches)]
        for method in ("refined", "moments"):
            rows, (_, size, deviations) = np.concatenate([batch[method] for batch in mine]), DESIGNS[design]
            lines.append([design, size, ", ".join(map(str, deviations)), method, *tally(rows)])
    header = ["model", "rows a group", "random sd", "method", *TALLY_HEADER]
    runs.write_text(
        runs.output_folder(args) / "coverage.md",
        f"# Coverage of 95% intervals\n\n`python -m experiments.coverage`: {batches * count:,} replicates of each "
        f"model, with {GROUPS} "
        f"groups and fixed effects {FIXED.tolist()}. A failed fit counts as a miss. At 1,000 replicates a share "
        "near 95% has a "
        "standard error of 0.7 points.\n\n" + runs.markdown_table(header, lines),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
