"""What skewed posteriors do to a fit on sites, from sums that every pass has.

Expectation propagation misses terms in the products of two rows' third cumulants, and those add up to at most
B = Σ κ² τ v² / φ over the rows. Such terms grow with the covariance, so they move the estimates in proportion to the
standard error of its log scale, 1 / √I. The factors are from simulations, and results/approximation.md tests
the first on others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.padding import masked
from mhglm.linalg.dense import dot
from mhglm.lmm.coordinates import Coordinates
from mhglm.lmm.model import LinearModel, OutlinedModel
from mhglm.lmm.sums import MomentSums
from mhglm.methods.refined.iteration import Solution
from mhglm.runtime import compilation

_ERROR = 0.05  # times B / (d √I), for d effective dimensions: about twice the typical error, and near the largest
# Times B / I: the largest and the typical change that the observed information makes to a standard error. A large
# logistic or crossed fit would take many times as long with it, so it goes by the typical change, and is allowed twice
# as much.
_MOST_CHANGE, _USUAL_CHANGE, _ALLOWANCE = 1 / 2, 1 / 10, 2


class Consequences(NamedTuple):
    error: Array  # of the estimates, in standard errors
    change: Array  # of the standard errors, relative to them


def error_and_information(
    cov: Array, sums: MomentSums, coordinates: Coordinates, skewness: Array, model: LinearModel
) -> tuple[Array, Array]:
    """The error of the estimates in standard errors, and I."""
    along, floor = dot(coordinates.into, cov), jnp.finfo(model.dtype).eps ** 2
    # With the eigenvalues λ of each group's P Σ, these are Σ λ and Σ λ².
    fitted, squares = dot(along, sums.trace), dot(along, dot(sums.information, along)) + floor
    dimensions = jnp.maximum(fitted**2 / (squares * jnp.sum(model.num_groups)), 1)
    return _ERROR * jnp.abs(skewness) / (dimensions * jnp.sqrt(squares / 2)), squares / 2


@compilation.jit_light
def consequences(solution: Solution, model: OutlinedModel) -> Consequences:
    found, cov = solution.evaluation, solution.parameters.cov
    skewness = jnp.abs(found.skewness)
    error, information = error_and_information(cov, found.sums, found.coordinates, skewness, model)
    usual = _USUAL_CHANGE / _ALLOWANCE * skewness / information
    if model.structure.crossing and not model.structure.crossing.is_small:
        return Consequences(error, usual)
    # Among few groups, the scores of any two parameters are correlated by chance.
    others = jnp.sum(masked(jnp.ones_like(cov), model.used.parameters)) + model.traits.own_parameters.size
    most = _MOST_CHANGE * skewness / information + others / jnp.min(model.num_groups)
    return Consequences(error, jnp.where(solution.in_single, usual, most))
