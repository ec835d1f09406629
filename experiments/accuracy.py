"""How far each method is from the best likelihood fit that lme4 gives, on public data sets."""

from typing import Any

import mhglm

from . import reference, runs


def distances(task: runs.Task, seed: int) -> list[Any] | None:
    entry = next(entry for entry in reference.entries() if entry["data"] == task["data"])
    if (table := reference.load_table(entry["data"])) is None:
        return None
    best = entry.get("ml") or entry["laplace"]
    fits = [mhglm.fit(entry["formula"], table, entry["family"], method) for method in ("moments", "refined")]
    glmer = [entry["laplace"]] if "laplace" in entry and "ml" in entry else []
    gaps = [reference.gaps(fit, best) for fit in (*fits, *glmer)]
    cells = [f"{gap.fixed:.3f} / {gap.cov:.1%} / {gap.se:.1%}" for gap in gaps]
    size = fits[0].nobs / len(list(fits[0].ranef().values())[-1])
    return [entry["data"], entry["family"], f"{size:.0f}", best["how"], *[*cells, ""][:3]]


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    # glmer's stored fit of grouseticks did not converge, so it is no yardstick.
    names = [entry["data"] for entry in reference.entries() if entry["data"] != "lme4/grouseticks"]
    lines = runs.run("accuracy", [{"data": name} for name in names[: 1 if args.quick else None]], distances, args)
    header = ["data", "family", "rows a group", "yardstick", "moments", "refined", "glmer's default"]
    runs.publish(
        args,
        "methods.md",
        "accuracy",
        "From `python -m experiments.accuracy`. Each cell is the largest gap from the yardstick: in the "
        "fixed effects, in its standard errors / in the covariance, each entry over its two standard deviations "
        "/ in the "
        "standard errors. A data set that needs R is left out where R is missing.\n\n"
        + runs.markdown_table(header, filter(None, lines)),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
