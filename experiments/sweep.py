"""The default fit of small data sets with a random intercept, against brute-force quadrature."""

import warnings
from typing import Any

import numpy as np

import mhglm

from . import brute_force, runs

FAMILIES = {name: mhglm.Binomial(name) for name in ("logit", "probit", "cloglog")}
FAMILIES |= {"poisson": mhglm.Poisson(), "negative_binomial": mhglm.NegativeBinomial(), "gamma": mhglm.Gamma()}
# Intercepts for rare, balanced and saturated responses.
INTERCEPTS = {"logit": (-3.5, 0, 3.5), "probit": (-1.9, 0, 1.9), "cloglog": (-3.5, -0.4, 1.2)}
OTHER_INTERCEPTS, SLOPE, SHAPE = (-3, 0, 3), 0.5, 2.0
LARGEST_GROUPS, DEVIATIONS, ROWS, FEWEST_GROUPS = (2, 3, 5, 10, 30, 200), (0, 0.5, 1, 2, 4), 800, 15
MOST_DISTANCE, MOST_CHANGE = 0.05, 0.03


def respond(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = {"logit": rng.logistic, "probit": rng.normal, "cloglog": lambda size: -rng.gumbel(size=size)}
    if family in noise:
        return 1.0 * (noise[family](size=len(eta)) < eta)
    mean = np.exp(eta) * (1 if family == "poisson" else rng.gamma(SHAPE, 1 / SHAPE, len(eta)))
    return mean if family == "gamma" else 1.0 * rng.poisson(mean)


def draw(family: str, largest: int, intercept: float, deviation: float, seed: int) -> brute_force.Intercepts:
    rng, count = np.random.default_rng(seed), max(2 * ROWS // (largest + 1), FEWEST_GROUPS)
    groups = np.repeat(np.arange(count), rng.integers(1, largest + 1, count))
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups))])
    eta = x @ [intercept, SLOPE] + rng.normal(0, deviation, count)[groups]
    return brute_force.Intercepts(family, x, respond(family, eta, rng), groups)


def point_of(model: mhglm.Model) -> np.ndarray:
    others = {"gamma": [model.dispersion], "negative_binomial": [1 / (model.shape or 1)]}.get(model.family.name, [])
    return np.concatenate([model.fixef(), np.sqrt([model.random_cov()["g"].iloc[0, 0], *others])])


def compare(task: runs.Task, seed: int) -> dict[str, Any]:
    family, rng = task["family"], np.random.default_rng(seed)
    intercept, deviation = INTERCEPTS.get(family, OTHER_INTERCEPTS)[task["response"]], rng.choice(DEVIATIONS)
    data = draw(family, task["largest"], intercept, deviation, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mhglm.FitWarning)
        model = mhglm.fit("y ~ x + (1 | g)", {"y": data.y, "x": data.x[:, 1], "g": data.groups}, FAMILIES[family])
    if any(issubclass(warning.category, mhglm.FitWarning) for warning in caught):
        return {"warned": model.status.name}
    point = point_of(model)
    step, cov = brute_force.newton_step(data.loglik, point)
    errors, loglik = np.sqrt(np.diag(cov)), data.loglik(point)
    truth = np.array([intercept, SLOPE, deviation, SHAPE**-0.5][: len(point)])
    is_maximum = np.linalg.eigvalsh(cov)[0] > 0 and loglik >= data.loglik(truth)
    return {
        "distance": np.max(np.abs(step) / errors) if is_maximum else np.inf,
        "change": np.max(np.abs(np.sqrt(np.diag(model.vcov())) / errors[:2] - 1)),
        "loglik": abs(model.loglik - loglik),
    }


def _line(name: str, found: list[dict[str, Any]]) -> list[Any]:
    quiet = [own for own in found if "warned" not in own]
    within = sum(own["distance"] <= MOST_DISTANCE and own["change"] <= MOST_CHANGE for own in quiet)
    largest = (f"{np.max([own[key] for own in quiet], initial=0):.1g}" for key in ("distance", "change", "loglik"))
    return [name, len(found), within, len(found) - len(quiet), len(quiet) - within, *largest]


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    tasks = [
        {"family": family, "largest": largest, "response": response, "replicate": replicate}
        for family in FAMILIES
        for largest in LARGEST_GROUPS
        for response in range(3)
        for replicate in range(3)
    ][: 2 if args.quick else None]
    found = runs.run("sweep", tasks, compare, args, lambda task: task["family"])
    lines = [
        _line(family, [own for task, own in zip(tasks, found, strict=True) if task["family"] == family])
        for family in dict.fromkeys(task["family"] for task in tasks)
    ]
    header = ["family", "data sets", "within", "warned", "neither", "distance", "standard errors", "log-likelihood"]
    runs.write_text(
        runs.output_folder(args) / "sweep.md",
        "# The exact fit against brute force\n\n`python -m experiments.sweep` fits `y ~ x + (1 | g)` to about "
        f"{ROWS} rows, or at least {FEWEST_GROUPS} groups. Groups have from 1 row up to one of {LARGEST_GROUPS}; "
        f"responses are rare, balanced or saturated; and the standard deviation is one of {DEVIATIONS}.\n\n"
        "The yardstick is the likelihood on a fine grid, in NumPy. The distance is its Newton step from the fit, in "
        f"standard errors, for any parameter. A fit is within if that is at most {MOST_DISTANCE}, the point is a "
        f"maximum, and the fixed effects' standard errors are within {MOST_CHANGE:.0%}. The last three columns are "
        "the largest gaps among fits with no warning; that of the standard errors is relative.\n\n"
        + runs.markdown_table(header, [*lines, _line("all", found)]),
    )


if __name__ == "__main__":
    runs.forgo_cache()
    main()
