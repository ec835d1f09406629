"""Firth's estimates of all groups of a shard, by safeguarded Newton steps; and their derivative."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Rows, Tree, each_group
from mhglm.linalg.dense import apply, epsilon, inner
from mhglm.linalg.factorizations import general_inverse
from mhglm.lmm.precision import with_floats_as
from mhglm.methods.moments.firth import ADJUSTED_STEPS, GroupData, first_guess, newton_step
from mhglm.runtime.tracing import choose

_MOST_STEPS = 600
_MOST_GROWTH = 3  # A point whose own step is so many times longer than the last one is rejected,
_PATIENCE = 4  # unless so many halvings have not helped: the step's length need not fall on the way.
_MOST_BACKTRACKS = 40  # By then, halving has used up the digits.
_LONGEST_MOVE = 3.0  # as the root mean square change of a group's linear predictor
_SECANT_RANGE = -9, 0.9  # The secant may lengthen or shorten a step tenfold.
_ROUNDING = 16  # times ε: a step of this share of the point cannot move it

# A few small groups take ten times the steps of the rest, so a large shard ends on a fraction of itself.
_COMPACTED_ROWS = 1 << 13
_STRAGGLER_TILES, _STRAGGLER_SLOTS = 12, 6  # one in so many


class _Search(NamedTuple):
    """Of one group, or of all along a last axis."""

    start: Array
    point: Array
    base: Array  # the last accepted point,
    base_step: Array  # its Newton step,
    base_square: Array  # and that step's squared length in standard errors
    backtracks: Array
    active: Array
    steps: Array


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def solve_firth(data: GroupData, single_precision: bool) -> tuple[Array, Array, Array]:
    """Each group's unknowns, its last squared step in standard errors, and the steps before that one.

    The results and their derivative are in the precision of the data, even if the steps are not.
    """
    return with_floats_as(data.rows.y.dtype, _solve(with_floats_as(np.float32, data) if single_precision else data))


def _solve(data: GroupData) -> tuple[Array, Array, Array]:
    search, rows = each_group(_begin)(first_guess(data)), data.rows
    few_tiles, few_slots = len(rows.y) // _STRAGGLER_TILES, rows.tree.slots // _STRAGGLER_SLOTS
    if rows.y.size < _COMPACTED_ROWS or not (few_tiles and few_slots):
        search = _iterate_until_done(data, search)
    else:

        def many_left(search: _Search) -> Array:
            return (jnp.sum(search.active) > few_slots) | (jnp.sum(_active_tiles(rows, search)) > few_tiles)

        search = jax.lax.while_loop(many_left, partial(_iterate, data), search)
        search = _finish_stragglers(data, search, few_tiles, few_slots)
    return search.point, search.base_square, search.steps - 1


def _begin(start: Array) -> _Search:
    count, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, start.dtype)
    return _Search(start, start, start, jnp.zeros_like(start), unknown, count, jnp.ones((), bool), count)


def _iterate(data: GroupData, search: _Search) -> _Search:
    return each_group(partial(_advance, data))(search, *newton_step(data, search.point, search.steps))


def _iterate_until_done(data: GroupData, search: _Search) -> _Search:
    return jax.lax.while_loop(lambda search: jnp.any(search.active), partial(_iterate, data), search)


def _advance(data: GroupData, search: _Search, step: Array, square: Array) -> _Search:
    """For one group, given the Newton step at its point. Once done it stays put, so it never depends on the others."""
    accepted = (square < _MOST_GROWTH**2 * search.base_square) | (
        (search.backtracks > _PATIENCE) & jnp.isfinite(square)
    )
    negligible = inner(step, step) <= (_ROUNDING * epsilon(step)) ** 2 * inner(search.point, search.point)
    done = accepted & ((square <= data.tolerance**2) | negligible)
    active = ~done & (search.backtracks < _MOST_BACKTRACKS) & (search.steps < _MOST_STEPS)

    move = _secant_move(search, step, done)
    if not data.family.functions.sign:  # A bounded link's predictor has no natural scale.
        move *= jnp.minimum(1, _LONGEST_MOVE * jax.lax.rsqrt(inner(move, move)))
    starts_again = (search.steps == ADJUSTED_STEPS) & ~done & data.estimates_dispersion
    forward = search._replace(
        point=jnp.where(starts_again, search.start, search.point + move),
        base=search.point,
        base_step=step,
        base_square=jnp.where(starts_again, jnp.inf, square),
        backtracks=jnp.zeros_like(search.backtracks),
        steps=search.steps + 1,
    )
    back = search._replace(
        point=jnp.where(active, _halfway_back(search), search.base), backtracks=search.backtracks + 1
    )
    return choose(search.active, choose(accepted, forward, back)._replace(active=active), search)


def _secant_move(search: _Search, step: Array, done: Array) -> Array:
    """The leverages lag a step behind, which leaves linear convergence. A secant removes most of it."""
    change = step - search.base_step
    share = inner(step, change) / inner(change, change)
    share = jnp.where(share < 1, jnp.clip(share, *_SECANT_RANGE), -1)  # From 1 it would turn back, so it doubles.
    share = jnp.where(jnp.isfinite(search.base_square) & ~done, share, 0)
    return step - share * (search.point - search.base + change)


def _halfway_back(search: _Search) -> Array:
    """Half as far from the base, and along its Newton step: the secant's direction may be the fault."""
    went = search.point - search.base
    went, plain = inner(went, went), inner(search.base_step, search.base_step)
    return search.base + search.base_step * jnp.where(went < plain, jnp.sqrt(went / plain), 1) / 2


