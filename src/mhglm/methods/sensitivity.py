"""How the covariance V = φ Ω⁻¹ of a linear model's fixed effects varies with the estimates of ψ = (σ, log φ).

With R R' the inverse observed information for ψ, the *changes* are the matrices M_j = Σ_k R_kj ∂V/∂ψ_k. The variance
of l'V l is then the sum of (l'M_j l)². A pass gives Ω and the exact score, and their derivatives are differences of
passes. Those run the fit's own programs, where automatic differentiation would compile for longer than the fit took.
One factor with many parameters takes a closed form instead.
"""

import contextlib
import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.linalg.dense import dot
from mhglm.lmm.coordinates import coordinates_at, root_at
from mhglm.lmm.crossed.solver import FixedChoice
from mhglm.lmm.model import LinearModel, Parameters, WorkingModel
from mhglm.lmm.nested.elimination import GroupProducts, priors, upward_pass
from mhglm.lmm.nested.scores import one_level_slopes
from mhglm.lmm.sums import residuals
from mhglm.methods.estimate import Estimate
from mhglm.methods.refined import crossed_passes, passes
from mhglm.methods.refined.method import Refined, options_of, prepared
from mhglm.methods.refined.problem import Problem
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine

# Steps are in the `Coordinates`, where the covariance with a group's noise is the identity.
_STEP = 30  # times the root of Ω's rounding, which balances that against the step's own error
_PROBED_STEP, _PROBED_TOLERANCE = 1e-2, 1e-3  # The iterative solver's error, in standard errors, must be far less.
_MOST_DIFFERENCES = 6  # Beyond so many, the passes take longer than the fit.
_ON_THE_BOUNDARY = 1e-7  # an eigenvalue there, after its way through the user's coordinates


class _Sums(NamedTuple):
    """At one covariance, without spare columns. The scores are in the coordinates of the estimate."""

    omega: np.ndarray
    right: np.ndarray  # X'V⁻¹y
    square: np.ndarray  # r'V⁻¹E_k V⁻¹r
    rest: np.ndarray  # of twice the score: the restriction, less the trace


