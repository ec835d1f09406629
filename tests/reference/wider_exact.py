"""Maximises the exact marginal likelihoods of the models in wider.json, by brute force and without mhglm.

    python wider_exact.py [entry ...]

writes the named entries, or all, to wider-exact.json. Rscript must be on PATH, for the public data sets.
"""

import itertools
import json
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special, stats

Array = np.ndarray
Columns = dict[str, Array]
HERE = Path(__file__).parent

# The grid's spacing and radius by the number of random effects, before `grid` stretches it.
GRIDS = {1: (0.25, 8.0), 2: (0.4, 7.0), 3: (0.7, 6.5), 4: (0.8, 6.5)}

# From the scale on which a parameter is estimated, and back.
LINKS = {
    "identity": (lambda eta: eta, lambda value: value),
    "log": (np.exp, np.log),
    "logit": (special.expit, special.logit),
    "power": (lambda eta: 1 + special.expit(eta), lambda value: special.logit(value - 1)),
}
LINK_OF = {"zero_probability": "logit", "shape": "log", "dispersion": "log", "df": "log", "power": "power"}

# A distribution and its arguments, from the columns and parameters in `v`.
DISTRIBUTIONS = {
    "gaussian": lambda v: (stats.norm, v["mean"], np.sqrt(v["dispersion"])),
    "student_t": lambda v: (stats.t, v["df"], v["mean"], np.sqrt(v["dispersion"])),
    "gamma": lambda v: (stats.gamma, 1 / v["dispersion"], 0, v["mean"] * v["dispersion"]),
    "inverse_gaussian": lambda v: (stats.invgauss, v["mean"] * v["dispersion"], 0, 1 / v["dispersion"]),
    "beta": lambda v: (stats.beta, v["mean"] * v["shape"], (1 - v["mean"]) * v["shape"]),
    "beta_binomial": lambda v: (stats.betabinom, v["trials"], v["mean"] * v["shape"], (1 - v["mean"]) * v["shape"]),
    "poisson": lambda v: (stats.poisson, v["mean"]),
    "negative_binomial": lambda v: (stats.nbinom, v["shape"], v["shape"] / (v["shape"] + v["mean"])),
}


def decay(log_rate: Array, time: Array) -> Array:
    return np.exp(-np.exp(log_rate) * time)


def one_compartment(v: Columns) -> Array:
    scale = v["Dose"] * np.exp(v["lKe"] + v["lKa"] - v["lCl"]) / (np.exp(v["lKa"]) - np.exp(v["lKe"]))
    return scale * (decay(v["lKe"], v["Time"]) - decay(v["lKa"], v["Time"]))


CURVES = {
    "datasets/Theoph": one_compartment,
    "datasets/Orange": lambda v: v["Asym"] * special.expit((v["age"] - v["xmid"]) / v["scal"]),
    "datasets/Loblolly": lambda v: v["Asym"] + (v["R0"] - v["Asym"]) * decay(v["lrc"], v["age"]),
    "datasets/Indometh": lambda v: v["A1"] * decay(v["lrc1"], v["time"]) + v["A2"] * decay(v["lrc2"], v["time"]),
}


def tweedie(y: Array, mean: Array, dispersion: Array, power: Array) -> Array:
    """The log-density of a Poisson number of gamma jumps, summed over that number."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    jumps = np.arange(1, 51)[:, None, None]
    sizes = stats.gamma.logpdf(np.where(y > 0, y, 1), jumps * (2 - power) / (power - 1), scale=scale)
    return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(jumps, rate) + sizes, axis=0), -rate)


def log_density(family: str, v: Columns) -> Array:
    """Each row's log-likelihood at each node."""
    if family == "tweedie":
        return tweedie(v["y"], v["mean"], v["dispersion"], v["power"])
    law, *arguments = DISTRIBUTIONS[re.sub("zero_inflated_|hurdle_", "", family)](v)
    if "lower" in v:
        lower, upper = np.nan_to_num(v["lower"], nan=-np.inf), np.nan_to_num(v["upper"], nan=np.inf)
        below = law.cdf(lower, *arguments)
        from_right = law.sf(lower, *arguments) - law.sf(upper, *arguments)
        mass = np.where(below < 0.5, law.cdf(upper, *arguments) - below, from_right)
        return np.where(lower == upper, law.logpdf(lower, *arguments), np.log(mass))
    plain = (law.logpmf if isinstance(law, stats.rv_discrete) else law.logpdf)(v["y"], *arguments)
    if "zero_probability" not in v:
        return plain
    zero, other = np.log(v["zero_probability"]), np.log1p(-v["zero_probability"]) + plain
    if family.startswith("hurdle"):
        return np.where(v["y"] == 0, zero, other - np.log(-np.expm1(law.logpmf(0, *arguments))))
    return np.where(v["y"] == 0, np.logaddexp(zero, other), other)


