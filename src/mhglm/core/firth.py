"""Firth's estimate of every group in a shard, by safeguarded Newton steps on all groups at once.

The equations are those of mean bias reduction (Kosmidis and Firth 2009). Families with a dispersion in
their likelihood estimate it for each group too, as the last unknown.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .algebra import apply, epsilon, half_solve, identity, inner, product, transpose, unit_like
from .factorizations import general_inverse
from .family import Family, with_slope, with_two_slopes
from .tiles import Rows, Tree, group_products, linear_form, quadratic_form, spread, stored

_MOST_STEPS = 600
# A tiny group's dispersion and adjustment can chase each other for ever. After this many steps it starts
# again without the adjustment: where there is a dispersion, maximum likelihood always exists.
_ADJUSTED_STEPS = 150
_COMPACTED_ROWS = 1 << 13
_LONGEST_MOVE = 3.0  # as the root mean square change of a group's linear predictor


class Problem(NamedTuple):
    """`rows.columns` are orthonormal within each group; those beyond its rank are zero, and `spare`."""

    rows: Rows
    spare: Bool[Array, "width slots"]
    overdispersion: Array
    tolerance: Array
    family: Family

    @property
    def has_dispersion(self) -> bool:
        return self.family.has_dispersion and self.family.has_likelihood

    def products(self, weights: Array, other: Array | None) -> tuple[Array, Array]:
        """The groups' weighted Gram matrices, made invertible, and their products with one more column."""
        width = len(self.spare)
        weights, other = stored(lambda: (weights, other), self.rows.tree)
        both = group_products(self.rows.columns, width, weights, other, self.rows.tree)
        gram = both[:, :width]
        return gram + identity(gram) * (self.spare + 4 * epsilon(gram) * gram), both[:, width:]

    def regress(self, weights: Array, pull: Array) -> tuple[Array, Array]:
        """The Newton step for these row curvatures and slopes, and its squared length."""
        gram, score = self.products(weights, pull)
        solved, _ = half_solve(gram, jnp.concatenate([score, unit_like(gram)], axis=1))
        return apply(transpose(solved[:, 1:]), solved[:, 0]), inner(solved[:, 0], solved[:, 0])

    def predictor(self, unknowns: Array) -> tuple[Array, Array]:
        """The linear predictor, made harmless where it has no mean, and the groups in which that happened."""
        rows = self.rows
        eta = linear_form(unknowns[: len(self.spare)], rows.columns, rows.tree) + rows.offset
        if not self.family.functions.positive:
            return eta, jnp.zeros(rows.tree.slots, bool)
        return jnp.where(eta > 0, eta, 1), rows.by_group((eta <= 0).astype(eta.dtype)) > 0


def _newton_step(problem: Problem, unknowns: Array, steps: Array) -> tuple[Float[Array, "unknowns slots"], Array]:
    """The step, which is zero at the solution, and its squared length in standard errors."""
    rows, family = problem.rows, problem.family.at(problem.overdispersion)
    eta, invalid = problem.predictor(unknowns)
    kernel, slope, curvature = family.derivatives(rows.y, eta)
    weights = rows.weights * family.information(eta)
    gram, _ = problem.products(weights, None)
    root, _ = half_solve(gram, unit_like(gram))
    leverage = weights * quadratic_form(product(transpose(root), root), rows.columns, rows.tree)
    bend, bend_slope = with_slope(family.functions.bend, eta)
    adjustment, unit = leverage * bend / 2, 1
    if problem.has_dispersion:
        unit, dispersion_step = _dispersion_step(problem, unknowns[-1], -2 * rows.weights * kernel)
        dispersion = spread(unknowns[-1] * unit * (steps <= _ADJUSTED_STEPS), rows.tree.owner)[:, None]
        # Beyond this bound, which only wildly dispersed small groups reach, the equations have no solution.
        bound = jnp.abs(weights / with_slope(family.functions.log_mean, eta)[1]) / 2
        adjustment, leverage = jnp.clip(dispersion * adjustment, -bound, bound), dispersion * leverage
    stiffness = jnp.maximum(-rows.weights * curvature, weights / 4) + leverage * jnp.maximum(-bend_slope / 2, 0)
    step, length = problem.regress(stiffness, rows.weights * slope + adjustment)
    step, length = step - problem.spare * unknowns[: len(step)], length / unit
    if problem.has_dispersion:
        step = jnp.concatenate([step, dispersion_step[None]])  # pyright: ignore[reportPossiblyUnboundVariable]
        length += step[-1] ** 2
    return step, jnp.where(invalid, jnp.inf, length)


