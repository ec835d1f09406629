"""How closely published models agree with their reference fits; and how far glmer's default is from the exact ones."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import mhglm
from mhglm.families.names import as_family

from . import published, reference, runs


class Gaps(NamedTuple):
    fixed: float
    se: float
    cov: float
    loglik: float = np.nan

    def cell(self) -> str:
        return f"{self.fixed:.3f} / {self.se:.1%} / {self.cov:.1%}"


class Yardstick(NamedTuple):
    models: str
    source: str
    limits: Gaps  # within which a fit matches


# Laplace's fits are themselves approximate, so their limits are wide, and their likelihood is no test.
YARDSTICKS = {
    "ml": Yardstick("Gaussian", "lme4's `lmer`", Gaps(0.01, 0.01, 0.01, 0.01)),
    "quadrature": Yardstick("other families, not crossed", "exact likelihood", Gaps(0.05, 0.03, 0.05, 0.5)),
    "laplace": Yardstick("other families, crossed", "glmmTMB's Laplace fit", Gaps(0.15, 0.05, 0.15, np.inf)),
}
_NOTICEABLE = 0.1  # standard errors


def gaps_of(entry: published.Entry, method: str = "refined") -> Gaps:
    table, family = reference.load_table(entry["data"]), as_family(entry["family"], link=entry["link"])
    with warnings.catch_warnings(action="ignore", category=mhglm.FitWarning):
        model = mhglm.fit(entry["formula"], table, family, method, reml=False)
    return Gaps(*reference.gaps(model, entry)[:3], abs(model.loglik - entry["loglik"]))


def matches(entry: published.Entry, gaps: Gaps) -> bool:
    return bool(np.all(np.less_equal(gaps, YARDSTICKS[entry["reference"]].limits)))


def measure(task: runs.Task, _: int) -> dict[str, Any]:
    entry = published.MODELS[task["model"]]
    found: dict[str, Any] = {"refined": gaps_of(entry)}
    if entry["reference"] == "quadrature":
        found["glmer"] = Gaps(*reference.gaps(published.by_glmer(entry), entry)[:3])
        found["moments"] = gaps_of(entry, "moments")
    return found


Results = list[tuple[published.Entry, dict[str, Gaps]]]


def _overview(results: Results) -> str:
    lines = []
    for kind, (models, source, limits) in YARDSTICKS.items():
        if own := [(entry, found["refined"]) for entry, found in results if entry["reference"] == kind]:
            worst = Gaps(*np.max([gaps for _, gaps in own], axis=0))
            count = f"{sum(matches(*pair) for pair in own)} of {len(own)}"
            bound = f"{limits.fixed} / {limits.se:.0%} / {limits.cov:.0%}"
            loglik = f"{worst.loglik:.3f}" + f" (limit {limits.loglik})" * bool(np.isfinite(limits.loglik))
            lines.append([models, source, count, bound, worst.cell(), loglik])
    return runs.markdown_table(["models", "reference", "match", "limits", "worst gaps", "in the log-likelihood"], lines)


def _named(entry: published.Entry) -> list[str]:
    family = entry["family"].replace("_", " ") + f", {entry['link']}" * (entry["link"] in ("probit", "cloglog"))
    return [entry["data"], f"`{entry['formula']}`", family]


def _against_exact(results: Results) -> str:
    titles = {"refined": "mhglm's default", "glmer": "glmer's default", "moments": "`moments`"}
    counts = [
        [
            title,
            f"{sum(matches(entry, found[who]._replace(loglik=0)) for entry, found in results)} of {len(results)}",
            sum(found[who].fixed > _NOTICEABLE for _, found in results),
            Gaps(*np.max([found[who] for _, found in results], axis=0)).cell(),
        ]
        for who, title in titles.items()
    ]
    lines = [
        [
            *_named(entry),
            found["refined"].cell(),
            found["glmer"].cell() + " †" * published.by_glmer(entry)["warned"],
            found["moments"].cell(),
        ]
        for entry, found in results
    ]
    header = ["fit", "match", f"have a fixed effect off by over {_NOTICEABLE} standard errors", "worst gaps"]
    return (
        "## Against the exact likelihood\n\nglmer's default is Laplace's approximation, which suffers most where "
        "a group has few binary or count rows. `moments` is the paper's estimator, and does not aim at the maximum. "
        "These matches leave out the log-likelihood.\n\n"
        f"{runs.markdown_table(header, counts)}\nA † marks a fit on which lme4 gave a warning.\n\n"
        + runs.markdown_table(["data", "formula", "family", *titles.values()], lines)
    )


def page(results: Results) -> str:
    exact = [pair for pair in results if pair[0]["reference"] == "quadrature"]
    others = [[*_named(entry), found["refined"].cell()] for entry, found in results if "glmer" not in found]
    return (
        "# Agreement on published models\n\n"
        f"From `python -m experiments.agreement`. Of {len(results)} models on public data, "
        f"{sum(matches(entry, found['refined']) for entry, found in results)} match their "
        "[stored references](../tests/reference/README.md#publishedjson) under mhglm's default settings.\n\n"
        "Gaps are written as three numbers, each the largest of its kind: in a fixed effect, in standard errors / in "
        "a standard error / in a covariance, over the product of its two standard deviations.\n\n"
        f"{_overview(results)}\nA Laplace fit is itself approximate, so its limits are wider, and its log-likelihood "
        f"is no test.\n\n{_against_exact(exact)}\n## The Gaussian and the crossed models\n\n"
        + runs.markdown_table(["data", "formula", "family", "mhglm's default"], others)
    )


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    names = [entry["data"] for entry in published.MODELS]
    chosen = [names.index(name) for name in ("lme4/sleepstudy", "lme4/cbpp")] if args.quick else range(len(names))
    found = runs.run("agreement", [{"model": at} for at in chosen], measure, args, lambda task: names[task["model"]])
    results = [
        (published.MODELS[at], {who: Gaps(*gaps) for who, gaps in own.items()})
        for at, own in zip(chosen, found, strict=True)
    ]
    runs.write_text(runs.output_folder(args) / "agreement.md", page(results))


if __name__ == "__main__":
    runs.forgo_cache()
    main()
