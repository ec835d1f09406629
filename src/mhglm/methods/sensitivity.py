"""What tests of the fixed effects must allow for, since the covariance parameters ψ = (σ, log φ) are estimates.

The fixed effects of a linear model have the covariance V = φ Ω⁻¹. With R R' the inverse information for ψ, the
*changes* are the matrices M_j = Σ_k R_kj ∂V/∂ψ_k. The variance of l'V l is the sum of (l'M_j l)², which gives
Satterthwaite's degrees of freedom.

Any other family is taken by its working linear model at the fit. Maximum likelihood ignores what the fixed effects
absorb, so its ψ is too small. One scoring step Δ of REML mends that, exactly so in a balanced linear design, and adds
Σ_k Δ_k ∂V/∂ψ_k to V.

A solve gives Ω and the score. Their derivatives are differences of solves: automatic differentiation would compile for
longer than the fit took.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.padding import Used, masked
from mhglm.data.products import combine_columns, random_part
from mhglm.data.tiles import Rows, Shard
from mhglm.families.composite import Composite
from mhglm.linalg.dense import diagonal, dot, einsum, epsilon, identity, symmetric
from mhglm.linalg.factorizations import conjugate_axes, upper_inverse
from mhglm.lmm.basis import standardize
from mhglm.lmm.covariance import congruence, coordinates_at, into_the_cone, null_projector, same_rank, scoring_step
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.solver import At, MomentSums, Solved, normal_equations
from mhglm.lmm.solvers import solver_for
from mhglm.methods.base import Method, Specification
from mhglm.methods.composites import at_values, for_all_fixed
from mhglm.methods.estimate import Estimate, theta_of
from mhglm.methods.pooling import at_its_point, with_filler
from mhglm.methods.propagation import fixed_ridge
from mhglm.methods.refined import Refined
from mhglm.methods.working import Working
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static, host_or_traced, is_traced

MANY_GROUPS = 1000  # On so many degrees of freedom, the 97.5% point of t is the normal's within 0.13%.
# Steps are in the `Coordinates`, where the covariance with a group's noise is the identity.
_STEP = 30  # times the root of Ω's rounding, which balances that against the step's own error
# Times that, for an `Estimate` in double precision, which should have the same digits eagerly, under jit and on a mesh.
STEADY = 10
_PROBED_STEP, _PROBED_TOLERANCE = 1e-2, 1e-3  # The iterative solver's error, in standard errors, must be far less.
# Of ML's information and trace. Where the fixed effects take all of a factor's degrees of freedom, REML has neither.
# This share, above the differences' error, keeps the step finite and leaves tests there next to no degrees of freedom.
_LEFT_OVER = 1e-5
_TINY_VARIANCE = 1e-30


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
    others: Sequence[Array]  # those of the levels whose groups span shards, by code


def by_degrees(cov: Any, degrees: Any) -> Adjustment:
    """If V is known but for a factor, which is a scaled chi-square on so many degrees of freedom."""
    return Adjustment((cov * (2 / degrees) ** 0.5)[..., None, :, :])


def adjustment_at(engine: Engine, model: WorkingModel, method: Method, fit: Fit, stride: int = 1) -> Adjustment:
    """It has no derivative. `stride` lengthens the steps of its differences."""
    engine, model, fit = engine.constant((engine, model, fit))
    if isinstance(family := model.family, Composite) and family.has_scale:
        model = replace(model, traits=replace(model.traits, known_dispersion=None))
    refined = method if isinstance(method, Refined) else Refined()
    how = _How(model.traits.is_linear, bool(refined.reml), method.name in ("refined", "laplace"))
    solver = solver_for(engine, model, refined.solver, refined.probes)
    if not how.is_linear:
        solver = solver.holding(_AtTheFit(fit.point, fit.others), [fit.tiled])
    at, covs, step = _around(
        fit.point, fit.status, Static((how.is_restricted, solver.is_probed, stride)), model.outline
    )
    is_free = np.ones(len(covs), bool) if model.used.parameters is None else np.append(True, model.used.parameters)
    # An iterative solver's errors mostly cancel in the differences if all its solves start from the first.
    at = replace(at, warm=solver.cold())
    at = replace(at, warm=solver.solve(at).warm) if solver.is_probed else at
    solves: list[Solved] = []

    def solve(index: Any) -> tuple[None, tuple[MomentSums, Array]]:
        """In Python, those for spare parameters are left out."""
        if not solves or is_free[index]:
            solved = solver.solve(replace(at, cov=host_or_traced(covs)[index]))
            solves.extend([] if solves or is_traced(index) else [solved])
        else:
            solved = solves[0]
        assert solved.fit is not None
        return None, (solved.sums, solved.fit.root)

    _, (sums, roots) = engine.over(solve, len(covs))
    found = _adjustment(sums, roots, at, step, fit.point.log_dispersion, model.outline, Static(how))
    return _for_all_fixed(found, family) if isinstance(family, Composite) else found


def _for_all_fixed(found: Adjustment, family: Composite) -> Adjustment:
    """The variance of a fixed effect that is not in the working model does not change, so its size does not count."""
    changes, working, added = (for_all_fixed(own, family, (-2, -1)) for own in found[:3])
    is_other = [name not in family.varying for name in family.predictors.fixed]
    return Adjustment(
        changes, working + np.diag(is_other).astype(working.dtype) * _TINY_VARIANCE, added, found.absorbed
    )


class _How(NamedTuple):
    is_linear: bool
    by_reml: bool
    is_maximum: bool

    @property
    def is_restricted(self) -> bool:
        """Whether the information is REML's."""
        return self.by_reml or not self.is_linear


