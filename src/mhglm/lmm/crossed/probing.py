"""What the iterative solver's probes give the log-likelihood, and how much noise they add to a fit.

Each probe's term of a sum is nearly independent of the others', so their scatter gives the sum's variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, einsum
from mhglm.lmm.coordinates import Coordinates
from mhglm.lmm.crossed import information
from mhglm.lmm.crossed.blocks import Blocks, times
from mhglm.lmm.crossed.elimination import Eliminated
from mhglm.lmm.crossed.iterative import ProbedCovariance, logdet_terms
from mhglm.lmm.crossed.solver import System
from mhglm.lmm.crossed.views import Views
from mhglm.lmm.model import LinearModel
from mhglm.lmm.results import Outcome
from mhglm.runtime import compilation


class _Terms(NamedTuple):
    logdet: Float[Array, " r"]
    primary: Float[Array, "r q q"]  # of the primary factor's trace


def with_probes(outcome: Outcome, system: System, coordinates: Coordinates, model: LinearModel) -> Outcome:
    """`coordinates` are those at the system's covariance."""
    schur, covariance = system.schur, system.inverted.covariance
    if not isinstance(covariance, ProbedCovariance):
        return outcome
    _, primary = schur.engine.map(_primary_terms, schur.local, covariance, schur.roots)
    terms = _Terms(logdet_terms(schur, covariance), primary)
    return _completed(outcome, terms, covariance, schur.blocks, coordinates, model)


def _trace_terms(blocks: Blocks, left: Array, right: Array) -> Float[Array, "r q q"]:
    return einsum("mar,mbr->rab", times(blocks.dual, left), times(blocks.dual, right))


def _primary_terms(views: Views, kept: Eliminated, covariance: ProbedCovariance, roots: list) -> tuple[None, Array]:
    return None, _trace_terms(kept.blocks, *covariance.primary_terms(views, kept, roots))


@compilation.jit_light
def _completed(
    outcome: Outcome,
    terms: _Terms,
    covariance: ProbedCovariance,
    blocks: list[Blocks],
    coordinates: Coordinates,
    model: LinearModel,
) -> Outcome:
    size, count = covariance.probes.shape
    pairs = zip(blocks, covariance.excess_terms([own.root for own in blocks]), strict=True)
    traces = [terms.primary, *(_trace_terms(own, *pair) for own, pair in pairs)]
    scores = jax.vmap(lambda matrices: information.packed(matrices, model))(traces) / 2

    def deviation(terms: Float[Array, "r ..."]) -> Array:
        """Of their sum. With a probe for each effect there is no noise."""
        return jax.lax.stop_gradient(jnp.std(terms, axis=0, ddof=1)) * (count * max(1 - count / size, 0)) ** 0.5

    # A change of the score moves φσ by its covariance times that.
    moves = dot(dot(scores, coordinates.into), outcome.cov_cov) / outcome.dispersion
    error = jax.lax.stop_gradient(jnp.max(deviation(moves) * jax.lax.rsqrt(jnp.diagonal(outcome.cov_cov))))
    earlier = outcome.approximation_error
    return outcome._replace(
        loglik=None if outcome.loglik is None else outcome.loglik - jnp.sum(terms.logdet) / 2,
        approximation_error=None if earlier is None else earlier + error,
        probe_error=error,
        loglik_error=deviation(terms.logdet) / 2,
    )
