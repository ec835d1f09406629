"""Quadrature rules."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# A posterior that is nearly normal needs a few Gauss-Hermite nodes. A lopsided one has a long tail and a sharp edge,
# which evenly spaced nodes resolve with fewer.
_HERMITE_NODES, _EVEN_NODES = (5, 7, 9, 13), (23, 35, 55, 91, 151, 251, 421)
_MOST_NODES = 100_000  # over all dimensions: a pass then takes milliseconds for each row
MOST_PRODUCTS = 4  # dimensions: in more, a product rule has thousands of nodes, or is coarser than a sample
_NODES_FOR_A_MEAN = 64, 24, 12  # by dimensions. The first gives a logistic mean four digits at a deviation of 5.
_SAMPLES = 256, 1024, 4096, 16384
_NEGLIGIBLE_DENSITY = 8.0  # standard deviations
_STRETCH = 0.3  # The spacing of even nodes has doubled at about six standard deviations.
_REACH = 1.75  # times the log of the number of nodes: their half-width before that stretch


def gauss_hermite(nodes: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Positions and weights for the standard normal."""
    positions, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return positions.astype(dtype), (weights / weights.sum()).astype(dtype)


def trapezoid(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The same, evenly spaced. Half as many resolve a sharp edge, since none lies where the density is negligible."""
    reach = min(_NEGLIGIBLE_DENSITY, np.sqrt(np.pi * nodes / 2))  # The spacing's own error is then no greater.
    positions = np.linspace(-reach, reach, nodes)
    return positions, np.exp(-(positions**2) / 2) / np.sum(np.exp(-(positions**2) / 2))


def stretched_trapezoid(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions sinh(a s) / a for evenly spaced s, and the weights of an integral over the line."""
    even, spacing = np.linspace(-1, 1, nodes, retstep=True)
    reach = _REACH * np.log(nodes)
    return np.sinh(_STRETCH * reach * even) / _STRETCH, reach * spacing * np.cosh(_STRETCH * reach * even)


class Rules(NamedTuple):
    """Ever finer rules for ∫ f(t) dt / √(2π), where f is about exp(-t² / 2). A `rule` is an index into them."""

    counts: np.ndarray
    positions: np.ndarray  # of all the rules in a row
    log_weights: np.ndarray

    @property
    def finest(self) -> int:
        return len(self.counts) - 1

    def sizes(self, dimensions: int) -> np.ndarray:
        """The number of nodes in each."""
        return self.counts**dimensions

    def node(self, rule: Array, index: Array, dimensions: int, dtype: Any) -> tuple[Array, Array]:
        """The position and the log weight of a node of the product rule."""
        count, first = (
            jnp.asarray(part, jnp.int32)[rule] for part in (self.counts, self.counts.cumsum() - self.counts)
        )
        places = first + jnp.stack(
            [jnp.asarray(index // count**power % count, jnp.int32) for power in range(dimensions)]
        )
        return jnp.asarray(self.positions, dtype)[places], jnp.sum(jnp.asarray(self.log_weights, dtype)[places])


class Samples(NamedTuple):
    """As `Rules`, for many dimensions: Laplace's approximation, corrected by importance sampling from it."""

    counts: np.ndarray
    positions: np.ndarray  # with a row for each node

    finest = Rules.finest

    def sizes(self, dimensions: int) -> np.ndarray:
        return self.counts

    def node(self, rule: Array, index: Array, dimensions: int, dtype: Any) -> tuple[Array, Array]:
        count, first = (
            jnp.asarray(part, jnp.int32)[rule] for part in (self.counts, self.counts.cumsum() - self.counts)
        )
        position = jnp.asarray(self.positions, dtype)[first + index]
        return position, jnp.sum(position**2) / 2 - jnp.log(count.astype(dtype))


def normal_points(count: int, dimensions: int) -> np.ndarray:
    """Sobol's, in mirrored pairs and with exactly the standard normal's covariance. `count` is a power of two."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    half = ndtri(Sobol(dimensions, seed=0).random(count // 2))  # pyright: ignore[reportCallIssue]
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


@functools.cache
def rules_for(sizes: tuple[int, ...], from_three: bool = False) -> Rules | Samples:
    """For nested levels with so many effects."""
    dimensions, rules = sum(sizes), []
    if dimensions > MOST_PRODUCTS and len(sizes) == 1:
        return Samples(np.array(_SAMPLES), np.concatenate([normal_points(count, dimensions) for count in _SAMPLES]))
    for nodes in (3,) * (from_three or dimensions > MOST_PRODUCTS) + _HERMITE_NODES:
        positions, weights = gauss_hermite(nodes, float)
        rules.append((positions, np.log(weights) + positions**2 / 2))
    for positions, weights in map(stretched_trapezoid, _EVEN_NODES):
        rules.append((positions, np.log(weights / np.sqrt(2 * np.pi))))
    rules = [rule for rule in rules if len(rule[0]) ** dimensions <= _MOST_NODES]
    return Rules(np.array([len(positions) for positions, _ in rules]), *map(np.concatenate, zip(*rules, strict=True)))


def normal_rule(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions, as rows, and weights for the mean of a smooth function of so many standard normals."""
    if dimensions > len(_NODES_FOR_A_MEAN):
        return normal_points(_SAMPLES[2], dimensions), np.full(_SAMPLES[2], 1 / _SAMPLES[2])
    positions, weights = gauss_hermite(_NODES_FOR_A_MEAN[dimensions - 1], float)
    grid = np.indices((len(weights),) * dimensions).reshape(dimensions, -1).T
    return positions[grid], weights[grid].prod(axis=1)
