"""Whether the data are separated, so that the likelihood has no maximum; and the weak prior that then gives it one.

A row has a *side* s of 1 if its likelihood rises for ever with η, as a success's does; of -1 if it does so as η falls;
and otherwise of 0. The fixed effects separate the data if some direction moves rows, each only towards its side.
An ordinal row counts as two: a success at its lower threshold, and a failure at its upper one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from mhglm.data.padding import filled
from mhglm.data.products import combine_columns, total_products
from mhglm.data.tiles import Rows, Shard
from mhglm.families.base import Family
from mhglm.linalg.dense import dot, epsilon
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine
from mhglm.runtime.tracing import Static, host_or_traced

# The weak prior is normal, for predictors of unit scale on the link's scale.
FIXED_PRIOR_SD = 2.5
COV_PRIOR_SD = 1.0  # of each entry of Σ
# On that scale: effects of a larger variance that put every row on its side are taken to grow for ever.
SEPARATING_VARIANCE = 100.0

_MOST_WEIGHT_LOST = 0.9  # Any share under 1 proves overlap. The margin is for rounding.
_MOST_STEPS = 60  # Data that take longer overlap by less than their rounding.


def log_prior(fixed: Array, cov: Array) -> Array:
    """Less its constant. `cov` is Σ, or its parameters."""
    return -(jnp.sum(fixed**2) / FIXED_PRIOR_SD**2 + jnp.sum(cov**2) / COV_PRIOR_SD**2) / 2


def is_misclassified(rows: Rows, eta: Array, family: Family) -> Array:
    """Whether a row's η, less the offset, is not on its side."""
    return family._is_misclassified(rows.y, eta - rows.offset)


def count_misclassified(rows: Rows, eta: Array, family: Family) -> Array:
    """With no such row, the effects separate the data."""
    return rows.total(is_misclassified(rows, eta, family).astype(eta.dtype))


class _Columns(NamedTuple):
    """The working columns, as combinations of the rows' own."""

    basis: Float[Array, "width p"]
    used: Array | None


class _Search(NamedTuple):
    point: Float[Array, " p"]
    step: Float[Array, " p"]  # that led there
    steps: Array
    overlap: Array  # whether that is proved
    running: Array


class _Sums(NamedTuple):
    products: Float[Array, "width width+1"]  # the loss's Hessian, then minus its gradient
    outweighed: Array  # rows that the last step took too much weight from
    moved: Array  # the sum of the squares of the rows' moves
    moved_against: Array  # and of those that were not towards the row's side


def is_separated(engine: Engine, model: WorkingModel) -> Any:
    """By the fixed effects. It takes a few steps of Newton's method on a loss with a minimum only if they are not:

        Σ log(1 + exp(-s η)) over the rows with a side + Σ η² / 2 over the others,        η = x'β

    A step Δ leaves the rows weights w (1 - s x'Δ (1 - w)), for w = expit(-s η), under which their x cancel. If all are
    positive, no direction separates (Stiemke's lemma). If one does, the steps turn towards it.
    """
    if not (model.traits.can_separate and model.structure.fixed):
        return np.False_
    model, shards = engine.constant(model), engine.constant(engine.shards)
    columns = _Columns(model.basis.fixed, model.used.fixed)
    if model.traits.own_parameters.needs_shares:
        columns = _with_gaps(columns, Static(model.traits.own_parameters.free))

    def step(search: _Search) -> _Search:
        _, sums = engine.map(_shard_sums, [shards], search.point, search.step, columns.basis, model)
        return _newton_step(search, sums, columns)

    found = engine.loop(lambda search: host_or_traced(search.running), step, _init(columns, model.status))
    return ~host_or_traced(found.overlap)


@compilation.jit_light
def _with_gaps(columns: _Columns, count: Static) -> _Columns:
    """With those that the family's own parameters add."""
    used = None if columns.used is None else jnp.pad(columns.used, (0, count.value), constant_values=True)
    return _Columns(block_diag(columns.basis, jnp.eye(count.value, dtype=columns.basis.dtype)), used)


@compilation.jit_light
def _init(columns: _Columns, status: Array) -> _Search:
    zeros, valid = jnp.zeros_like(columns.basis[0]), status == 0
    return _Search(zeros, zeros, jnp.zeros((), jnp.int32), ~valid, valid)


def _shard_sums(shard: Shard, point: Array, step: Array, basis: Array, model: WorkingModel) -> tuple[None, _Sums]:
    return None, _loss_sums(_with_sides(whiten(shard, model), model), point, step, basis)


@compilation.jit_light
def _with_sides(rows: Rows, model: WorkingModel) -> Rows:
    """Once for each of their sides, which is then their `y`."""
    sides = model.family._sides(rows.y)
    sign, exists, moves = (jnp.concatenate(parts, axis=-1) for parts in zip(*sides, strict=True))
    columns, weights = jnp.concatenate([jnp.tile(rows.columns, len(sides)), moves]), jnp.tile(rows.weights, len(sides))
    return Rows(columns, sign, jnp.where(exists, weights, 0), jnp.zeros((), sign.dtype), rows.tree)


@compilation.jit_heavy
def _loss_sums(rows: Rows, point: Array, step: Array, basis: Array) -> _Sums:
    eta, move = combine_columns(dot(jnp.stack([point, step]), basis.T), rows.columns)
    side, has_side = rows.y, rows.y != 0
    weight = jax.nn.sigmoid(-side * eta)
    curvature = jnp.where(rows.live, jnp.where(has_side, weight * (1 - weight), 1), 0)
    descent = jnp.where(rows.live, jnp.where(has_side, side * weight, -eta), 0)
    products = total_products(rows.columns, curvature, descent, eta.dtype)
    outweighed = side * move * jax.nn.sigmoid(side * (eta - move)) > _MOST_WEIGHT_LOST
    against = jnp.where(side * move > 0, 0, move)
    return _Sums(products, rows.total(outweighed.astype(eta.dtype)), rows.total(move**2), rows.total(against**2))


@compilation.jit_light
def _newton_step(last: _Search, sums: _Sums, columns: _Columns) -> _Search:
    products = dot(columns.basis.T, sums.products)
    hessian = filled(dot(products[:, :-1], columns.basis), columns.used)
    step = dot(inverse(hessian), products[:, -1])
    overlap = (last.steps > 0) & (sums.outweighed == 0)
    # The loss is flat along a separating direction, to the last digit, once the other rows' moves are this small.
    separates = sums.moved_against < epsilon(step) ** (2 / 3) * sums.moved
    running = ~overlap & ~separates & jnp.all(jnp.isfinite(step)) & (last.steps < _MOST_STEPS)
    return _Search(last.point + step, step, last.steps + 1, overlap, running)
