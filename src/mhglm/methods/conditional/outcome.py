"""What is found at given parameters, in the form that a method returns."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.lmm.model import LinearModel, Parameters
from mhglm.lmm.results import Outcome


def outcome_at(point: Parameters, loglik: Array, status: Any, steps: Any, model: LinearModel) -> Outcome:
    """The parameters are known, so they have no variance. `loglik` lacks the constant among the totals."""
    loglik += model.totals.constant
    status = jnp.maximum(status, worst_status({Status.NOT_CONVERGED: ~jnp.isfinite(loglik)}))
    status = jnp.where(model.status > 0, model.status, status)
    return Outcome(
        fixed=point.fixed,
        fixed_cov=jnp.zeros(point.fixed.shape * 2, model.dtype),
        cov=point.cov,
        cov_cov=jnp.zeros(point.cov.shape * 2, model.dtype),
        dispersion=jnp.exp(point.log_dispersion),
        theta=point.theta,
        loglik=loglik,
        status=status,
        steps=jnp.asarray(steps, jnp.int32),
        approximation_error=jnp.zeros((), model.dtype),
    )
