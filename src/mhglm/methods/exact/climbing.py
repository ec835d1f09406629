"""Which rule of the ladder a pass uses.

The search climbs a rung whenever it has nearly converged. The first step on the new rung is the error of the last, so
the climb ends when that is short.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.linalg.dense import epsilon
from mhglm.lmm.model import OutlinedModel
from mhglm.methods.exact import newton
from mhglm.methods.exact.newton import Directions
from mhglm.methods.exact.passes import PassSums
from mhglm.methods.exact.problem import Options
from mhglm.methods.quadrature.rules import ladder_for

# In standard errors: a rule is fine enough if the one before it was this close. The new one is some ten times closer.
_ACCURACY = {1: 1e-5, 2: 3e-3, 3: 1e-2, 4: 5e-2}  # by dimensions, since a rung costs more in each
_ACCURACY_IN_TOLERANCES, _COARSEST = 5, 5e-2
_SCORE_ROUNDING = 20  # in standard errors: times ε and the root of the size of the log-likelihood's terms
_CAUTION = 10  # for each further dimension, in which a needless climb costs more
_PATIENCE = 15  # passes with a step under one standard error, after which the rule is taken to be at fault


class Rule(NamedTuple):
    rung: Array
    is_new: Array  # whether no pass on it has been accepted
    is_final: Array
    strain: Array  # short steps on it
    error: Array  # in standard errors, if even the top rung was not shown to be fine enough

    def is_top(self, options: Options) -> Array:
        return self.rung == ladder_for(options.dimensions).top

    @property
    def is_strained(self) -> Array:
        return self.strain >= _PATIENCE


def first_rule(model: OutlinedModel) -> Rule:
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    return Rule(zero, is_new=~no, is_final=no, strain=zero, error=jnp.zeros((), model.dtype))


def tolerance_and_accuracy(sums: PassSums, model: OutlinedModel, options: Options) -> tuple[Array, Array]:
    finest = _ACCURACY[options.dimensions]
    given, least = options.tolerance, 0 if options.dimensions == 1 else finest / _ACCURACY_IN_TOLERANCES
    tolerance = jnp.maximum(model.tolerance, least) if given is None else jnp.asarray(given, model.dtype)
    noise = _SCORE_ROUNDING * jnp.sqrt(epsilon(sums.rounding) * sums.rounding)
    return tolerance, jnp.clip(jnp.maximum(_ACCURACY_IN_TOLERANCES * tolerance, noise), finest, _COARSEST)


def has_arrived(directions: Directions, accuracy: Array, model: OutlinedModel, options: Options) -> Array:
    """Newton's step leaves an error of about its square over √M."""
    error = directions.length**2 * jax.lax.rsqrt(model.num_groups[0]) * _CAUTION ** (options.dimensions - 1)
    return (error < accuracy) & (directions.least_curvature > -newton.flat_below(error))


def judged(rule: Rule, length: Array, good: Array, accuracy: Array, options: Options) -> Rule:
    """After a pass on the rule, with the length of Newton's step from the accepted point."""
    at_top = rule.is_top(options)
    measured, is_fine = good & rule.is_new & (rule.rung > 0), length < accuracy
    return Rule(
        rule.rung,
        rule.is_new & ~good,
        rule.is_final | (measured & (is_fine | at_top)),
        rule.strain + (length < 1).astype(jnp.int32),
        jnp.where(measured & at_top & ~is_fine, length, rule.error),
    )
