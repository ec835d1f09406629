"""What a fit needs to know of an ordinal response before it starts: how the rows are shared among its categories."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.errors import Status, worst_status
from mhglm.families.ordinal import Ordinal
from mhglm.linalg.dense import epsilon
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.whitening import rows_of
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine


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
