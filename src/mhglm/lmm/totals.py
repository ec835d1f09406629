"""The sums over all rows that depend on no parameter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mhglm.data.products import total_products
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard, Tree, sum_into
from mhglm.families.base import Family
from mhglm.families.binomial import Binomial
from mhglm.families.names import fitted_as
from mhglm.lmm.model import DataTotals
from mhglm.lmm.whitening import rows_of
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine
from mhglm.runtime.programs.revisions import revision_of
from mhglm.runtime.tracing import Static

_CROWDED_ROWS = 1 << 14  # A group of n rows loses about n ε of its information to rounding.


def data_totals(engine: Engine, structure: Structure, family: Family, transform: Array | None) -> DataTotals:
    """Of the columns as they are, or under a lower triangular transform."""
    choices = Static(structure.weighted), family, Static(revision_of(family))
    _, totals = engine.map(_shard_totals, [engine.shards], transform, *choices)
    if structure.crossing is None:
        return totals
    _, counts = engine.map(_rows_by_level, [engine.shards], Static(structure.crossing.levels))
    return totals._replace(groups=_all_groups(totals.groups, counts, Static(structure.crossing.primary)))


def row_information(totals: DataTotals, has_units: Array | bool) -> Array:
    mean = totals.curvature / jnp.maximum(totals.nobs, 1).astype(totals.curvature.dtype)
    return jax.lax.stop_gradient(jnp.where(has_units & (mean > 0), mean, 1))


@compilation.jit_heavy
def _shard_totals(
    shard: Shard, transform: Array | None, weighted: Static, family: Family, revision: Static
) -> tuple[None, DataTotals]:
    """The revision only chooses the program, as in `WorkingModel`."""
    rows = rows_of(shard, transform, family)
    scale = jnp.ones_like(rows.y) if shard.weights is None else rows.weights  # Padding has columns of 0.
    gram = total_products(rows.columns, scale, scale * (rows.y - rows.offset), rows.y.dtype)
    weight = curvature = jnp.sum(rows.weights)
    constant = jnp.zeros((), gram.dtype)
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
    return None, DataTotals(gram, weight, curvature, constant, nobs, rejected, *_count_groups(live, shard.tree), powers)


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