def _active_tiles(rows: Rows, search: _Search) -> Array:
    return search.active[rows.tree.owner] & jnp.any(rows.live, axis=1)


def _finish_stragglers(data: GroupData, search: _Search, tiles: int, slots: int) -> _Search:
    """Gathers the active groups into a shard of the given size, and iterates on that alone."""
    rows, wanted = data.rows, _active_tiles(data.rows, search)
    (chosen,) = jnp.nonzero(search.active, size=slots, fill_value=len(search.active))
    (kept,) = jnp.nonzero(wanted, size=tiles)
    real = jnp.arange(tiles) < jnp.sum(wanted)
    owner = jnp.where(real, (jnp.cumsum(search.active) - 1)[rows.tree.owner[kept]], slots - 1).astype(jnp.int32)
    weights, offset = (
        jnp.where(real[:, None], rows.weights[kept], 0),
        rows.offset[kept] if rows.offset.ndim else rows.offset,
    )
    few = Rows(rows.columns[:, kept], rows.y[kept], weights, offset, Tree(owner, (), (chosen,)))
    part, spare = jax.tree.map(lambda leaf: jnp.take(leaf, chosen, axis=-1, mode="clip"), (search, data.spare))
    part = _iterate_until_done(data._replace(rows=few, spare=spare), part._replace(active=chosen < len(search.active)))
    return jax.tree.map(lambda whole, own: whole.at[..., chosen].set(own, mode="drop"), search, part)


@solve_firth.defjvp
def _(single_precision: bool, primals: tuple[GroupData], tangents: tuple[GroupData]) -> tuple[tuple, tuple]:
    """The Newton step s is zero at the solution x, so dx = -(∂s/∂x)⁻¹ ∂s/∂data · d(data)."""
    unknowns, square, steps = solve_firth(primals[0], single_precision)
    _, by_data = jax.jvp(lambda data: newton_step(data, unknowns, steps)[0], primals, tangents)
    # Groups do not interact, so one shift of every group's unknowns gives a column of all their Jacobians.
    shift = jnp.zeros(len(unknowns), unknowns.dtype)
    jacobians = jax.jacfwd(lambda by: newton_step(primals[0], unknowns + by[:, None], steps)[0].T)(shift)
    inverses = jax.vmap(general_inverse)(jacobians)
    inverses = jnp.where(jnp.isfinite(inverses), inverses, 0)
    tangent = -apply(jnp.moveaxis(inverses, 0, -1), by_data)
    return (unknowns, square, steps), (tangent, jnp.zeros_like(square), np.zeros(steps.shape, jax.dtypes.float0))
