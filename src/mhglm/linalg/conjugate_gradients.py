"""Conjugate gradients for A X = B, one step at a time, for all columns at once. The caller applies A.

The steps' lengths also give b'(A + t I)⁻¹b for any shifts t, since they hold the Lanczos recurrence of A from b.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.runtime import compilation

MOST_STEPS = 1000  # Ordinary designs take tens.


class Goal(NamedTuple):
    """A column is done when its residual's square is under `square` + `share`·(`ceiling` - b'x)."""

    square: Float[Array, " columns"] | float
    share: Array | float = 0.0
    ceiling: Array | float = 0.0


class Shifted(NamedTuple):
    """Gauss's rule for b'(A + t I)⁻¹b, from a start at zero."""

    shifts: Float[Array, "shifts 1"]
    excess: Float[Array, "shifts columns"]  # of the shifted recurrence's pivot over the plain one's
    weight: Float[Array, "shifts columns"]  # the square of the shifted system's residual
    forms: Float[Array, "shifts columns"]


class State(NamedTuple):
    solution: Float[Array, "n columns"]
    residual: Float[Array, "n columns"]
    direction: Float[Array, "n columns"]
    square: Float[Array, " columns"]  # of the residual
    goal: Goal  # whose ceiling falls with each step
    shifted: Shifted | None
    steps: Array
    running: Array


def _is_open(square: Array, goal: Goal) -> Array:
    return square > goal.square + goal.share * jnp.abs(goal.ceiling) + jnp.finfo(square.dtype).tiny ** 0.5


@compilation.jit_heavy
def init(start: Array | None, residual: Array, goal: Goal, shifts: Any) -> State:
    """With no start it is zero, and the residual is B. Only then may there be shifts."""
    start = jnp.zeros_like(residual) if start is None else start
    square, shifted = jnp.sum(residual**2, axis=0), None
    if shifts is not None:
        column, zeros = shifts[:, None], jnp.zeros((len(shifts), len(square)), square.dtype)
        shifted = Shifted(column, zeros + column, zeros + square[None], zeros)
    goal = Goal(*(jnp.zeros_like(square) + part for part in goal))
    running = jnp.any(_is_open(square, goal))
    return State(start, residual, residual, square, goal, shifted, jnp.zeros((), jnp.int32), running)


def step(state: State, image: Array) -> State:
    """`image` is A times the direction. Columns that are done go on for free, unless rounding is all that is left."""
    curvature = jnp.sum(state.direction * image, axis=0)
    moving = state.square > jnp.finfo(curvature.dtype).tiny ** 0.5
    alpha = jnp.where(moving, state.square / jnp.where(curvature > 0, curvature, jnp.nan), 0)
    residual = state.residual - alpha[None] * image
    square = jnp.sum(residual**2, axis=0)
    beta = jnp.where(moving, square / state.square, 0)
    goal = state.goal._replace(ceiling=state.goal.ceiling - alpha * state.square)
    return State(
        state.solution + alpha[None] * state.direction,
        residual,
        residual + beta[None] * state.direction,
        square,
        goal,
        state.shifted and _shifted_step(state.shifted, alpha[None], beta[None]),
        state.steps + 1,
        jnp.any(_is_open(square, goal)) & (state.steps < MOST_STEPS),
    )


def _shifted_step(last: Shifted, alpha: Array, beta: Array) -> Shifted:
    slowing = 1 / (1 + alpha * last.excess)
    excess, weight = last.shifts + beta * last.excess * slowing, last.weight * beta * slowing**2
    return Shifted(last.shifts, excess, weight, last.forms + alpha * slowing * last.weight)


def solution_of(state: State) -> Array:
    """NaN if the steps ran out, so that nothing goes on from a solve that failed."""
    return jnp.where(state.steps > MOST_STEPS, jnp.nan, state.solution)
