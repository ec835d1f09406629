"""How far the default fit is from the exact maximum of the likelihood, beside what it says of that and beside glmer."""

import itertools
import json
import subprocess
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import mhglm

from . import chain, runs, sweep

# Each factor's random columns. The last factor has the cell's rows a group and its standard deviation.
STRUCTURES = {"one column": (1,), "two columns": (2,), "three columns": (3,), "nested": (1, 1), "crossed": (1, 1)}
FAMILIES = {
    "binary": mhglm.Binomial(),
    "count": mhglm.Poisson(),
    "ordinal": mhglm.Ordinal(categories=range(4)),
    "zero-inflated": mhglm.ZeroInflated(),
}
ROWS, SIZES, DEVIATIONS, INTERCEPTS = 2000, (2, 3, 5, 10, 20), (1, 2, 3), (-2, -1, 0, 1)
_SHARES, _CHILDREN, _ITEM_ROWS = (
    (1, 0.5, 0.4),
    4,
    50,
)  # of the deviation, by column; in a nest; of a large second factor
_THRESHOLDS, _EXTRA_ZEROS, _SLOPES = (-1.5, 0, 1.5), 0.25, (0.5, -0.3)
NEAR, FAR, ERRORS_NEAR, BANDS = 0.1, 0.2, 0.04, (0, 0.02, 0.05, 0.1, 0.2, np.inf)

_GLMER = """given <- commandArgs(TRUE); suppressMessages(library(lme4))
rows <- read.csv(file("stdin"))
fit <- glmer(as.formula(given[1]), rows, given[2])
variances <- lapply(VarCorr(fit)[sort(names(VarCorr(fit)))], diag)
cat(jsonlite::toJSON(unname(c(fixef(fit), unlist(variances))), digits = NA))"""


class Cell(NamedTuple):
    response: str
    structure: str
    x: np.ndarray
    y: np.ndarray
    groups: list[np.ndarray]

    def fit(self, exact: bool | None) -> mhglm.Estimate:
        z, counts = [self.x[:, :q] for q in STRUCTURES[self.structure]], [int(own.max()) + 1 for own in self.groups]
        x = self.x[:, self.response == "ordinal" :]
        data = mhglm.group(x, z, self.y, self.groups, counts, crossed=self.structure == "crossed")
        return jax.device_get(mhglm.estimate(data, FAMILIES[self.response], mhglm.Refined(exact=exact), throw=False))


