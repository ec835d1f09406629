"""The exact score of a model with two crossed random intercepts, by Hamiltonian Monte Carlo. It uses no code of mhglm.

By Fisher's identity the score is the posterior mean of that of the joint density of the rows and the effects.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

_CHAINS, _LEAPFROGS, _ROUNDS, _ROUND, _ACCEPTED = 32, 10, 6, 10, 0.75  # The first rounds of draws tune the sampler.
_DRAWS, _FEW_DRAWS = 80, 20  # of each chain
_NUDGE = 0.3  # standard errors


def _ordinal(y: jax.Array, eta: jax.Array, thresholds: jax.Array) -> jax.Array:
    ends = jnp.concatenate([thresholds[:1] - 60, thresholds, thresholds[-1:] + 60])
    lower, upper = ends[y.astype(int)], ends[y.astype(int) + 1]
    return jax.nn.log_sigmoid(upper - eta) + jax.nn.log_sigmoid(eta - lower) + jnp.log1p(-jnp.exp(lower - upper))


def _inflated(y: jax.Array, eta: jax.Array, own: jax.Array) -> jax.Array:
    counted = jnp.log1p(-own[0]) + y * eta - jnp.exp(eta)
    return jnp.where(y == 0, jnp.logaddexp(jnp.log(own[0]), counted), counted)


# Of the response, the linear predictor and the family's own parameters, up to a constant.
DENSITIES: dict[str, Callable[..., jax.Array]] = {
    "binary": lambda y, eta, own: jax.nn.log_sigmoid((2 * y - 1) * eta),
    "count": lambda y, eta, own: y * eta - jnp.exp(eta),
    "ordinal": _ordinal,
    "zero-inflated": _inflated,
}


class Crossed(NamedTuple):
    """A point is the fixed effects, the two variances, and then the family's own parameters."""

    x: np.ndarray
    y: np.ndarray
    places: np.ndarray  # (2, rows): of each row's two effects, in one vector
    factor: np.ndarray  # of each of those effects


def _rows(response: str, data: Crossed, point: jax.Array, random: jax.Array) -> jax.Array:
    p = data.x.shape[1]
    return jnp.sum(DENSITIES[response](data.y, data.x @ point[:p] + random, point[p + 2 :]))


def _joint(response: str, data: Crossed, point: jax.Array, effects: jax.Array) -> jax.Array:
    variances = point[data.x.shape[1] + data.factor]
    prior = -jnp.sum(effects**2 / variances + jnp.log(variances)) / 2
    return prior + _rows(response, data, point, effects[data.places].sum(0))


