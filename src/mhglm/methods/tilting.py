"""Each row's *tilted* distribution, by quadrature: its posterior N(m, v) times its likelihood over its site.

With g the log of that ratio, Stein's lemma gives its moments from tilted means of g's derivatives:

    tilted mean = m + v·E[g']        tilted variance = v + v²·(E[g''] + var[g'])

That stays exact as v goes to zero, where the nodes' own spread would have no digits. But where v is very large, g''
is a spike that the nodes can miss, as it is at the end of a link's range. Their spread is then the better guide. So
x / √v and He₂(x) / v, for the node x, stand in for g' and g'' + g'². They have the same means.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.data.tiles import Rows
from mhglm.families.base import Family
from mhglm.families.names import is_log_concave
from mhglm.linalg.dense import ramp, sum_along
from mhglm.lmm.model import Parameters, family_on
from mhglm.lmm.precision import with_floats_as
from mhglm.lmm.solver import Marginals, Sites
from mhglm.methods.rules import gauss_hermite, trapezoid
from mhglm.runtime.counted import sum_over
from mhglm.runtime.fusion import out_of_place, stored

_LARGEST_EXPONENT = 30  # Far from the solution a node's weight could overflow single precision.
_WIDE = 8, 16  # Over these variances they come to stand in, under a link whose scale is not that of the response.
_WITH_UNITS = "identity", "inverse", "inverse_squared", "sqrt"
_NEAR_EDGE = 6, 4  # Likewise at these standard deviations from the end of a range, which the outer nodes then cross.
_NODES_AT_ONCE = 4  # Each is an array as large as the rows.
_FEW = _NODES_AT_ONCE, 2 * _NODES_AT_ONCE


class Matching(eqx.Module):
    """How the sites are matched."""

    nodes: int = eqx.field(static=True)  # With none, they are those of iteratively reweighted least squares.
    in_single: bool = eqx.field(static=True, default=False)  # whether in single precision, whatever that of the rows
    rule: Array | None = None  # an index into the `row_rules`; None for the `usual_rule`


class Node(NamedTuple):
    """One node of every row. g is the log of likelihood over site."""

    position: Array  # in posterior standard deviations
    eta: Array  # with the offset
    kernel: Array
    slope: Array  # g'
    second: Array  # g'' + g'²


class Tilted(NamedTuple):
    """Each row's posterior, likelihood and site."""

    rows: Rows
    sites: Sites
    mean: Array  # m
    variance: Array  # v, on the scale of the data
    dispersion: Any  # φ
    family: Family  # at θ
    others: Array | None  # k, as in `Marginals`

    @property
    def is_possible(self) -> Array | bool:
        return self.family.is_possible(self.rows.y, self.mean + self.rows.offset)

    @property
    def deviation(self) -> Array:
        """√v, with a finite derivative at zero."""
        return jnp.sqrt(self.variance + np.finfo(self.variance.dtype).tiny ** 0.5)

    @property
    def by_spread(self) -> Array:
        """The share of the moments that comes from the nodes' own spread."""
        share = jnp.zeros_like(self.variance) if self.family.link in _WITH_UNITS else ramp(self.variance, *_WIDE)
        if sign := self.family.functions.sign:
            distance = sign * (self.mean + self.rows.offset) / self.deviation
            share = jnp.maximum(share, ramp(jnp.abs(distance), *_NEAR_EDGE))
        return share

    @property
    def eta(self) -> Array:
        """The mean with the offset, made harmless where the row has no likelihood."""
        return self.family.functions.harmless(self.mean + self.rows.offset, self.is_possible)


def tilted_at(rows: Rows, sites: Sites, marginals: Marginals, point: Parameters, family: Family) -> Tilted:
    dtype = rows.y.dtype
    dispersion = jnp.exp(point.log_dispersion).astype(dtype) if family.has_dispersion else 1.0
    variance = jnp.maximum(marginals.variance, 0) * dispersion
    family = family_on(rows, family, point.theta.astype(dtype))
    return Tilted(rows, sites, marginals.mean, variance, dispersion, family, marginals.third)


def centred(rows: Rows, sites: Sites, marginals: Marginals, point: Parameters, how: Matching, family: Family) -> Tilted:
    """With η taken from its posterior mean, so that single precision loses nothing to a large offset."""
    moved = rows._replace(offset=marginals.mean + rows.offset), sites._replace(nu=sites.nu - sites.tau * marginals.mean)
    own = _in_one_tile((*moved, marginals._replace(mean=jnp.zeros_like(marginals.mean))))
    rows, sites, marginals = with_floats_as(np.float32, own) if how.in_single else own
    return tilted_at(rows, sites, marginals, point, family)


def _in_one_tile(values: Any) -> Any:
    """For elementwise work on rows, which short tiles would keep from filling a vector."""
    return jax.tree.map(lambda leaf: leaf.reshape(1, -1) if leaf.ndim == 2 else leaf, values)


