"""Step 1: each group fitted alone, and reduced to as many pseudo-rows as it has rank."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.products import combine_by_group, group_products, linear_form
from mhglm.data.tiles import Rows, Shard, Tree, each_group
from mhglm.linalg.dense import apply, half_solve, identity, with_ridge
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.methods.moments.firth import GroupData
from mhglm.methods.moments.newton import solve_firth
from mhglm.methods.moments.row_space import row_space
from mhglm.pickling import stable_pickle
from mhglm.runtime.fusion import materialized

_LOOSEST_TOLERANCE = 1e-4  # standard errors; many groups' errors add up, so it is tighter than a large fit's
_UNCONVERGED = 1e-2  # a last step of so many standard errors, which rounding does not explain


class Plan(eqx.Module):
    """How the groups are fitted. It changes only their rounding."""

    most_rank: int = eqx.field(static=True)
    single_precision: bool = eqx.field(static=True, default=False)  # for Firth's steps; never for the information


@stable_pickle
class Tally(NamedTuple):
    """What the second stage needs besides the pseudo-rows: for each group, or summed over groups."""

    nobs: Array  # n
    rank: Array  # r
    pearson: Array  # (n - r) φ̂ᵢ
    constant: Array  # of a linear model's log-likelihood
    unconverged: Array

    def summed(self) -> "Tally":
        return jax.tree.map(lambda leaf: jnp.sum(leaf, dtype=leaf.dtype), self)


class GroupFits(NamedTuple):
    root: Float[Array, "rank width slots"]  # R = D V', so that R'R is the group's information at unit dispersion
    effects: Float[Array, "rank slots"]  # R η̂
    tally: Tally
    tree: Tree

    def as_rows(self) -> Rows:
        """A linear model with the same information, and one tile for each group."""
        y, tree = self.effects.T, self.tree._replace(owner=jnp.arange(self.tree.slots, dtype=jnp.int32))
        return Rows(jnp.moveaxis(self.root, 0, -1), y, jnp.ones_like(y), jnp.zeros((), y.dtype), tree)


def fit_groups(shard: Shard, theta: Array, model: WorkingModel, plan: Plan) -> GroupFits:
    rows, family = whiten(shard, model), model.family.with_parameters(theta)
    tree, nobs = rows.tree, rows.by_group(jnp.ones(rows.y.shape, jnp.int32)).astype(jnp.int32)

    # (a) F = F₀ V', where F₀ has full rank.
    basis, spare = row_space(rows, nobs, plan.most_rank, model, has_gaps=shard.weights is not None)
    own = rows._replace(columns=materialized(combine_by_group(basis, rows.columns, tree)))

    # (b) Firth's estimate from (y, F₀). For a linear model it is least squares, which (c) finds on its way.
    eta, weights, converged = rows.y, rows.weights, jnp.ones(tree.slots, bool)
    if not family.is_linear:
        data = GroupData(own, spare, theta, jnp.minimum(model.tolerance, _LOOSEST_TOLERANCE), model.family)
        unknowns, last_square, _ = solve_firth(data, plan.single_precision and shard.offset is None)
        eta, converged = data.predictor(unknowns)[0], last_square < _UNCONVERGED**2
        weights = rows.weights * family.information(eta)

    # (c), (d) D² = F₀' Λ F₀ for the working weights Λ, and η̂ = V η̂₀.
    both = jnp.concatenate([own.columns, rows.columns])
    products = group_products(both, len(spare), weights, weights * (eta - rows.offset), tree)
    root, effects, coefficients = each_group(_pseudo_rows)(products, spare)

    # (e) Pearson's statistic.
    constant = jnp.zeros(tree.slots, model.dtype)
    if family.is_linear:
        eta = linear_form(coefficients, own.columns, tree)
        prior_weights = rows.safe_weights if model.structure.weighted else jnp.ones_like(rows.y)
        constant = rows.by_group(family.constant(rows.y, prior_weights))
    pearson = rows.by_group(rows.weights * family.pearson(rows.y, eta))
    rank = jnp.sum(~spare, axis=0, dtype=jnp.int32)
    return GroupFits(root, effects, Tally(nobs, rank, pearson, constant, (~converged).astype(jnp.int32)), tree)


def _pseudo_rows(products: Float[Array, "rank rank+width+1"], spare: Array) -> tuple[Array, Array, Array]:
    """For one group, from F₀' Λ [F₀ F F η̂] with F₀' Λ F₀ = D'D: R = D⁻ᵀ F₀' Λ F, then R η̂, then η̂₀."""
    rank = len(spare)
    gram = with_ridge(products[:, :rank], spare)
    solved, _ = half_solve(gram, jnp.concatenate([identity(gram), products[:, rank:]], axis=1))
    inverse_root, root, effects = solved[:, :rank], solved[:, rank:-1], solved[:, -1]
    return root, effects, apply(inverse_root.T, effects)
