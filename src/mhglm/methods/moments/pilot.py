"""θ for a method that does not estimate it along with the rest."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.families.counts import Poisson
from mhglm.families.parameters import InverseShape
from mhglm.lmm.model import WorkingModel, whiten
from mhglm.methods.moments.group_fits import Plan, fit_groups
from mhglm.methods.moments.row_space import rank_bound
from mhglm.runtime.engines import Engine


def pilot_theta(engine: Engine, model: WorkingModel) -> Any:
    """For the negative binomial, α from the variance that Poisson fits of the groups leave over.

    Under var(y) = μ + α μ², a group's Pearson statistic exceeds its n - r degrees of freedom by α (n - r) mean(μ).
    """
    none = np.zeros(0, model.dtype)
    if not model.family.own_parameters.size:
        return none
    poisson, plan = model.of_family(Poisson()), Plan(rank_bound(engine, model))
    _, (excess, exposure) = engine.map(_excess_variance, [engine.shards], none, poisson, plan)
    return jnp.maximum(excess / jnp.where(exposure > 0, exposure, jnp.inf), InverseShape.least(excess))[None]


def _excess_variance(shard: Shard, theta: Array, model: WorkingModel, plan: Plan) -> tuple[None, tuple[Array, Array]]:
    rows, tally = whiten(shard, model), fit_groups(shard, theta, model, plan).tally
    nobs, free = tally.nobs.astype(model.dtype), (tally.nobs - tally.rank).astype(model.dtype)
    exposure = rows.by_group(rows.y) * free / jnp.maximum(nobs, 1)
    return None, (jnp.sum(jnp.where(free > 0, tally.pearson - free, 0)), jnp.sum(exposure))
