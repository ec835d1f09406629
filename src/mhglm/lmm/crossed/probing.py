"""What the iterative solver's probes give the log-likelihood, and how much noise they add to a fit.

The probes' terms of a sum are independent. Those of the score are found again with other signs, and their differences
give its variance. Those of the log determinant are alike, so their scatter will do. The effects' variances are
found with both sets of signs too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, einsum
from mhglm.lmm.covariance import Coordinates
from mhglm.lmm.crossed import information
from mhglm.lmm.crossed.blocks import Blocks, in_order, times
from mhglm.lmm.crossed.elimination import Eliminated
from mhglm.lmm.crossed.iterative import ProbedCovariance, probe_again
from mhglm.lmm.crossed.system import System
from mhglm.lmm.crossed.views import Views
from mhglm.lmm.model import LinearModel
from mhglm.lmm.solver import Outcome
from mhglm.runtime import compilation


def with_probes(outcome: Outcome, system: System, coordinates: Coordinates, model: LinearModel) -> Outcome:
    """`coordinates` are those at the system's covariance."""
    schur, covariance = system.schur, system.inverted.covariance
    if not isinstance(covariance, ProbedCovariance):
        return outcome
    again, logdets = probe_again(schur, covariance.probes.shape[1], system.tolerance)
    scores = []
    for own in (covariance, again):
        _, primary = schur.engine.map(_primary_terms, schur.local, own, schur.roots)
        scores.append(_score_terms(primary, own, schur.blocks, model))
    both = schur.engine.constant((covariance, again))
    _, of_primary = schur.engine.map(_primary_noise, schur.engine.constant(schur.local), both, schur.roots)
    outcome = outcome._replace(ranef_error=_ranef_error(of_primary, both, schur.roots, model))
    return _completed(outcome, scores, logdets, coordinates, model)


def _noise(first: Float[Array, "m q q"], second: Array) -> Array:
    """From two estimates of the groups' excess: the sum of the fourth powers of their standard errors' noise."""
    first, second = (jnp.diagonal(excess, axis1=1, axis2=2) for excess in (first, second))
    relative = (first - second) / (1 + jnp.maximum((first + second) / 2, 0))
    return jnp.sum(jnp.max(relative**2 / 8, axis=1) ** 2)  # A root halves it, and a difference has twice the variance.


def _primary_noise(views: Views, kept: Eliminated, both: tuple, roots: list) -> tuple[None, Array]:
    return None, _noise(*(own.spread(views, kept, roots)[0] for own in both))


@compilation.jit_light
def _ranef_error(of_primary: Array, both: tuple, roots: list, model: LinearModel) -> Array:
    """That of the worst factor. Fourth powers heed the few groups that share a probe with a close neighbour."""
    sums = jnp.stack([of_primary, *map(_noise, *(own.excess(roots) for own in both))])
    return jnp.max(jax.lax.stop_gradient(sums) / model.num_groups[np.array(in_order(model), np.int32)]) ** 0.25


def _trace_terms(blocks: Blocks, left: Array, right: Array) -> Float[Array, "r q q"]:
    return einsum("mar,mbr->rab", times(blocks.dual, left), times(blocks.dual, right))


def _primary_terms(views: Views, kept: Eliminated, covariance: ProbedCovariance, roots: list) -> tuple[None, Array]:
    return None, _trace_terms(kept.blocks, *covariance.primary_terms(views, kept, roots))


@compilation.jit_light
def _score_terms(primary: Array, covariance: ProbedCovariance, blocks: list[Blocks], model: LinearModel) -> Array:
    pairs = zip(blocks, covariance.excess_terms([own.root for own in blocks]), strict=True)
    traces = [primary, *(_trace_terms(own, *pair) for own, pair in pairs)]
    return jax.vmap(lambda matrices: information.packed(matrices, model))(traces) / 2


@compilation.jit_light
def _completed(
    outcome: Outcome, scores: list[Array], logdets: Float[Array, " r"], coordinates: Coordinates, model: LinearModel
) -> Outcome:
    assert model.structure.crossing is not None
    # A change of the score moves φσ by its covariance times that.
    moves = dot(dot(scores[0] - scores[1], coordinates.into), outcome.cov_cov) / outcome.dispersion
    error = jnp.sqrt(jax.lax.stop_gradient(jnp.max(jnp.sum(moves**2, axis=0) / (2 * jnp.diagonal(outcome.cov_cov)))))
    shared = max(1 - len(logdets) / model.structure.crossing.size, 0)  # With a probe for each effect there is no noise.
    earlier = outcome.approximation_error
    return outcome._replace(
        loglik=None if outcome.loglik is None else outcome.loglik - jnp.sum(logdets) / 2,
        approximation_error=None if earlier is None else earlier + error,
        probe_error=error,
        loglik_error=jnp.std(logdets, ddof=1) * (len(logdets) * shared) ** 0.5 / 2,
    )
