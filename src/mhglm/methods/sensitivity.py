"""What tests of the fixed effects must allow for, since the covariance parameters ψ = (σ, log φ) are estimates.

The fixed effects of a linear model have the covariance V = φ Ω⁻¹. With R R' the inverse information for ψ, the
*changes* are the matrices M_j = Σ_k R_kj ∂V/∂ψ_k. The variance of l'V l is the sum of (l'M_j l)², which gives
Satterthwaite's degrees of freedom.

Any other family is taken by its working linear model at the fit. Maximum likelihood ignores what the fixed effects
absorb, so its ψ is too small. One scoring step Δ of REML mends that, exactly so in a balanced linear design, and adds
Σ_k Δ_k ∂V/∂ψ_k to V.

A pass gives Ω and the score. Their derivatives have a closed form for one factor, and are otherwise differences of
passes: automatic differentiation would compile for longer than the fit took.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.padding import masked
from mhglm.data.products import combine_columns, random_part
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard
from mhglm.linalg.dense import dot, einsum, epsilon, identity, symmetric
from mhglm.linalg.factorizations import eigh, general_inverse
from mhglm.lmm.cone import congruence, scoring_step
from mhglm.lmm.coordinates import coordinates_at, root_at
from mhglm.lmm.crossed.solver import FixedChoice
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.nested.elimination import GroupProducts, priors, upward_pass
from mhglm.lmm.nested.scores import one_level_slopes
from mhglm.lmm.solvers import information_of
from mhglm.lmm.sums import MomentSums, residuals, solve_fixed
from mhglm.lmm.whitening import fixed_part, whiten
from mhglm.methods.base import Method
from mhglm.methods.estimate import Estimate, theta_of
from mhglm.methods.expansion import working_sites
from mhglm.methods.refined import crossed_passes, passes
from mhglm.methods.refined.method import Refined, options_of, prepared
from mhglm.methods.refined.problem import Problem
from mhglm.methods.refined.scoring import fixed_ridge
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local, Traced
from mhglm.runtime.tracing import Static, choose, host_or_traced

MANY_GROUPS = 1000  # On so many degrees of freedom, the 97.5% point of t is the normal's within 0.13%.
# Steps are in the `Coordinates`, where the covariance with a group's noise is the identity.
_STEP = 30  # times the root of Ω's rounding, which balances that against the step's own error
_PROBED_STEP, _PROBED_TOLERANCE = 1e-2, 1e-3  # The iterative solver's error, in standard errors, must be far less.
_ON_THE_BOUNDARY, _ROUNDING = 1e-7, 100  # an eigenvalue there, after its way through the user's coordinates; or times ε
# Of ML's information and trace. Where the fixed effects take all of a factor's degrees of freedom, REML has neither.
# This share, above the differences' error, keeps the step finite and leaves tests there next to no degrees of freedom.
_LEFT_OVER = 1e-5


@stable_pickle
class Adjustment(NamedTuple):
    """In the user's coordinates."""

    changes: Float[Array, "j p p"]
    working_cov: Float[Array, "p p"] | None = None  # the V of the changes, if it is not the fit's own
    added_cov: Float[Array, "p p"] | None = None  # by the step of REML, if one is due
    absorbed: Float[Array, " q"] | None = None  # for each random column, the share of its groups that β takes up


class Fit(NamedTuple):
    """What the adjustment is found at."""

    point: Parameters
    status: Array
    tiled: Local  # each shard's effects by slot, for each tiled level, in the user's coordinates
    others: Sequence[Array]  # those of the levels that are crossed with them, by code


class _Sums(NamedTuple):
    """At one covariance, or with a first axis their derivatives. The scores are in the coordinates of the fit."""

    total: Array
    square: Array  # r'V⁻¹E_k V⁻¹r
    rest: Array  # of twice the score: the restriction, less the trace


def by_degrees(cov: Any, degrees: float) -> Adjustment:
    """If V is known but for a factor, which is a scaled chi-square on so many degrees of freedom."""
    return Adjustment(cov[None] * (2 / degrees) ** 0.5)


