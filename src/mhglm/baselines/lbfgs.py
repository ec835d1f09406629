"""L-BFGS for an objective that carries a warm start from one evaluation to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from mhglm.linalg.dense import dot, epsilon
from mhglm.runtime.tracing import choose

_MEMORY = 20
_ARMIJO = 1e-4  # the share of the promised fall that a step must deliver
_SHORTENING = 0.1, 0.5  # the range of the factor by which a failed step is cut
_SHORTEST_SHARE = 1e-8  # A line search that gets here has only rounding left.
_VALUE_ROUNDING = 8  # times ε

Objective = Callable[[Array, Any], tuple[Array, Any]]  # from a vector and a warm start, to a value and the next one


class Descent(NamedTuple):
    vector: Array
    inner: Any  # the warm start
    value: Array
    gradient: Array
    memory: Any
    direction: Array
    share: Array  # of `direction` that is tried next
    steps: Array


def before_start(vector: Array, inner: Any) -> Descent:
    zeros, worst = jnp.zeros_like(vector), jnp.full((), jnp.finfo(vector.dtype).max / 2, vector.dtype)
    memory, count = optax.scale_by_lbfgs(memory_size=_MEMORY).init(vector), jnp.zeros((), jnp.int32)
    return Descent(vector, inner, worst, zeros, memory, zeros, jnp.ones_like(worst), count)


def minimize(
    objective: Objective, bounded: Callable[[Any], Array], vector: Array, inner: Any, tolerance: float, max_steps: Array
) -> Descent:
    """Optax's directions, with backtracking in the same loop, so that the objective is compiled once."""
    directions = optax.scale_by_lbfgs(memory_size=_MEMORY)

    def iterate(now: Descent) -> Descent:
        trial = now.vector - now.share * now.direction
        (value, inner), gradient = jax.value_and_grad(objective, has_aux=True)(trial, now.inner)
        slope, slack = dot(now.gradient, now.direction), _VALUE_ROUNDING * epsilon(value) * jnp.abs(now.value)
        fell = (value <= now.value - _ARMIJO * now.share * slope + slack) & jnp.all(jnp.isfinite(gradient))
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes integer types.
            direction, memory = cast(tuple[Array, Any], directions.update(gradient, now.memory, trial))
        # Without a curvature condition the memory may point uphill; it then starts afresh.
        uphill = ~(dot(direction, gradient) > 0) | (dot(gradient - now.gradient, trial - now.vector) < 0)
        direction, memory = choose(uphill, (gradient, directions.init(trial)), (direction, memory))
        moved = Descent(trial, inner, value, gradient, memory, direction, jnp.ones_like(value), now.steps + 1)
        # The minimum of the parabola through both values and the slope.
        shorter = jnp.clip(slope * now.share / (2 * (value - now.value + now.share * slope)), *_SHORTENING)
        stayed = now._replace(share=now.share * jnp.where(jnp.isfinite(shorter), shorter, _SHORTENING[0]))
        return choose(fell, moved, stayed)

    def proceed(now: Descent) -> Array:
        steep = (now.steps == 0) | (jnp.max(jnp.abs(now.gradient)) > tolerance)
        return steep & (now.steps < max_steps) & (now.share > _SHORTEST_SHARE) & bounded(now.inner)

    last = jax.lax.while_loop(proceed, iterate, before_start(vector, inner))
    return last._replace(gradient=jnp.where(last.steps > 0, last.gradient, jnp.inf))
