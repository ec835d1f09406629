"""A shard's rows in whitened columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.products import combine_columns, combine_lower
from mhglm.data.tiles import Rows, Shard
from mhglm.families.base import Family
from mhglm.linalg.dense import dot
from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.runtime import compilation
from mhglm.runtime.fusion import materialized


class Whitened(NamedTuple):
    """A shard whose columns are whitened already."""

    shard: Shard


def rows_of(shard: Shard, transform: Array | None, family: Family) -> Rows:
    weights = shard.filled.astype(shard.y.dtype) if shard.weights is None else shard.weights
    offset = jnp.zeros((), shard.y.dtype) if shard.offset is None else shard.offset
    columns = shard.columns if transform is None else combine_lower(transform, shard.columns)
    return Rows(columns, jnp.where(family.accepts(shard.y), shard.y, family.placeholder), weights, offset, shard.tree)


@compilation.jit_heavy
def whiten(shard: Shard | Whitened, model: WorkingModel) -> Rows:
    """For a linear model, the response becomes its least-squares residual."""
    if isinstance(shard, Whitened):
        return rows_of(shard.shard, None, model.family)
    rows = rows_of(shard, model.basis.transform, model.family)
    if not model.family.is_linear:
        return rows
    residual = rows.y - rows.offset - fixed_part(rows, model.basis.origin, model)
    return rows._replace(y=residual, offset=jnp.zeros((), residual.dtype))


def fixed_part(rows: Rows, fixed: Array, model: LinearModel) -> Array:
    """x'β for each row."""
    return materialized(lambda: combine_columns(dot(model.basis.fixed, fixed)[None], rows.columns)[0], rows.tree.owner)
