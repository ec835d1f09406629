"""Coordinates for the covariance parameters in which a given covariance, with a group's noise, is the identity.

The moment sums are taken in them. In the plain parameters the information has the squared condition number of a
group's precision, so rounding would take all that it says of large effects that are nearly collinear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, epsilon
from mhglm.linalg.factorizations import cholesky, lower_inverse
from mhglm.lmm.cone import congruence
from mhglm.lmm.model import LinearModel
from mhglm.runtime import compilation

_NOISE_SHARE = 0.05  # Rounding beyond this share of a group's noise takes the variances' digits.
_RIDGE = 16  # times ε and the trace, so that rounding cannot make the factorisation fail


class Coordinates(NamedTuple):
    into: Float[Array, "k k"]  # from the plain parameters
    out: Float[Array, "k k"]  # and back

    def plain(self, information: Float[Array, "k k"]) -> Array:
        return dot(self.into.T, dot(information, self.into))


def group_noise(model: LinearModel) -> Float[Array, " levels"]:
    """Roughly, the variance with which a group's own rows measure its effects."""
    return model.num_groups / jnp.where(model.totals.curvature > 0, model.totals.curvature, 1)


def noise_is_lost(cov: Float[Array, " k"], model: LinearModel) -> Array:
    """Whether the covariance is so large that its rounding rivals a group's noise."""
    return epsilon(cov) * jnp.trace(model.structure.unpack(cov)) > _NOISE_SHARE * group_noise(model)[-1]


def root_at(cov: Float[Array, " k"], model: LinearModel) -> Float[Array, "q q"]:
    """The axes: a root of the covariance plus the noise. No result depends on them, so they have no derivative."""
    structure, basis, noise = model.structure, model.basis, group_noise(model)
    matrix, level = structure.unpack(cov), np.repeat(np.arange(len(noise)), structure.sizes)
    if len(noise) > 1 and structure.crossing is None:
        # To a parent, the mean of its descendants' effects is noise too.
        shares = jnp.where(level[:, None] < level, jnp.sqrt(noise[level, None] / noise[None, level]), 0)
        passed_up = dot(basis.random_left, basis.random) * shares
        matrix += structure.within_blocks(dot(passed_up, dot(matrix, passed_up.T)))
    return cholesky(matrix + jnp.diag(noise[level] + _RIDGE * epsilon(cov) * jnp.trace(matrix)))


@compilation.jit_light
def coordinates_at(cov: Float[Array, " k"], model: LinearModel) -> Coordinates:
    root = root_at(cov, model)
    return Coordinates(*jax.vmap(congruence, (0, None))(jnp.stack([lower_inverse(root), root]), model.structure))