def draw(task: runs.Task, seed: int) -> Cell:
    rng, size, sizes = np.random.default_rng(seed), task["size"], STRUCTURES[task["structure"]]
    places = np.arange(ROWS // size * size)
    outer = places // (size * _CHILDREN)
    if task["structure"] == "crossed":
        outer = rng.permutation(places // rng.choice([size, _ITEM_ROWS]))
    groups, x = [outer, places // size][-len(sizes) :], np.c_[np.ones(len(places)), rng.normal(size=(len(places), 2))]
    eta = x @ [rng.choice(INTERCEPTS), *_SLOPES]
    for codes, q, share in zip(groups, sizes, (0.5, 1)[-len(sizes) :], strict=True):
        effects = rng.normal(0, share * task["deviation"] * np.array(_SHARES[:q]), (codes.max() + 1, q))
        eta += np.sum(x[:, :q] * effects[codes], axis=1)
    if task["response"] == "ordinal":
        y = 1.0 * np.digitize(rng.logistic(eta), _THRESHOLDS)
    else:
        y = sweep.respond("logit" if task["response"] == "binary" else "poisson", eta, rng)
        y *= rng.random(len(y)) > _EXTRA_ZEROS * (task["response"] == "zero-inflated")
    return Cell(task["response"], task["structure"], x, y, groups)


def point_and_errors(fit: mhglm.Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The fixed effects, the variances, and then any thresholds or probability of a zero."""
    own, p = [np.ravel(part) for part in (fit.thresholds, fit.zero_probability) if part is not None], len(fit.fixed)
    variances = [np.einsum("iiii->i", part) for part in fit.random_cov_cov]
    squares = [np.diag(fit.fixed_cov), *variances, *(np.diag(fit.joint_cov)[p:] for _ in own)]
    return np.concatenate([fit.fixed, *map(np.diag, fit.random_cov), *own]), np.sqrt(np.concatenate(squares))


def distance(found: mhglm.Estimate, exact: mhglm.Estimate) -> float:
    """The largest over those, in the exact fit's standard errors."""
    point, errors = point_and_errors(exact)
    return float(np.max(np.abs(point_and_errors(found)[0] - point) / errors))


def by_chain(cell: Cell, fit: mhglm.Estimate) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The exact maximum and its standard errors; the relative error of the first slope's, and the chain's noise."""
    (point, errors), x = point_and_errors(fit), cell.x[:, cell.response == "ordinal" :]
    counts = [len(own) for own in fit.random]
    data = chain.Crossed(x, cell.y, np.add(cell.groups, [[0], counts[:1]]), np.repeat([0, 1], counts))
    sampler = chain.Sampler(cell.response, data, point, np.concatenate(fit.random).ravel())
    verdict = chain.judge(sampler, point, errors, x.shape[1] - len(_SLOPES))
    return point + verdict.steps * errors, errors, {"errors": abs(verdict.ratio - 1), "noise": verdict.noise.max()}


def by_glmer(cell: Cell) -> np.ndarray | None:
    """Its default's fixed effects and variances; None if it fails."""
    table = pd.DataFrame({"y": cell.y, "x1": cell.x[:, 1], "x2": cell.x[:, 2]})
    table = table.assign(**{f"g{level}": codes for level, codes in enumerate(cell.groups)})
    terms = (f"({' + '.join(['1', 'x1', 'x2'][:q])} | g{level})" for level, q in enumerate(STRUCTURES[cell.structure]))
    command = ["Rscript", "-e", _GLMER.replace("\n", "; "), " + ".join(["y ~ x1 + x2", *terms])]
    done = subprocess.run(
        [*command, FAMILIES[cell.response].name], input=table.to_csv(index=False), capture_output=True, text=True
    )
    return None if done.returncode else np.array(json.loads(done.stdout))


def judged(task: runs.Task, seed: int) -> dict[str, Any]:
    cell = draw(task, seed)
    fit = cell.fit(None)
    is_integrated = bool(fit.method.exact) or cell.structure == "one column"
    found = {"status": mhglm.Status(fit.status).name, "said": fit.approximation_error, "integrated": is_integrated}
    if fit.status > mhglm.Status.OK or fit.singular:  # On the boundary, no score need be zero.
        return found
    if cell.structure == "crossed":
        point, errors, more = by_chain(cell, fit)
    else:
        exact = fit if is_integrated else cell.fit(True)
        if exact.status > mhglm.Status.OK:
            return found
        (point, errors), p = point_and_errors(exact), len(fit.fixed)
        more = {
            "errors": np.abs(point_and_errors(fit)[1] / errors - 1)[:p].max(),
            "loglik": abs(fit.loglik - exact.loglik),
        }
    if task["with glmer"]:
        theirs = by_glmer(cell)
        more["glmer"] = np.inf if theirs is None else np.max(np.abs(theirs - point) / errors)
    return found | more | {"distance": np.max(np.abs(point_and_errors(fit)[0] - point) / errors)}


def _line(name: str, cells: list[dict[str, Any]]) -> list[Any]:
    known = [own for own in cells if "distance" in own]
    ours, theirs = ([own[key] for own in known if key in own] for key in ("distance", "glmer"))
    near = sum(own["distance"] <= NEAR and own["errors"] <= ERRORS_NEAR for own in known)
    quiet = [own["distance"] for own in known if own["status"] == "OK"]
    beside = (
        [f"{sum(gap <= NEAR for gap in theirs)} of {len(theirs)}", f"{np.median(theirs):.2f}"] if theirs else ["", ""]
    )
    counts = len(cells), sum(own["integrated"] for own in cells), sum(own["status"] != "OK" for own in cells)
    figures = np.median(ours), max(quiet, default=0), max(own["errors"] for own in known)
    return [name, *counts, f"{near} of {len(known)}", *(f"{value:.3f}" for value in figures), *beside]


def _bands(cells: list[dict[str, Any]]) -> str:
    lines = []
    for (low, high), is_crossed in itertools.product(itertools.pairwise(BANDS), (False, True)):
        band = [own for own in cells if low <= own["said"] < high and ("noise" in own) == is_crossed]
        if true := [own["distance"] for own in band]:
            loglik = "" if is_crossed else f"{max(own['loglik'] for own in band):.2f}"
            said = f"{low} to {high}" if high < np.inf else f"over {low}"
            lines.append(
                [
                    said,
                    "crossed" if is_crossed else "not",
                    len(true),
                    f"{np.median(true):.3f}",
                    f"{max(true):.3f}",
                    loglik,
                ]
            )
    return runs.markdown_table(
        ["said", "factors", "cells", "median true", "largest true", "largest log-likelihood gap"], lines
    )


def main(argv: list[str] | None = None) -> None:
    from .benchmark.race import is_installed

    args, has_glmer = runs.parser(__doc__).parse_args(argv), is_installed("lme4")
    tasks = [
        {"structure": structure, "response": response, "size": size, "deviation": deviation}
        | {"with glmer": has_glmer and response in ("binary", "count") and not args.quick}
        for (a, structure), (b, response) in itertools.product(enumerate(STRUCTURES), enumerate(FAMILIES))
        for c, (size, deviation) in enumerate(itertools.product(SIZES, DEVIATIONS))
        if (a + b + c) % 2
    ]
    tasks = [task for task in tasks if task["structure"] == "two columns"][5:7] if args.quick else tasks
    with jax.enable_x64(True):
        found = runs.run("approximation", tasks, judged, args, lambda task: f"{task['structure']}, {task['response']}")
    cells = [dict(task) | own for task, own in zip(tasks, found, strict=True)]
    lines = [
        _line(f"{label}{value}", [own for own in cells if own[key] == value])
        for key, label in {
            "structure": "",
            "response": "",
            "size": "rows a group: ",
            "deviation": "deviation: ",
        }.items()
        for value in (sorted if label else list)(dict.fromkeys(own[key] for own in cells))
    ]
    header = ["cells with", "count", "by quadrature", "not `OK`", "near", "median distance", "largest if `OK`"]
    header += ["standard errors", "glmer: near", "median distance"]
    noise = max((own.get("noise", 0) for own in cells), default=0)
    runs.write_text(
        runs.output_folder(args) / "approximation.md",
        "# The default fit against the exact maximum\n\n`python -m experiments.approximation` gives `estimate` "
        f"{len(cells)} data sets of about {ROWS:,} rows, with two predictors. They are every other cell of a grid: "
        f"{SIZES} rows a group, standard deviations of {DEVIATIONS}, and these structures and responses. Slopes, and a "
        "second factor, have about half that deviation. A crossed one has groups of the same size, or of "
        f"{_ITEM_ROWS} rows. The correction's and `approximation_error`'s constants were chosen on other data.\n\n"
        "The yardstick is `exact=True`, which [the sweep](sweep.md) and [the families' study](families.md) check "
        "against brute force. So where the default is by quadrature, the distance is zero. For crossed factors it is "
        f"Newton's step by the score from 32 Markov chains, whose noise is at most {noise:.2f} standard errors. A fit "
        "that is singular, or under a prior, has no yardstick.\n\n"
        "The distance is the largest gap in a fixed effect, a variance, a threshold or the probability of a zero, in "
        f"standard errors. A cell is near if that is at most {NEAR}, and the fixed effects' standard errors are within "
        f"{ERRORS_NEAR:.0%}; with crossed factors, the first slope's. Their column has the largest gap. glmer "
        "fits the binary and count cells with its default, Laplace's approximation, and is judged by distance. "
        + f"It gives an error in {sum(own.get('glmer') == np.inf for own in cells)} of them, which count as far.\n\n"
        + runs.markdown_table(header, [_line("all", cells), *lines])
        + f"\n## What `approximation_error` says\n\nThese are the fits on sites. Over {FAR}, the status is "
        "`APPROXIMATE`.\n\n" + _bands([own for own in cells if "distance" in own and not own["integrated"]]),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
