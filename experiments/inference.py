"""How often the default tests reject a true hypothesis in few groups, and what they cost on large data."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import mhglm

from . import runs

FAMILIES = ("gaussian", "binomial", "poisson")
DESIGNS = {
    "between": "y ~ x + (1 | g)",
    "within": "y ~ x + (x | g)",
    "crossed": "y ~ x + (1 | g) + (1 | item)",
}
GROUPS, MANY_GROUPS, TRIALS, CHECKED = (8, 12, 20), 200, 4000, 3
BOOTSTRAPS, BATCH, REPLICATES = 1000, 100, 99
SIZES, DEVIATION = (12, 40, 20, 28, 16, 24, 36, 32), 0.6
TESTS = ("default", "t, errors of ML", "z, errors of REML", "z, errors of ML")
ROWS, ROUNDS = 1_000_000, 3
# With the levels of `g`.
MODELS = (
    ("y ~ f * x1 + (1 | g)", "gaussian", 50_000),
    ("y ~ f * x1 + (x1 | g)", "gaussian", 200_000),
    ("y ~ f + x1 + x2 + x3 + x4 + x5 + (x1 + x2 + x3 + x4 + x5 | g)", "gaussian", 7000),
    ("y ~ f * x1 + (1 | top) + (x1 | g)", "gaussian", 50_000),
    ("y ~ f * x1 + (1 | g) + (1 | item)", "gaussian", 50_000),
    ("y ~ f * x1 + (x1 | g)", "binomial", 7000),
)


def draw(family: str, design: str, groups: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A trial in which `x` has no effect."""
    if design == "crossed":
        g, item = np.divmod(np.arange(groups**2), groups)
        x = item % 2
    else:
        g = item = np.arange(groups).repeat(np.resize(SIZES, groups))
        x = g % 2 if design == "between" else np.arange(len(g)) % 2
    first, second = rng.normal(0, DEVIATION, (2, groups))
    eta = first[g] + {"between": 0, "within": second[g] * (x - 0.5), "crossed": second[item]}[design]
    if family == "gaussian":
        y = rng.normal(eta, 1.5)
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.random(len(g)) < special.expit(eta))
    return {"y": y, "x": x, "g": g, "item": item}


def _models(task: runs.Task, seed: int) -> Iterator[tuple[dict[str, np.ndarray], "mhglm.Model"]]:
    rng, (family, design, groups) = np.random.default_rng(seed), (task[key] for key in ("family", "design", "groups"))
    for _ in range(task["count"]):
        table = draw(family, design, groups, rng)
        yield table, mhglm.fit(DESIGNS[design], table, family)


