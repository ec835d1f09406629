"""One design with many responses, and the contestants that take them all at once.

To draw one, it runs as a process of its own: FORM FAMILY ROWS COUNT LOOPED SEED FOLDER.
"""

import contextlib
import io
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .data import Data, read, read_description, write, write_description
from .worker import Fit

_DONORS, _CLINICS, _TRIAL_ROWS = 60, 30, 600
_FIXED, _SD = np.array([0, 0.3, 0.2]), 0.5
_SPARSE_MEAN = 0.04  # So about a twentieth of the counts are not zero.


def design(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """An intercept, an arm for each group and a normal covariate; and the groups, which are equally large."""
    groups = np.arange(rows) % (_CLINICS if rows == _TRIAL_ROWS else _DONORS)
    return np.column_stack([np.ones(rows), groups % 2, np.random.default_rng(seed).standard_normal(rows)]), groups


def responses(x: np.ndarray, groups: np.ndarray, family: str, count: int, seed: Any) -> np.ndarray:
    """As (rows, count)."""
    rng = np.random.default_rng(seed)
    eta = (x @ _FIXED)[:, None] + _SD * rng.standard_normal((groups.max() + 1, count))[groups]
    if family == "gaussian":
        return eta + rng.standard_normal(eta.shape)
    if family == "binomial":
        return 1.0 * (rng.logistic(size=eta.shape) < eta)
    if family == "poisson":
        return 1.0 * rng.poisson(_SPARSE_MEAN * np.exp(eta))
    return 1.0 * rng.negative_binomial(3, 1 / (1 + np.exp(eta)))


def make(form: str, family: str, rows: int, count: int, looped: int, seed: int, folder: Path) -> None:
    """The first few are also written as replicates, for the peers that fit one at a time."""
    x, groups = design(rows, seed)
    if form == "sparse":
        import scipy.sparse

        blocks = (responses(x, groups, family, 100, [seed, k]).astype(np.float32) for k in range(count // 100))
        y = scipy.sparse.hstack(list(map(scipy.sparse.csc_array, blocks)), format="csr")  # as AnnData keeps cells
        scipy.sparse.save_npz(folder / "responses.npz", y, compressed=False)
        some = y[:, :looped].toarray()
    else:
        np.save(folder / "responses.npy", y := responses(x, groups, family, count, [seed, 0]))
        some = y[:, :looped]
    data = Data(np.tile(x, (some.shape[1], 1, 1)), some.T, np.tile(groups, (some.shape[1], 1, 1)), 1, family)
    write(folder, data)
    write_description(folder, data, count=count)


def _load(folder: Path) -> Any:
    if (folder / "responses.npy").exists():
        return np.load(folder / "responses.npy")
    import scipy.sparse

    return scipy.sparse.load_npz(folder / "responses.npz")


def by_fit_many(folder: Path, method: str) -> Fit:
    import mhglm

    data, y = read(folder), _load(folder)

    def fit() -> dict[str, Any]:
        table = mhglm.fit_many(data.formula, data.columns(), y, data.family, method=method).tidy()
        fixed, errors = table[["estimate", "std_error"]].to_numpy()[:3].T
        return {"fixed": fixed, "se": errors, "converged": table["p_value"].notna().mean()}

    return fit


def assumed() -> dict[str, Any]:
    return {"fixed": dict(zip(("Intercept", "x1", "x2"), _FIXED, strict=True)), "random_cov": {"g0": _SD**2}}


def by_power(folder: Path, method: str) -> Fit:
    import mhglm

    data, options = read(folder), assumed() | {"replicates": read_description(folder)["count"], "method": method}
    return lambda: {"power": mhglm.power(data.formula, data.columns(), data.family, **options)["power"].to_numpy()}


def by_flash(folder: Path) -> Fit:
    """By REML, with t tests on the residual degrees of freedom."""
    from flash_mm import lmmfit, lmmtest

    data, y = read(folder), np.ascontiguousarray(_load(folder).T)
    indicators = np.eye(data.num_groups[0])[data.groups[0, 0]]

    def fit() -> dict[str, Any]:
        lmmtest(found := lmmfit(y, data.x[0], indicators, d=indicators.shape[1]))
        return {"fixed": np.asarray(found["coef"])[:, 0]}

    return fit


def by_mcpower(folder: Path) -> Fit:
    """It draws its own design of the same shape, and makes z tests."""
    from mcpower import MCPower

    about = read_description(folder)
    within = 1 if about["family"] == "gaussian" else np.pi**2 / 3
    model = MCPower("y = x1 + x2 + (1|g0)", family="lme" if about["family"] == "gaussian" else "logit")
    model.set_variable_type("x1=binary").set_effects(f"x1={_FIXED[1]}, x2={_FIXED[2]}").set_simulations(about["count"])
    model.set_cluster("g0", ICC=_SD**2 / (_SD**2 + within), n_clusters=about["groups"][0])
    if about["family"] == "binomial":
        model.set_baseline_probability(0.5)

    def fit() -> dict[str, Any]:
        with contextlib.redirect_stdout(io.StringIO()):
            model.find_power(sample_size=about["rows"], target_test="x1, x2")
        return {}

    return fit


PEERS = {"flash-mm": by_flash, "mcpower": by_mcpower}

if __name__ == "__main__":
    make(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:7]), Path(sys.argv[7]))
