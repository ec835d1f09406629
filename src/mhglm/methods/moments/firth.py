"""Step 1(b): Firth's modified score, as the mean bias reduction of Kosmidis and Firth (2009), and its Newton step.

For a group with the columns F₀, the rows' log-likelihoods ℓ, their leverages h and the mean function μ(η):

    Σ f₀ (ℓ' + φ h μ'' / (2 μ')) = 0

If the likelihood has an unknown dispersion, each group estimates φ too, as its last unknown. The formulas are
written for one tile or one group and mapped over the shard; `data.products` leads from the ones to the others.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mhglm.data.products import group_products, linear_form, quadratic_form
from mhglm.data.tiles import Rows, Tree, each_group, each_tile, spread
from mhglm.families.base import Family
from mhglm.families.calculus import with_slope, with_two_slopes
from mhglm.linalg.dense import apply, epsilon, half_solve, identity, inner, product, with_ridge
from mhglm.linalg.factorizations import general_inverse
from mhglm.lmm.precision import with_floats_as
from mhglm.runtime.fusion import materialized
from mhglm.runtime.tracing import choose

# A tiny group's dispersion and adjustment can chase each other for ever. After this many steps it starts
# again without the adjustment: where there is a dispersion, maximum likelihood always exists.
ADJUSTED_STEPS = 150
_LEAST_CURVATURE = 1 / 4  # of the expected one: the observed one may be zero or negative
_RIDGE = 4  # times ε, on a Gram matrix's diagonal, so that rounding cannot make it singular


class GroupData(NamedTuple):
    """`rows.columns` are F₀: orthonormal within each group. Those beyond its rank are zero, and `spare`."""

    rows: Rows
    spare: Bool[Array, "rank slots"]
    theta: Array
    tolerance: Array
    family: Family

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.estimates_dispersion and self.family.has_likelihood

    def products(self, weights: Array, other: Array | None) -> Float[Array, "rank products slots"]:
        """Each group's F₀' diag(weights) F₀, and then F₀' other."""
        weights, other = jax.tree.map(materialized, (weights, other))
        return group_products(self.rows.columns, len(self.spare), weights, other, self.rows.tree)

    def predictor(self, unknowns: Array) -> tuple[Array, Array]:
        """The linear predictor, made harmless where it has no mean, and the groups in which that happened."""
        rows = self.rows
        eta = linear_form(unknowns[: len(self.spare)], rows.columns, rows.tree) + rows.offset
        if not (link := self.family.functions).sign:
            return eta, jnp.zeros(rows.tree.slots, bool)
        return link.harmless(eta), rows.by_group((~link.in_range(eta)).astype(eta.dtype)) > 0


def first_guess(data: GroupData) -> Float[Array, "unknowns slots"]:
    """Weighted least squares on the linked responses, as `glm` starts."""
    rows, family = data.rows, data.family.with_parameters(data.theta)
    mean = family.start_mean(rows.y, rows.safe_weights)
    if family.functions.sign:
        # Only a constant predictor is sure to be in range in every row.
        total = rows.by_group(rows.weights)
        average = jnp.where(total > 0, rows.by_group(rows.weights * mean) / jnp.where(total > 0, total, 1), 1)
        mean = jnp.broadcast_to(spread(average, rows.tree.owner)[:, None], mean.shape)
    eta = family.functions.of_mean(mean)
    weights = rows.weights * family.information(eta)
    guess, _ = each_group(_solve)(data.products(weights, weights * (eta - rows.offset)), data.spare)
    return jnp.pad(guess, ((0, int(data.estimates_dispersion)), (0, 0)))


def newton_step(data: GroupData, unknowns: Array, steps: Array) -> tuple[Float[Array, "unknowns slots"], Array]:
    """Each group's step, which is zero at the solution, and its squared length in standard errors."""
    rows, family = data.rows, data.family.with_parameters(data.theta)
    eta, invalid = data.predictor(unknowns)
    working = rows.weights * family.information(eta)
    inverses = each_group(_inverse)(data.products(working, None), data.spare)
    leverage = working * quadratic_form(inverses, rows.columns, rows.tree)

    unit, dispersion_step, by_tile = 1, None, None
    if data.estimates_dispersion:
        unit, dispersion_step = _dispersion_steps(data, unknowns[-1], -2 * rows.weights * family.kernel(rows.y, eta))
        by_tile = spread(jnp.where(steps <= ADJUSTED_STEPS, unknowns[-1] * unit, 0), rows.tree.owner)
    elif family.has_dispersion and family.has_likelihood:
        unit = family.known_dispersion or 1
        by_tile = jnp.full(len(eta), unit, eta.dtype)

    score, curvature = each_tile(partial(_modified_score, family))(
        rows.y, rows.weights, eta, working, leverage, by_tile
    )
    step, square = each_group(_solve)(data.products(curvature, score), data.spare)
    step, square = step - jnp.where(data.spare, unknowns[: len(step)], 0), square / unit
    if dispersion_step is not None:
        step, square = jnp.concatenate([step, dispersion_step[None]]), square + dispersion_step**2
    return step, jnp.where(invalid, jnp.inf, square)


