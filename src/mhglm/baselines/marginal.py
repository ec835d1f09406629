"""A shard's marginal log-likelihood by Laplace's method or adaptive quadrature.

A group's effects are `root` times standard normal ones, so that nothing breaks when `root` is singular.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.algebra import apply, dot, einsum, epsilon, half_solve, identity, inner, product, transpose, unit_like
from ..core.basis import Setting, fixed_part, whiten
from ..core.sites import gauss_hermite
from ..core.tiles import Rows, Shard, combine_columns, group_products, linear_form, sum_into, total_products

_MOST_NEWTON_STEPS = 100
SETTLED = 1e-4  # A squared step this short is taken, and one more after it, so the error is about its square.


class Point(NamedTuple):
    fixed: Float[Array, " p"]
    root: Float[Array, "q q"]  # of the covariance at unit dispersion
    log_dispersion: Array
    log_overdispersion: Array


class _Groups(NamedTuple):
    """`rows` has the random columns alone, and the fixed part in its offset."""

    rows: Rows
    loading: Float[Array, "q random_width"]  # from those columns to the ones that multiply standard normal effects
    point: Point
    setting: Setting

    def row_terms(self, effects: Array) -> tuple[Array, Array, Array]:
        """Each row's weighted log-likelihood kernel, its slope, and minus its curvature."""
        rows, family = self.rows, self.setting.family.at(jnp.exp(self.point.log_overdispersion))
        eta = rows.offset + linear_form(dot(self.loading.T, effects), rows.columns, rows.tree)
        valid = eta > 0 if family.functions.positive else True
        kernel, slope, curvature = family.derivatives(rows.y, jnp.where(valid, eta, 1))
        precision = rows.weights * jnp.exp(-self.point.log_dispersion)
        return (precision * jnp.where(valid, kernel, -1e30), precision * slope, precision * jnp.maximum(-curvature, 0))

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


def _groups(rows: Rows, point: Point, setting: Setting) -> _Groups:
    scaled = dot(setting.basis.random, point.root).T * jnp.exp(point.log_dispersion / 2)
    columns, offset = rows.columns[: scaled.shape[1]], rows.offset + fixed_part(rows, point.fixed, setting)
    return _Groups(rows._replace(columns=columns, offset=offset), scaled, point, setting)


def _modes(groups: _Groups, start: Array) -> Array:
    """By Newton's method, halving a group's step when its posterior falls."""

    def iterate(state: tuple) -> tuple:
        trial, base, best, _, count = state
        height, step, length, _ = groups.newton(trial)
        rose = height >= best - 64 * epsilon(height) * (1 + jnp.abs(best))
        moving = jnp.any(~rose | (length > SETTLED))
        return (
            jnp.where(rose, trial + step, (base + trial) / 2),
            jnp.where(rose, trial, base),
            jnp.where(rose, height, best),
            moving,
            count + 1,
        )

    first = (
        start,
        start,
        jnp.full(start.shape[1], -jnp.inf, start.dtype),
        jnp.ones((), bool),
        jnp.zeros((), jnp.int32),
    )
    return jax.lax.while_loop(lambda state: state[3] & (state[4] < _MOST_NEWTON_STEPS), iterate, first)[0]


def joint_sums(
    shard: Shard, modes: Array, point: Point, setting: Setting
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array, Array]]:
    """A Newton step for the fixed effects and the modes together, with the modes eliminated.

    Returns the modes' step, and its slope against that of the fixed effects. The sums are the joint log
    density, the squared length of the modes' step, and the fixed effects' score and curvature.
    """
    rows = whiten(shard, setting)
    groups, q = _groups(rows, point, setting), len(modes)
    kernel, slope, curvature = groups.row_terms(modes)
    x = combine_columns(setting.basis.fixed.T, rows.columns)
    z = combine_columns(groups.loading, groups.rows.columns)
    # At the solution the step is zero, so only the slopes' derivative matters.
    held, curvature = jax.lax.stop_gradient((jnp.concatenate([z, x]), curvature))
    cross = group_products(held, q, curvature, None, rows.tree)
    score = sum_into(jnp.sum(z * slope, axis=-1), rows.tree.owner, rows.tree.slots) - modes
    unit = unit_like(cross[:, :q])
    solved, _ = half_solve(cross[:, :q] + unit, jnp.concatenate([unit, cross[:, q:]], axis=1))
    root, coupling, score = solved[:, :q], solved[:, q:], apply(solved[:, :q], score)
    omega = total_products(held[q:], curvature, curvature, curvature.dtype)[:, :-1] - einsum(
        "aim,ajm->ij", coupling, coupling
    )
    fixed_score = jnp.sum(x * slope, axis=(1, 2)) - einsum("aim,am->i", coupling, score)
    moves = apply(transpose(root), score), product(transpose(root), coupling)
    return moves, (jnp.sum(groups.height(modes, kernel)), jnp.sum(score**2), fixed_score, omega)


def loglik(shard: Shard, start: Array, point: Point, setting: Setting, nodes: int, search: bool) -> tuple[Array, Array]:
    """The modes and the log-likelihood, less the survey's constant. Without `search`, `start` is the modes."""
    groups = _groups(whiten(shard, setting), point, setting)
    modes = start
    if search:
        modes = _modes(jax.lax.stop_gradient(groups), start)
        modes += groups.newton(modes)[1]  # At a root, a Newton step has the root's implicit derivative.
    height, _, _, root = groups.newton(modes)
    if nodes > 1:
        height = _quadrature(groups, modes, root, nodes)
    rows, family = groups.rows, setting.family.at(jnp.exp(point.log_overdispersion))
    total = jnp.sum(height) + jnp.sum(jnp.log(jnp.diagonal(root)))
    if family.has_dispersion:
        total += rows.total(
            family.excess(rows.safe_weights * jnp.exp(-point.log_dispersion)) - point.log_dispersion / 2
        )
    if setting.family.estimates_shape:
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


def effects_from_modes(modes: Array, point: Point) -> tuple[Array, None]:
    return product(point.root[..., None], modes[:, None])[:, 0].T * jnp.exp(point.log_dispersion / 2), None
