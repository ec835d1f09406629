"""How well `approximation_error` tracks the distance from expectation propagation to the exact fit."""

import itertools
from typing import Any

import jax
import numpy as np

import mhglm

from . import runs, sweep

# Each level's random columns, outermost first.
STRUCTURES = {"one column": (1,), "two columns": (2,), "three columns": (3,), "nested intercepts": (1, 1)}
FAMILIES, REPLICATES = ("logit", "probit", "poisson", "negative_binomial", "gamma"), 10
SIZES, ROWS, DEVIATIONS, INTERCEPTS = (2, 3, 5, 10, 30, 100), (600, 2000), (0.3, 0.6, 1, 1.5, 2.5), (-2.5, -1, 0.5)
BANDS = (0, 0.02, 0.05, 0.2, 0.5, np.inf)


def distance(found: mhglm.Estimate, exact: mhglm.Estimate) -> float:
    """The largest, over the fixed effects and the variances, in the exact fit's standard errors."""
    gaps = [(found.fixed - exact.fixed) / np.sqrt(np.diag(exact.fixed_cov))]
    for own, cov, cov_cov in zip(found.random_cov, exact.random_cov, exact.random_cov_cov, strict=True):
        gaps.append(np.diag(own - cov) / np.sqrt(np.einsum("iiii->i", cov_cov)))
    return float(np.max(np.abs(np.concatenate(gaps))))


def both_fits(task: runs.Task, seed: int) -> dict[str, Any] | None:
    rng, sizes = np.random.default_rng(seed), STRUCTURES[task["structure"]]
    size, deviation = max(rng.choice(SIZES), 2 * sizes[-1] - 1), rng.choice(DEVIATIONS)
    inner = np.repeat(np.arange(max(rng.choice(ROWS) // size, 20)), size)
    groups, x = (
        [inner // 5, inner][-len(sizes) :],
        np.column_stack([np.ones(len(inner)), rng.normal(size=(len(inner), 2))]),
    )
    eta = x @ [rng.choice(INTERCEPTS), 0.5, -0.3]
    for codes, q in zip(groups, sizes, strict=True):
        eta += np.sum(
            x[:, :q] * rng.normal(0, deviation * np.array([1, 0.5, 0.4])[:q], (codes[-1] + 1, q))[codes], axis=1
        )
    y, z = sweep.respond(task["family"], eta, rng), [tuple(range(q)) for q in sizes]
    data = mhglm.group(x, z, y, groups, [int(codes[-1]) + 1 for codes in groups])
    found, exact = (
        jax.device_get(mhglm.estimate(data, sweep.FAMILIES[task["family"]], mhglm.Refined(exact=exact), throw=False))
        for exact in (False, True)
    )
    if found.status or exact.status:
        return None
    return {
        "said": found.approximation_error,
        "true": distance(found, exact),
        "loglik": abs(exact.loglik - found.loglik),
    }


def _bands(found: list[dict[str, Any]]) -> str:
    lines = []
    for low, high in itertools.pairwise(BANDS):
        if band := [own for own in found if low <= own["said"] < high]:
            true, loglik = (np.array([own[key] for own in band]) for key in ("true", "loglik"))
            figures = (f"{value:.2g}" for value in (np.median(true), true.max(), loglik.max()))
            lines.append([f"{low} to {high}" if high < np.inf else f"over {low}", len(band), *figures])
    return runs.markdown_table(["said", "fits", "median true", "largest true", "largest log-likelihood gap"], lines)


def _ratios(results: list[tuple[runs.Task, dict[str, Any]]]) -> str:
    lines = []
    for name in (*STRUCTURES, *FAMILIES):
        mine = [own for task, own in results if name in task.values() and max(own["true"], own["said"]) > BANDS[1]]
        if ratios := [own["true"] / own["said"] for own in mine]:
            lines.append([name, len(ratios), *(f"{value:.2f}" for value in np.quantile(ratios, [0.1, 0.5, 0.9, 1]))])
    return runs.markdown_table(["fits with", "count", "10%", "median", "90%", "largest"], lines)


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    tasks = [
        {"family": family, "structure": structure, "replicate": replicate}
        for family, structure, replicate in itertools.product(FAMILIES, STRUCTURES, range(REPLICATES))
    ][: 2 if args.quick else None]
    with jax.enable_x64(True):
        found = runs.run("approximation", tasks, both_fits, args, lambda task: task["family"])
    results = [(task, own) for task, own in zip(tasks, found, strict=True) if own]
    runs.write_text(
        runs.output_folder(args) / "approximation.md",
        "# The approximation error against the true one\n\n`python -m experiments.approximation` fits each of "
        f"{len(tasks)} data sets with `exact=False` and `exact=True`; in {len(results)}, both are `OK`. They have "
        f"{SIZES[0]} to {SIZES[-1]} rows a group, and standard deviations of {DEVIATIONS[0]} to {DEVIATIONS[-1]}. The "
        "true error is the largest gap in a fixed effect or a variance, in standard errors. The formula's factor was "
        "chosen on other data sets.\n\n"
        "`fit` turns to quadrature above 0.02, and warns above 0.2 if it cannot.\n\n"
        + _bands([own for _, own in results])
        + f"\nThe true error over `approximation_error`, where either is above {BANDS[1]}:\n\n"
        + _ratios(results),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
