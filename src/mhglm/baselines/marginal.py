"""A shard's marginal log-likelihood by Laplace's method or adaptive quadrature.

A group's effects are `root` times standard normal ones, so that nothing breaks when `root` is singular.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.products import combine_columns, group_products, linear_form, total_products
from mhglm.data.tiles import Rows, Shard, sum_into
from mhglm.families.base import Family
from mhglm.linalg.dense import apply, dot, einsum, half_solve, identity, inner, product, transpose, unit_like
from mhglm.lmm.model import WorkingModel, fixed_part, whiten
from mhglm.methods.integrand import newton_ascent
from mhglm.methods.rules import gauss_hermite
from mhglm.methods.separation import count_contrary

_IMPOSSIBLE = -1e30  # the log-likelihood of a row outside the link's range: finite, so that a step can be halved
SETTLED = 1e-4  # A squared step this short is taken, and one more after it, so the error is about its square.


class Point(NamedTuple):
    fixed: Float[Array, " p"]
    root: Float[Array, "q q"]  # of the covariance at unit dispersion
    log_dispersion: Array
    free_theta: Float[Array, " t"]  # θ, in its unconstrained coordinates

    def family(self, model: WorkingModel) -> Family:
        return model.family.with_parameters(model.family.own_parameters.constrained(self.free_theta))


class _Groups(NamedTuple):
    """`rows` has the random columns alone, and the fixed part in its offset."""

    rows: Rows
    loading: Float[Array, "q random_width"]  # from those columns to the ones that multiply standard normal effects
    point: Point
    model: WorkingModel

    def predictor(self, effects: Array) -> Array:
        return self.rows.offset + linear_form(dot(self.loading.T, effects), self.rows.columns, self.rows.tree)

    def row_terms(self, effects: Array) -> tuple[Array, Array, Array]:
        """Each row's weighted log-likelihood kernel, its slope, and minus its curvature."""
        rows, family, eta = self.rows, self.point.family(self.model), self.predictor(effects)
        valid = family.is_possible(rows.y, eta)
        kernel, slope, curvature = family.derivatives(rows.y, family.functions.harmless(eta, valid))
        precision = rows.weights * jnp.exp(-self.point.log_dispersion)
        return (
            precision * jnp.where(valid, kernel, _IMPOSSIBLE),
            precision * slope,
            precision * jnp.maximum(-curvature, 0),
        )

    def height(self, effects: Array, kernel: Array) -> Array:
        return self.rows.by_group(kernel) - inner(effects, effects) / 2

    def newton(self, effects: Array) -> tuple[Array, Array, Array, Array]:
        """The log posterior, the step, its squared length, and the inverse root of the curvature."""
        kernel, slope, curvature = self.row_terms(effects)
        rows = self.rows
        both = group_products(rows.columns, len(rows.columns), curvature, slope, rows.tree)
        both = einsum("ia,abm->ibm", self.loading, both)
        gram = einsum("jb,ibm->ijm", self.loading, both[:, :-1])
        right = jnp.concatenate([both[:, -1:] - effects[:, None], unit_like(gram)], axis=1)
        solved, _ = half_solve(gram + identity(gram), right)
        score, root = solved[:, 0], solved[:, 1:]
        return self.height(effects, kernel), apply(transpose(root), score), inner(score, score), root


def _groups(rows: Rows, point: Point, model: WorkingModel) -> _Groups:
    scaled = dot(model.basis.random, point.root).T * jnp.exp(point.log_dispersion / 2)
    columns, offset = rows.columns[: scaled.shape[1]], rows.offset + fixed_part(rows, point.fixed, model)
    return _Groups(rows._replace(columns=columns, offset=offset), scaled, point, model)


def _modes(groups: _Groups, start: Array) -> Array:
    def newton(effects: Array) -> tuple[Array, Array, Array]:
        height, step, square, _ = groups.newton(effects)
        return effects + step, height, square

    return newton_ascent(newton, start, start.shape[1:], SETTLED)