def adjustment_at(engine: Engine, model: WorkingModel, method: Method, fit: Fit) -> Adjustment:
    """It has no derivative."""
    engine, model, fit = engine.constant((engine, model, fit))
    options = replace(options_of(method if isinstance(method, Refined) else Refined(), model), starter=None)
    how = _How(model.traits.is_linear, options.reml, method.name in ("refined", "laplace"))
    options = replace(options, reml=how.is_restricted, tolerance=_PROBED_TOLERANCE if options.is_probed else None)
    near = _Passes(Problem(engine, prepared(engine, model), model, options), fit)
    return _adjustment(near.base, near.slopes(), near.point, near.ridge, model.outline, Static(how))


class _How(NamedTuple):
    is_linear: bool
    by_reml: bool
    is_maximum: bool

    @property
    def is_restricted(self) -> bool:
        """Whether the information is REML's."""
        return self.by_reml or not self.is_linear


class _Passes:
    """Around the fit, with β and REML's root of Ω⁻¹ held there. The crossed solver finds its own root."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        engine, _, model, options = self.problem = problem
        self.sites, self.warm = None, crossed_passes.cold(problem)
        if not model.traits.is_linear:
            found, _ = engine.map(_working_model, [engine.shards, fit.tiled], fit.others, fit.point, model)
            if model.structure.crossing:
                self.sites = found
            else:
                self.problem = problem._replace(data=found)
        self.point, self.ridge = _first_point(fit.point, fit.status, model.outline, Static(options.reml))
        self.point = _at_least_squares(self.point, self._moments(self.point)[0].total, self.ridge, model.linear)
        self.base, self.warm = self._moments(self.point)

    def slopes(self) -> _Sums:
        engine, data, model, options = self.problem
        if len(model.structure.random) == 1:
            return engine.map(_closed_form, [data], self.point, model.linear)[1]
        step = _step(self.point.cov, model.linear, Static(options.is_probed))

        def along(direction: Any) -> _Sums:
            moved = _moved(self.point, step, direction, model.linear)
            return _sums_of(self._moments(moved)[0], moved.cov, self.point.cov, model.linear)

        base, directions = _sums_of(self.base, self.point.cov, self.point.cov, model.linear), _into_the_cone(model)
        if isinstance(engine, Traced):
            found = jax.lax.map(along, directions)
        else:
            free = np.ones(len(directions), bool) if model.used.parameters is None else np.array(model.used.parameters)
            parts = [along(direction) if is_free else base for direction, is_free in zip(directions, free, strict=True)]
            found = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        return _differences(found, base, step, model.linear)

    def _moments(self, point: Parameters) -> tuple[MomentSums, Array | None]:
        engine, data, model, _ = self.problem
        if not model.structure.crossing:
            return engine.map(passes.linear_pass, [data], point, model.linear)[1].moments, None
        choice = FixedChoice(point.fixed, np.zeros((), bool), self.ridge)
        _, system, sums = crossed_passes.solve(self.problem, self.sites, self.warm, point.cov, choice, 0.0)
        return sums.moments, system.inverted.warm


@compilation.jit_heavy
def _working_model(
    shard: Shard, tiled: Sequence[Array], others: Sequence[Array], point: Parameters, model: WorkingModel
) -> tuple[Any, None]:
    """Its sites at the fitted effects; without crossed factors, their information."""
    rows, structure, basis = whiten(shard, model), model.structure, model.basis
    z = combine_columns(dot(basis.random, general_inverse(basis.random_back)).T, rows.columns[: structure.random_width])
    columns = [z[span] for span in structure.spans]
    mean = fixed_part(rows, point.fixed, model)
    mean += random_part([own.T for own in tiled], [own.T for own in others], columns, rows.tree, structure)
    sites = working_sites(rows, mean, point.theta, model)
    return sites if structure.crossing else information_of(rows, sites, model), None


@compilation.jit_light
def _first_point(point: Parameters, status: Array, model: OutlinedModel, reml: Static) -> tuple[Parameters, Array]:
    """The point for the first pass, and the ridge of any weak prior."""
    root = jnp.zeros((len(point.fixed),) * 2, model.dtype) if reml.value else None
    return point._replace(theta=point.theta[:0], fixed_root=root), fixed_ridge(point, status > 0, model)


@compilation.jit_light
def _at_least_squares(point: Parameters, total: Array, ridge: Array, model: LinearModel) -> Parameters:
    fit = solve_fixed(total, model, ridge)
    return point._replace(fixed=fit.fixed, fixed_root=None if point.fixed_root is None else fit.root)


@compilation.jit_heavy
def _closed_form(products: GroupProducts, point: Parameters, model: LinearModel) -> tuple[None, _Sums]:
    """Its `rest` lacks the trace's part, which is the pass's `information`."""
    (level,) = upward_pass(products.cross, products.tree, priors(point.cov, model))
    root = jnp.zeros_like(point.fixed)[:, None] if point.fixed_root is None else point.fixed_root
    axes = dot(model.basis.random, root_at(point.cov, model))
    return None, _Sums(*one_level_slopes(level, residuals(point.fixed, root, model), axes, model.structure))


def _into_the_cone(model: LinearModel) -> np.ndarray:
    """A basis of covariances, so that a step along one is valid from the boundary too."""
    unit, (rows, columns) = np.eye(len(model.structure.free), dtype=model.dtype), model.structure.entries
    vectors: Any = np.maximum(unit[rows], unit[columns])
    return np.asarray(model.structure.pack(vectors[:, :, None] * vectors[:, None]))


@compilation.jit_light
def _step(cov: Array, model: LinearModel, is_probed: Static) -> Array:
    size = 1 + jnp.trace(model.structure.unpack(cov)) * model.row_information
    return jnp.full_like(size, _PROBED_STEP) if is_probed.value else _STEP * jnp.sqrt(epsilon(cov) * size)


@compilation.jit_light
def _moved(point: Parameters, step: Array, direction: Array, model: LinearModel) -> Parameters:
    return point._replace(cov=point.cov + step * dot(coordinates_at(point.cov, model).out, direction))


@compilation.jit_light
def _sums_of(sums: MomentSums, cov: Array, fitted: Array, model: LinearModel) -> _Sums:
    turn = dot(coordinates_at(cov, model).into, coordinates_at(fitted, model).out)
    return _Sums(sums.total, dot(sums.square, turn), dot(sums.restriction - sums.trace, turn))


@compilation.jit_light
def _differences(moved: _Sums, base: _Sums, step: Array, model: LinearModel) -> _Sums:
    free = masked(jnp.ones_like(base.square), model.used.parameters)
    weights = free[:, None] * np.linalg.inv(_into_the_cone(model)) / step
    return jax.tree.map(lambda own, at_base: einsum("kl,l...->k...", weights, own - at_base[None]), moved, base)


@compilation.jit_light
def _adjustment(
    base: MomentSums, slopes: _Sums, point: Parameters, ridge: Array, model: OutlinedModel, static: Static
) -> Adjustment:
    how, structure, dispersion = static.value, model.structure, jnp.exp(point.log_dispersion)
    root, columns = solve_fixed(base.total, model, ridge).root, model.basis.fixed
    inverse, projected = dot(root, root.T), einsum("ai,kab->kib", columns, slopes.total[:, :-1])
    of_omega = einsum("kib,bj->kij", projected[..., :-1], columns)
    relative = einsum("ai,kij->kaj", inverse, of_omega)
    restriction, into = -einsum("kaa->k", relative), coordinates_at(point.cov, model).into
    cov, square, step = dot(into, point.cov), base.square / dispersion, None
    score = (square + base.restriction - base.trace) / 2
    degrees = model.nobs - (model.num_fixed if how.is_restricted else 0)

    # tr(P E_k P E_l), with V⁻¹ for P under ML. The passes held β and REML's root; two terms add how those would move.
    expected = slopes.rest + (base.information if len(structure.random) == 1 else 0)
    if how.is_restricted and not structure.crossing:
        expected += einsum("kab,lba->kl", relative, relative)
    if how.is_linear:
        pull = projected[..., -1] - einsum("kij,j->ki", of_omega, point.fixed)
        observed = -expected - (slopes.square + 2 * dot(pull, dot(inverse, pull.T))) / dispersion
        information, fallback = _joint(observed, square, degrees), _joint(base.information, base.trace, degrees)
    else:
        information = fallback = _joint(expected + _LEFT_OVER * base.information, base.trace - restriction, degrees)
        if not how.by_reml:
            step, score = _step_of_reml(cov, square, restriction, base.trace, information, model)
            cov += step[:-1]
    spread = _spread(information, fallback, how.is_maximum or not how.is_linear, cov, score, model)

    # ∂V/∂σ, and last ∂V/∂log φ, which is V itself.
    of_cov = dispersion * jnp.concatenate([-einsum("kab,bj->kaj", relative, inverse), inverse[None]])
    of_cov = einsum("ai,kij,bj->kab", model.basis.fixed_back, of_cov, model.basis.fixed_back)
    added = None if step is None else symmetric(einsum("k,kab->ab", step, of_cov))
    absorbed = _absorbed(restriction, base.trace, into, model)
    return Adjustment(einsum("kj,kab->jab", spread, of_cov), None if how.is_linear else of_cov[-1], added, absorbed)


def _joint(of_cov: Array, shared: Array, degrees: Array) -> Array:
    """The information for σ and then log φ, from twice its parts."""
    return jnp.block([[symmetric(of_cov), shared[:, None]], [shared[None], jnp.maximum(degrees, 1)]]) / 2


def _step_of_reml(
    cov: Array, square: Array, restriction: Array, trace: Array, information: Array, model: OutlinedModel
) -> tuple[Array, Array]:
    """From a maximum of the likelihood, within the cone; and the score for σ that is left after it.

    At that maximum the likelihood's own score is zero, but for its part that points out of the cone.
    """
    null, _ = _null_space(cov, model.structure)
    score = (restriction + _LEFT_OVER * trace + dot(congruence(null, model.structure), square - trace)) / 2
    of_cov, shared, own = information[:-1, :-1], information[:-1, -1], information[-1, -1]
    free = int(model.traits.estimates_dispersion) / own
    of_dispersion = free * model.num_fixed / 2
    score, of_cov = score - shared * of_dispersion, of_cov - free * jnp.outer(shared, shared)
    step = scoring_step(cov, score, of_cov, trace, model, model.tolerance) - cov
    return jnp.append(step, of_dispersion - free * dot(shared, step)), score - dot(of_cov, step)


def _null_space(cov: Array, structure: Structure) -> tuple[Array, Array]:
    """The projection on Σ's, and Σ⁺."""
    values, vectors = eigh(structure.unpack(cov))
    kept = values > max(_ON_THE_BOUNDARY, _ROUNDING * epsilon(cov))
    parts = jnp.where(kept, 0, jnp.ones_like(values)), 1 / jnp.where(kept, values, jnp.inf)
    null, pseudo_inverse = (structure.within_blocks(dot(vectors * part[None], vectors.T)) for part in parts)
    return null, pseudo_inverse


