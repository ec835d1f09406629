"""The sums over all rows that depend on no parameter."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mhglm.data.products import all_products, combine_lower, total_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard, Tree, sum_into
from mhglm.errors import Status, worst_status
from mhglm.families.base import Family
from mhglm.families.binomial import Binomial
from mhglm.families.names import fitted_as
from mhglm.families.ordinal import Ordinal
from mhglm.linalg.dense import epsilon
from mhglm.lmm.model import DataTotals, WorkingModel, rows_of
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine
from mhglm.runtime.programs.revisions import revision_of
from mhglm.runtime.tracing import Static

_CROWDED_ROWS = 1 << 14  # A group of n rows loses about n ε of its information to rounding.


def data_totals(engine: Engine, structure: Structure, family: Family) -> DataTotals:
    choices = Static(structure.weighted), family, Static(revision_of(family))
    _, totals = engine.map(_shard_totals, [engine.shards], *choices)
    if structure.crossing is None:
        return totals
    _, counts = engine.map(_rows_by_level, [engine.shards], Static(structure.crossing.levels))
    return totals._replace(groups=_all_groups(totals.groups, counts, Static(structure.crossing.primary)))


@compilation.jit_heavy
def column_products(
    shard: Shard, transform: Array | None, is_linear: Static
) -> tuple[None, tuple[Array, Array, Array]]:
    """Of the columns as they are, or under a lower triangular transform; with a linear model's response; and the weight."""
    columns = shard.columns if transform is None else combine_lower(transform, shard.columns)
    weights = jnp.ones_like(shard.y) if shard.weights is None else shard.weights  # Padding has columns of 0.
    gram, with_response = total_products(columns, weights, None, weights.dtype), jnp.zeros(len(columns), weights.dtype)
    if is_linear.value:  # Apart, so that under vmap the rest need not be found for each response.
        response = shard.y if shard.offset is None else shard.y - shard.offset
        with_response = all_products(columns, (weights * response)[None])[:, 0]
    return None, (gram, with_response, jnp.sum(shard.fill if shard.weights is None else weights, dtype=weights.dtype))


def row_information(totals: DataTotals, has_units: Array | bool) -> Array:
    mean = totals.curvature / jnp.maximum(totals.nobs, 1).astype(totals.curvature.dtype)
    return jax.lax.stop_gradient(jnp.where(has_units & (mean > 0), mean, 1))


@compilation.jit_heavy
def _shard_totals(shard: Shard, weighted: Static, family: Family, revision: Static) -> tuple[None, DataTotals]:
    """The revision only chooses the program, as in `WorkingModel`."""
    rows = rows_of(shard, None, family)
    weight = curvature = jnp.sum(rows.weights)
    constant = jnp.zeros((), rows.y.dtype)
    weights = rows.safe_weights if weighted.value else jnp.ones_like(rows.y)
    if family.has_units:
        eta = family.functions.of_mean(family.start_mean(rows.y, weights))
        curvature = rows.total(rows.weights * family.information(eta))
    single_trials = fitted_as(family) is Binomial and not weighted.value  # Their constant is zero.
    if family.has_likelihood and not family.own_parameters.size and not single_trials:
        constant = rows.total(family.constant(rows.y, weights))
    live = shard.fill if shard.weights is None else jnp.sum(rows.live, axis=1, dtype=jnp.int32)
    rejected = jnp.sum(rows.live & ~family.accepts(shard.y), dtype=jnp.int32)
    nobs = jnp.sum(live, dtype=jax.dtypes.canonicalize_dtype(np.int64))
    powers = jnp.stack([rows.total(jax.lax.stop_gradient(weights) ** k) for k in (2, -1)]) if weighted.value else None
    return None, DataTotals(weight, curvature, constant, nobs, rejected, *_count_groups(live, shard.tree), powers)


def _count_groups(live_rows: Array, tree: Tree) -> tuple[Int[Array, " levels"], Array]:
    """Those with rows, and those that are crowded."""
    counts = []
    for index, codes in zip((tree.owner, *tree.parents[::-1]), tree.codes[::-1], strict=True):
        live_rows = sum_into(live_rows, index, len(codes))
        counts.insert(0, jnp.sum(live_rows > 0, dtype=jnp.int32))
    return jnp.stack(counts), jnp.sum(live_rows > _CROWDED_ROWS, dtype=jnp.int32)


def _rows_by_level(shard: Shard, levels: Static) -> tuple[None, list[Array]]:
    """Of each factor that is crossed with the tiled one. Its groups have rows in many shards."""
    live = shard.live.astype(jnp.int32)
    pairs = zip(shard.tree.crossed, levels.value, strict=True)
    return None, [jnp.zeros(size, jnp.int32).at[codes].add(live) for codes, size in pairs]


@compilation.jit_light
def _all_groups(tiled: Array, counts: list[Array], primary: Static) -> Int[Array, " levels"]:
    groups = [jnp.sum(rows > 0, dtype=jnp.int32) for rows in counts]
    groups.insert(primary.value, tiled[0])
    return jnp.stack(groups)


def with_shares(engine: Engine, model: WorkingModel) -> WorkingModel:
    if not isinstance(model.family, Ordinal):
        return model
    _, weights = engine.map(_weight_by_category, [engine.constant(engine.shards)], model.family)
    shares, status = _shares(weights, model.status)
    return replace(model, shares=shares, status=status)


@compilation.jit_heavy
def _weight_by_category(shard: Shard, family: Ordinal) -> tuple[None, Array]:
    rows = rows_of(shard, None, family)
    return None, jnp.stack([jnp.sum(rows.weights, where=rows.y == category) for category in family.categories])


@compilation.jit_light
def _shares(weights: Array, status: Array) -> tuple[Array, Array]:
    """They only give the start, so none is left so small that two thresholds would meet."""
    is_empty = ~(weights > 0)
    weights = jnp.where(is_empty, 1, jnp.maximum(weights, epsilon(weights) ** 0.5 * jnp.sum(weights)))
    status = jnp.where(status > 0, status, worst_status({Status.EMPTY_CATEGORY: jnp.any(is_empty)}))
    return jax.lax.stop_gradient(weights / jnp.sum(weights)), status
