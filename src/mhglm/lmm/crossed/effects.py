"""Every factor's posteriors, in the user's coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.linalg.dense import dot, symmetric
from mhglm.linalg.factorizations import positive_inverse_sqrt, upper_inverse
from mhglm.lmm.crossed.blocks import by_factor, identities, in_order, times, turned
from mhglm.lmm.crossed.direct import FullCovariance
from mhglm.lmm.crossed.elimination import Eliminated, pulled
from mhglm.lmm.crossed.inverse import Covariance, Inverter
from mhglm.lmm.crossed.system import System, primary_means
from mhglm.lmm.crossed.views import Views
from mhglm.lmm.model import LinearModel
from mhglm.lmm.solver import Effects, Outcome, residuals
from mhglm.runtime import compilation
from mhglm.runtime.engines import Local
from mhglm.runtime.tracing import Static

_POWER_STEPS = 2  # of (I + F)⁻¹. The modes that matter have variances many times those of the rest.


class _Posterior(NamedTuple):
    """Of the other factors' v."""

    solution: Float[Array, "K width+1"]
    covariance: Covariance
    modes: Float[Array, "K modes"] | None  # whose outer product is all of the covariance, or its greatest part
    roots: list[Array]


def crossed_effects(
    system: System, inverter: Inverter, model: LinearModel, outcome: Outcome, paths: Static
) -> tuple[Local, list[Effects]]:
    """Those of each shard's primary groups, with their codes; and those of the other factors."""
    inverted, schur = system.inverted, system.schur
    modes = _modes(system, inverter, model) if paths.value else None
    posterior = _Posterior(inverted.solution, inverted.covariance, modes, schur.roots)
    local, _ = schur.engine.map(_primary_effects, [*schur.local, system.halves], posterior, outcome, model)
    return local, _other_effects(posterior, outcome, model)


def _modes(system: System, inverter: Inverter, model: LinearModel) -> Array:
    """Factors covary mostly along a few directions, such as that which raises one's effects and lowers another's."""
    crossing, covariance, schur = model.structure.crossing, system.inverted.covariance, system.schur
    assert crossing is not None
    if crossing.is_small and isinstance(covariance, FullCovariance):
        return covariance.root
    size, dtype = crossing.size, model.dtype
    start = np.eye(size) if crossing.is_small else np.random.RandomState(0).randn(size, crossing.modes)
    modes, unit = jax.device_put((start.astype(dtype), np.eye(crossing.modes, dtype=dtype)))
    for _ in range(0 if crossing.is_small else _POWER_STEPS):
        modes = _orthonormal(inverter.project(schur, covariance, modes, unit), None)
    return _orthonormal(modes, schur.off_diagonal(modes))


@compilation.jit_heavy
def _orthonormal(vectors: Array, image: Array | None) -> Array:
    """In the plain metric; or, given F times them, in that of I + F."""
    gram = dot(vectors.T, vectors if image is None else vectors + image)
    return dot(vectors, positive_inverse_sqrt(symmetric(gram)))


def _combinations(posterior: _Posterior, outcome: Outcome, model: LinearModel) -> Array:
    return residuals(outcome.fixed, None if posterior.modes is None else upper_inverse(model.basis.fixed_back), model)


def _primary_effects(
    views: Views, kept: Eliminated, half: Array, others: _Posterior, outcome: Outcome, model: LinearModel
) -> tuple[list[tuple[Array, Effects]], None]:
    combinations = _combinations(others, outcome, model)
    means = primary_means(views, kept, half, combinations, by_factor(dot(others.solution, combinations), others.roots))
    excess, _ = others.covariance.spread(views, kept, others.roots)
    modes = None if others.modes is None else pulled(views, kept, by_factor(others.modes, others.roots))
    return [(views.groups, _effects(0, kept.blocks.root, means, excess, modes, outcome, model))], None


@compilation.jit_heavy
def _other_effects(posterior: _Posterior, outcome: Outcome, model: LinearModel) -> list[Effects]:
    roots = posterior.roots
    means = by_factor(dot(posterior.solution, _combinations(posterior, outcome, model)), identities(roots))
    modes = [None] * len(roots) if posterior.modes is None else by_factor(posterior.modes, identities(roots))
    parts = zip(roots, means, posterior.covariance.excess(roots), modes, strict=True)
    return [_effects(factor, *own, outcome, model) for factor, own in enumerate(parts, 1)]


def _effects(
    factor: int, root: Array, means: Array, excess: Array, modes: Array | None, outcome: Outcome, model: LinearModel
) -> Effects:
    span = model.structure.spans[in_order(model)[factor]]
    to_user = times(model.basis.random_back[span, span][None], root)
    # An excess is never negative, but its probes' noise may be.
    least = jnp.minimum(jnp.min(jnp.diagonal(excess, axis1=1, axis2=2), axis=1), 0)[:, None, None]
    cov = (1 - least) * identities([root])[0] + (excess + turned(excess)) / 2
    means = times(to_user, means)
    effects = Effects(means[..., 0], outcome.dispersion * times(to_user, cov, turned(to_user)))
    if modes is None:
        return effects
    return effects._replace(path_slope=-means[..., 1:], loadings=jnp.sqrt(outcome.dispersion) * times(to_user, modes))