def _dispersion_step(problem: Problem, relative: Array, deviance: Array) -> tuple[Array, Array]:
    """The unit of a group's dispersion, at which its coefficient of variation is 1, and the step in it."""
    rows, family = problem.rows, problem.family
    nobs, rank = rows.by_group(jnp.ones_like(rows.y)), jnp.sum(~problem.spare, axis=0)
    unit = rows.by_group(rows.weights * rows.y**2 / family.variance(rows.y)) / jnp.maximum(nobs, 1)
    unit = jax.lax.stop_gradient(jnp.where(nobs > 0, unit, 1))
    dispersion = jnp.maximum(relative, epsilon(unit)) * unit
    expected, slope, curvature = with_two_slopes(
        lambda phi: rows.by_group(family.expected_deviance(rows.safe_weights, spread(phi, rows.tree.owner)[:, None])),
        dispersion,
    )
    free = nobs > rank
    slope = jnp.where(free, slope, rank + 1)
    equation = rows.by_group(deviance) - expected + dispersion * (rank + dispersion * curvature / slope)
    return unit, jnp.where(free, jnp.maximum(dispersion + equation / (slope - rank), 0) / unit, 0) - relative


def _start(problem: Problem) -> Array:
    rows, family = problem.rows, problem.family.at(problem.overdispersion)
    mean, weights = family.start_mean(rows.y, rows.safe_weights), rows.weights
    if family.functions.positive:
        # Only a constant predictor is sure to be positive in every row.
        total = rows.by_group(weights)
        average = jnp.where(total > 0, rows.by_group(weights * mean) / jnp.where(total > 0, total, 1), 1)
        mean = jnp.broadcast_to(spread(average, rows.tree.owner)[:, None], mean.shape)
    eta = family.functions.of_mean(mean)
    weights = weights * family.information(eta)
    start, _ = problem.regress(weights, weights * (eta - rows.offset))
    return jnp.pad(start, ((0, int(problem.has_dispersion)), (0, 0)))


class _Search(NamedTuple):
    start: Array
    point: Array
    base: Array  # the last accepted point
    base_step: Array
    base_length: Array
    retreats: Array
    active: Array
    steps: Array


def _advance(problem: Problem, search: _Search) -> _Search:
    """One step of every active group. A group that is done stays put, so no group depends on its neighbours."""
    point, base = search.point, search.base
    step, length = _newton_step(problem, point, search.steps)
    accepted = (length < 9 * search.base_length) | ((search.retreats > 4) & jnp.isfinite(length))
    still = inner(step, step) <= (16 * epsilon(step)) ** 2 * inner(point, point)
    done = accepted & ((length <= problem.tolerance**2) | still)
    # The leverages lag a step behind, which leaves linear convergence; a secant removes most of it.
    change = step - search.base_step
    secant = inner(step, change) / inner(change, change)
    secant = jnp.where(
        jnp.isfinite(search.base_length) & ~done, jnp.where(secant < 1, jnp.clip(secant, -9, 0.9), -1), 0
    )
    move = step - secant * (point - base + change)
    if not problem.family.functions.positive:
        move *= jnp.minimum(1, _LONGEST_MOVE * jax.lax.rsqrt(inner(move, move)))
    # A retreat follows the plain step: the secant's direction may be the fault.
    went, plain = inner(point - base, point - base), inner(search.base_step, search.base_step)
    retreat = base + search.base_step * jnp.where(went < plain, jnp.sqrt(went / plain), 1) / 2
    active = ~done & (search.retreats < 40) & (search.steps < _MOST_STEPS)
    again = (search.steps == _ADJUSTED_STEPS) & ~done & problem.has_dispersion
    following, length = jnp.where(again, search.start, point + move), jnp.where(again, jnp.inf, length)
    moved = _Search(
        search.start, following, point, step, length, jnp.zeros_like(search.retreats), active, search.steps + 1
    )
    stayed = search._replace(point=jnp.where(active, retreat, base), retreats=search.retreats + 1, active=active)
    return jax.tree.map(
        lambda a, b, old: jnp.where(search.active, jnp.where(accepted, a, b), old), moved, stayed, search
    )