def _modified_score(
    family: Family, y: Array, weights: Array, eta: Array, working: Array, leverage: Array, dispersion: Array | None
) -> tuple[Array, Array]:
    """For one tile: each row's term of the equation, and about minus its derivative with the leverage held."""
    _, slope, curvature = family.derivatives(y, eta)
    ratio, ratio_slope = with_slope(family.functions.curvature_ratio, eta)
    adjustment = leverage * ratio / 2
    if dispersion is not None:
        # Beyond this bound, which only wildly dispersed small groups reach, the equations have no solution.
        bound = jnp.abs(working / with_slope(family.functions.log_mean, eta)[1]) / 2
        adjustment, leverage = jnp.clip(dispersion * adjustment, -bound, bound), dispersion * leverage
    of_likelihood = jnp.maximum(-weights * curvature, _LEAST_CURVATURE * working)
    return weights * slope + adjustment, of_likelihood + leverage * jnp.maximum(-ratio_slope / 2, 0)


def _invertible(gram: Float[Array, "rank rank"], spare: Array) -> Array:
    return with_ridge(gram * (1 + _RIDGE * epsilon(gram) * identity(gram)), spare)


def _inverse(gram: Float[Array, "rank rank"], spare: Array) -> Array:
    root, _ = half_solve(_invertible(gram, spare), identity(gram))
    return product(root.T, root)


def _solve(products: Float[Array, "rank rank+1"], spare: Array) -> tuple[Array, Array]:
    """For one group's [G s]: G⁻¹ s, and s' G⁻¹ s."""
    gram = _invertible(products[:, :-1], spare)
    solved, _ = half_solve(gram, jnp.concatenate([products[:, -1:], identity(gram)], axis=1))
    return apply(solved[:, 1:].T, solved[:, 0]), inner(solved[:, 0], solved[:, 0])


def _dispersion_steps(data: GroupData, relative: Array, deviance: Array) -> tuple[Array, Array]:
    """The unit of each group's dispersion, at which its coefficient of variation is 1; and its step, in that unit."""
    rows, family = data.rows, data.family
    nobs, rank = rows.by_group(jnp.ones_like(rows.y)), jnp.sum(~data.spare, axis=0, dtype=rows.y.dtype)
    unit = rows.by_group(rows.weights * rows.y**2 / family.variance(rows.y)) / jnp.maximum(nobs, 1)
    unit = jax.lax.stop_gradient(jnp.where(nobs > 0, unit, 1))
    dispersion = jnp.maximum(relative, epsilon(unit)) * unit

    def expected_deviance(dispersion: Array) -> Array:
        return rows.by_group(
            each_tile(family.expected_deviance)(rows.safe_weights, spread(dispersion, rows.tree.owner))
        )

    expected = with_two_slopes(expected_deviance, dispersion)
    return unit, each_group(_next_dispersion)(
        dispersion, rows.by_group(deviance), expected, nobs, rank
    ) / unit - relative


def _next_dispersion(dispersion: Array, deviance: Array, expected: Sequence[Array], nobs: Array, rank: Array) -> Array:
    """For one group of expected deviance e(φ): a Newton step on deviance - e + φ (r + φ e'' / e') = 0."""
    (value, slope, curvature), has_residuals = expected, nobs > rank
    slope = jnp.where(has_residuals, slope, rank + 1)
    equation = deviance - value + dispersion * (rank + dispersion * curvature / slope)
    return jnp.where(has_residuals, jnp.maximum(dispersion + equation / (slope - rank), 0), 0)


# Firth's estimates of all groups of a shard, by safeguarded Newton steps; and their derivative.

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
    return with_floats_as(data.rows.y.dtype, _search(with_floats_as(np.float32, data) if single_precision else data))


def _search(data: GroupData) -> tuple[Array, Array, Array]:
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
