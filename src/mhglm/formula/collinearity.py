"""Find the fixed columns that add nothing to those before them."""

from dataclasses import replace

import numpy as np

from mhglm.formula.design import Design

_BLOCK_ROWS = 1 << 16
_NO_SHARE = 1e-9  # of a dependent column's length: rounding


def triangular_factor(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """R of the weighted rows' QR factorisation. Stacked factors of parts of the rows give that of them all."""
    factor = np.zeros((x.shape[1],) * 2)
    for start in range(0, len(x), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = x[rows] if weights is None else x[rows] * np.sqrt(weights[rows, None])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor


def factor_by_predictor(design: Design, x: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The `triangular_factor` of its x, in which a column can depend only on those of its own predictor."""
    owners, factor = np.array([column.predictor for column in design.estimated]), np.zeros((x.shape[1],) * 2)
    for name in np.unique(owners):
        first, last = np.flatnonzero(owners == name)[[0, -1]]
        own = slice(first, last + 1)
        factor[own, own] = triangular_factor(x[:, own], weights)
    return factor


def dependent_columns(factor: np.ndarray) -> list[int]:
    """By the strictest tolerance that finds any: a Unix time is only 1e-8 of its length from the intercept."""
    norms = np.linalg.norm(factor, axis=0)
    for tolerance in (1e-11, 1e-9, 1e-7):
        rest, dropped = factor / np.where(norms > 0, norms, 1), []
        for j in range(len(norms)):
            if (length := np.linalg.norm(rest[:, j])) <= tolerance:
                dropped.append(j)
            else:
                direction = rest[:, j] / length
                rest -= np.outer(direction, direction @ rest)
        if dropped:
            return dropped
    return []


def without_columns(design: Design, factor: np.ndarray, dropped: list[int]) -> Design:
    """It notes how each dropped column of x depends on the kept ones, which says what the data can estimate."""
    norms, kept = np.linalg.norm(factor, axis=0), [j for j in range(len(factor)) if j not in dropped]
    norms, places = np.where(norms > 0, norms, 1), [design.fixed.index(column) for column in design.estimated]
    scaled, aliases = factor / norms, np.zeros((len(dropped), len(design.fixed)))
    for alias, j in zip(aliases, dropped, strict=True):
        shares = np.linalg.lstsq(scaled[:, kept], scaled[:, j])[0]
        alias[np.take(places, kept).astype(int)] = np.where(np.abs(shares) > _NO_SHARE, shares, 0) / norms[kept]
        alias[places[j]] = -1 / norms[j]
    names = (*design.collinear, *(design.estimated[j].name for j in dropped))
    return replace(design, collinear=names, aliases=(*design.aliases, *map(tuple, aliases.tolist())))