def load(data: str | dict[str, list]) -> Columns:
    """Columns of shape (rows, 1), with NaN for an open end."""
    if isinstance(data, str):
        script = f"cat(jsonlite::toJSON(lapply({data.replace('/', '::')}, as.vector), digits = NA))"
        data = json.loads(subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout)
    return {name: np.array(x, str if isinstance(x[0], str) else float)[:, None] for name, x in data.items()}


def column(name: str, data: Columns) -> Array | float:
    """The column of a design that is named "Intercept", "x", "f[T.level]" or a product of such."""
    product = 1.0
    for variable, level in re.findall(r"(\w+)(?:\[T\.(.*?)\])?", name):
        if variable != "Intercept":
            product = product * (data[variable] == level if level else data[variable])
    return product


class Model:
    """An entry's likelihood. Its vector has the fixed effects, the constant parameters on their links' scales, the
    random effects' standard deviations (of either sign, so that zero is no boundary) and atanh of any correlation."""

    def __init__(self, entry: dict[str, Any]) -> None:
        self.entry, self.data = entry, load(entry["data"])
        guess = entry.get("fit") or entry["truth"]
        self.fixed, self.constants = list(guess["fixed"]), list(guess["parameters"])
        response = re.findall(r"\w+", entry["formula"].split("~")[0])
        if response[0] == "cbind":
            self.data |= {"y": self.data[response[1]], "trials": self.data[response[2]]}
        elif response[0] != "interval":
            self.data["y"] = self.data[response[0]]
        exposure = re.search(r"offset\(log\((\w+)\)\)", entry["formula"])
        self.offset = {"mean": np.log(self.data[exposure[1]])} if exposure else {}

        self.random, self.factors = [], set()
        for parameter, formula in ({"mean": entry["formula"]} | entry["predictors"]).items():
            for term, factor in re.findall(r"\((\w+) \| (\w+)\)", formula):
                self.random += [(parameter, name) for name in (["Intercept"] if term == "1" else ["Intercept", term])]
                self.factors.add(factor)
        self.group = np.unique(self.data[min(self.factors)][:, 0], return_inverse=True)[1]

        constants = [LINKS[LINK_OF[name]][1](value) for name, value in guess["parameters"].items()]
        sd = [value if value > 0.01 else 0.05 for value in guess["sd"]]  # zero is always a stationary point
        correlation = [np.arctanh(guess["correlation"])] if "correlation" in guess else []
        self.start = np.array([*guess["fixed"].values(), *constants, *sd, *correlation])
        errors = guess["se"].values() if "se" in guess else [0.1] * len(self.fixed)
        self.scale = np.array([*errors, *[0.2] * len(constants), *np.multiply(sd, 0.3), *[0.3] * len(correlation)])

    def split(self, theta: Array) -> list[Array]:
        return np.split(theta, np.cumsum([len(self.fixed), len(self.constants), len(self.random)]))

    def conditional(self, theta: Array, z: Array) -> Array:
        """Each group's log-likelihood given standardised random effects `z`, of shape (groups, nodes, effects)."""
        fixed, constants, sd, correlation = self.split(theta)
        root = np.diag(sd)
        if correlation.size:
            root[1] = sd[1] * np.tanh(correlation[0]), sd[1] / np.cosh(correlation[0])
        etas = self.offset | dict(zip(self.constants, constants, strict=True))
        for name, value in zip(self.fixed, fixed, strict=True):
            parameter, term = re.fullmatch(r"(?:(\w+)\.)?(.+)", name).groups("mean")
            etas[parameter] = etas.get(parameter, 0) + value * column(term, self.data)
        for (parameter, term), row in zip(self.random, root, strict=True):
            etas[parameter] = etas[parameter] + (z @ row)[self.group] * column(term, self.data)
        links = LINK_OF | {"mean": self.entry["link"]}
        v = self.data | {name: LINKS[links.get(name, "identity")][0](eta) for name, eta in etas.items()}
        if "mean" not in v:
            v["mean"] = CURVES[self.entry["data"]](v)
        # Far in the tails a density can underflow, or a mean round to the edge of its range.
        rows = log_density(self.entry["family"], v)
        rows = np.where(np.isfinite(rows), rows, -1e10)
        return np.array([rows[self.group == k].sum(axis=0) for k in range(len(z))])


