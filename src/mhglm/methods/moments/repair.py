"""Step 4: a positive semidefinite Σ̂ from Ŝ - B. It is done for standardised predictors, so that units do not matter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.structure import Structure
from mhglm.linalg.dense import dot, einsum
from mhglm.linalg.factorizations import largest_eigenvalue, positive_inverse_sqrt, positive_part, positive_projector
from mhglm.methods.moments.weights import Scales
from mhglm.runtime.segments import take


def repaired(spread: Array, bias: Array, scales: Scales, structure: Structure, how: str) -> Float[Array, " k"]:
    """`spread` is Ŝ and `bias` is B, as covariance parameters. `how` is the `psd` of `Moments`."""
    back = scales.unstandardizer
    spread, bias = einsum("ia,sij,jb->sab", back, structure.unpack(jnp.stack([spread, bias])), back)
    cov = positive_part(spread - bias) if how == "project" else _shrunk(spread, bias, structure)
    return structure.pack(dot(scales.standardizer.T, dot(cov, scales.standardizer)))


def _shrunk(spread: Array, bias: Array, structure: Structure) -> Array:
    """Ŝ - γ B on the range of Ŝ, with the largest γ ≤ 1 in each block that keeps it positive semidefinite."""
    root, projector = positive_inverse_sqrt(spread), positive_projector(spread)
    in_block = structure.block_of == np.unique(structure.block_of)[:, None]
    by_block = jnp.where(in_block[:, None] & in_block[..., None], dot(root, dot(bias, root))[None], 0)
    excess = jnp.maximum(jax.vmap(largest_eigenvalue)(by_block), 1)  # 1 / γ
    return dot(projector, dot(spread - bias / take(excess, structure.block_of)[None], projector))