@partial(jax.jit, static_argnums=0)
def _draws(
    response: str, data: Crossed, point: jax.Array, effects: jax.Array, root: jax.Array, step: float, keys: jax.Array
) -> tuple[jax.Array, ...]:
    """For all chains, with root·root' as the inverse mass: their effects and gradients, and the share accepted."""
    heights = jax.vmap(jax.value_and_grad(partial(_joint, response, data, point)))

    def times(
        vectors: jax.Array, matrix: jax.Array
    ) -> jax.Array:  # The same linear map both ways, to single precision.
        return (vectors.astype(matrix.dtype) @ matrix).astype(vectors.dtype)

    def draw(state: tuple, key: jax.Array) -> tuple:
        for_momentum, for_size, for_test = jax.random.split(key, 3)
        size = step * jax.random.uniform(for_size, (_CHAINS, 1), minval=0.4, maxval=1.3)
        first = jax.random.normal(for_momentum, state[0].shape)

        def leap(_: int, moving: tuple) -> tuple:
            (effects, _, _), momentum, force = moving
            momentum += size * force / 2
            effects += size * times(momentum, root.T)
            height, slope = heights(effects)
            force = times(slope, root)
            return (effects, height, slope), momentum + size * force / 2, force

        new, last, _ = jax.lax.fori_loop(0, _LEAPFROGS, leap, (state, first, times(state[2], root)))
        gain = new[1] - state[1] + jnp.sum(first**2 - last**2, axis=1) / 2
        taken = jnp.log(jax.random.uniform(for_test, (_CHAINS,))) < gain
        state = jax.tree.map(lambda a, b: jnp.where(taken.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, state)
        return state, (state[0], state[2], taken.mean(dtype=float))

    return jax.lax.scan(draw, (effects, *heights(effects)), keys)[1]


@partial(jax.jit, static_argnums=0)
def _curvatures(response: str, data: Crossed, point: jax.Array, effects: jax.Array) -> jax.Array:
    """Of each row's log density, on average over the chains."""
    slopes = jax.vmap(jax.grad(partial(_rows, response, data, point)))
    random = effects[:, data.places].sum(1)
    return jnp.maximum(-jax.jvp(slopes, (random,), (jnp.ones_like(random),))[1].mean(0), 0)


@partial(jax.jit, static_argnums=0)
def _scores(response: str, data: Crossed, point: jax.Array, effects: jax.Array) -> jax.Array:
    return jax.lax.map(jax.vmap(partial(jax.grad(partial(_joint, response, data)), point)), effects)


class Sampler:
    """Tuned at one point. Its chains take the same random numbers at any other, so differences have little noise."""

    def __init__(self, response: str, data: Crossed, point: np.ndarray, start: np.ndarray) -> None:
        self.model = response, data
        rows, p = np.tile(np.arange(len(data.y)), 2), data.x.shape[1]
        z = sparse.csr_array((np.ones(len(rows)), (rows, data.places.ravel())), (len(data.y), len(start)))
        self.effects, self.step = np.tile(start, (_CHAINS, 1)), 0.1
        for keys in jax.random.split(jax.random.key(0), (_ROUNDS, _ROUND)):
            weighted = z.T * np.asarray(_curvatures(*self.model, point, self.effects))
            precision = (weighted @ z).toarray() + np.diag(1 / point[p + data.factor])
            self.root = linalg.lapack.dtrtri(linalg.cholesky(precision))[0].astype(np.float32)
            effects, _, accepted = _draws(*self.model, point, self.effects, self.root, self.step, keys)
            self.effects, self.step = effects[-1], self.step * float(np.exp(1.5 * (accepted.mean() - _ACCEPTED)))
        self.cov = self.root.astype(float) @ self.root.T
        self.pulls = self.cov @ (weighted @ data.x)

    def score(self, point: np.ndarray, draws: int) -> np.ndarray:
        """Each chain's estimate of it."""
        keys, factor = jax.random.split(jax.random.key(1), _ROUND + draws), self.model[1].factor
        drawn = _draws(*self.model, point, self.effects, self.root, self.step, keys)
        effects, slopes = (part[_ROUND:] for part in drawn[:2])
        scores = np.asarray(_scores(*self.model, point, effects))
        # By Stein's identity, v·∇log p + div v has a mean of zero for any field v. These follow the score's noise.
        effects, slopes = (np.reshape(part, (-1, len(factor))) for part in (effects, slopes))
        moved, controls = slopes @ self.cov, [slopes @ self.pulls]
        for own in (factor == 0, factor == 1):
            spread = (moved * effects)[:, own].sum(1) + np.diag(self.cov)[own].sum()
            controls.append(np.c_[spread, moved[:, own] @ effects[:, own].mean(0), moved[:, own].sum(1)])
        controls = np.column_stack(controls)
        weights = np.linalg.lstsq(controls - controls.mean(0), scores.reshape(len(controls), -1), rcond=None)[0]
        return (scores - (controls @ weights).reshape(scores.shape)).mean(0)


class Verdict(NamedTuple):
    steps: np.ndarray  # to the exact maximum, in standard errors
    noise: np.ndarray  # of those
    ratio: float  # of one parameter's given standard error to its exact one


def judge(sampler: Sampler, point: np.ndarray, errors: np.ndarray, chosen: int) -> Verdict:
    """From the scores on either side of the point, along the profile of the `chosen` parameter."""
    origin = sampler.score(point, _FEW_DRAWS).mean(0)
    nudged = np.array([sampler.score(point + move, _FEW_DRAWS).mean(0) for move in _NUDGE * np.diag(errors)])
    information = (origin - nudged) * errors / _NUDGE
    cov = np.linalg.inv((information + information.T) / 2)
    cov *= np.outer(*[errors / np.sqrt(np.diag(cov))] * 2)  # Those short chains give only the correlations.
    along = cov[chosen] / errors[chosen]
    below, above = (sampler.score(point + side * _NUDGE * along, _DRAWS) for side in (-1, 1))
    steps, pull = (below + above) / 2 @ cov / errors, (below - above).mean(0) / (2 * _NUDGE)
    # The exact variance over the given one, with an error of the third order in that of the profile.
    left = pull - np.eye(len(point))[chosen] / errors[chosen]
    variance = 2 - pull @ along + left @ cov @ left
    return Verdict(steps.mean(0), steps.std(0) / np.sqrt(_CHAINS - 1), float(variance**-0.5))
