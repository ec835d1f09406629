"""The parameters ψ of Newton's method.

A group's effects are u = S v, for the symmetric root S of their covariance and a standard normal v. Given v, η is
linear in β and in S. The likelihood is even in each eigenvalue of S, so a singular covariance is an ordinary maximum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.structure import Structure
from mhglm.lmm.model import LinearModel


class Point(NamedTuple):
    fixed: Float[Array, " p"]  # β
    root: Float[Array, " k"]  # the free entries of S
    nuisance: Float[Array, " n"]  # λ, as `quadrature.density` has it

    def as_vector(self) -> Array:
        return jnp.concatenate(self)

    def like(self, vector: Array) -> "Point":
        return Point(*jnp.split(vector, [len(self.fixed), len(self.fixed) + len(self.root)]))

    def moved(self, step: Array) -> "Point":
        return self.like(self.as_vector() + step)


def embedding(levels: Structure, model: LinearModel) -> Float[np.ndarray, "q d"]:
    """From the d effects of `levels` to those of the model's structure, which may have spare ones."""
    places = [
        span.start + j for span, size in zip(model.structure.spans, levels.sizes, strict=True) for j in range(size)
    ]
    return np.eye(len(model.structure.free), dtype=model.dtype)[:, places]
