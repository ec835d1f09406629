"""The search for the modes of many groups' posteriors at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.linalg.dense import epsilon

_MOST_STEPS = 100  # Under the log link, a predictor that starts too high falls by 1 in each.
_HEIGHT_ROUNDING = 64  # times ε


class _Ascent(NamedTuple):
    trial: Any
    base: Any  # the highest point so far
    best: Array  # and its height
    moving: Array
    steps: Array


def newton_ascent(
    newton: Callable[[Any], tuple[Any, Array, Array]], start: Any, shape: tuple[int, ...], settled: float
) -> Any:
    """Newton's method with step halving, for independent problems along last axes of this shape.

    `newton` gives, at a point: where the step leads, the point's height, and the step's squared length. The
    last step is the first whose square is under `settled`.
    """

    def iterate(now: _Ascent) -> _Ascent:
        stepped, height, square = newton(now.trial)
        rose = height >= now.best - _HEIGHT_ROUNDING * epsilon(height) * (1 + jnp.abs(now.best))
        halved = jax.tree.map(lambda base, trial: (base + trial) / 2, now.base, now.trial)
        trial, base, best = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(rose, new.shape), new, old),
            (stepped, now.trial, height),
            (halved, now.base, now.best),
        )
        return _Ascent(trial, base, best, jnp.any(~rose | (square > settled)), now.steps + 1)

    lowest = jnp.full(shape, -jnp.inf, jax.tree.leaves(start)[0].dtype)
    first = _Ascent(start, start, lowest, jnp.ones((), bool), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda now: now.moving & (now.steps < _MOST_STEPS), iterate, first).trial
