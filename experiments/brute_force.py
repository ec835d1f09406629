"""The likelihood of a model with one or two random effects, on a fine grid. It shares no code with mhglm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

_ZOOMS, _ZOOM_POINTS, _POINTS = 4, 33, 241
_REACH, _DEPTH = 12.0, 36.0  # prior standard deviations; and how far under its peak a log integrand counts
# A sum of intercepts is followed for so many of its standard deviations, rounded up to a multiple of that reach.
_SUM_DEVIATIONS, _SUM_REACH, _SUM_POINTS = 5, 10.0, 601
_PLANE_REACH, _PLANE_POINTS = 5.5, 37  # in prior standard deviations


def _gamma(y: np.ndarray, eta: np.ndarray, dispersion: float) -> np.ndarray:
    shape = 1 / dispersion
    return shape * (np.log(shape * y) - eta - y * np.exp(-eta)) - np.log(y) - special.gammaln(shape)


def _negative_binomial(y: np.ndarray, eta: np.ndarray, inverse_shape: float) -> np.ndarray:
    shape = 1 / inverse_shape
    ways = -special.betaln(y + 1, shape) - np.log(y + shape)
    return ways + y * (eta - np.log(shape)) - (y + shape) * np.log1p(np.exp(eta) / shape)


# Of the response, the linear predictor and, for the last two, a positive parameter.
LOG_DENSITIES: dict[str, Callable[..., np.ndarray]] = {
    "logit": lambda y, eta: -np.logaddexp(0, (1 - 2 * y) * eta),
    "probit": lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
    "cloglog": lambda y, eta: np.where(y > 0, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
    "poisson": lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
    "negative_binomial": _negative_binomial,
    "gamma": _gamma,
}


class Intercepts(NamedTuple):
    """The rows are sorted by group. A point is the fixed effects, the deviation, and the root of any other one."""

    family: str
    x: np.ndarray
    y: np.ndarray
    groups: np.ndarray

    def _heights(self, point: np.ndarray, grid: np.ndarray) -> np.ndarray:
        fixed, (deviation, *others) = np.split(point, [self.x.shape[1]])
        eta = (self.x @ fixed)[:, None] + deviation * grid[self.groups]
        with np.errstate(all="ignore"):
            rows = LOG_DENSITIES[self.family](self.y[:, None], eta, *(root**2 + 1e-7 for root in others))
        return np.add.reduceat(rows, np.flatnonzero(np.diff(self.groups, prepend=-1))) - grid**2 / 2

    def _on_grid(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's standardised effects, over all that its posterior covers, and the log integrand there."""
        low, high = np.full((2, self.groups[-1] + 1), [[-_REACH], [_REACH]])
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _ZOOM_POINTS, axis=1)
            heights, spacing = self._heights(point, grid), grid[:, 1] - grid[:, 0]
            counts = heights >= heights.max(axis=1, keepdims=True) - _DEPTH
            low, high = (
                np.where(counts, grid, np.inf).min(1) - spacing,
                np.where(counts, grid, -np.inf).max(1) + spacing,
            )
        grid = np.linspace(low, high, _POINTS, axis=1)
        return grid, self._heights(point, grid)

    def loglik(self, point: np.ndarray) -> float:
        grid, heights = self._on_grid(point)
        return np.sum(special.logsumexp(heights, axis=1) + np.log((grid[:, 1] - grid[:, 0]) / np.sqrt(2 * np.pi)))

    def posteriors(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each group's effect."""
        grid, heights = self._on_grid(point)
        effects, weights = point[self.x.shape[1]] * grid, special.softmax(heights, axis=1)
        mean = np.sum(weights * effects, axis=1)
        return mean, np.sum(weights * (effects - mean[:, None]) ** 2, axis=1)


RowDensities = Callable[[np.ndarray], np.ndarray]  # the log of each row's, from (rows, points) values of η


def _sums_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values


def nested_loglik(densities: RowDensities, eta: np.ndarray, levels: list[np.ndarray], deviations: np.ndarray) -> float:
    """Of random intercepts, the outermost first. A row sees only their sum, so each level is a convolution."""
    reach = _SUM_REACH * np.ceil(_SUM_DEVIATIONS * np.linalg.norm(deviations) / _SUM_REACH)
    grid, spacing = np.linspace(-reach, reach, _SUM_POINTS, retstep=True)
    heights, rows = densities(eta[:, None] + grid), np.arange(len(eta))
    for codes, deviation in zip(levels[::-1], deviations[::-1], strict=True):
        heights, rows = _sums_by(codes[rows], heights), rows[np.unique(codes[rows], return_index=True)[1]]
        peaks, prior = heights.max(axis=1, keepdims=True), stats.norm.pdf(grid[:, None], grid, abs(deviation))
        heights = peaks + np.log(np.exp(heights - peaks) @ prior * spacing + np.finfo(float).tiny)
    return heights[:, _SUM_POINTS // 2].sum()


def slopes_loglik(
    densities: RowDensities, eta: np.ndarray, z: np.ndarray, codes: np.ndarray, root: np.ndarray
) -> float:
    """Of two random columns in small groups, whose covariance is root·root'."""
    line, spacing = np.linspace(-_PLANE_REACH, _PLANE_REACH, _PLANE_POINTS, retstep=True)
    grid = np.reshape(np.meshgrid(line, line), (2, -1))
    heights = _sums_by(codes, densities(eta[:, None] + z @ root @ grid)) + stats.norm.logpdf(grid).sum(axis=0)
    return np.sum(special.logsumexp(heights, axis=1) + 2 * np.log(spacing))


def newton_step(loglik: Callable[[np.ndarray], float], point: np.ndarray, step: float = 1e-3) -> tuple[np.ndarray, ...]:
    """By central differences: the way to the maximum, and the inverse of the observed information."""
    units, centre = step * np.eye(len(point)), loglik(point)
    ahead, behind = (np.array([loglik(point + sign * unit) for unit in units]) for sign in (1, -1))
    bends = ahead + behind - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.tril_indices(len(point), -1), strict=True):
        both = loglik(point + units[i] + units[j]) + loglik(point - units[i] - units[j]) - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    cov = np.linalg.inv(-hessian / step**2)
    return cov @ (ahead - behind) / (2 * step), cov