@functools.cache
def _tester(family: str, design: str) -> Any:
    """One program for all numbers of groups, as the rows of those beyond have weight 0. It chooses as `fit` does."""
    rows = pd.DataFrame(draw(family, design, GROUPS[-1], np.random.default_rng(0)))
    # Like rows of counts or binary responses are fitted as their mean, which is quicker and changes nothing.
    cells = rows.index.to_numpy() if family == "gaussian" else rows.groupby(["g", "item", "x"]).ngroup().to_numpy()
    kept = rows.groupby(cells).first()
    x, g, item = np.c_[np.ones(len(kept)), kept["x"]], kept["g"].to_numpy(), kept["item"].to_numpy()
    method = mhglm.Refined(reml=family == "gaussian", exact=design == "within" or None, tolerance=1e-3)

    def test(y: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
        if design == "crossed":
            data = mhglm.group(x, [(0,), (0,)], y, [g, item], [GROUPS[-1]] * 2, weights=weights, crossed=True)
        else:
            data = mhglm.group(x, (0, 1) if design == "within" else (0,), y, g, GROUPS[-1], weights=weights)
        fit = mhglm.estimate(data, family, method, throw=False)
        return fit.fixed[1], fit.fixed_se[1], fit.fixed_cov[1, 1] ** 0.5, fit.fixed_df[1], fit.singular, fit.status

    each = jax.jit(lambda y, weights: jax.lax.map(lambda own: test(own, weights), y))

    def tests(tables: list[dict[str, np.ndarray]], groups: int) -> Any:
        own = cells[(rows["g"] < groups) & (rows["item"] < groups)]
        weights = 1.0 * np.bincount(own, minlength=len(kept))
        sums = np.array([np.bincount(own, table["y"], len(kept)) for table in tables])
        return jax.device_get(each(sums / np.maximum(weights, 1), weights))

    return tests


def rejections(task: runs.Task, seed: int) -> list[float]:
    """The shares for `TESTS`, of singular fits and of failed ones; and the most that `fit`'s p-value differs."""
    rng, (family, design, groups) = np.random.default_rng(seed), (task[key] for key in ("family", "design", "groups"))
    tables = [draw(family, design, groups, rng) for _ in range(task["count"])]
    with jax.enable_x64(True):
        effects, errors, by_ml, degrees, singular, status = _tester(family, design)(tables, groups)
    pairs = (errors, degrees), (by_ml, degrees), (errors, np.inf), (by_ml, np.inf)
    chances = np.array([2 * stats.t.sf(np.abs(effects / own), df) for own, df in pairs])
    by_fit = [model.tidy()["p_value"][1] for _, model in itertools.islice(_models(task, seed), CHECKED)]
    failed, gap = status > mhglm.Status.REGULARIZED, np.abs(by_fit - chances[0, :CHECKED]).max()
    return [*np.mean(chances[:, ~failed] < 0.05, axis=1), singular.mean(), failed.mean(), gap]


def by_the_bootstrap(task: runs.Task, seed: int) -> list[float]:
    """The share of rejections, and that of intervals that miss the groups' standard deviation."""
    tables = (model.tidy(bootstrap=REPLICATES, seed=seed + k) for k, (_, model) in enumerate(_models(task, seed)))
    found = [[own["p_value"][1] <= 0.05, not own["lower"][2] <= DEVIATION <= own["upper"][2]] for own in tables]
    return np.mean(found, axis=0).tolist()


def widening(task: runs.Task, seed: int) -> float:
    """The most that a default interval is wider than the normal one after maximum likelihood."""
    ratios = []
    for table, model in _models(task, seed):
        plain = mhglm.fit(model.formula, table, reml=False) if model.family.is_linear else model
        ratios.append(np.diff(model.confint()) / np.diff(plain.confint(df=None)))
    return float(np.max(np.abs(np.subtract(ratios, 1))))


def times(task: runs.Task, seed: int) -> list[float]:
    """Of the first fit and its `anova`, and the medians of later ones."""
    rng, rows, levels = np.random.default_rng(seed), task["rows"], task["levels"] * task["rows"] // ROWS
    x, g, item = rng.normal(size=(rows, 5)), rng.integers(levels, size=rows), rng.integers(levels // 5, size=rows)
    effects = rng.normal(0, 0.5, (levels, 8))
    y = rng.normal(effects[g, 5] + effects[g // 20, 6] + effects[item, 7] + np.sum(x * effects[g, :5], axis=1))
    table = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 6)])
    table = table.assign(y=y if task["family"] == "gaussian" else y > 0, g=g, top=g // 20, item=item)
    table, found = table.assign(f=pd.Categorical(rng.choice(list("abc"), rows))), []
    for _ in range(1 + ROUNDS):
        fitting, model = runs.timed(lambda: mhglm.fit(task["formula"], table, task["family"]))
        found.append([fitting, runs.timed(model.anova)[0]])
    return [*found[0], *np.median(found[1:], axis=0)]


def _levels(args: Any) -> str:
    cells, trials = (
        list(itertools.product(FAMILIES, DESIGNS, GROUPS))[: 1 if args.quick else None],
        2 if args.quick else TRIALS,
    )
    tasks = [
        {"family": family, "design": design, "groups": groups, "count": trials} for family, design, groups in cells
    ]
    found = np.array(runs.run("inference-rates", tasks, rejections, args))
    rows = [[*cell, *(f"{share:.1%}" for share in own[:-1])] for cell, own in zip(cells, found, strict=True)]
    for row in rows:  # A Gaussian model's errors of ML would take another fit.
        row[4], row[6] = ("-", "-") if row[0] == "gaussian" else (row[4], row[6])
    return (
        "## The level in few groups\n\n"
        f"The shares are of {trials:,} trials in which `x` has no effect and its test at 5% rejects. A share near 5% "
        f"has a standard error of {100 * (0.05 * 0.95 / trials) ** 0.5:.2f} points. The columns after the default "
        "leave out REML's step, the degrees of freedom, or both. The trials are fitted under `jit`, and tested by "
        f"`fixed_se` and `fixed_df`. In each row's first {CHECKED}, `fit` and `tidy` with no option set give the same "
        f"p-value within {found[:, -1].max():.1g}.\n\n"
        f"Every random effect has a standard deviation of {DEVIATION}, and a Gaussian residual one of 1.5. The "
        "intercept is 0, the binomial response is binary, and `x` is 0 or 1.\n\n"
        f"- *between*, `{DESIGNS['between']}`: every other group has x = 1. The sizes repeat {SIZES}.\n"
        f"- *within*, `{DESIGNS['within']}`: every other row of those groups has.\n"
        f"- *crossed*, `{DESIGNS['crossed']}`: each group meets as many items once, and every other item has.\n\n"
        + runs.markdown_table(["family", "design", "groups", *TESTS, "singular", "failed"], rows)
    )


def _bootstrap(args: Any) -> str:
    families, batches, count = (FAMILIES[:1], 1, 1) if args.quick else (FAMILIES, BOOTSTRAPS // BATCH, BATCH)
    common = {"design": "between", "groups": GROUPS[0], "count": count}
    tasks = [common | {"family": family, "batch": batch} for family in families for batch in range(batches)]
    found = np.reshape(runs.run("inference-bootstrap", tasks, by_the_bootstrap, args), (len(families), batches, -1))
    return (
        f"## The bootstrap\n\nThe shares are of {batches * count:,} trials of *between* with {GROUPS[0]} groups, each "
        f"by `fit` and `tidy(bootstrap={REPLICATES})`. Both should be 5%.\n\n"
        + runs.markdown_table(
            ["family", "the test of `x` rejects", "the interval misses the groups' standard deviation"],
            [[name, *(f"{v:.1%}" for v in own.mean(axis=0))] for name, own in zip(families, found, strict=True)],
        )
    )


def _many_groups(args: Any) -> str:
    families, designs, count = (FAMILIES[:1], ["between"], 1) if args.quick else (FAMILIES, list(DESIGNS), 3)
    cells = itertools.product(families, designs)
    tasks = [{"family": family, "design": design, "groups": MANY_GROUPS, "count": count} for family, design in cells]
    found = np.reshape(runs.run("inference-widths", tasks, widening, args), (len(families), -1))
    return (
        f"## With {MANY_GROUPS} groups\n\nHow far the default intervals' widths are from those of z intervals after "
        f"maximum likelihood: the most over both coefficients and {count} trials.\n\n"
        + runs.markdown_table(
            ["family", *designs],
            [[name, *(f"{v:.1%}" for v in own)] for name, own in zip(families, found, strict=True)],
        )
    )


def _costs(args: Any) -> str:
    rows, models = (1000, MODELS[:1]) if args.quick else (ROWS, MODELS)
    tasks = [{"formula": text, "family": family, "levels": levels, "rows": rows} for text, family, levels in models]
    seconds = runs.run("inference-times", tasks, times, args)
    return (
        f"## `anova` beside the fit\n\nSeconds for {rows:,} rows. Each `anova` is a model's first, which "
        "finds the derivatives. The first pair includes compilation, with no cache; warm times are medians of "
        f"{ROUNDS}. `top` holds 20 levels of `g`, and `item` is crossed with it and has a fifth as many.\n\n"
        + runs.markdown_table(
            [
                "model",
                "family",
                "levels of `g`",
                "first fit",
                "first `anova`",
                "warm fit",
                "warm `anova`",
                "over the fit",
            ],
            [
                [f"`{formula}`", family, f"{levels:,}", *map(runs.number, [*own, own[3] / own[2]])]
                for (formula, family, levels), own in zip(models, seconds, strict=True)
            ],
        )
    )


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    costs = _costs(args)  # First, before anything is compiled.
    with warnings.catch_warnings(action="ignore", category=mhglm.FitWarning):  # A user would still read the table.
        sections = [_levels(args), _bootstrap(args), _many_groups(args), costs]
    head = f"# Tests of fixed effects\n\nFrom `python -m experiments.inference`, on {runs.machine()}.\n"
    runs.write_text(runs.output_folder(args) / "inference.md", "\n".join([head, *sections]))


if __name__ == "__main__":
    runs.forgo_cache()
    main()