class _AtTheFit(Working):
    """At the fitted effects, of which a shard has those of the tiled levels."""

    others: Sequence[Array]

    def random_part(self, rows: Rows, model: WorkingModel, effects: Any) -> Array:
        structure, basis = model.structure, model.basis
        axes = dot(basis.random, upper_inverse(basis.random_back))
        z = combine_columns(axes.T, rows.columns[: structure.random_width])
        tiled, others = [own.T for own in effects], [own.T for own in self.others]
        return random_part(tiled, others, [z[span] for span in structure.spans], rows.tree, structure)


@compilation.jit_light
def _around(point: Parameters, status: Array, static: Static, model: OutlinedModel) -> tuple[At, Array, Array]:
    """Where to solve; the fit's σ, and then that after a step along each direction; and the length of those steps."""
    (is_restricted, is_probed, stride), coordinates = static.value, coordinates_at(point.cov, model.linear)
    size = 1 + jnp.sum(diagonal(model.structure.unpack(point.cov))) * model.row_information
    step = jnp.full_like(size, _PROBED_STEP) if is_probed else stride * _STEP * jnp.sqrt(epsilon(size) * size)
    moves = dot(np.pad(into_the_cone(model.structure, model.dtype), ((1, 0), (0, 0))), coordinates.out.T)
    ridge, tolerance = fixed_ridge(point, status > 0, model), jnp.full_like(size, _PROBED_TOLERANCE)
    return At(point.cov, coordinates, None, ridge, is_restricted, tolerance), point.cov[None] + step * moves, step


