"""The exact fit, which `Refined` hands its work to, and its results."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard, Tree
from mhglm.linalg.dense import dot, einsum
from mhglm.linalg.factorizations import upper_inverse
from mhglm.lmm.model import LinearModel, OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.results import Effects, Outcome, is_singular
from mhglm.lmm.sums import MomentSums
from mhglm.methods.base import Fitted, LevelEffects, Method
from mhglm.methods.exact import newton, search
from mhglm.methods.exact.derivative import differentiable_solve
from mhglm.methods.exact.integrand import sum_by_level
from mhglm.methods.exact.passes import Groups, Posteriors
from mhglm.methods.exact.point import embedding
from mhglm.methods.exact.problem import Options, Problem
from mhglm.methods.exact.search import Solution
from mhglm.methods.expansion import expand, expected_covariances
from mhglm.methods.quadrature.density import dispersion_and_theta, joint_with_theta
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Traced
from mhglm.runtime.tracing import Static, host_or_traced

# A rule's nodes grow as a power of its dimensions.
_MOST_EFFECTS, _MOST_NESTED_INTERCEPTS = 3, 4


def can_integrate(levels: Structure) -> bool:
    return sum(levels.sizes) <= (_MOST_NESTED_INTERCEPTS if max(levels.sizes) == 1 else _MOST_EFFECTS)


@dataclass(frozen=True)
class Exact(Method):
    levels: Structure  # the random part, without spare columns
    tolerance: float | None
    max_steps: int
    name: ClassVar = "refined"

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        solution = _solve(engine, model, Options(self.levels, self.tolerance, self.max_steps))
        outcome, point, singular = _outcome(solution._replace(groups=None), self.levels, model.outline)
        posteriors, _ = engine.map(_with_spare, [solution.groups], self.levels, model.linear)

        def on_the_boundary() -> Array:
            """There Σ does not move with S, so the information for S says nothing of it."""
            _, sums = engine.map(_expanded, [engine.shards, posteriors], point, model)
            return expected_covariances(sums, point, False, model.outline)[1]

        cov_cov = engine.when(host_or_traced(singular), on_the_boundary, outcome.cov_cov)
        return Fitted(outcome._replace(cov_cov=cov_cov), posterior_effects, [engine.shards, posteriors])


def _solve(engine: Engine, model: WorkingModel, options: Options) -> Solution:
    solve = differentiable_solve if isinstance(engine, Traced) else search.solve
    return solve(Problem(engine, engine.shards, model, options))


@compilation.jit_light
def _outcome(solution: Solution, levels: Structure, model: OutlinedModel) -> tuple[Outcome, Parameters, Array]:
    """With the same estimates as `Parameters`, and whether they are singular."""
    point, own, p = solution.point, embedding(levels, model), len(solution.point.fixed)
    prior = (solution.caveat > 0).astype(model.dtype)
    joint = newton.covariance(newton.objective(point, solution.sums, prior, levels, model))

    def covariance_of(root: Array) -> Array:
        half = dot(own, levels.unpack(root))
        return model.structure.pack(dot(half, half.T))

    slope, of_root = jax.jacfwd(covariance_of)(point.root), slice(p, p + len(point.root))
    log_dispersion, theta = dispersion_and_theta(point.nuisance, model)
    cov = covariance_of(point.root) * jnp.exp(-log_dispersion)
    outcome = Outcome(
        fixed=point.fixed,
        fixed_cov=joint[:p, :p],
        cov=cov,
        cov_cov=dot(slope, dot(joint[of_root, of_root], slope.T)),
        dispersion=jnp.exp(log_dispersion),
        theta=theta,
        loglik=solution.sums.loglik + model.totals.constant,
        status=solution.status,
        steps=solution.steps,
        approximation_error=solution.error,
        joint_cov=joint_with_theta(joint, p, theta, model),
    )
    return outcome, Parameters(point.fixed, cov, log_dispersion, theta), is_singular(cov, model)


@compilation.jit_heavy
def _with_spare(groups: Groups, levels: Structure, model: LinearModel) -> tuple[Posteriors, None]:
    (mean, cov, slope), own = (part.astype(model.dtype) for part in groups.posteriors), embedding(levels, model)
    return Posteriors(dot(own, mean), einsum("ia,abm,jb->ijm", own, cov, own), einsum("ia,apm->ipm", own, slope)), None


def _expanded(shard: Shard, posteriors: Posteriors, point: Parameters, model: WorkingModel) -> tuple[None, MomentSums]:
    return None, expand(shard, posteriors.mean.T, point, model)[1]


def posterior_effects(
    shard: Shard, found: Posteriors, outcome: Outcome, paths: Static, model: WorkingModel
) -> LevelEffects:
    return _by_level(shard.tree, found, outcome, paths, model.linear)


@compilation.jit_heavy
def _by_level(tree: Tree, found: Posteriors, outcome: Outcome, paths: Static, model: LinearModel) -> LevelEffects:
    """In the user's coordinates."""
    basis, structure, width = model.basis, model.structure, model.structure.random_width
    prior = outcome.dispersion * structure.unpack(outcome.cov)[..., None]
    to_stored, levels = dot(basis.transform[:width, :width].T, basis.random), []

    def both_sides(matrix: Array, cov: Array) -> Array:
        return einsum("ia,abm,jb->mij", matrix, cov, matrix)

    for level, (span, codes) in enumerate(zip(structure.spans, tree.codes, strict=True)):
        mean, cov, slope = found
        if level + 1 < len(tree.codes):  # A group with no innermost slot keeps its prior.
            mean, cov, slope = (sum_by_level(part, tree, level, counted=level) for part in (mean, cov - prior, slope))
            cov += prior
        to_user, path = basis.random_back[span, span], slice(span.stop)
        effects = Effects(dot(to_user, mean[span]).T, both_sides(to_user, cov[span, span]))
        if paths.value:
            effects = effects._replace(
                path_var=both_sides(to_stored[:, path], cov[path, path]) if level else None,
                path_slope=einsum("ia,apm,pq->miq", to_stored[:, path], slope[path], upper_inverse(basis.fixed_back)),
            )
        levels.append((codes, effects))
    return levels
