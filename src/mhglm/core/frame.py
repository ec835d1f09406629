"""Coordinates for the covariance parameters in which a given covariance, with a group's noise, is the identity.

The moment sums are taken in them. In the plain parameters the information has the squared condition number of a
group's precision, so rounding would take all that it says of large effects that are nearly collinear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import compilation
from .algebra import dot, epsilon
from .basis import Setting
from .cone import congruence
from .factorizations import cholesky, lower_inverse


class Frame(NamedTuple):
    into: Float[Array, "k k"]  # from the plain parameters
    out: Float[Array, "k k"]  # and back

    def plain(self, information: Float[Array, "k k"]) -> Array:
        return dot(self.into.T, dot(information, self.into))


def _noise(setting: Setting) -> Float[Array, " levels"]:
    """Roughly, the variance with which a group's own rows measure its effects."""
    survey = setting.survey
    weight = survey.curvature if setting.family.has_dispersion else survey.weight
    return jnp.maximum(survey.groups, 1).astype(setting.dtype) / jnp.where(weight > 0, weight, 1)


def noise_is_lost(cov: Float[Array, " k"], setting: Setting) -> Array:
    """Whether the covariance is so large that its rounding rivals a group's noise."""
    return epsilon(cov) * jnp.trace(setting.structure.unpack(cov)) > 0.05 * _noise(setting)[-1]


def root_at(cov: Float[Array, " k"], setting: Setting) -> Float[Array, "q q"]:
    """No result depends on the frame, so no derivative passes through it."""
    structure, basis, noise = setting.structure, setting.basis, _noise(setting)
    matrix, level = structure.unpack(cov), np.repeat(np.arange(len(noise)), list(map(len, structure.random)))
    if len(noise) > 1:
        # To a parent, the mean of its descendants' effects is noise too.
        shares = jnp.sqrt(noise[level, None] / noise[level]) * (level[:, None] < level)
        passed_up = dot(basis.random_left, basis.random) * shares
        matrix += dot(passed_up, dot(matrix, passed_up.T)) * structure.free
    return cholesky(matrix + jnp.diag(noise[level] + 16 * epsilon(cov) * jnp.trace(matrix)))


@compilation.step
def frame_at(cov: Float[Array, " k"], setting: Setting) -> Frame:
    root = root_at(cov, setting)
    return Frame(*jax.vmap(congruence, (0, None))(jnp.stack([lower_inverse(root), root]), setting.structure))
