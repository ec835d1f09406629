"""The paper's first stage: each group fitted alone, and reduced to as many pseudo-rows as it has rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import firth
from .algebra import epsilon, half_solve, identity, inner, product, transpose
from .basis import Setting, whiten
from .engines import Engine
from .factorizations import batched_svd
from .families import Poisson
from .tiles import Rows, Shard, Tree, combine_by_group, group_products, linear_form

_UNCONVERGED = 1e-2  # standard errors


class Tally(NamedTuple):
    """What the second stage needs besides the pseudo-rows: for each group, or summed over groups."""

    nobs: Array
    rank: Array
    pearson: Array
    constant: Array  # of a linear model's log-likelihood
    unconverged: Array

    def summed(self) -> "Tally":
        return jax.tree.map(lambda leaf: jnp.sum(leaf, dtype=leaf.dtype), self)


class GroupFits(NamedTuple):
    """root'·root is a group's information G at unit dispersion, and `effects` is root times its estimate."""

    root: Float[Array, "rank width slots"]
    effects: Float[Array, "rank slots"]
    tally: Tally
    tree: Tree

    def as_rows(self) -> Rows:
        """A linear model with the same information."""
        y, owner = self.effects.T, jnp.arange(self.tree.slots, dtype=jnp.int32)
        return Rows(
            jnp.moveaxis(self.root, 0, -1), y, jnp.ones_like(y), jnp.zeros((), y.dtype), self.tree._replace(owner=owner)
        )


def _row_space(rows: Rows, nobs: Array) -> tuple[Array, Array]:
    """Each group's right singular vectors, scaled to make its columns orthonormal, and those beyond its rank.

    The fitted values do not depend on this basis, so it needs no derivative: it has none at repeated values.
    """
    columns, weights = jax.lax.stop_gradient((rows.columns, rows.weights))
    gram = group_products(columns, len(columns), weights, None, rows.tree)
    squares, vectors = batched_svd(jnp.where(jnp.isfinite(gram), gram, 0))
    kept = (squares > 64 * epsilon(gram) * squares[0]) & (jnp.arange(len(gram))[:, None] < nobs)
    scale = jnp.sqrt(rows.by_group(weights) / jnp.where(kept, squares, jnp.inf))
    return vectors * scale[:, None], ~kept


def _in_single_precision(problem: firth.Problem) -> firth.Problem:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if leaf.dtype == jnp.float64 else leaf, problem)


def fit_groups(rows: Rows, overdispersion: Array, setting: Setting, coarse: bool = False) -> GroupFits:
    """With `coarse`, Firth's steps are in single precision. The information at their end never is."""
    family, tree = setting.family.at(overdispersion), rows.tree
    nobs = rows.by_group(jnp.ones(rows.y.shape, jnp.int32)).astype(jnp.int32)
    basis, spare = _row_space(rows, nobs)
    own = rows._replace(columns=combine_by_group(basis, rows.columns, tree))
    problem = firth.Problem(own, spare, overdispersion, jnp.minimum(setting.tolerance, 1e-4), setting.family)
    if family.is_linear:
        eta, weights, length = rows.y, rows.weights, jnp.zeros(tree.slots, rows.y.dtype)
    else:
        unknowns, length, _ = firth.solve(_in_single_precision(problem) if coarse else problem)
        eta, _ = problem.predictor(unknowns.astype(rows.y.dtype))
        weights = rows.weights * family.information(eta)
    width = len(spare)
    cross = product(basis, group_products(rows.columns, width, weights, weights * (eta - rows.offset), tree))
    gram = product(cross[:, :-1], transpose(basis)) + identity(basis) * spare
    solved, _ = half_solve(gram, jnp.concatenate([cross, basis], axis=1))
    root, effects = solved[:, :width], solved[:, width]
    if family.is_linear:
        eta = linear_form(inner(solved[:, width + 1 :], effects[:, None]), rows.columns, tree)
    zeros = jnp.zeros(tree.slots, rows.y.dtype)
    prior_weights = rows.safe_weights if setting.structure.weighted else jnp.ones_like(rows.y)
    tally = Tally(
        nobs,
        jnp.sum(~spare, axis=0, dtype=jnp.int32),
        rows.by_group(rows.weights * family.pearson(rows.y, eta)),
        rows.by_group(family.constant(rows.y, prior_weights)) if family.is_linear else zeros,
        (~(length < _UNCONVERGED**2)).astype(jnp.int32),
    )
    return GroupFits(root, effects, tally, tree)


def _excess_variance(shard: Shard, zero: Array, setting: Setting) -> tuple[None, tuple[Array, Array]]:
    rows = whiten(shard, setting)
    tally = fit_groups(rows, zero, setting).tally
    free = tally.nobs - tally.rank
    exposure = rows.by_group(rows.y) * free / jnp.maximum(tally.nobs, 1)
    return None, (jnp.sum(jnp.where(free > 0, tally.pearson - free, 0)), jnp.sum(exposure))


def least_overdispersion(like: Array) -> float:
    """Below this, the negative binomial cannot be told from the Poisson in floating point."""
    return 4 * epsilon(like) ** 0.5


def pilot_overdispersion(engine: Engine, setting: Setting) -> Array:
    """1 / shape, from the variance that Poisson fits of the groups leave over. Zero for other families."""
    zero = setting.dtype.type(0)
    if not setting.family.estimates_shape:
        return zero
    _, (excess, exposure) = engine.map(_excess_variance, [engine.shards], zero, setting._replace(family=Poisson()))
    return jnp.maximum(excess / jnp.where(exposure > 0, exposure, jnp.inf), least_overdispersion(zero))
