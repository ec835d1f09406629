"""Sections 3.2 to 4.1 of Perry (2017) in NumPy, formula by formula, with an SVD for each group."""

import numpy as np
from scipy.linalg import block_diag, sqrtm


def moment_estimate(x, z, y, groups, weighting, steps, blocks=None):
    """For a linear model, with the projection onto the cone. Returns β, cov(β), Σ, φ, and the posterior by group."""
    members = {i: groups == i for i in np.unique(groups)}
    p, q = x.shape[1], z.shape[1]
    free = block_diag(*(np.ones((size, size)) for size in blocks or [q]))
    x_scale = np.linalg.inv(sqrtm(x.T @ x / len(members)))
    z_scale = np.linalg.inv(sqrtm(z.T @ z * free / len(members)))
    features = np.hstack([x @ x_scale, z @ z_scale])

    parts, residual_square, rank = [], 0, 0
    for rows in members.values():
        _, d, vt = np.linalg.svd(features[rows], full_matrices=False)
        d, v = d[d > 1e-10 * d[0]], vt[d > 1e-10 * d[0]].T
        eta = np.linalg.pinv(features[rows], 1e-10) @ y[rows]
        residual_square += np.sum((y[rows] - features[rows] @ eta) ** 2)
        rank += len(d)
        parts.append((v[:p], v[p:], np.diag(d**-2.0), v.T @ eta))
    phi = residual_square / (len(y) - rank)

    sigma = phi * np.eye(q)
    for step in range(steps):
        kind = weighting if step == 0 else "semi"
        noise = {
            "unweighted": lambda v2, d: np.eye(len(d)),
            "weighted": lambda v2, d: d,
            "semi": lambda v2, d, s=sigma: v2.T @ s @ v2 / phi + d,
        }[kind]
        terms = [(v1, v2, d, theta, np.linalg.inv(noise(v2, d))) for v1, v2, d, theta in parts]
        omega = sum(v1 @ w @ v1.T for v1, _, _, _, w in terms)
        beta = np.linalg.solve(omega, sum(v1 @ w @ theta for v1, _, _, theta, w in terms))
        a = sum(np.outer(*[v2 @ w @ (theta - v1.T @ beta)] * 2) for v1, v2, _, theta, w in terms)
        omega2 = sum(np.kron(*[v2 @ w @ v2.T] * 2) for _, v2, _, _, w in terms)
        b = sum(v2 @ w @ d @ w.T @ v2.T for _, v2, d, _, w in terms)
        kept = free.ravel() > 0
        sigma = np.zeros(q * q)
        sigma[kept] = np.linalg.solve(omega2[kept][:, kept], (a - phi * b).ravel()[kept])
        values, vectors = np.linalg.eigh(sigma.reshape(q, q))
        sigma = vectors * np.maximum(values, 0) @ vectors.T
        beta_cov = phi * np.linalg.inv(omega)
        if kind != "semi":
            middle = sum(v1 @ w @ (v2.T @ sigma @ v2 + phi * d) @ w @ v1.T for v1, v2, d, _, w in terms)
            beta_cov = np.linalg.inv(omega) @ middle @ np.linalg.inv(omega)

    root, posterior = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T, {}
    for i, (v1, v2, d, theta) in zip(members, parts, strict=True):
        # The paper's step (f) misprints the transposes, and leaves D² out of the mean.
        c = root @ np.linalg.inv(phi * np.eye(q) + root @ v2 @ np.linalg.inv(d) @ v2.T @ root) @ root
        posterior[i] = z_scale @ c @ v2 @ np.linalg.solve(d, theta - v1.T @ beta), phi * z_scale @ c @ z_scale
    return x_scale @ beta, x_scale @ beta_cov @ x_scale, z_scale @ sigma @ z_scale, phi, posterior
