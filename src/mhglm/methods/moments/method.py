"""The moment estimator. Steps and equations are numbered as in Perry (2017), whose section 3.4 this follows.

The paper keeps each group's fit as (V, D, η̂). Here it is kept as the pseudo-rows R = D V' with the responses R η̂.
They form a linear mixed model of unit weights, whose marginal covariance is D (V₂' Σ V₂ + D⁻²) D. Its inverse
therefore carries the semi-weights W of equation (7), and the paper's sums are the solver's `MomentSums`:

    Ω  = Σ V₁ W V₁'                (3)    `normal_equations`
    Â  = Σ a a'                           `square`, with a = V₂ W (V' η̂ - V₁' β)
    Ω₂ = Σ V₂ W V₂' ⊗ V₂ W V₂'     (5)    `information`

Σ is held over φ throughout, as the paper's Σ̄.
"""

import operator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.linalg.dense import dot, einsum, epsilon, with_ridge
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.covariance import coordinates_at, directions
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.nested import NestedSolver, products_of
from mhglm.lmm.precision import Precision, is_plain_logistic, single_first
from mhglm.lmm.solver import RESIDUAL_ROUNDING, At, Fitted, MomentSums, Sites, is_unidentified
from mhglm.methods.base import Method, require_choice, require_counts
from mhglm.methods.moments.conclusion import Match, Pooled, conclude, sandwich
from mhglm.methods.moments.group_fits import Plan, Tally, fit_groups, pilot_theta, rank_bound
from mhglm.methods.moments.weights import Reduced, Weights, first_weights, repaired, standardizing_scales
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static, host_or_traced


@stable_pickle
@dataclass(frozen=True)
class Moments(Method):
    """Perry's (2017) moment estimator: each group is fitted alone, and the fits are combined by matching moments.

    It is biased towards zero for binary and count data in small groups.

    Args:
        weighting: of the first step: "semi", "weighted" or "unweighted". Later steps are semi-weighted.
        steps: how many times the moments are matched. After one semi-weighted step the standard errors
            take the starting covariance as true, and can be far off.
        psd: the repair of a covariance that is not positive semidefinite: "shrink" scales down the noise
            that is subtracted, and "project" clips the eigenvalues.

    Raises:
        InputError: for any other value.

    Examples:
        >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy, method=mhglm.Moments(psd="project"))
        >>> model.fixef().round(1).tolist()
        [251.4, 10.5]
    """

    weighting: str = "semi"
    steps: int = 2
    psd: str = "shrink"
    name: ClassVar = "moments"
    takes_known_dispersion: ClassVar = True

    def __post_init__(self) -> None:
        require_choice(self, "weighting", "semi", "weighted", "unweighted")
        require_choice(self, "psd", "shrink", "project")
        require_counts(self, "steps")

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        return combine_fits(engine, self._first_stage(engine, model), model, model.family, self)

    def _first_stage(self, engine: Engine, model: WorkingModel) -> "FirstStage":
        most_rank, theta = rank_bound(engine, model), pilot_theta(engine, model)

        def fit_in(precision: Precision) -> FirstStage:
            return _fit_each_group(engine, theta, model, Plan(most_rank, precision is Precision.SINGLE), self)

        if not is_plain_logistic(model):
            return fit_in(Precision.DOUBLE)
        return single_first(engine, model, fit_in, lambda stage: stage.tally.unconverged > 0)


# Step 1: fit each group alone.


class FirstStage(NamedTuple):
    reduced: Local  # each shard's `Reduced`
    total: Array  # the products of all pseudo-rows
    tally: Tally
    theta: Array


def _fit_each_group(engine: Engine, theta: Array, model: WorkingModel, plan: Plan, method: Moments) -> FirstStage:
    keep_rows = Static(method.weighting == "unweighted")
    reduced, (total, tally) = engine.map(_reduce_shard, [engine.shards], theta, model, plan, keep_rows)
    return FirstStage(reduced, total, tally, theta)


def _reduce_shard(
    shard: Shard, theta: Array, model: WorkingModel, plan: Plan, keep_rows: Static
) -> tuple[Reduced, tuple[Array, Tally]]:
    fits = fit_groups(shard, theta, model, plan)
    rows = fits.as_rows()
    information = products_of(rows, Sites(rows.weights, rows.y), model)
    return Reduced(information, rows if keep_rows.value else None), (information.total, fits.tally.summed())