def _spread(
    information: Array, fallback: Array, is_maximum: bool, cov: Array, score: Array, model: OutlinedModel
) -> Array:
    """R, along the directions M that keep Σ's rank. Away from a maximum, the `fallback` stands in for the information.

    A step M moves Σ's null block by M Σ⁺ M, and there the score is not zero. That curvature adds to the information.
    """
    structure, units = model.structure, model.structure.units(cov.dtype)
    null, pseudo_inverse = _null_space(cov, structure)
    outwards = dot(null, dot(structure.unpack(masked(score, model.used.parameters)), null))
    curvature = -2 * einsum("ab,kbc,cd,lda->kl", outwards, units, pseudo_inverse, units)
    free = masked(jnp.ones_like(cov), model.used.parameters)
    of_cov = free[:, None] * (jnp.eye(len(cov), dtype=cov.dtype) - congruence(null, structure))
    tangent = block_diag(of_cov, jnp.full((1, 1), model.traits.estimates_dispersion, cov.dtype))

    def along(matrix: Array) -> tuple[Array, Array]:
        return eigh(symmetric(dot(tangent, dot(matrix, tangent.T)) + identity(tangent) - tangent))

    first = along(information + jnp.pad(curvature, (0, 1)))
    values, vectors = choose(is_maximum & (first[0][0] > 0), first, along(fallback))
    return dot(tangent, vectors) / jnp.sqrt(jnp.abs(values))[None]


