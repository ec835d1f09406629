"""A user's density beside the built-in family, and nonlinear means beside nlme. Run it on a quiet machine."""

import json
import resource
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import mhglm

from .. import runs
from ..reference import load_table
from .setups import present_commit

_TURNS, _GROUP_SIZE = 5, 20
_TIMES = [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]
_CURVE = "y ~ 4.5 * exp(ke + ka - cl) * (exp(-exp(ke) * t) - exp(-exp(ka) * t)) / (exp(ka) - exp(ke))"
_START = {"ke": -2.5, "ka": 0.5, "cl": -3.0}
_NLME = f"""d <- read.csv(file("stdin")); library(nlme)
cat(system.time(nlme(y ~ SSfol(4.5, t, ke, ka, cl), d, fixed = ke + ka + cl ~ 1,
    random = list(g = pdDiag(ke + ka + cl ~ 1)), start = c{tuple(_START.values())}))[["elapsed"]])"""
_DENSITIES = {
    "gaussian": mhglm.Likelihood(lambda y, eta, log_sd: norm.logpdf(y, eta, jnp.exp(log_sd)), log_sd=0.0),
    "binomial": mhglm.Likelihood(lambda y, eta: y * eta - jnp.logaddexp(0, eta)),
}


def _seconds(fit: Callable[[], Any]) -> float:
    start = time.perf_counter()
    fit()
    return time.perf_counter() - start


def _in_turns(*fits: Callable[[], Any]) -> list[float]:
    """The first fit's time with compilation, the peak GB so far, and then each fit's warm time."""
    first, peak = _seconds(fits[0]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    _, *turns = [list(map(_seconds, fits)) for _ in range(1 + _TURNS)]
    return [first, peak, *map(statistics.median, zip(*turns, strict=True))]


def density(family: str, terms: str, rows: int, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    groups, x = rng.integers(rows // _GROUP_SIZE, size=rows), rng.normal(size=(rows, 3))
    effects = rng.normal(0, [0.8, 0.4 * (terms != "1")], (rows // _GROUP_SIZE, 2))[groups]
    eta = x @ [0.5, -0.3, 0.2] + effects[:, 0] + effects[:, 1] * x[:, 0]
    y = rng.normal(eta) if family == "gaussian" else 1.0 * (rng.logistic(eta) > 0)
    table, formula = pd.DataFrame(x, columns=list("abc")).assign(g=groups, y=y), f"y ~ a + b + c + ({terms} | g)"
    return _in_turns(lambda: mhglm.fit(formula, table, _DENSITIES[family]), lambda: mhglm.fit(formula, table, family))


def curves(subjects: int, seed: int) -> list[float]:
    rng, groups, t = np.random.default_rng(seed), np.arange(subjects).repeat(10), np.tile(_TIMES, subjects)
    ke, ka, cl = np.exp(rng.normal([-2.45, 0.45, -3.2], [0.2, 0.5, 0.2], (subjects, 3)))[groups].T
    mean = 4.5 * ke * ka / cl * (np.exp(-ke * t) - np.exp(-ka * t)) / (ka - ke)
    table, predictors = pd.DataFrame({"g": groups, "t": t, "y": rng.normal(mean, 0.7)}), "~ 1 + (1 | g)"
    ours = _in_turns(lambda: mhglm.fit(_CURVE, table, predictors=dict.fromkeys(_START, predictors), start=_START))
    if not shutil.which("Rscript"):
        return [*ours, np.nan]
    done = subprocess.run(["Rscript", "-e", _NLME], input=table.to_csv(index=False), capture_output=True, text=True)
    return [*ours, float(done.stdout) if done.returncode == 0 else np.nan]


def _in_a_process(work: Callable[..., list[float]], *arguments: Any) -> list[str]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        first, peak, warm, other = pool.submit(work, *arguments).result()
    return list(map(runs.number, (first, warm, peak, other, warm / other)))


def agreement(names: list[str]) -> str:
    peers, exact = (
        json.loads((runs.ROOT / "tests" / "reference" / f"{name}.json").read_text())
        for name in ("wider", "wider-exact")
    )
    lines = []
    for name in names:
        entry, known = peers[name], exact[name]
        options = {key: entry[key] for key in ("predictors", "start")}
        found = mhglm.fit(entry["formula"], load_table(entry["data"]), **options).fixef()
        for term, value in known["fixed"].items():
            values = found[term], entry["fit"]["fixed"][term]
            gaps = (f"{abs(own - value) / known['se'][term]:.3f}" for own in values)
            lines.append([entry["data"], term.partition(".")[0], *(f"{own:.5g}" for own in (value, *values)), *gaps])
    return runs.markdown_table(["data", "parameter", "brute force", "mhglm", "nlme", "mhglm's gap", "nlme's"], lines)


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    origin = f"From `python -m experiments.benchmark.composites` on {runs.machine()}, at commit {present_commit()}."
    names = ["orange"] if args.quick else ["theoph", "orange", "loblolly", "indometh"]
    runs.write_text(
        runs.output_folder(args) / "nonlinear.md",
        f"# Nonlinear means\n\n{origin} The models and starts are those of nlme's manual, with independent effects. "
        "[The references](../tests/reference/README.md) are stored. A gap is the distance from the maximum that "
        f"brute-force quadrature finds, in standard errors.\n\n{agreement(names)}",
    )
    rows, subjects = (2000, 20) if args.quick else (10**6, 10**4)
    cases = [(family, terms) for terms in ("1", "a") for family in _DENSITIES] * (not args.quick)
    lines = [
        [
            f"`Likelihood`, {rows:,} rows, `({terms} | g)`",
            f'`"{family}"`',
            *_in_a_process(density, family, terms, rows, args.seed),
        ]
        for family, terms in cases
    ]
    lines.append(
        [f"{subjects:,} curves of 10 rows, three effects", "nlme", *_in_a_process(curves, subjects, args.seed)]
    )
    header = ["work", "beside", "with compilation, s", "warm, s", "peak GB", "the other's s", "warm, over the other's"]
    text = f"{origin} Each row is a new process. Warm times are medians of {_TURNS} turns, and nlme runs once.\n\n"
    runs.publish(args, "predictors.md", "composite-times", text + runs.markdown_table(header, lines))


if __name__ == "__main__":
    runs.forgo_cache()
    main()
