"""How far the moment estimates are from the maximum of the likelihood, as one step towards it shows.

The step is a pass of the refinement, from sites that expand each row's likelihood about its empirical Bayes mean.
"""

import operator
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Rows
from mhglm.linalg.dense import dot
from mhglm.lmm.covariance import directions
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.nested import NestedSolver, row_means
from mhglm.lmm.solver import At, Fitted, Outcome, Sites
from mhglm.methods.moments.method import Moments, combine_fits
from mhglm.methods.propagation import MomentStep, Options, PassSums, Plain
from mhglm.methods.tilting import Matching
from mhglm.methods.working import working_sites
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine

_NODES = 5  # A digit of the step is enough.


@dataclass(frozen=True)
class GaugedMoments(Moments):
    """The same estimates, with the length of that step as their `approximation_error`."""

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        stage = self._first_stage(engine, model)
        fitted, solver = (
            combine_fits(engine, stage, model, model.family, self),
            NestedSolver(engine, engine.shards, model),
        )
        point = _point(fitted.outcome)
        at, products = At.given(point, model), engine.select(operator.attrgetter("information"), stage.reduced)
        solved = solver.solve(replace(at, ridge=model.dtype.type(0)), _FromMoments(point, Matching(_NODES)), [products])
        error = _longest_step(fitted.outcome, PassSums(*solved[:3], at.coordinates, *solved[-3:]), model.outline)
        return fitted._replace(outcome=fitted.outcome._replace(approximation_error=error))


@compilation.jit_light
def _point(outcome: Outcome) -> Parameters:
    return Parameters(outcome.fixed, outcome.cov, jnp.log(outcome.dispersion), outcome.theta)


class _FromMoments(Plain):
    def sites(self, rows: Rows, model: Any, *local: Any) -> Sites:
        return working_sites(
            rows, row_means(local[0], rows, self.point.fixed, self.point.cov, model), self.point.theta, model
        )


@compilation.jit_light
def _longest_step(outcome: Outcome, sums: PassSums, model: OutlinedModel) -> Array:
    """Of the user's fixed effects and variances, in the standard errors that the fit reports."""
    proposal = MomentStep(model, 1, Options(False, _NODES, None)).propose(_point(outcome), sums, jnp.zeros((), bool))[0]
    to_variances = jnp.diagonal(directions(model.basis.random_back, model.structure), axis1=1, axis2=2).T
    cov_step = jnp.exp(proposal.log_dispersion) * proposal.cov - outcome.dispersion * outcome.cov

    def in_errors(to_user: Array, step: Array, cov: Array) -> Array:
        return jnp.abs(dot(to_user, step)) / jnp.sqrt(jnp.sum(dot(to_user, cov) * to_user, axis=1))

    of_fixed = in_errors(model.basis.fixed_back, proposal.fixed - outcome.fixed, outcome.fixed_cov)
    steps = jnp.concatenate([of_fixed, in_errors(to_variances, cov_step, outcome.cov_cov)])
    return jnp.max(jnp.where(jnp.isfinite(steps), steps, 0))
