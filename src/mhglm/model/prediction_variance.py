"""The variance of a row's predicted η, which counts the fixed and the random effects.

Given β, the row's random part has a posterior variance, and a mean that moves with β. A new group has its prior.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mhglm.errors import InputError
from mhglm.formula.rows import ModelMatrices
from mhglm.inference.hypotheses import satterthwaite
from mhglm.inference.intervals import RESIDUAL, mean_squares
from mhglm.inference.levels import normal_quantile, t_quantile
from mhglm.methods.sensitivity import Adjustment
from mhglm.model.new_rows import NewRows
from mhglm.model.prediction import shifts_by_theta
from mhglm.model.record import Codes, Record, row_blocks

_DECIMALS = 5  # of 1 / df, which moves the quantile by about as much


class _Factor(NamedTuple):
    """A block of rows, for one of the factors whose effects are used."""

    level: int
    z: np.ndarray
    codes: np.ndarray


def interval_variance(
    record: Record, adjustment: Adjustment | None, new: NewRows, eta: Any, kind: str, noise: Any, level: float
) -> np.ndarray:
    """The variance of η that gives a normal interval the width of a t interval. A new response adds `noise` to both.

    The degrees of freedom are Satterthwaite's. The fixed part's variance and a new group's err together, as they do in
    a balanced design; a known group's errs only with the dispersion.
    """
    found = variances_of(record.adjusted(adjustment), new.rows, new.codes, adjustment, eta, kind)
    variance = np.maximum(found.whole, 0)
    if adjustment is None:
        return variance
    residual = mean_squares(record, adjustment).get(RESIDUAL)
    square = found.error**2 + (0 if residual is None else 2 * (found.known + noise) ** 2 / residual.degrees)
    with np.errstate(all="ignore"):
        degrees = np.where(square > 0, 2 * (variance + noise) ** 2 / square, np.inf)
    # t's quantile is slow to find for each of millions of rows, and its logarithm is smooth in 1 / df.
    inverses, places = np.unique(np.round(1 / np.maximum(degrees, 1), _DECIMALS), return_inverse=True)
    with np.errstate(divide="ignore"):
        ratios = t_quantile(1 / inverses, 1 - level)[places] / normal_quantile(level)
    return (variance + noise) * ratios**2 - noise


class Variances(NamedTuple):
    whole: np.ndarray
    random: np.ndarray  # the part of the effects, given the parameters
    known: np.ndarray  # and that of the known groups' alone
    error: np.ndarray  # the standard error of all but that
    gradient: np.ndarray  # of η by β


def variances_of(
    record: Record,
    rows: ModelMatrices,
    codes: Codes,
    adjustment: Adjustment | None = None,
    eta: Any = None,
    kind: str = "link",
) -> Variances:
    """For a mean that depends on the family's own parameters, their uncertainty counts too, on the scale of η."""
    estimate, levels = record.estimate, [k for k, groups in enumerate(record.hierarchy) if groups.name in codes]
    is_path = not estimate.crossed and levels == list(range(len(levels)))
    if not (is_path or estimate.crossed or len(levels) == 1):
        raise InputError(
            "For an interval with nested factors, `random` must name one factor, or skip none outside those it names."
        )
    width, loadings = record.path_width, record.effects[0].loadings if record.effects else None
    found = Variances(*np.zeros((4, len(rows.x))), np.array(rows.x))  # pyright: ignore[reportCallIssue]
    columns = width + rows.x.shape[1] + (0 if loadings is None else loadings.shape[2])
    for block in row_blocks(len(rows.x), max(width, 0 if adjustment is None else len(adjustment.changes)) * columns):
        factors = [
            _Factor(k, np.column_stack([column[block] for column in rows.z_columns(name)]), codes[name][block])
            for k, name in ((k, record.hierarchy[k].name) for k in levels)
        ]
        whole, out, known, error, gradient = (own[block] for own in found)
        (_add_paths if is_path else _add_groups)(record, factors, known, gradient)
        for level, z, own in factors:
            out[own < 0] += _quadratic(new := z[own < 0], np.asarray(estimate.random_cov[level]))
            squares = (new[:, :, None] * new[:, None]).reshape(len(new), z.shape[1] ** 2)
            error[own < 0] += _quadratic(squares, np.reshape(estimate.random_cov_cov[level], (z.shape[1] ** 2, -1)))
        cov, extended = estimate.fixed_cov, gradient
        if kind == "response" and estimate.joint_cov is not None:
            extended, cov = np.hstack([gradient, shifts_by_theta(record, eta[block])]), estimate.joint_cov
        elif kind == "link" and estimate._hides_intercept:
            gradient[:, 0] -= 1  # the hidden intercept's
        of_fixed = np.sum((extended @ np.asarray(cov)) * extended, axis=1)
        out += known
        whole[:] = out + of_fixed
        if adjustment is not None:
            share = np.nan_to_num(np.sqrt(2 / satterthwaite(adjustment, estimate.fixed_cov, gradient)))
            error[:] = np.sqrt(np.abs(error)) + share * of_fixed
    return found


def _quadratic(z: np.ndarray, cov: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...ij,...j->...", z, cov, z)


def on_path_columns(record: Record, rows: int, z: Sequence[np.ndarray]) -> np.ndarray:
    """The random columns of nested levels from the outermost in, with those that they share taken once."""
    shared = np.zeros((rows, record.path_width))
    for places, columns in zip(record.places, z, strict=False):
        shared[:, places] = columns
    return shared


def _add_paths(record: Record, factors: list[_Factor], variance: np.ndarray, gradient: np.ndarray) -> None:
    """For nested factors from the outermost in: the summed effects of a row's known groups."""
    shared = on_path_columns(record, len(variance), [factor.z for factor in factors])
    known_levels = sum((factor.codes >= 0 for factor in factors), np.zeros(len(variance), int))
    for level, z, codes in factors:
        effects, deepest = record.effects[level], known_levels == level + 1
        path, cov = (shared, effects.path_var) if level else (z, effects.var)
        variance[deepest] += _quadratic(path[deepest], np.asarray(cov)[codes[deepest]])
        gradient[deepest] += np.einsum("ni,nip->np", shared[deepest], np.asarray(effects.path_slope)[codes[deepest]])


def _add_groups(record: Record, factors: list[_Factor], variance: np.ndarray, gradient: np.ndarray) -> None:
    """For crossed factors, or a single one: each known group's own effects, and their covariances."""
    earlier = None
    for level, z, codes in factors:
        effects, known = record.effects[level], np.where(codes[:, None] >= 0, z, 0)
        variance += _quadratic(known, np.asarray(effects.var)[codes])
        gradient += np.einsum("ni,nip->np", known, own_slopes(record, level, codes))
        if effects.loadings is not None:
            loadings = np.einsum("ni,nir->nr", known, np.asarray(effects.loadings)[codes])
            variance += 0 if earlier is None else 2 * np.sum(earlier * loadings, axis=1)
            earlier = loadings if earlier is None else earlier + loadings


def own_slopes(record: Record, level: int, codes: np.ndarray) -> np.ndarray:
    """The derivatives of these groups' own effects by β."""
    slopes, parent = np.asarray(record.effects[level].path_slope)[codes], record.hierarchy[level].parent
    if parent is None:
        return slopes
    return (slopes - np.asarray(record.effects[level - 1].path_slope)[parent[codes]])[:, record.places[level]]
