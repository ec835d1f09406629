"""Fits the paper's MovieLens model, in which each user has their own logistic regression; and adds movies' effects."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import mhglm
from mhglm.runtime import devices

from . import movielens_data, runs

METHODS = ("moments", "refined")
MOST_GAP = 0.01  # standard errors, between the CPU's fit and the accelerator's


def fit(table: pd.DataFrame, method: str) -> "mhglm.Model":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The moment estimates are biased")  # They are here to be compared.
        return mhglm.fit(movielens_data.FORMULA, table, family="binomial", method=method)


def misclassified(probability: np.ndarray | float, table: pd.DataFrame) -> float:
    return float(np.mean((probability > 0.5) != table["liked"].to_numpy()))


def held_out_errors(table: pd.DataFrame, seed: int) -> dict[str, float]:
    """The share of a random half of the ratings that each model, fitted to the other half, gets wrong."""
    train, test = movielens_data.split(table, seed)
    models = {method: fit(train, method) for method in METHODS}
    models["with movie effects"] = movielens_data.fit_with_movies(train)
    return {
        "the commoner answer": misclassified(train["liked"].mean(), test),
        "fixed effects alone": misclassified(models["refined"].predict(test, random=False), test),
        **{method: misclassified(model.predict(test), test) for method, model in models.items()},
    }


def timed_fit(table: pd.DataFrame, method: str) -> tuple["mhglm.Model", float]:
    start = time.perf_counter()
    return fit(table, method), time.perf_counter() - start


def on_accelerator(table: pd.DataFrame) -> tuple["mhglm.Model", str]:
    """The fit on JAX's GPU, or else by the same path on the CPU; and where that was."""
    device = jax.local_devices()[0]
    if device.platform == "gpu":
        with jax.default_device(device):
            return fit(table, "refined"), f"on {device.device_kind}"
    with devices.stand_in(cpu := devices.host_device()), jax.default_device(cpu):
        return fit(table, "refined"), "run on the CPU, since JAX finds no GPU"


def gap(found: "mhglm.Model", expected: "mhglm.Model") -> float:
    """The largest, of a fixed effect or a user's effect, in standard errors."""
    fixed = (found.fixef() - expected.fixef()).abs() / np.sqrt(np.diag(expected.vcov()))
    random = (found.ranef()["user"] - expected.ranef()["user"]).abs() / expected.ranef_se()["user"]
    return float(np.max([*fixed, *random.to_numpy().ravel()]))


def report(table: pd.DataFrame, seed: int) -> bool:
    """Whether the accelerator's path agreed with the CPU's."""
    print(f"Fitting {len(table):,} MovieLens ratings by {table['user'].nunique():,} users.\n", flush=True)
    with jax.default_device(devices.host_device()):
        model, first = timed_fit(table, "refined")
        print(model.summary(), flush=True)
        _, warm = timed_fit(table, "refined")
    print(f"\nTime to fit: {first:.2f} s with compilation, {warm:.2f} s once compiled.", flush=True)
    other, where = on_accelerator(table)
    print(f"The accelerator's path, {where}, differs by {(distance := gap(other, model)):.1e} standard errors.")
    print("\nHeld-out error: the share misclassified in a random half, after a fit to the other half.")
    for name, error in held_out_errors(table, seed).items():
        print(f"  {name:<20} {error:.1%}")
    return distance <= MOST_GAP


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="an unzipped MovieLens download; default: 100,004 bundled ratings"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the held-out half; default: 0")
    args = parser.parse_args(argv)
    try:
        return int(not report(movielens_data.load(args.folder), args.seed))
    except mhglm.InputError as error:
        print(error, file=sys.stderr)
        return 2


if __name__ == "__main__":
    runs.forgo_cache()
    sys.exit(main())
