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
from jaxtyping import Array, Bool, Float

from mhglm.data.products import group_products, linear_form, quadratic_form
from mhglm.data.tiles import Rows, each_group, each_tile, spread
from mhglm.families.base import Family
from mhglm.families.calculus import with_slope, with_two_slopes
from mhglm.linalg.dense import apply, epsilon, half_solve, identity, inner, product, with_ridge
from mhglm.runtime.fusion import materialized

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
