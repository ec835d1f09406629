"""Each family's warm time on large data, over the logit's. Run it on a quiet machine."""

import statistics
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy import special

import mhglm

from .. import runs, sweep
from .setups import present_commit

_SIZES, _TURNS = (20, 100), 5  # rows a group; warm calls
_EXTRA_ZEROS, _PRECISION, _THRESHOLDS = 0.2, 8, (-1.5, 0, 1, 2)
_PROBIT_SCALE = 0.6  # It then gives about the logit's probabilities.

Respond = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _named(name: str, scale: float = 1, extra_zeros: float = 0) -> Respond:
    return lambda eta, rng: sweep.respond(name, scale * eta, rng) * (rng.random(len(eta)) >= extra_zeros)


def _beta(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.clip(rng.beta(_PRECISION * special.expit(eta), _PRECISION * special.expit(-eta)), 1e-6, 1 - 1e-6)


FAMILIES: dict[str, tuple[mhglm.Family, Respond]] = {
    name: (family, _named(name, _PROBIT_SCALE if name in ("probit", "cloglog") else 1))
    for name, family in sweep.FAMILIES.items()
} | {
    "ordinal": (mhglm.Ordinal(categories=range(5)), lambda eta, rng: 1.0 * np.digitize(rng.logistic(eta), _THRESHOLDS)),
    "beta": (mhglm.Beta(), _beta),
    "zero_inflated_poisson": (mhglm.ZeroInflated(), _named("poisson", 1, _EXTRA_ZEROS)),
    "zero_inflated_negative_binomial": (
        mhglm.ZeroInflated(mhglm.NegativeBinomial()),
        _named("negative_binomial", 1, _EXTRA_ZEROS),
    ),
}


def whole_fit(name: str, rows: int, size: int, seed: int) -> Callable[[], float]:
    """It starts from unsorted arrays, and gives its seconds."""
    (family, respond), rng, count = FAMILIES[name], np.random.default_rng(seed), rows // size
    groups, x = rng.integers(count, size=rows), np.c_[np.ones(rows), rng.normal(size=(rows, 2))]
    y = respond(x @ [0.3, 0.5, -0.3] + np.sum(x[:, :2] * rng.normal(0, [0.8, 0.4], (count, 2))[groups], axis=1), rng)
    x, z = (x[:, 1:], x[:, :2]) if name == "ordinal" else (x, (0, 1))

    def seconds() -> float:
        start = time.perf_counter()
        jax.block_until_ready(mhglm.estimate(mhglm.group(x, z, y, groups, count), family))
        return time.perf_counter() - start

    return seconds


def measured(task: runs.Task, seed: int) -> dict[str, float]:
    name, rows, size = task["family"], task["rows"], task["size"]
    fits = [whole_fit(*case, size, seed) for case in ((name, rows), ("logit", rows), (name, rows // 10))]
    (first, _, _), *turns = [[fit() for fit in fits] for _ in range(1 + _TURNS)]
    ratios = [(own, own / logit, tenth / own) for own, logit, tenth in turns]
    return dict(
        zip(
            ("first", "warm", "over logit", "tenth"),
            (first, *map(statistics.median, zip(*ratios, strict=True))),
            strict=True,
        )
    )


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    names, rows, sizes = (["logit"], 2000, _SIZES[:1]) if args.quick else (list(FAMILIES), 10**6, _SIZES)
    tasks = [{"family": name, "rows": rows, "size": size} for name in names for size in sizes]
    with jax.enable_x64(True):
        found = iter(runs.run("family-speed", tasks, measured, args, lambda task: task["family"]))
    lines = [
        [name, *(", ".join(f"{own[key]:.2g}" for own in both) for key in both[0])]
        for name in names
        for both in [[next(found) for _ in sizes]]
    ]
    text = (
        f"From `python -m experiments.benchmark.families` on {runs.machine()}, at commit {present_commit()}. The model "
        f"has {rows:,} rows, and a random intercept and slope. Each entry is for groups of "
        f"{' rows, and then of '.join(map(str, sizes))}. Warm figures are medians of {_TURNS} turns.\n\n"
    )
    header = ["family", "with compilation, s", "warm, s", "over the logit's", "a tenth of the rows, over all"]
    runs.publish(args, "families.md", "family-times", text + runs.markdown_table(header, lines))
    print(runs.markdown_table(header, lines))


if __name__ == "__main__":
    runs.forgo_cache()
    main()
