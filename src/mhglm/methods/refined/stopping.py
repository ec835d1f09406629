"""When the iteration has converged, and when it is stuck."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.linalg.dense import epsilon
from mhglm.lmm.model import OutlinedModel
from mhglm.methods.refined.logit.tilting import few_nodes_suffice
from mhglm.methods.refined.problem import Options

_PROGRESS = 0.9  # A step is a new shortest one if it is under this share of the last such.
_PATIENCE = 8  # passes without one, after which the iteration is stuck
_LONGEST_LEAP = 3  # tolerances: a longer extrapolation shows slow convergence, with the end further off than a step
# Rounding can keep the steps above a tight tolerance. Steps under so many standard errors that have not shrunk for so
# many passes are that rounding.
_ROUNDING = {"float64": (1e-4, _PATIENCE - 1), "float32": (0.03, 3)}
_LOST_IN_STEPS = 16  # the roundings that add up in a step


class Progress(NamedTuple):
    steps: Array
    shortest: Array  # of the steps so far
    stalled: Array  # passes since then, or since the iteration was last stuck
    few_nodes: Array | None  # whether they will do for the next pass, if the options allow them

    @property
    def stuck(self) -> Array:
        return self.stalled >= _PATIENCE


def init(steps: Array, model: OutlinedModel, options: Options) -> Progress:
    count, few_nodes = jnp.zeros((), jnp.int32), jnp.ones((), bool) if options.single_precision else None
    return Progress(steps, jnp.full((), jnp.inf, model.dtype), count, few_nodes)


def update(last: Progress, length: Array, posterior_variance: Array | None, model: OutlinedModel) -> Progress:
    improved = length < _PROGRESS * last.shortest
    stalled = jnp.where(improved, 0, jnp.where(last.stuck, 0, last.stalled) + 1)
    few_nodes = None
    if last.few_nodes is not None and posterior_variance is not None:
        few_nodes = few_nodes_suffice(length, posterior_variance, model)
    now = Progress(last.steps + 1, last.shortest, stalled, few_nodes)
    return now._replace(shortest=jnp.where(improved | now.stuck, length, last.shortest))


def lost_to_rounding(cov: Array, model: OutlinedModel) -> Array | None:
    """ε w Σ, for the heavy rows' weight w: to integrate out their effects takes their information from w to 1 / Σ."""
    if model.totals.weight_powers is None:
        return None
    return epsilon(cov) * jnp.linalg.norm(cov) * model.row_information * model.heavy_weight


def has_converged(
    last: Progress, now: Progress, length: Array, leap_square: Array, tolerance: Array, lost: Array | None = None
) -> Array:
    """After a plain step of this length, and an extrapolation of this squared length.

    `lost` is the share of a heavy row's information that rounding takes, which lengthens the steps by about as much.
    """
    arrived = (length <= tolerance) & (leap_square <= (_LONGEST_LEAP * tolerance) ** 2)
    rounding, patience = _ROUNDING[length.dtype.name]
    if lost is not None:
        rounding = jnp.clip(_LOST_IN_STEPS * lost, rounding, _ROUNDING["float32"][0])
    converged = (now.steps > 1) & (arrived | ((length < rounding) & (now.stalled >= patience)))
    return converged if last.few_nodes is None else converged & ~last.few_nodes