class _Passes:
    """Around the estimate, with β and REML's root of Ω⁻¹ held there. The crossed solver finds its own root."""

    def __init__(self, problem: Problem, cov: Any, p: int) -> None:
        model, room, reml = problem.model, len(problem.model.structure.fixed), problem.options.reml
        self.problem, self.warm, self.columns = (
            problem,
            crossed_passes.cold(problem),
            np.asarray(model.basis.fixed)[:, :p],
        )
        self.free = np.ones(len(cov), bool) if model.used.parameters is None else np.asarray(model.used.parameters)
        self.into, out = map(np.asarray, coordinates_at(cov, model.linear))
        self.out, root = out[:, self.free], np.zeros((room, room)) if reml else None
        self.point: Any = Parameters._make([np.zeros(room), cov, np.zeros(()), np.zeros(0), root])
        self.moments = self._moments(self.point)
        omega, right = self._normal_equations(self.moments.total)
        self.fixed, root = np.linalg.solve(omega, right), np.linalg.inv(np.linalg.cholesky(omega)).T
        held = {"fixed": np.pad(self.fixed, (0, room - p)), "fixed_root": np.pad(root, (0, room - p)) if reml else None}
        self.point = self.point._replace(**held)
        self.base = self._sums_at(cov)

    def slopes(self) -> _Sums:
        """Of `base`, with the parameters along a first axis."""
        (engine, data, model, options), cov, free = self.problem, self.point.cov, self.free
        if len(model.structure.random) == 1 and free.sum() > _MOST_DIFFERENCES:
            total, square, restriction = jax.device_get(engine.map(_closed_form, [data], self.point, model.linear)[1])
            own = np.ix_(free, free)
            return _Sums(
                *self._normal_equations(total[free]), square[own], (restriction + self.moments.information)[own]
            )
        size = 1 + np.trace(model.structure.unpack(cov)) * float(model.row_information)
        step = _PROBED_STEP if options.is_probed else _STEP * np.sqrt(np.finfo(float).eps * size)
        directions = _into_the_cone(model, free)
        moved = [self._sums_at(cov + step * self.out @ direction) for direction in directions]
        by_direction = (np.subtract(parts, own) / step for own, *parts in zip(self.base, *moved, strict=True))
        return _Sums(*(np.tensordot(np.linalg.inv(directions), part, 1) for part in by_direction))

    def _moments(self, point: Parameters) -> Any:
        engine, data, model, _ = self.problem
        if not model.structure.crossing:
            return jax.device_get(engine.map(passes.linear_pass, [data], point, model.linear)[1].moments)
        choice = FixedChoice(point.fixed, np.zeros((), bool), np.zeros(()))
        _, self.warm, sums = crossed_passes.plain_pass(self.problem, None, self.warm, point, choice)
        return jax.device_get(sums.moments)

    def _normal_equations(self, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        projected = self.columns.T @ total[..., :-1, :]
        return projected[..., :-1] @ self.columns, projected[..., -1]

    def _sums_at(self, cov: Any) -> _Sums:
        found = self._moments(self.point._replace(cov=cov))
        turn = (np.asarray(coordinates_at(cov, self.problem.model.linear).into) @ self.out).T
        return _Sums(
            *self._normal_equations(found.total), turn @ found.square, turn @ (found.restriction - found.trace)
        )


@compilation.jit_heavy
def _closed_form(products: GroupProducts, point: Parameters, model: LinearModel) -> tuple[None, tuple[Any, ...]]:
    (level,) = upward_pass(products.cross, products.tree, priors(point.cov, model))
    root = jnp.zeros_like(point.fixed)[:, None] if point.fixed_root is None else point.fixed_root
    axes = dot(model.basis.random, root_at(point.cov, model))
    return None, one_level_slopes(level, residuals(point.fixed, root, model), axes, model.structure)


def fixed_cov_changes(engine: Engine, model: WorkingModel, estimate: Estimate) -> np.ndarray | None:
    """As (parameters, p, p), in the user's coordinates. None if rounding takes them, which must not fail a `save`."""
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        if np.isfinite(changes := _changes(engine, model, estimate)).all():
            return changes
    return None


def _changes(engine: Engine, model: WorkingModel, estimate: Estimate) -> np.ndarray:
    method = estimate.method if isinstance(estimate.method, Refined) else Refined()
    options = replace(options_of(method, model), starter=None)
    options = replace(options, tolerance=_PROBED_TOLERANCE) if options.is_probed else options
    p, dispersion, cov = len(estimate.fixed), float(estimate.dispersion), _working_cov(estimate, model)
    near = _Passes(Problem(engine, prepared(engine, model), model, options), cov, p)
    base, slopes, free = near.base, near.slopes(), near.free

    inverse, degrees = np.linalg.inv(base.omega), int(estimate.nobs) - p * options.reml
    hessian = _hessian(
        slopes, inverse, near.fixed, dispersion, holds_root=options.reml and not model.structure.crossing
    )
    tangents, curvature = _along_the_boundary(model, free, near.into @ cov, (base.square / dispersion + base.rest) / 2)

    size = len(tangents) + model.traits.estimates_dispersion

    def with_dispersion(of_cov: np.ndarray, shared: np.ndarray) -> np.ndarray:
        blocks = [[tangents @ of_cov @ tangents.T, tangents @ shared[:, None]], [tangents @ shared, degrees / 2]]
        return np.block(blocks)[:size, :size]

    information = with_dispersion(-hessian, base.square / dispersion / 2) + np.pad(curvature, (0, size - len(tangents)))
    if estimate.method.name not in ("refined", "laplace") or (np.linalg.eigvalsh(information) <= 0).any():
        # Away from a maximum the observed information means nothing, so the expected one stands in.
        information = with_dispersion(near.moments.information[np.ix_(free, free)] / 2, near.moments.trace[free] / 2)
    by_cov = -inverse @ np.tensordot(tangents, slopes.omega, 1) @ inverse
    (values, vectors), back = np.linalg.eigh(information), np.asarray(model.basis.fixed_back)[:p, :p]
    changes = np.tensordot((vectors / np.sqrt(np.abs(values))).T, np.concatenate([by_cov, inverse[None]])[:size], 1)
    return dispersion * back @ changes @ back.T


def _working_cov(estimate: Estimate, model: WorkingModel) -> np.ndarray:
    """σ. Spare columns come last in each level."""
    from scipy.linalg import block_diag

    padded = (
        np.pad(cov, (0, size - len(cov))) for cov, size in zip(estimate.random_cov, model.structure.sizes, strict=True)
    )
    into: Any = np.linalg.inv(model.basis.random_back)
    return np.asarray(model.structure.pack(into @ block_diag(*padded) @ into.T / estimate.dispersion))


def _into_the_cone(model: WorkingModel, free: np.ndarray) -> np.ndarray:
    """A basis of covariances, so that a step along one is valid from the boundary too."""
    unit, (rows, columns) = np.eye(len(model.structure.free)), model.structure.entries
    vectors: Any = np.maximum(unit[rows], unit[columns])[free]
    return np.asarray(model.structure.pack(vectors[:, :, None] * vectors[:, None]))[:, free]


def _hessian(slopes: _Sums, inverse: np.ndarray, fixed: np.ndarray, dispersion: float, holds_root: bool) -> np.ndarray:
    """Of the log-likelihood by σ. The passes held β, and perhaps REML's root of Ω⁻¹; this adds how those would move."""
    pull = slopes.right - slopes.omega @ fixed
    hessian = (slopes.square / dispersion + slopes.rest) / 2 + pull @ inverse @ pull.T / dispersion
    if holds_root:
        relative = inverse @ slopes.omega
        hessian += np.einsum("kab,lba->kl", relative, relative) / 2
    return (hessian + hessian.T) / 2


def _along_the_boundary(model: WorkingModel, free: np.ndarray, cov: Any, score: np.ndarray) -> tuple[np.ndarray, ...]:
    """The directions M that keep Σ's rank, and what the boundary's curvature adds to the information along them.

    A step M moves Σ's null block by M Σ⁺ M, and there the score S is not zero. Inside the cone, nothing is added.
    """
    structure = model.structure
    every: Any = np.zeros(len(free))
    every[free] = score
    matrix, of_score = np.asarray(structure.unpack(cov)), np.asarray(structure.unpack(every))
    used = np.ones(len(matrix), bool) if model.used.random is None else np.asarray(model.used.random)
    tangents, pseudo_inverse, null = [], np.zeros_like(matrix), np.zeros_like(matrix)
    for block in np.unique(structure.block_of[used]):
        own = np.eye(len(matrix))[(structure.block_of == block) & used]
        values, vectors = np.linalg.eigh(own @ matrix @ own.T)
        vectors, kept = vectors.T @ own, values > _ON_THE_BOUNDARY
        pseudo_inverse += vectors[kept].T @ (vectors[kept] / values[kept, None])
        null += vectors[~kept].T @ vectors[~kept]
        pairs = itertools.combinations_with_replacement(range(len(values)), 2)
        tangents += [np.outer(vectors[i], vectors[j]) + np.outer(vectors[j], vectors[i]) for i, j in pairs if kept[j]]
    steps: Any = np.reshape(tangents, (len(tangents), *matrix.shape))
    curvature = -2 * np.einsum("kab,lba->kl", null @ of_score @ null @ steps, pseudo_inverse @ steps)
    return np.asarray(structure.pack(steps))[:, free], curvature
