"""What a method finds, and the uncertainty of its covariance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.data.padding import filled
from mhglm.families.traits import Traits
from mhglm.linalg.dense import dot, epsilon, with_ridge
from mhglm.linalg.factorizations import eigh, inverse
from mhglm.lmm.coordinates import Coordinates
from mhglm.lmm.model import LinearModel
from mhglm.lmm.sums import MomentSums, is_unidentified
from mhglm.pickling import stable_pickle

_ZERO_VARIANCE = 1e-10  # on the scale of one row's noise: no data could tell it from zero
_EIGENVALUE_ROUNDING = 16  # times ε and the largest


class Outcome(NamedTuple):
    """In working coordinates."""

    fixed: Float[Array, " p"]
    fixed_cov: Float[Array, "p p"]
    cov: Float[Array, " k"]  # at unit dispersion
    cov_cov: Float[Array, "k k"]  # of the dispersion times `cov`
    dispersion: Array
    theta: Float[Array, " t"]
    loglik: Array | None
    status: Array
    steps: Any
    approximation_error: Array | None = None  # in standard errors, if the method can tell
    probe_error: Array | None = None  # the part of that which is due to the iterative solver's probes
    loglik_error: Array | None = None  # the standard deviation that they give `loglik`
    ranef_error: Array | None = None  # the relative noise that they give the effects' standard errors
    joint_cov: Float[Array, "p+t p+t"] | None = None  # of β and any θ


@stable_pickle
class Effects(NamedTuple):
    """Of one level's groups, in the user's coordinates. All but the first two serve prediction intervals."""

    mean: Float[Array, "m q"]
    var: Float[Array, "m q q"]
    # The effects of the group and its ancestors, summed on the stored columns that are random:
    path_var: Float[Array, "m r r"] | None = None  # their covariance, if there are ancestors
    path_slope: Float[Array, "m r p"] | None = None  # their mean's derivative by the fixed effects
    # With crossed factors a path is the group alone, on its own columns. Groups g and h of two factors covary by:
    loadings: Float[Array, "m q modes"] | None = None  # loadings[g]·loadings[h]'


def covariance_of_parameters(
    sums: MomentSums, coordinates: Coordinates, cov: Array, dispersion: Array, nobs: Array, traits: Traits
) -> Array:
    """The inverse expected information for the covariance parameters on the scale of the data."""
    information, diagonal = sums.profiled(nobs, traits), jnp.diagonal(sums.information)
    ridge = jnp.where(is_unidentified(information, diagonal), diagonal + jnp.finfo(cov.dtype).tiny ** 0.25, 0)
    unit = 2 * inverse(with_ridge(information, ridge))
    if not traits.estimates_dispersion:
        return dispersion**2 * dot(coordinates.out, dot(unit, coordinates.out.T))
    scaled = coordinates.out - jnp.outer(cov, sums.trace) / nobs
    return dispersion**2 * (dot(scaled, dot(unit, scaled.T)) + 2 * jnp.outer(cov, cov) / nobs)


def is_singular(cov: Array, model: LinearModel) -> Array:
    values = eigh(filled(model.structure.unpack(cov), model.used.random) * model.row_information)[0]
    return values[0] <= jnp.maximum(_EIGENVALUE_ROUNDING * epsilon(cov) * values[-1], _ZERO_VARIANCE)
