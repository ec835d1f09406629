"""How often a test of a cluster-level effect rejects a true hypothesis, and how long `anova` takes on large data."""

import warnings

import numpy as np
import pandas as pd

import mhglm

from . import runs

SIZES, SHARES, REPLICATES = (5, 40, 9, 27, 14, 20, 33, 7), (0.2, 0.05, 0.5), 2000
ROWS, ROUNDS = 1_000_000, 3
# With the levels of `g`.
MODELS = (
    ("y ~ f * x1 + (1 | g)", 50_000),
    ("y ~ f * x1 + (x1 | g)", 200_000),
    ("y ~ f + x1 + x2 + x3 + x4 + x5 + (x1 + x2 + x3 + x4 + x5 | g)", 7000),
    ("y ~ f * x1 + (1 | top) + (x1 | g)", 50_000),
    ("y ~ f * x1 + (1 | g) + (1 | item)", 50_000),
)


def rejections(task: runs.Task, seed: int) -> dict[str, float]:
    """Every other cluster is treated, to no effect."""
    rng, clusters, share = np.random.default_rng(seed), np.arange(len(SIZES)).repeat(SIZES), task["share"]
    found = []
    for _ in range(task["count"]):
        y = rng.normal(rng.normal(0, share**0.5, len(SIZES))[clusters], (1 - share) ** 0.5)
        table = {"y": y, "treated": clusters % 2, "cluster": clusters}
        by_reml, by_ml = (mhglm.fit("y ~ treated + (1 | cluster)", table, reml=reml) for reml in (True, False))
        chances = [model.tidy(df=df)["p_value"][1] for df in ("satterthwaite", None) for model in (by_reml, by_ml)]
        found.append([*np.less(chances, 0.05), by_reml.singular])
    return dict(zip(("t, REML", "t, ML", "z, REML", "z, ML", "singular"), np.mean(found, axis=0), strict=True))


def times(task: runs.Task, seed: int) -> list[float]:
    """Of the first fit and its `anova`, and the medians of later ones."""
    rng, rows, levels = np.random.default_rng(seed), task["rows"], task["levels"] * task["rows"] // ROWS
    x, g, item = rng.normal(size=(rows, 5)), rng.integers(levels, size=rows), rng.integers(levels // 5, size=rows)
    effects = rng.normal(0, 0.5, (levels, 8))
    y = rng.normal(effects[g, 5] + effects[g // 20, 6] + effects[item, 7] + np.sum(x * effects[g, :5], axis=1))
    table = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 6)])
    table = table.assign(y=y, g=g, top=g // 20, item=item, f=pd.Categorical(rng.choice(list("abc"), rows)))
    found = []
    for _ in range(1 + ROUNDS):
        fitting, model = runs.timed(lambda: mhglm.fit(task["formula"], table, reml=True))
        found.append([fitting, runs.timed(model.anova)[0]])
    return [*found[0], *np.median(found[1:], axis=0)]


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    count, shares, rows, models = (
        (3, SHARES[:1], 1000, MODELS[:1]) if args.quick else (REPLICATES, SHARES, ROWS, MODELS)
    )
    with warnings.catch_warnings(action="error", category=mhglm.FitWarning):
        tasks = [{"formula": formula, "levels": levels, "rows": rows} for formula, levels in models]
        seconds = runs.run("inference-times", tasks, times, args)
        rates = runs.run("inference-rates", [{"share": share, "count": count} for share in shares], rejections, args)
    runs.write_text(
        runs.output_folder(args) / "inference.md",
        f"# Tests of fixed effects\n\nFrom `python -m experiments.inference`, on {runs.machine()}.\n\n"
        f"## A trial with {len(SIZES)} clusters\n\nTheir sizes are {', '.join(map(str, SIZES))}, and every other one "
        f"is treated, to no effect. The shares are of {count:,} replicates in which the test at 5% rejects; t is on "
        "Satterthwaite's degrees of freedom. At 2,000 replicates a share near 5% has a standard error of 0.5 points."
        "\n\n"
        + runs.markdown_table(
            ["intraclass correlation", *rates[0]],
            [[share, *(f"{rate:.1%}" for rate in own.values())] for share, own in zip(shares, rates, strict=True)],
        )
        + f"\n## `anova` beside the fit\n\nSeconds for {rows:,} rows by REML. Each `anova` is a model's first, which "
        "finds the derivatives. The first pair includes compilation, with no cache; warm times are medians of "
        f"{ROUNDS}. `top` holds 20 levels of `g`, and `item` is crossed with it and has a fifth as many.\n\n"
        + runs.markdown_table(
            ["model", "levels of `g`", "first fit", "first `anova`", "warm fit", "warm `anova`", "over the fit"],
            [
                [f"`{formula}`", f"{levels:,}", *map(runs.number, [*own, own[3] / own[2]])]
                for (formula, levels), own in zip(models, seconds, strict=True)
            ],
        ),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
