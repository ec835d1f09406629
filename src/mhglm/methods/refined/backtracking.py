"""The last good point. A linear model's likelihood is exact, so there it can veto a step and have it halved."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.linalg.dense import epsilon
from mhglm.lmm.model import OutlinedModel, Parameters
from mhglm.methods.refined.scoring import Evaluation
from mhglm.runtime.tracing import choose

_MOST_BACKTRACKS = 8  # A step of 2⁻⁸ that still loses is lost in rounding, and is taken.
_ROUNDING, _NEGLIGIBLE = 64, 1e-6  # losses of log-likelihood: times ε and the size of its terms; and in itself


class Accepted(NamedTuple):
    point: Parameters
    proposal: Parameters  # where the plain step from it leads
    evaluation: Evaluation  # and what was found there
    backtracks: Array  # since then


def rejects(
    last: Accepted, trial: Accepted, finite: Array, gram: Array, model: OutlinedModel, is_probed: bool
) -> Array:
    """With probes, a pass does not know the likelihood."""
    if not model.traits.is_linear:
        return jnp.zeros((), bool)
    loglik = trial.evaluation.loglik
    size = gram[-1, -1] / jnp.exp(trial.proposal.log_dispersion) + jnp.abs(loglik)
    lost = loglik < last.evaluation.loglik - _ROUNDING * epsilon(loglik) * size - _NEGLIGIBLE
    return (last.backtracks < _MOST_BACKTRACKS) & (~finite | (lost & (not is_probed)))


def update(last: Accepted, trial: Accepted, accepted: Array, rejected: Array, extrapolated: Array) -> Accepted:
    """The first backtrack from an extrapolated point is to the plain step, and later ones halve that."""
    backtracks = jnp.where((last.backtracks == 0) & ~extrapolated, 2, last.backtracks + 1)
    return choose(accepted, trial, last)._replace(backtracks=jnp.where(rejected, backtracks, 0))


def shorter_step(last: Accepted) -> Parameters:
    """The fixed effects are profiled out, so they take their whole step."""
    share = 0.5 ** (last.backtracks - 1).astype(last.point.cov.dtype)
    return last.point.towards(last.proposal, share)._replace(fixed=last.proposal.fixed)