def grid(size: int, spacing: float, radius: float) -> tuple[Array, Array]:
    """The trapezoid rule's nodes and log-weights in a ball, stretched so that a radius of 7 reaches 15."""
    axis = spacing * np.arange(-(radius // spacing), radius // spacing + 1)
    t = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
    t = t[np.linalg.norm(t, axis=1) <= radius]
    return 3 * np.sinh(t / 3), np.log(spacing * np.cosh(t / 3)).sum(axis=1)


def place(centre: Array, root: Array, spacing: float, radius: float) -> tuple[Array, Array]:
    """Each group's nodes, and their log-weights against the standard normal density."""
    nodes, weights = grid(centre.shape[1], spacing, radius)
    z = centre[:, None] + nodes @ root.mT
    return z, weights + np.linalg.slogdet(root)[1][:, None] + stats.norm.logpdf(z).sum(axis=2)


def moments(model: Model, theta: Array, spacing: float, radius: float) -> tuple[Array, Array]:
    """Each group's posterior mean and the root of its covariance, by zooming in from the prior."""
    groups, size = model.group.max() + 1, len(model.random)
    centre, root = np.zeros((groups, size)), np.tile(np.eye(size), (groups, 1, 1))
    for _ in range(8):
        z, weights = place(centre, root, spacing, radius)
        posterior = special.softmax(model.conditional(theta, z) + weights, axis=1)[:, :, None]
        centre = (posterior * z).sum(axis=1)
        away = z - centre[:, None]
        root = np.linalg.cholesky((posterior * away).mT @ away + spacing**2 / 12 * root @ root.mT)
    return centre, root


def hessian(f: Callable[[Array], float], size: int, step: float = 0.01) -> Array:
    """Central differences at the origin."""
    steps, middle = step * np.eye(size), f(np.zeros(size))
    result = np.diag([f(a) + f(-a) - 2 * middle for a in steps])
    for i, j in itertools.combinations(range(size), 2):
        both = f(steps[i] + steps[j]) + f(-steps[i] - steps[j]) - 2 * middle
        result[i, j] = result[j, i] = (both - result[i, i] - result[j, j]) / 2
    return result / step**2


def objective(model: Model, theta: Array, z: Array, weights: Array) -> Callable[[Array], float]:
    """Minus the log-likelihood on fixed nodes, for a move from `theta` in units of the model's scale."""
    return lambda move: -special.logsumexp(model.conditional(theta + model.scale * move, z) + weights, axis=1).sum()


def maximise(model: Model) -> dict[str, Any]:
    """Alternates between placing the grids and maximising on them, until the maximum stays where it is."""
    spacing, radius = GRIDS[len(model.random)]
    theta, origin = model.start, np.zeros(len(model.start))
    for _ in range(10):
        frame = moments(model, theta, spacing, radius)
        f = objective(model, theta, *place(*frame, spacing, radius))
        found = optimize.minimize(f, origin, method="BFGS", options={"gtol": 2e-4, "eps": 1e-6})
        theta = theta + model.scale * found.x
        if f(origin) - found.fun < 1e-6:
            break
    else:
        raise RuntimeError("The maximum still moves with the grid.")
    curvature = hessian(objective(model, theta, *place(*frame, spacing, radius)), len(theta))
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        raise RuntimeError("This is no maximum.")
    errors = model.split(model.scale * np.sqrt(np.diag(np.linalg.inv(curvature))))[0]
    loglik = -objective(model, theta, *place(*frame, spacing / 1.5, radius + 1))(origin)

    fixed, constants, sd, correlation = model.split(theta)
    fit = {
        "fixed": dict(zip(model.fixed, fixed, strict=True)),
        "se": dict(zip(model.fixed, errors, strict=True)),
        "sd": list(abs(sd)),
        "parameters": {name: LINKS[LINK_OF[name]][0](x) for name, x in zip(model.constants, constants, strict=True)},
        "loglik": loglik,
        "refinement": float(f"{loglik + found.fun:.1e}"),
    }
    return fit | ({"correlation": np.tanh(correlation[0]) * np.sign(sd.prod())} if correlation.size else {})


def main() -> None:
    entries, path = json.loads((HERE / "wider.json").read_text()), HERE / "wider-exact.json"
    fits = json.loads(path.read_text()) if path.exists() else {}
    for name in sys.argv[1:] or entries:
        model = Model(entries[name])
        if len(model.factors) == 1:
            with np.errstate(all="ignore"):
                fits[name] = json.loads(json.dumps(maximise(model)), parse_float=lambda x: float(f"{float(x):.9g}"))
            lines = [f'"{key}": {json.dumps(fits[key])}' for key in entries if key in fits]
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
