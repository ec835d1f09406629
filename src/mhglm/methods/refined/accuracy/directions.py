"""The directions along which the observed information is found."""

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.lmm.model import LinearModel

# Each direction costs a few passes. A larger block of parameters is probed only along itself, where most of the
# trade-off lies. So is any block of a large model with crossed factors.
_MOST_FIXED, _MOST_COV = 8, 21


def probes_of(fixed: Array, cov: Array, nuisances: int, model: LinearModel) -> list[Array]:
    """As rows, for each block of parameters: β, φσ and λ."""
    is_large = model.structure.crossing is not None and not model.structure.crossing.is_small
    blocks = zip((fixed, cov), (1, 1) if is_large else (_MOST_FIXED, _MOST_COV), strict=True)
    own = [jnp.eye(len(block), dtype=block.dtype) if len(block) <= most else block[None] for block, most in blocks]
    return [*own, jnp.eye(nuisances, dtype=cov.dtype)]
