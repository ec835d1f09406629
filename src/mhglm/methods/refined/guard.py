"""The guard against a likelihood with no finite maximum: the iteration starts again, under weak priors."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.linalg.factorizations import is_degenerate
from mhglm.lmm.model import OutlinedModel, Parameters
from mhglm.lmm.sums import normal_equations

_LARGEST_VARIANCE = 100.0  # on the link's scale, for a predictor of unit scale
_LEAST_INFORMATION = 1e-2  # in the direction of any fixed effect, likewise
PASSES_TO_SETTLE = 60  # by when the steps must be small: an ordinary fit takes about fifteen
_SMALL_STEP, _SMALL_IN_TOLERANCES = 1e-3, 100  # standard errors, or tolerances if those are longer
_PASSES_TO_FINISH = 3 * PASSES_TO_SETTLE  # by when even small steps must have ended
RESTART_DAMPING = 0.6  # The first attempt may have failed by overshooting.


class Guard(NamedTuple):
    prior: Array  # 1 if the weak priors are on, else 0
    caveat: Array  # the status that they call for


def init(partly_identified: Array, again: Array, model: OutlinedModel) -> Guard:
    """On starting `again`, a family that cannot separate gets no prior, only the damping."""
    caveats = {Status.PARTLY_IDENTIFIED: partly_identified, Status.REGULARIZED: again & model.traits.can_separate}
    return Guard((partly_identified | again).astype(model.dtype), worst_status(caveats))


def is_too_slow(steps: Array, length: Array, tolerance: Array) -> Array:
    small = ~(length > jnp.maximum(_SMALL_STEP, _SMALL_IN_TOLERANCES * tolerance))
    return steps >= jnp.where(small, _PASSES_TO_FINISH, PASSES_TO_SETTLE)


def is_running_away(proposal: Parameters, gram: Array, model: OutlinedModel) -> Array | bool:
    """Whether a fixed effect's information vanishes, as under separation, or a variance has no end."""
    if not model.traits.can_separate:
        return False
    dispersion, (information, _) = jnp.exp(proposal.log_dispersion), normal_equations(gram, model)
    unit = dispersion if model.traits.has_dispersion else jnp.minimum(model.totals.weight / model.nobs, 1)
    separated = is_degenerate(information, jnp.full(len(information), unit), _LEAST_INFORMATION)
    return separated | (jnp.linalg.norm(proposal.cov) * dispersion > _LARGEST_VARIANCE)
