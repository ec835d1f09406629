"""What one refinement is given."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.lmm.model import LinearModel, WorkingModel
from mhglm.runtime.engines import Engine, Local


class Options(eqx.Module):
    """What the iteration needs to know of its method."""

    reml: bool = eqx.field(static=True)
    nodes: int = eqx.field(static=True)  # With none, the sites are those of iteratively reweighted least squares.
    tolerance: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    single_precision: bool = eqx.field(static=True, default=False)  # with few nodes in the first passes


class Problem(NamedTuple):
    engine: Engine
    data: Local  # the shards; for a linear model, their information
    model: WorkingModel
    options: Options


def tolerance_of(model: LinearModel, options: Options) -> Array:
    """In standard errors."""
    return model.tolerance if options.tolerance is None else jnp.asarray(options.tolerance, model.dtype)
