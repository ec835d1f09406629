"""`condition` beside what it replaces: NUTS over all effects, a refit for a new user, and a pooled head."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import mhglm
from examples import new_users, population_posterior
from examples.population_posterior import NAMES, Population

from . import runs
from .benchmark.workloads import replicates

SAMPLERS = "effects integrated out", "all effects, centred", "all effects, non-centred"
PROGRAMS = "jit(estimate)", "jit(grad(condition))"
MODELS = ("gaussian", 5, "integers"), ("gaussian", 15, "text"), ("binomial", 15, "integers")  # with rows a user
CHAINS, WARMUP, DRAWS, USERS, ROUNDS, SEEDS = 4, 1000, 5000, 70_000, 5, 5


def joint_posterior(x: np.ndarray, y: np.ndarray, schools: np.ndarray, centred: bool) -> Callable[[Any], jax.Array]:
    """Of the population and the schools' coefficients, or if not `centred` of their standard normal effects."""

    def log_density(position: tuple[Population, jax.Array]) -> jax.Array:
        at, own = position
        if centred:
            normals = jax.scipy.linalg.solve_triangular(at.root, (own - at.fixed[None]).T, lower=True)
            coefficients, jacobian = own, -len(own) * jnp.sum(jnp.log(jnp.diagonal(at.root)))
        else:
            normals, coefficients, jacobian = own, at.fixed[None] + own @ at.root.T, 0
        residuals = (y - jnp.sum(x * coefficients[schools], axis=1)) * jnp.exp(-at.log_deviations[2])
        squares = jnp.sum(residuals**2) + jnp.sum(normals**2)
        return at.log_prior() + jacobian - squares / 2 - len(y) * at.log_deviations[2]

    return log_density


def sample(task: runs.Task, seed: int) -> dict[str, Any]:
    rows, first = population_posterior.exam(), population_posterior.start()
    if marginal := task["sampler"] == SAMPLERS[0]:
        log_density = population_posterior.marginal_posterior(*rows)
    else:
        log_density = joint_posterior(*rows, centred=task["sampler"] == SAMPLERS[1])
        first = first, np.random.default_rng(seed).normal(0, 0.1, (rows[2].max() + 1, 2))
    keys = jax.random.split(jax.random.key(seed), CHAINS)
    run = jax.jit(lambda key: population_posterior.chain(log_density, first, key, task["warmup"], task["draws"]))
    compiling, compiled = runs.timed(lambda: run.lower(keys[0]).compile())
    seconds, chains = runs.timed(lambda: [compiled(key) for key in keys])
    positions, steps, divergent = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
    values = jax.vmap(jax.vmap(Population.as_reported))(positions if marginal else positions[0])
    return {
        "compiling": compiling,
        "seconds": seconds,
        "steps": steps.mean(),
        "divergent": divergent.sum(),
        "effective": blackjax.diagnostics.effective_sample_size(values),
        "rhat": blackjax.diagnostics.potential_scale_reduction(values).max(),
        "mean": values.mean(axis=(0, 1)),
        "deviation": values.std(axis=(0, 1)),
    }


def _compile(program: str, seed: int) -> list[float]:
    """Seconds to trace, to compile, and to run."""
    jax.config.update("jax_enable_x64", True)

    def fit(x: Any, y: Any, groups: Any) -> Any:
        return mhglm.estimate(mhglm.group(x, (0, 1), y, groups, 50), "binomial", throw=False)

    def loglik(parameters: dict[str, Any], x: Any, y: Any, groups: Any) -> Any:
        return mhglm.condition(mhglm.group(x, (0, 1), y, groups, 50), "binomial", **parameters).loglik

    data = replicates("binomial", 1000, seed)
    function, arguments = fit, (data.x[0], data.y[0], data.groups.ravel())
    if program != PROGRAMS[0]:
        function, arguments = jax.grad(loglik), ({"fixed": np.zeros(2), "random_cov": np.eye(2) / 2}, *arguments)
    tracing, lowered = runs.timed(lambda: jax.jit(function).lower(*arguments))
    compiling, compiled = runs.timed(lowered.compile)
    return [tracing, compiling, float(np.median([runs.timed(lambda: compiled(*arguments))[0] for _ in range(21)]))]


