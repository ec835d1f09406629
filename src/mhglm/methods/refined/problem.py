"""What one refinement is given."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.lmm.crossed.inverse import Inverter
from mhglm.lmm.crossed.iterative import Iterative
from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.runtime.engines import Engine, Local

# In standard errors, as for a million rows. It is about the probes' own error, so that after a fit with probes one
# direct pass will usually do.
_PROBED_TOLERANCE = 1e-2


class Options(eqx.Module):
    """What the iteration needs to know of its method."""

    reml: bool = eqx.field(static=True)
    nodes: int = eqx.field(static=True)  # With none, the sites are those of iteratively reweighted least squares.
    tolerance: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    single_precision: bool = eqx.field(static=True, default=False)  # with few nodes in the first passes
    is_pooled: bool = eqx.field(static=True, default=False)  # whether the covariance is held at zero
    inverter: Inverter | None = None  # for crossed factors
    starter: Iterative | None = None  # a cheaper one, to go most of the way

    @property
    def is_probed(self) -> bool:
        return isinstance(self.inverter, Iterative)


class Problem(NamedTuple):
    engine: Engine
    data: Local  # the shards; for a linear model, their information; with crossed factors, their views
    model: WorkingModel
    options: Options


def tolerance_of(model: LinearModel, options: Options) -> Array:
    """In standard errors."""
    if options.tolerance is not None:
        return jnp.asarray(options.tolerance, model.dtype)
    return jnp.maximum(model.tolerance, _PROBED_TOLERANCE) if options.is_probed or options.starter else model.tolerance
