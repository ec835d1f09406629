"""The paper's simulations (section 7 and appendix F): four losses and the time of every method against N."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mhglm
from mhglm.baselines import PQL, SGD, Laplace, Split, choose_penalty
from mhglm.runtime import compilation

from . import figures, runs

GENERATORS = {"logistic": mhglm.simulate.logistic, "linear": mhglm.simulate.linear}
METHODS = {
    "moments": mhglm.Moments(),
    "refined": mhglm.Refined(),
    "laplace": Laplace(order=0, tolerance=1e-2, max_steps=100),
    "pql": PQL(tolerance=1e-2, max_steps=100),
    "sgd": SGD(),
    "split": Split(tolerance=1e-2, max_steps=100),
}
COLUMNS = ("fixed effect loss", "covariance loss", "random effect loss", "prediction loss", "seconds")
BATCH = 50
_losses = jax.jit(mhglm.simulate.losses)


def grouped(sample: Any) -> Any:
    return mhglm.group(sample.x, sample.z, sample.y, sample.groups, num_groups=sample.num_groups)


@compilation.jit_heavy
def _in_one_program(sample: Any, method: Any) -> mhglm.Estimate:
    """With traced groups all replicates of one size share a program, which these methods are slow to compile."""
    return mhglm.estimate(grouped(sample), sample.family, method, throw=False)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result and its time. A call that had to compile is repeated."""
    while True:
        with runs.compile_time() as compiling:
            start = time.perf_counter()
            result = jax.block_until_ready(call())
            seconds = time.perf_counter() - start
        if not compiling():
            return result, seconds


def fit(sample: Any, method: Any) -> mhglm.Estimate:
    if method.needs_one_program:
        with compilation.outside_any_trace():
            return _in_one_program(sample, method)
    return mhglm.estimate(grouped(sample), sample.family, method, throw=False)


def replicates(task: runs.Task, seed: int) -> dict[str, Any]:
    """Every method sees the same data sets. SGD's penalty is cross-validated on the first of each batch."""
    keys = jax.random.split(jax.random.key(seed), task["count"])
    samples = [jax.tree.map(np.asarray, GENERATORS[task["model"]](key, task["rows"], **task["sizes"])) for key in keys]
    found: dict[str, Any] = {}
    for name in task["methods"]:
        method = METHODS[name]
        if name == "sgd":
            with runs.compile_time() as compiling:
                start, penalty = time.perf_counter(), choose_penalty(grouped(samples[0]), samples[0].family)
                found["cross-validation"] = time.perf_counter() - start - compiling()
            method = SGD(penalty)
        fits = [timed(functools.partial(fit, sample, method)) for sample in samples]
        found[name] = [
            [int(e.status), *_losses(sample, e), seconds] for sample, (e, seconds) in zip(samples, fits, strict=True)
        ]
    return found


def summarize(rows: np.ndarray) -> dict[str, Any]:
    """Failed fits have no losses, so they are counted. A fit that needed the guard's prior is kept, and counted."""
    usable = rows[:, 0] <= mhglm.Status.REGULARIZED
    values = [rows[usable, k] for k in range(1, 5)] + [rows[:, 5]]
    return {
        "mean": [column.mean() if len(column) else np.nan for column in values],
        "error": [column.std() / len(column) ** 0.5 if len(column) else np.nan for column in values],
        "failed": int(np.sum(~usable)),
        "guarded": int(np.sum(usable & (rows[:, 0] > 0))),
    }


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("model", choices=GENERATORS)
    args = parser.parse_args(argv)
    sizes = [round(10 ** (k / 2)) for k in ([7] if args.quick else range(4, 11))]
    # For Gaussian data PQL is maximum likelihood, which is there already.
    methods = [name for name in METHODS if (name, args.model) != ("pql", "linear")]
    common = {
        "model": args.model,
        "methods": methods,
        "count": 2 if args.quick else BATCH,
        "sizes": {"num_groups": 30, "p": 1, "q": 1} if args.quick else {},
    }
    tasks = [
        common | {"rows": rows, "batch": batch} for rows in sizes for batch in range(1 if args.quick else 100 // BATCH)
    ]
    with jax.enable_x64(True):
        results = runs.run(f"simulation-{args.model}", tasks, replicates, args, lambda task: f"N = {task['rows']}")

    by_size = {
        rows: [result for task, result in zip(tasks, results, strict=True) if task["rows"] == rows] for rows in sizes
    }
    table = {
        (rows, name): summarize(np.concatenate([batch[name] for batch in by_size[rows]]))
        for rows in sizes
        for name in methods
    }
    lines = [
        [f"{rows:,}", name, *map(runs.number, cell["mean"]), cell["failed"], cell["guarded"]]
        for (rows, name), cell in table.items()
    ]
    tuning = ", ".join(f"{np.mean([batch['cross-validation'] for batch in by_size[rows]]):.2g}" for rows in sizes)
    folder, stem = runs.output_folder(args), f"simulation-{args.model}"
    runs.write_text(
        folder / f"{stem}.md",
        f"# The {args.model} simulation\n\n`python -m experiments.simulation {args.model}` on {runs.machine()}.\n\n"
        f"Means over {len(tasks) // len(sizes) * common['count']} replicates with 1,000 groups and p = q = 5. "
        "Losses are over the fits that "
        "did not fail, so they flatter a method that fails often. Guarded fits needed the weak prior. Times are warm. "
        f"SGD's cross-validation, once for every {BATCH} replicates, took a further {tuning} "
        f"seconds.\n\n![]({stem}.png)\n\n" + runs.markdown_table(["N", "method", *COLUMNS, "failed", "guarded"], lines),
    )
    figure, axes = figures.panels(len(COLUMNS))
    for k, (axis, column) in enumerate(zip(axes, COLUMNS, strict=True)):
        for name in methods:
            means, errors = ([table[rows, name][key][k] for rows in sizes] for key in ("mean", "error"))
            figures.curve(axis, sizes, means, errors, name)
        axis.set(xscale="log", yscale="log", xlabel="rows", title=column)
    figures.save(figure, folder / f"{stem}.png", f"The {args.model} simulation: means and standard errors")


if __name__ == "__main__":
    runs.forgo_cache()
    main()
