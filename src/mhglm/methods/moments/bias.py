"""How far the moment estimates are from the maximum of the likelihood, as one step towards it shows.

The step is a pass of the refinement, from sites that expand each row's likelihood about its empirical Bayes mean.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.linalg.dense import dot
from mhglm.lmm.interface import Information
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.results import Outcome
from mhglm.lmm.solvers import solver_for
from mhglm.lmm.sums import directions
from mhglm.lmm.whitening import whiten
from mhglm.methods.base import Fitted
from mhglm.methods.expansion import working_sites
from mhglm.methods.moments.method import Moments
from mhglm.methods.refined.passes import PassSums, plain_pass
from mhglm.methods.refined.problem import Options
from mhglm.methods.refined.scoring import propose
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine

_OPTIONS = Options(reml=False, nodes=5, tolerance=None, max_steps=1)  # A digit of the step is enough.


@dataclass(frozen=True)
class GaugedMoments(Moments):
    """The same estimates, with the length of that step as their `approximation_error`."""

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        fitted = super().fit(engine, model)
        _, sums = engine.map(_pass, [engine.shards, *fitted.local], fitted.outcome, model)
        error = _longest_step(fitted.outcome, sums, model.outline)
        return fitted._replace(outcome=fitted.outcome._replace(approximation_error=error))


def _point(outcome: Outcome) -> Parameters:
    return Parameters(outcome.fixed, outcome.cov, jnp.log(outcome.dispersion), outcome.theta)


def _pass(shard: Shard, of_fits: Information, outcome: Outcome, model: WorkingModel) -> tuple[None, PassSums]:
    rows, point = whiten(shard, model), _point(outcome)
    _, mean = solver_for(model).moment_sums_and_means(of_fits, rows, point.fixed, point.cov)
    return None, plain_pass(shard, working_sites(rows, mean, point.theta, model), point, model, _OPTIONS)[1]


@compilation.jit_light
def _longest_step(outcome: Outcome, sums: PassSums, model: OutlinedModel) -> Array:
    """Of the user's fixed effects and variances, in the standard errors that the fit reports."""
    proposal = propose(_point(outcome), sums, jnp.zeros((), bool), model, _OPTIONS)[0]
    to_variances = jnp.diagonal(directions(model.basis.random_back, model.structure), axis1=1, axis2=2).T
    cov_step = jnp.exp(proposal.log_dispersion) * proposal.cov - outcome.dispersion * outcome.cov

    def in_errors(to_user: Array, step: Array, cov: Array) -> Array:
        return jnp.abs(dot(to_user, step)) / jnp.sqrt(jnp.sum(dot(to_user, cov) * to_user, axis=1))

    of_fixed = in_errors(model.basis.fixed_back, proposal.fixed - outcome.fixed, outcome.fixed_cov)
    steps = jnp.concatenate([of_fixed, in_errors(to_variances, cov_step, outcome.cov_cov)])
    return jnp.max(jnp.where(jnp.isfinite(steps), steps, 0))
