"""A linear mixed model as dense matrices, and data with crossed factors."""

import functools

import numpy as np
from scipy.linalg import block_diag

CROSSED_Z, CROSSED_SIZES = [(0, 1), (0, 2), (0,)], [9, 25, 4]


def draw_crossed(seed=0, deviations=(0.8, 0.9, 0.7), rows=300):
    """The largest factor is in the middle, and the last holds the first. Pairs repeat, and each has an empty level."""
    rng = np.random.default_rng(seed)
    groups = [rng.integers(size - 1, size=rows) for size in CROSSED_SIZES[:2]]
    groups.append(groups[0] % 3)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    eta = x @ [0.2, 0.5, -0.4]
    for codes, size, z, deviation in zip(groups, CROSSED_SIZES, CROSSED_Z, deviations, strict=True):
        eta += np.sum(x[:, z] * deviation * rng.normal(size=(size, len(z)))[codes], axis=1)
    return x, eta, rng.normal(eta), groups


def random_design(z, codes, size):
    """A code of -1 has no column."""
    return (np.equal.outer(codes, np.arange(size))[:, :, None] * z[:, None]).reshape(len(z), -1)


class Dense:
    """At the given covariances and dispersion, with β at its generalised least-squares estimate."""

    def __init__(self, x, designs, y, covs, dispersion, weights=1.0):
        self.x, self.designs, self.y, self.covs = x, designs, y, [np.asarray(cov) for cov in covs]
        self.noise, self.z = np.diag(np.ones(len(y)) / weights), np.hstack(designs)
        self.prior = block_diag(*map(self.of_all_groups, designs, self.covs))
        self.precision = np.linalg.inv(self.z @ self.prior @ self.z.T + float(dispersion) * self.noise)
        self.fixed_cov = np.linalg.inv(x.T @ self.precision @ x)
        self.fixed = self.fixed_cov @ x.T @ self.precision @ y
        self.residual, self.gain = y - x @ self.fixed, self.prior @ self.z.T @ self.precision
        self.random, self.random_var = self.gain @ self.residual, self.prior - self.gain @ self.z @ self.prior

    @staticmethod
    def of_all_groups(design, cov):
        return np.kron(np.eye(design.shape[1] // len(cov)), cov)

    def loglik(self, reml=False):
        square, logdet = (
            self.residual @ self.precision @ self.residual,
            np.linalg.slogdet(self.precision / (2 * np.pi))[1],
        )
        return (logdet - square + reml * np.linalg.slogdet(2 * np.pi * self.fixed_cov)[1]) / 2

    def scores(self, reml=False):
        """The log-likelihood's derivative by each factor's covariance."""
        a, along = self.precision @ self.residual, self.precision @ self.x
        by_rows = (np.outer(a, a) - self.precision + reml * along @ self.fixed_cov @ along.T) / 2
        blocks = [(z.T @ by_rows @ z, len(cov)) for z, cov in zip(self.designs, self.covs, strict=True)]
        return [np.einsum("gagb->ab", whole.reshape(len(whole) // q, q, -1, q)) for whole, q in blocks]

    @functools.cached_property
    def errors(self):
        """Of the covariances' lower triangles, from the expected information."""
        changes = []
        for z, cov in zip(self.designs, self.covs, strict=True):
            for i, j in zip(*np.tril_indices(len(cov)), strict=True):
                unit = np.zeros_like(cov)
                unit[i, j] = unit[j, i] = 1
                changes.append(self.precision @ z @ self.of_all_groups(z, unit) @ z.T)
        changes = np.array([*changes, self.precision @ self.noise])
        return np.sqrt(np.diag(np.linalg.inv(np.einsum("kij,lji->kl", changes, changes) / 2)))[:-1]

    def predictor_variance(self, x, z):
        gradient = x - z @ self.gain @ self.x
        return np.sum(z @ self.random_var * z, axis=1) + np.sum(gradient @ self.fixed_cov * gradient, axis=1)