def _finish_stragglers(problem: Problem, search: _Search, tiles: int, slots: int) -> _Search:
    """Gathers the active groups into a shard of the given size, and iterates on that alone."""
    rows = problem.rows
    wanted = search.active[rows.tree.owner] & jnp.any(rows.live, axis=1)
    (chosen,) = jnp.nonzero(search.active, size=slots, fill_value=len(search.active))
    (kept,) = jnp.nonzero(wanted, size=tiles)
    real = jnp.arange(tiles) < jnp.sum(wanted)
    owner = jnp.where(real, (jnp.cumsum(search.active) - 1)[rows.tree.owner[kept]], slots - 1).astype(jnp.int32)
    offset = rows.offset[kept] if rows.offset.ndim else rows.offset
    few = Rows(
        rows.columns[:, kept], rows.y[kept], rows.weights[kept] * real[:, None], offset, Tree(owner, (), (chosen,))
    )
    part, spare = jax.tree.map(lambda leaf: jnp.take(leaf, chosen, axis=-1, mode="clip"), (search, problem.spare))
    part = part._replace(active=chosen < len(search.active))
    part = jax.lax.while_loop(
        lambda part: jnp.any(part.active), partial(_advance, problem._replace(rows=few, spare=spare)), part
    )
    return jax.tree.map(lambda whole, own: whole.at[..., chosen].set(own, mode="drop"), search, part)


@jax.custom_jvp
def solve(problem: Problem) -> tuple[Array, Array, Array]:
    """Each group's unknowns, its last squared step in standard errors, and the steps before that one."""
    start, rows = _start(problem), problem.rows
    slots, counts = start.shape[1], jnp.zeros(start.shape[1], jnp.int32)
    search = _Search(
        start, start, start, jnp.zeros_like(start), jnp.full(slots, jnp.inf, start.dtype), counts, counts == 0, counts
    )
    # A few small groups take ten times the steps of the rest, so a large shard ends on a fraction of itself.
    few_tiles, few_slots = (len(rows.y) // 12, slots // 6) if rows.y.size >= _COMPACTED_ROWS else (0, 0)
    used = jnp.any(rows.live, axis=1)

    def crowded(search: _Search) -> Array:
        return (jnp.sum(search.active) > few_slots * bool(few_tiles)) | (
            jnp.sum(search.active[rows.tree.owner] & used) > few_tiles
        )

    search = jax.lax.while_loop(crowded, partial(_advance, problem), search)
    if few_tiles and few_slots:
        search = _finish_stragglers(problem, search, few_tiles, few_slots)
    return search.point, search.base_length, search.steps - 1


@solve.defjvp
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[tuple, tuple]:
    unknowns, length, steps = solve(*primals)
    _, pushed = jax.jvp(lambda problem: _newton_step(problem, unknowns, steps)[0], primals, tangents)
    # Groups do not interact, so one shift of every group's unknowns gives a column of all their Jacobians.
    shift = jnp.zeros(len(unknowns), unknowns.dtype)
    jacobians = jax.jacfwd(lambda by: _newton_step(primals[0], unknowns + by[:, None], steps)[0].T)(shift)
    inverses = jax.vmap(general_inverse)(jacobians)
    inverses = jnp.where(jnp.isfinite(inverses), inverses, 0)
    tangent = -apply(jnp.moveaxis(inverses, 0, -1), pushed)
    return (unknowns, length, steps), (tangent, jnp.zeros_like(length), np.zeros(steps.shape, jax.dtypes.float0))