@cache
def row_rules(nodes: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The positions and weights that a pass may take. The start takes none; the last two are for wide posteriors."""
    hermite = [gauss_hermite(count, float) for count in (*_FEW[: usual_rule(nodes) - 1], nodes)]
    return [(np.zeros(0), np.zeros(0)), *hermite, *(trapezoid(times * nodes) for times in (2, 4))]


def usual_rule(nodes: int) -> np.int32:
    """The index of the one with just so many."""
    return np.int32(1 + sum(count < nodes for count in _FEW))


def tilt(at: Tilted, how: Matching, integrands: Callable[[Node], Any]) -> tuple[Array, Any]:
    """The log of the posterior mean of likelihood over site, both scaled to 1 at m; and the integrands' tilted means.

    The nodes lie along a new axis, just before those of the rows.
    """
    nodes, rule = how.nodes, how.rule
    rows, family, link, dtype = at.rows, at.family, at.family.functions, at.mean.dtype
    precision, tau = rows.weights / at.dispersion, at.sites.tau / at.dispersion
    reference = stored(precision * family.derivatives(rows.y, at.eta)[0])
    of_rows = (precision, tau, at.sites.nu / at.dispersion - tau * at.mean, at.mean + rows.offset, at.deviation)
    precision, tau, site_slope, centre, deviation = (part[None] for part in of_rows)
    by_slopes, by_spread = 1 - at.by_spread[None], (at.by_spread / jnp.where(at.by_spread > 0, at.variance, 1))[None]

    rules = [row_rules(nodes)[usual_rule(nodes)]] if rule is None else row_rules(nodes)
    rounds = np.array([-(-len(weights) // _NODES_AT_ONCE) for _, weights in rules], np.int32)
    most, is_bounded = int(rounds[-1]), family.link == "logit" and is_log_concave(family)  # as all its slopes are
    table = np.array([np.pad(own, ((0, 0), (0, most * _NODES_AT_ONCE - len(own[0])))) for own in rules], dtype)
    # Rounded weights do not add up to 1, and a million rows would show it.
    shortfall = -np.log(np.maximum(table[:, 1].sum(axis=1, dtype=float), 0.5)).astype(dtype)
    table = np.moveaxis(table.reshape(len(rules), 2, most, _NODES_AT_ONCE, 1, 1), 2, 1)
    chosen = 0 if rule is None else rule
    table = jnp.asarray(table)[chosen]

    def some_nodes(index: Array) -> tuple[Array, Any]:
        position, weight = jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
        shift = position * deviation
        eta = centre + shift
        if link.sign:
            possible = family.is_possible(rows.y[None], eta)
            weight, eta = jnp.where(possible, weight, 0), link.harmless(eta, possible)
        kernel, slope, curvature = family.derivatives(jnp.broadcast_to(rows.y, eta.shape), eta)
        exponent = precision * kernel - reference[None] + shift * (tau * shift / 2 - site_slope)
        weight = weight * jnp.exp(jnp.minimum(exponent, _LARGEST_EXPONENT))
        slope = precision * slope - site_slope + tau * shift
        second = by_slopes * (precision * curvature + tau + slope**2) + by_spread * (position**2 - 1)
        node = Node(position, eta, kernel, stored(by_slopes * slope + by_spread * shift), stored(second))

        def summed(value: Array) -> Array:
            own = jax.lax.broadcast_to_rank(weight, value.ndim)
            return sum_along(own * value if is_bounded else jnp.where(own > 0, own * value, 0), value.ndim - 3)

        return sum_along(weight, 0), jax.tree.map(summed, integrands(node))

    count = None if rule is None else jnp.asarray(rounds)[rule]
    mass, sums = sum_over(out_of_place(some_nodes, at.mean.size), count, most)
    mass = jnp.maximum(mass, np.finfo(dtype).tiny ** 0.5)
    means = jax.tree.map(partial(weighted, 1 / mass), sums)
    return jnp.log(mass) + jnp.asarray(shortfall)[chosen], means


def hermite_means(at: Tilted, first: Any, second: Any, *higher: Array) -> list[Array]:
    """The tilted means of He₁(x) and on, from those of a node's `slope`, its `second`, and that times He₁ and on."""
    means, share = [first * at.deviation, second * at.variance], at.by_spread
    for n, own in enumerate(higher, 1):  # He₂·Heₙ = Heₙ₊₂ + 2n·Heₙ + n (n - 1)·Heₙ₋₂
        means.append(own * at.variance - share * (2 * n * means[n - 1] + n * (n - 1) * [0, 1, *means][n - 1]))
    return means


def weighted(weights: Array, values: Array) -> Array:
    """For values that have more leading axes."""
    return jax.lax.broadcast_to_rank(weights, values.ndim) * values
