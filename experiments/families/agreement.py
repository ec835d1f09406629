"""The stored fits by ordinal, glmmTMB and metafor; and brute force, for where those are approximate."""

import json
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mhglm
from mhglm.families.names import as_family

from .. import brute_force, reference
from .distributions import Response

Entry = dict[str, Any]
MOST_GAP, MOST_ERROR_GAP = 0.05, 0.03


class Gaps(NamedTuple):
    """The largest, over the fixed effects and any thresholds or probability of zero."""

    estimates: float  # in standard errors
    errors: float  # relative

    @property
    def agree(self) -> bool:
        return self.estimates < MOST_GAP and self.errors < MOST_ERROR_GAP


def entries() -> list[Entry]:
    return json.loads(reference.PATH.with_name("families.json").read_text(encoding="utf-8"))


def has_known_variances(entry: Entry) -> bool:
    return "v" in entry.get("columns", {})


def fit(entry: Entry) -> "mhglm.Model":
    table: Any = reference.load_table(entry["data"])
    for name, expression in entry.get("columns", {}).items():
        table = table.assign(**{name: table.eval(expression)})
    table, known = table[: entry.get("rows")], has_known_variances(entry)
    family = as_family(entry["family"], link=entry["link"], **({"dispersion": 1} if known else {}))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing values", mhglm.FitWarning)
        return mhglm.fit(
            entry["formula"], table, family, weights=1 / table["v"] if known else None, reml=bool(entry.get("reml"))
        )


def _compared(model: "mhglm.Model") -> pd.DataFrame:
    """A probability on its boundary has no standard error."""
    table = model.tidy(df=None)
    return table[table["effect"].isin(["fixed", "threshold", "zero_probability"])].dropna(subset="std_error")


def _gaps(model: "mhglm.Model", differences: np.ndarray, errors: np.ndarray) -> Gaps:
    own = _compared(model)["std_error"].to_numpy()
    errors = errors[: len(own)]
    return Gaps(np.abs(differences[: len(own)] / errors).max(), np.abs(own / errors - 1).max())


def from_stored(model: "mhglm.Model", entry: Entry) -> Gaps:
    values = np.r_[entry["fixed"], entry.get("thresholds", []), entry.get("zero_probability", [])]
    errors = np.r_[entry["errors"], entry.get("threshold_errors", []), entry.get("zero_probability_error", [])]
    own = _compared(model)["estimate"].to_numpy()
    return _gaps(model, own - values[: len(own)], errors)


def from_brute_force(model: "mhglm.Model") -> tuple[Gaps, float]:
    """By Newton's step from the estimates; and the log-likelihood there. For unweighted ordinal or count models."""
    rows, levels, y = model._rows.rows, list(model._rows.codes), model._rows.response.y
    covs, is_ordinal = [cov.to_numpy() for cov in model.random_cov().values()], model.thresholds is not None
    x, y = (rows.x[:, 1:], np.unique(y, return_inverse=True)[1] + 1) if is_ordinal else (rows.x, y)
    estimates = _compared(model)["estimate"].to_numpy()
    roots = np.concatenate([np.linalg.cholesky(cov)[np.tril_indices(len(cov))] for cov in covs])

    def loglik(point: np.ndarray) -> float:
        fixed, own, roots_here, shape = np.split(
            point, np.cumsum([x.shape[1], len(estimates) - x.shape[1], len(roots)])
        )
        given = {"thresholds": own} if is_ordinal else {"zero_probability": own.sum(), "shape": np.exp(shape.sum())}
        response = Response(model.family.name, model.family.link, **given)

        def densities(eta: np.ndarray) -> np.ndarray:
            return response.log_density(y[:, None], eta)

        if len(covs[0]) == 1:
            return brute_force.nested_loglik(densities, x @ fixed, levels, roots_here)
        z, root = np.column_stack(rows.z_columns(*model.random_cov())), np.insert(roots_here, 1, 0).reshape(2, 2)
        return brute_force.slopes_loglik(densities, x @ fixed, z, levels[0], root)

    point = np.r_[estimates, roots, [] if model.shape is None else np.log(model.shape)]
    step, cov = brute_force.newton_step(loglik, point)
    return _gaps(model, step, np.sqrt(np.diag(cov))), loglik(point)