def _absorbed(restriction: Array, trace: Array, into: Array, model: LinearModel) -> Array:
    """1 - tr(P E) / tr(V⁻¹E), where E is the derivative by one of the user's variances."""
    columns = general_inverse(model.basis.random_back).T
    directions = dot(model.structure.pack(columns[:, :, None] * columns[:, None]), into.T)
    whole = dot(directions, trace)
    return dot(directions, restriction) / jnp.where(whole > 0, whole, jnp.inf)


@compilation.jit_light
def errors_and_degrees(cov: Array, adjustment: Adjustment, nobs: Array) -> tuple[Array, Array]:
    """Of each fixed effect's test. In derivatives, the degrees of freedom and the errors' widening are held.

    Infinitely many degrees of freedom would make NaN of t's distribution in JAX.
    """
    is_known = jnp.diagonal(cov) > 0  # unless the fit failed, or the column is a spare one
    variances = jnp.where(is_known, jnp.diagonal(cov), 1)
    working = variances if adjustment.working_cov is None else jnp.diagonal(adjustment.working_cov)
    added = 0 if adjustment.added_cov is None else jnp.diagonal(adjustment.added_cov)
    changes, working, widening = jax.lax.stop_gradient((adjustment.changes, working, 1 + added / variances))
    degrees = 2 / jnp.sum((einsum("jaa->ja", changes) / working[None]) ** 2, axis=0)
    degrees = jnp.where(degrees < 1 / epsilon(cov), degrees, jnp.maximum(nobs, MANY_GROUPS).astype(cov.dtype))
    widening = jnp.where(jnp.isfinite(widening) & (widening > 0), widening, 1)
    return jnp.where(is_known, jnp.sqrt(variances) * jnp.sqrt(widening), 0), degrees