@compilation.jit_light
def _adjustment(
    sums: MomentSums, roots: Array, at: At, step: Array, log_dispersion: Array, model: OutlinedModel, static: Static
) -> Adjustment:
    """From the sums, and the roots of Ω⁻¹, of the solves `_around` the fit."""
    how, dispersion, into = static.value, jnp.exp(log_dispersion), at.coordinates.into
    free = masked(jnp.ones_like(at.cov), model.used.parameters)
    weights = free[:, None] * np.linalg.inv(into_the_cone(model.structure, model.dtype)) / step

    def slopes(values: Array) -> Array:
        return einsum("kl,l...->k...", weights, values[1:] - values[:1])

    base = jax.tree.map(lambda leaf: leaf[0], sums)
    omegas = jax.vmap(lambda total: normal_equations(total, model)[0])(sums.total)
    of_omega = einsum("ia,kij,jb->kab", roots[0], slopes(omegas), roots[0])  # relative to Ω
    own = masked(jnp.ones(len(omegas[0]), model.dtype), model.used.fixed)
    restriction = base.restriction if how.is_restricted else -einsum("kaa,a->k", of_omega, own)
    cov, square, change = dot(into, at.cov), base.square / dispersion, None
    score = (square + base.restriction - base.trace) / 2
    degrees = model.nobs - (model.num_fixed if how.is_restricted else 0)

    expected = slopes(sums.restriction - sums.trace)  # tr(P E_k P E_l), with V⁻¹ for P under ML
    if how.is_linear:
        observed = -expected - slopes(sums.square) / dispersion
        information, fallback = _joint(observed, square, degrees), _joint(base.information, base.trace, degrees)
    else:
        information = fallback = _joint(expected + _LEFT_OVER * base.information, base.trace - restriction, degrees)
        if not how.by_reml:
            change, score = _step_of_reml(cov, square, restriction, base.trace, information, model)
            cov += change[:-1]
    spread = _spread(information, fallback if how.is_linear else None, how.is_maximum, cov, score, model)

    # ∂V/∂σ, and last ∂V/∂log φ, which is V itself.
    back = dot(model.basis.fixed_back, roots[0])
    of_cov = dispersion * einsum("ai,kij,bj->kab", back, jnp.concatenate([-of_omega, identity(back)[None]]), back)
    added = None if change is None else symmetric(einsum("k,kab->ab", change, of_cov))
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
    null = null_projector(cov, model.structure)
    score = (restriction + _LEFT_OVER * trace + dot(congruence(null, model.structure), square - trace)) / 2
    of_cov, shared, own = information[:-1, :-1], information[:-1, -1], information[-1, -1]
    free = int(model.traits.estimates_dispersion) / own
    of_dispersion = free * model.num_fixed / 2
    score, of_cov = score - shared * of_dispersion, of_cov - free * jnp.outer(shared, shared)
    step = scoring_step(cov, score, of_cov, model, model.tolerance) - cov
    return jnp.append(step, of_dispersion - free * dot(shared, step)), score - dot(of_cov, step)


def _spread(
    information: Array, fallback: Array | None, is_maximum: bool, cov: Array, score: Array, model: OutlinedModel
) -> Array:
    """R, along the directions that keep Σ's rank. Away from a maximum, any `fallback` stands in for the information."""
    of_cov, curvature = same_rank(cov, score, model.linear)
    tangent = block_diag(of_cov, jnp.full((1, 1), model.traits.estimates_dispersion, cov.dtype))

    def along(matrix: Array) -> tuple[Array, Array]:
        matrix = symmetric(dot(tangent, dot(matrix, tangent.T)) + identity(tangent) - tangent)
        scale = jax.lax.rsqrt(jnp.abs(diagonal(matrix)))
        axes, curvatures = conjugate_axes(matrix * scale[None] * scale[:, None])
        return axes * scale[None], jnp.min(curvatures)

    axes, least = along(information + jnp.pad(curvature, (0, 1)))
    if fallback is not None:
        axes = jnp.where(is_maximum & (least > 0), axes, along(fallback)[0])
    return dot(tangent, axes.T)


def _absorbed(restriction: Array, trace: Array, into: Array, model: LinearModel) -> Array:
    """1 - tr(P E) / tr(V⁻¹E), where E is the derivative by one of the user's variances."""
    columns = upper_inverse(model.basis.random_back).T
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


def adjustment_of(
    engine: Engine, specification: Specification, estimate: Estimate, status: Any, used: Used | None = None
) -> Adjustment | None:
    """For a finished fit, on the host. None if rounding takes it, which must not fail a `save`."""
    from scipy.linalg import block_diag

    if isinstance(family := specification.family, Composite):
        family = with_filler(engine, at_values(family, estimate.fixed, estimate.parameters))
    model = standardize(engine, specification.structure, family, status, np.dtype(float), used)
    model = at_its_point(engine, model) if isinstance(family, Composite) else model
    structure, basis, p = model.structure, jax.device_get(model.basis), len(estimate.fixed)
    spare = [size - len(cov) for size, cov in zip(structure.sizes, estimate.random_cov, strict=True)]  # They come last.
    into: Any = np.linalg.inv(basis.random_back)
    cov = structure.pack(into @ block_diag(*map(np.pad, estimate.random_cov, [(0, n) for n in spare])) @ into.T)
    if isinstance(model.family, Composite):  # Its point is the estimate.
        point = Parameters._make([basis.origin, cov, np.zeros(()), np.zeros(0)])
    else:
        fixed = np.linalg.solve(basis.fixed_back, np.pad(estimate.fixed, (0, len(basis.origin) - p))) - basis.origin
        point = Parameters._make([fixed, cov / estimate.dispersion, np.log(estimate.dispersion), theta_of(estimate)])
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
