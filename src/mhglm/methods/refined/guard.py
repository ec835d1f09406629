"""The guard against an iteration that goes astray. It starts again with damping, and then under a weak prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.errors import Status, worst_status
from mhglm.linalg.factorizations import is_degenerate
from mhglm.lmm.model import OutlinedModel, Parameters
from mhglm.lmm.sums import normal_equations
from mhglm.methods.refined.passes import PassSums
from mhglm.methods.separation import SEPARATING_VARIANCE

_LARGEST_VARIANCE = 1e4  # on the link's scale, for a predictor of unit scale: no sites hold beyond it
_LEAST_INFORMATION = 1e-2  # in the direction of any fixed effect, likewise
PASSES_TO_SETTLE = 60  # by when the steps must be small: an ordinary fit takes about fifteen
_SMALL_STEP, _SMALL_IN_TOLERANCES = 1e-3, 100  # standard errors, or tolerances if those are longer
_PASSES_TO_FINISH = 3 * PASSES_TO_SETTLE  # by when even small steps must have ended
_DAMPING = 0.6  # The first attempt may have failed by overshooting, as it would on separated data.


class Guard(NamedTuple):
    caveat: Array  # the status that the weak prior calls for, or 0 if it is off
    began: Array  # the passes before this attempt

    @property
    def prior(self) -> Array:
        return self.caveat > 0

    def damping(self, model: OutlinedModel) -> Array:
        return jnp.where((self.began > 0) | (self.caveat == Status.REGULARIZED), _DAMPING, jnp.ones((), model.dtype))

    def is_too_slow(self, steps: Array, length: Array, tolerance: Array) -> Array:
        small = ~(length > jnp.maximum(_SMALL_STEP, _SMALL_IN_TOLERANCES * tolerance))
        return steps - self.began >= jnp.where(small, _PASSES_TO_FINISH, PASSES_TO_SETTLE)

    def can_step_in(self, model: OutlinedModel) -> Array:
        return ~self.prior & ((self.began == 0) | model.traits.can_separate) & (not model.traits.is_linear)

    def stepped_in(self, steps: Array, separated: Array) -> "Guard":
        return Guard(worst_status({Status.REGULARIZED: separated, Status.PARTLY_IDENTIFIED: self.began > 0}), steps)


def running_away(proposal: Parameters, sums: PassSums, model: OutlinedModel) -> tuple[Array, Array]:
    """Whether a variance has no end, and whether that is because the groups separate the data."""
    if sums.rows is None or not model.traits.can_separate:
        return jnp.zeros((), bool), jnp.zeros((), bool)
    variance = jnp.linalg.norm(proposal.cov) * jnp.exp(proposal.log_dispersion)
    separated = (variance > SEPARATING_VARIANCE) & (sums.rows.contrary == 0)
    return separated | (variance > _LARGEST_VARIANCE), separated


def information_vanishes(gram: Array, model: OutlinedModel) -> Array:
    """For a fixed effect of single trials: a sign of separation, where the test for it has been left out."""
    information, _ = normal_equations(gram, model)
    return is_degenerate(information, jnp.ones(len(information), gram.dtype), _LEAST_INFORMATION)
