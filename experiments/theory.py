"""The paper's theory (sections 5 and 6) on its linear model: bias, consistency, efficiency and normality."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mhglm

from . import figures, runs

FIXED, ROWS_A_GROUP = np.array([1.0, -0.5]), 8
SHAPE = np.array([[1.0, 0.3], [0.3, 0.5]])
METHODS = {
    "unweighted": mhglm.Moments("unweighted", 1),
    "weighted": mhglm.Moments("weighted", 1),
    "semi-weighted": mhglm.Moments("semi", 1),
    "two-step": mhglm.Moments(),
}


@jax.jit
def _fit_all(x: Any, groups: Any, effects: Any, noise: Any) -> dict[str, Any]:
    """One design with many responses, as the theory has it. All the methods share the groups' fits."""

    def replicate(effects: Any, noise: Any) -> dict[str, Any]:
        y = jnp.sum(x * (FIXED[None] + effects[groups]), axis=1) + noise
        data = mhglm.group(x, (0, 1), y, groups, num_groups=len(effects))
        fits = {name: mhglm.estimate(data, method=method, throw=False) for name, method in METHODS.items()}
        return {
            name: (fit.fixed, jnp.sqrt(jnp.diag(fit.fixed_cov)), fit.random_cov, fit.status)
            for name, fit in fits.items()
        }

    return jax.lax.map(lambda pair: replicate(*pair), (effects, noise), batch_size=min(len(noise), 50))


def best_variance(x: np.ndarray, groups: np.ndarray, cov: np.ndarray) -> float:
    """The total variance of the estimate with the optimal weights, which need the true covariance."""
    grams = np.zeros((groups.max() + 1, 2, 2))
    np.add.at(grams, groups, x[:, :, None] * x[:, None])
    return float(np.trace(np.linalg.inv(np.linalg.solve(np.eye(2) + grams @ cov, grams).sum(axis=0))))


def study(task: runs.Task, seed: int) -> dict[str, Any]:
    rng, size, count, cov = np.random.default_rng(seed), task["groups"], task["count"], task["scale"] * SHAPE
    rates = rng.exponential(size=size)
    groups = rng.choice(size, ROWS_A_GROUP * size, p=rates / rates.sum())
    x = np.column_stack([np.ones(len(groups)), rng.normal(size=len(groups))])
    # The theory needs no normality, so the effects and the noise are skewed.
    effects = (rng.gamma(4, 0.5, (count, size, 2)) - 2) @ np.linalg.cholesky(cov).T
    fits = jax.device_get(_fit_all(x, groups, effects, rng.gamma(4, 0.5, (count, len(groups))) - 2))
    found = {}
    for name, (fixed, se, random_cov, status) in fits.items():
        error = fixed - FIXED
        found[name] = {
            "bias": (error.mean(axis=0) / error.std(axis=0) * count**0.5).tolist(),
            "fixed": np.mean(np.sum(error**2, axis=1)),
            "cov": np.mean(np.sum((random_cov - cov) ** 2, axis=(1, 2))),
            "efficiency": best_variance(x, groups, cov) / np.mean(np.sum(error**2, axis=1)),
            "z": error[:, 1] / se[:, 1],
            "failed": int(np.count_nonzero(status)),
        }
    return found


def main(argv: list[str] | None = None) -> None:
    args = runs.parser(__doc__).parse_args(argv)
    sizes, count = ([30], 50) if args.quick else ([30, 300, 3000], 1000)
    middle, scales = sizes[len(sizes) // 2], (0.01, 0.1, 1.0, 10.0, 100.0)
    cells = list(dict.fromkeys([(size, 1.0) for size in sizes] + [(middle, scale) for scale in scales]))
    with jax.enable_x64(True):
        tasks = [{"groups": size, "scale": scale, "count": count} for size, scale in cells]
        results = dict(zip(cells, runs.run("theory", tasks, study, args), strict=True))
    lines = [
        [
            size,
            scale,
            name,
            ", ".join(f"{z:.1f}" for z in cell["bias"]),
            *(runs.number(cell[key]) for key in ("fixed", "cov")),
            f"{cell['efficiency']:.2f}",
            f"{np.mean(np.abs(cell['z']) < 1.96):.1%}",
            cell["failed"],
        ]
        for (size, scale), methods in results.items()
        for name, cell in ((name, methods[name]) for name in METHODS)
    ]
    header = [
        "groups",
        "scale of Σ",
        "weights",
        "bias / its error",
        "MSE of β",
        "MSE of Σ",
        "efficiency",
        "slope covered",
        "failed",
    ]
    folder = runs.output_folder(args)
    runs.write_text(
        folder / "theory.md",
        f"# The theory, on a linear model\n\n`python -m experiments.theory`: {count:,} responses for each design, "
        "with a random "
        f"intercept and slope, geometric group sizes of mean {ROWS_A_GROUP}, and skewed effects and noise. "
        "Efficiency is the "
        "variance under the optimal weights over the mean squared error; its sampling error is about 0.04. The "
        "one-step "
        "semi-weighted standard errors take the starting covariance as true.\n\n![](theory.png)\n\n"
        + runs.markdown_table(header, lines),
    )
    figure, axes = figures.panels(4, 2)
    for name in METHODS:
        for axis, key in zip(axes, ("fixed", "cov"), strict=False):
            figures.curve(axis, sizes, [results[size, 1.0][name][key] for size in sizes], None, name)
        figures.curve(axes[2], scales, [results[middle, scale][name]["efficiency"] for scale in scales], None, name)
    axes[0].set(xscale="log", yscale="log", xlabel="groups", title="mean squared error of β")
    axes[1].set(xscale="log", yscale="log", xlabel="groups", title="mean squared error of Σ")
    axes[2].set(xscale="log", xlabel="scale of Σ", title=f"efficiency for β, {middle} groups")
    normal = stats.norm.ppf((np.arange(count) + 0.5) / count)
    axes[3].plot(normal, normal, color="0.5")
    axes[3].plot(normal, np.sort(results[sizes[-1], 1.0]["two-step"]["z"]), ".", color="C3", markersize=3)
    axes[3].set(xlabel="normal quantile", title=f"studentised two-step slope, {sizes[-1]} groups")
    figures.save(figure, folder / "theory.png", "The moment estimator on a linear model")


if __name__ == "__main__":
    runs.forgo_cache()
    main()