# Steps 2 to 5: combine the fits. Step 6, the empirical Bayes means, is the solver's posterior.


def combine_fits(engine: Engine, stage: FirstStage, model: WorkingModel, family: Family, method: Moments) -> Fitted:
    """`family` is that of the data. From summaries alone, `model` is the linear model of the pseudo-rows."""
    pooled = _pool(stage.total, stage.tally, model, family)
    information = engine.select(operator.attrgetter("information"), stage.reduced)
    first = first_weights(engine, stage.reduced, information, pooled.scales, model, method.weighting)

    def match_again(last: Match) -> Match:  # Step 5
        found = _match_moments(engine, Weights(information, last.cov), pooled, model, method)
        return found._replace(unidentified=found.unidentified | last.unidentified)

    if method.weighting == "semi":
        p, dtype = len(model.structure.fixed), model.dtype
        start = Match(np.zeros(p, dtype), np.zeros((p, p), dtype), first.cov, np.False_)
        match = engine.repeat(method.steps, match_again, start)
    else:
        match = engine.repeat(method.steps - 1, match_again, _match_moments(engine, first, pooled, model, method))
        if method.steps == 1:
            match = match._replace(unit_cov=sandwich(engine, first, stage.total, match, model))
    outcome = conclude(engine, information, match, pooled, stage.tally, stage.theta, model, family)
    return NestedSolver(engine, information, model).fitted(outcome._replace(steps=np.int32(method.steps)))


@compilation.jit_light
def _pool(total: Array, tally: Tally, model: WorkingModel, family: Family) -> Pooled:
    """Step 2: φ̂ = Σ (n - r) φ̂ᵢ / Σ (n - r), for groups of n rows and rank r with Pearson's estimates φ̂ᵢ."""
    dispersion, exact = jnp.asarray(family.known_dispersion or 1, total.dtype), jnp.zeros((), bool)
    if family.estimates_dispersion:
        free = (tally.nobs - tally.rank).astype(total.dtype)
        rounding = (RESIDUAL_ROUNDING * epsilon(total)) ** 2 * (total[-1, -1] + model.origin_square)
        exact = (free <= 0) | ~(tally.pearson > rounding)
        dispersion = jnp.where(exact, 1, tally.pearson / jnp.maximum(free, 1))
    status = worst_status({Status.DISPERSION_UNIDENTIFIED: exact, Status.NOT_CONVERGED: tally.unconverged > 0})
    return Pooled(dispersion, standardizing_scales(total, model), jnp.maximum(status, model.status))


def _match_moments(engine: Engine, weights: Weights, pooled: Pooled, model: WorkingModel, method: Moments) -> Match:
    """Steps 3 and 4, under these weights. The solver gives equation (4), β̂ = Ω⁻¹ Σ V₁ W V' η̂, and the sums at it."""
    ridge = (host_or_traced(pooled.status) > Status.NOT_CONVERGED.value).astype(model.dtype)
    at = At(weights.cov, coordinates_at(weights.cov, model.linear), ridge=ridge)
    solved = NestedSolver(engine, weights.information, model).solve(at)
    return _matched(solved.fit, solved.sums, at, weights.noise, pooled, model, method)


@compilation.jit_light
def _matched(
    fit: Any, sums: MomentSums, at: At, noise: Array | None, pooled: Pooled, model: WorkingModel, method: Moments
) -> Match:
    """Equation (6), Σ̂ = Ŝ - φ̂ B, made positive semidefinite; and whether Ω₂ is singular.

    Ŝ = Ω₂⁻¹ Â, and B = Ω₂⁻¹ Σ V₂ W D⁻² W V₂'. For the semi-weights of Σ₀, that is B = Ω₂⁻¹ Σ V₂ W V₂' - Σ₀.
    """
    structure, width = model.structure, model.structure.random_width
    unidentified = is_unidentified(sums.information)
    out = at.coordinates.out
    solve = dot(out, inverse(with_ridge(sums.information, unidentified)))

    trace = sums.trace
    if noise is not None:
        trace = einsum("kab,ab,kl->l", directions(model.basis.random, structure), noise[:width, :width], out)
    spread, bias = dot(solve, sums.square / pooled.dispersion), dot(solve, trace) - at.cov
    cov = repaired(spread, bias, pooled.scales, structure, method.psd)
    return Match(fit.fixed, dot(fit.root, fit.root.T), cov, unidentified)