def adjustment_of(engine: Engine, model: WorkingModel, estimate: Estimate) -> Adjustment | None:
    """For a finished fit, on the host. None if rounding takes it, which must not fail a `save`."""
    from scipy.linalg import block_diag

    structure, basis, p = model.structure, jax.device_get(model.basis), len(estimate.fixed)
    spare = [size - len(cov) for size, cov in zip(structure.sizes, estimate.random_cov, strict=True)]  # They come last.
    into: Any = np.linalg.inv(basis.random_back)
    cov = structure.pack(into @ block_diag(*map(np.pad, estimate.random_cov, [(0, n) for n in spare])) @ into.T)
    fixed = np.linalg.solve(basis.fixed_back, np.pad(estimate.fixed, (0, len(basis.origin) - p))) - basis.origin
    point = Parameters._make([fixed, cov / estimate.dispersion, np.log(estimate.dispersion), theta_of(estimate), None])
    tiled, others = None, []
    if not model.traits.is_linear:
        means = [np.pad(own, ((0, 0), (0, count))) for own, count in zip(estimate.random, spare, strict=True)]
        tiled, _ = engine.map(_by_slot, [engine.shards], [means[level] for level in structure.tiled])
        others = [means[level] for level in structure.others]
    found = adjustment_at(engine, model, estimate.method, Fit._make([point, np.int32(estimate.status), tiled, others]))
    *matrices, absorbed = jax.device_get(found)
    is_own = np.concatenate([np.arange(size) < size - n for size, n in zip(structure.sizes, spare, strict=True)])
    changes, *covs = jax.tree.map(lambda own: own[..., :p, :p], matrices)
    found = Adjustment._make([changes[changes.any(axis=(1, 2))], *covs, absorbed[is_own]])
    return found if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)) else None


def _by_slot(shard: Shard, effects: Sequence[Array]) -> tuple[list[Array], None]:
    pairs = zip(effects, shard.tree.codes, strict=True)
    return [host_or_traced(own)[host_or_traced(codes)] for own, codes in pairs], None