def compile_alone(task: runs.Task, seed: int) -> list[float]:
    """In a new process, so that no trace is shared."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_compile, task["program"], task["round"]).result()


def new_user(task: runs.Task, seed: int) -> list[float]:
    """Seconds for a warm fit, the first `condition`, and a warm one."""
    rng, count = np.random.default_rng(seed), task["users"]

    def draw(users: np.ndarray) -> pd.DataFrame:
        x, effects = rng.normal(size=len(users)), rng.normal(size=(users.max() + 1, 2))[users] * [0.8, 0.4]
        eta = 0.3 + effects[:, 0] + (0.5 + effects[:, 1]) * x
        y = rng.normal(eta) if task["family"] == "gaussian" else 1.0 * (rng.logistic(size=len(x)) < eta)
        return pd.DataFrame({"y": y, "x": x, "user": users if task["labels"] == "integers" else users.astype(str)})

    table, method = draw(rng.permutation(np.arange(count).repeat(task["rows"]))), mhglm.Refined(exact=False)
    fits = [
        runs.timed(lambda: mhglm.fit("y ~ x + (x | user)", table, task["family"], method)) for _ in range(1 + ROUNDS)
    ]
    newcomers, model = [draw(np.full(rng.integers(5, 100), count + k)) for k in range(22)], fits[0][1]
    first, *later = (runs.timed(lambda rows=rows: model.condition(rows))[0] for rows in newcomers)
    return [float(np.median([seconds for seconds, _ in fits[1:]])), first, float(np.median(later))]


def heads(task: runs.Task, seed: int) -> dict[str, float]:
    with jax.enable_x64(False):
        return new_users.main(task["seed"], task["steps"])


def _sampling_section(results: list[dict[str, Any]], warmup: int, draws: int) -> str:
    rates = [min(own["effective"]) / own["seconds"] for own in results]
    better = 1 + int(np.argmax(rates[1:]))
    both = results[0], results[better]
    means, deviations, effective = (
        np.array([own[name] for own in both]) for name in ("mean", "deviation", "effective")
    )
    gaps = (means[0] - means[1]) / np.sqrt(np.sum(deviations**2 / effective, axis=0))
    speeds = []
    for name, own, rate in zip(SAMPLERS, results, rates, strict=True):
        fewest, times = min(own["effective"]), [own["compiling"], own["seconds"]]
        figures = map(runs.number, [*times, own["steps"], fewest, rate, fewest / sum(times)])
        speeds.append([name, *figures, own["divergent"], f"{own['rhat']:.3f}"])
    posteriors = [
        [name, *(f"{mean:.4f} ± {deviation:.4f}" for mean, deviation in zip(*pair, strict=True)), f"{gap:.1f}"]
        for name, *pair, gap in zip(NAMES, means.T, deviations.T, gaps, strict=True)
    ]
    header = ["sampler", "compiling, s", "sampling, s", "gradients a draw", "effective samples", "a second"]
    return (
        "## NUTS on `mlmRev/Exam`\n\n"
        "The model and priors are those of [the example](../examples/population_posterior.py): 4,059 rows, and 65 "
        f"schools with a random intercept and slope. BlackJAX runs {CHAINS} chains in turn, each with {warmup:,} steps "
        f"of window adaptation, which the time includes, and {draws:,} draws. Effective samples are the fewest among "
        "the six population parameters. With the effects integrated out there are "
        f"{runs.number(rates[0] / rates[better])} times as many a second as in the better of the other two.\n\n"
        + runs.markdown_table([*header, "with compiling", "divergent", "largest R̂"], speeds)
        + "\nThe posterior means and standard deviations, and the gap of the means in Monte Carlo standard errors:\n\n"
        + runs.markdown_table(["parameter", SAMPLERS[0], SAMPLERS[better], "gap"], posteriors)
    )


def _compilation_section(times: list[list[float]], rounds: int) -> str:
    medians = np.median(np.reshape(times, (rounds, len(PROGRAMS), 3)), axis=0)
    rows = [
        [
            f"`{name}`",
            *map(runs.number, [tracing, compiling, (tracing + compiling) / medians[0, :2].sum(), 1000 * warm]),
        ]
        for name, (tracing, compiling, warm) in zip(PROGRAMS, medians, strict=True)
    ]
    return (
        "## Compilation\n\nA logistic model of 1,000 rows in 50 groups, with a random intercept and slope and traced "
        "codes. The gradient is the log-likelihood's, by the parameters. "
        f"Medians of {rounds} new processes each, in turn.\n\n"
    ) + runs.markdown_table(["program", "tracing, s", "compiling, s", "both, over the first", "warm, ms"], rows)


def _new_user_section(tasks: list[runs.Task], times: list[list[float]]) -> str:
    rows = [
        [
            task["family"],
            f"{task['users'] * task['rows']:,}",
            task["labels"],
            *map(runs.number, [fit, first, 1000 * warm, warm / fit]),
        ]
        for task, (fit, first, warm) in zip(tasks, times, strict=True)
    ]
    return (
        f"## One new user\n\n`y ~ x + (x | user)` with {tasks[0]['users']:,} users, fitted with `exact=False`. A new "
        "user has 5 to 99 rows. A family's first call compiles, with no cache. "
        f"Warm times are medians of {ROUNDS} fits and of 21 users.\n\n"
    ) + runs.markdown_table(
        ["family", "rows", "labels", "warm fit, s", "first `condition`, s", "warm, ms", "over the fit"], rows
    )


def _heads_section(errors: list[dict[str, float]]) -> str:
    rows = [[name, *(f"{own[name]:.3f}" for own in errors)] for name in errors[0]]
    return (
        "## Users that a network never saw\n\n[The example](../examples/new_users.py) trains on "
        f"{new_users.TRAINING_USERS} users of `dslabs/movielens`. For each of the others, {new_users.CONTEXT_ROWS} "
        "ratings are the context, which a pooled head cannot use, and up to "
        f"{new_users.ROWS - new_users.CONTEXT_ROWS} are predicted. Root mean squared errors, in stars:\n\n"
    ) + runs.markdown_table(["head", *(f"seed {seed}" for seed in range(len(errors)))], rows)


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    warmup, draws, rounds, users, seeds, steps = (
        (30, 30, 1, 100, 1, 2) if args.quick else (WARMUP, DRAWS, ROUNDS, USERS, SEEDS, new_users.STEPS)
    )
    samplers = [{"sampler": name, "warmup": warmup, "draws": draws} for name in SAMPLERS]
    programs = [{"program": name, "round": k} for k in range(rounds) for name in PROGRAMS]
    models: list[runs.Task] = [
        {"family": family, "rows": rows, "labels": labels, "users": users}
        for family, rows, labels in MODELS[: 1 if args.quick else None]
    ]
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        sections = [
            _sampling_section(runs.run("conditioning-nuts", samplers, sample, args), warmup, draws),
            _compilation_section(runs.run("conditioning-programs", programs, compile_alone, args), rounds),
            _new_user_section(models, runs.run("conditioning-users", models, new_user, args)),
            _heads_section(
                runs.run("conditioning-heads", [{"seed": k, "steps": steps} for k in range(seeds)], heads, args)
            ),
        ]
    heading = f"# At given parameters\n\nFrom `python -m experiments.conditioning`, on {runs.machine()}.\n"
    runs.write_text(runs.output_folder(args) / "conditioning.md", "\n".join([heading, *sections]))


if __name__ == "__main__":
    runs.forgo_cache()
    main()