def joint_sums(
    shard: Shard, modes: Array, point: Point, model: WorkingModel
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array, Array]]:
    """A Newton step for the fixed effects and the modes together, with the modes eliminated.

    Returns the modes' step, and its slope against that of the fixed effects. The sums are the joint log
    density, the squared length of the modes' step, and the fixed effects' score and curvature.
    """
    rows = whiten(shard, model)
    groups, q = _groups(rows, point, model), len(modes)
    kernel, slope, curvature = groups.row_terms(modes)
    x = combine_columns(model.basis.fixed.T, rows.columns)
    z = combine_columns(groups.loading, groups.rows.columns)
    # At the solution the step is zero, so only the slopes' derivative matters.
    columns, curvature = jax.lax.stop_gradient((jnp.concatenate([z, x]), curvature))
    cross = group_products(columns, q, curvature, None, rows.tree)
    score = sum_into(jnp.sum(z * slope[None], axis=-1), rows.tree.owner, rows.tree.slots) - modes
    unit = unit_like(cross[:, :q])
    solved, _ = half_solve(cross[:, :q] + unit, jnp.concatenate([unit, cross[:, q:]], axis=1))
    root, coupling, score = solved[:, :q], solved[:, q:], apply(solved[:, :q], score)
    omega = total_products(columns[q:], curvature, curvature, curvature.dtype)[:, :-1] - einsum(
        "aim,ajm->ij", coupling, coupling
    )
    fixed_score = jnp.sum(x * slope[None], axis=(1, 2)) - einsum("aim,am->i", coupling, score)
    moves = apply(transpose(root), score), product(transpose(root), coupling)
    return moves, (jnp.sum(groups.height(modes, kernel)), jnp.sum(score**2), fixed_score, omega)


def loglik(
    shard: Shard, start: Array, point: Point, model: WorkingModel, nodes: int, search: bool
) -> tuple[Array, Array]:
    """The modes and the log-likelihood, less the constant among the totals. Without `search`, `start` is the modes."""
    groups = _groups(whiten(shard, model), point, model)
    modes = start
    if search:
        modes = _modes(jax.lax.stop_gradient(groups), start)
        modes += groups.newton(modes)[1]  # At a root, a Newton step has the root's implicit derivative.
    height, _, _, root = groups.newton(modes)
    if nodes > 1:
        height = _quadrature(groups, modes, root, nodes)
    rows, family = groups.rows, point.family(model)
    total = jnp.sum(height) + jnp.sum(jnp.log(jnp.diagonal(root)))
    if family.has_dispersion:
        total += rows.total(
            family.excess(rows.safe_weights * jnp.exp(-point.log_dispersion)) - point.log_dispersion / 2
        )
    if len(point.free_theta):
        total += rows.total(family.constant(rows.y, rows.safe_weights))
    return jax.lax.stop_gradient(modes), total


def _quadrature(groups: _Groups, modes: Array, root: Array, nodes: int) -> Array:
    positions, weights = gauss_hermite(nodes, float)
    grid = np.array(list(itertools.product(range(nodes), repeat=len(modes))))
    offsets = np.sum(np.log(weights[grid]) + positions[grid] ** 2 / 2, axis=1)

    @jax.checkpoint
    def at(position: Array) -> Array:
        effects = modes + apply(transpose(root), position[:, None])
        return groups.height(effects, groups.row_terms(effects)[0])

    heights = jax.lax.map(at, positions[grid].astype(modes.dtype))
    return jax.nn.logsumexp(heights + offsets[:, None].astype(modes.dtype), axis=0)


def contrary_rows(shard: Shard, modes: Array, point: Point, model: WorkingModel) -> tuple[None, Array]:
    rows = whiten(shard, model)
    return None, count_contrary(rows, _groups(rows, point, model).predictor(modes), model.family)


def effects_from_modes(modes: Array, point: Point) -> tuple[Array, None]:
    return product(point.root[..., None], modes[:, None])[:, 0].T * jnp.exp(point.log_dispersion / 2), None
