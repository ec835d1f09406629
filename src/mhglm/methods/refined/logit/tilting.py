"""What the binary and the ordinal update share: the quadrature, and the sites that follow from it."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Rows
from mhglm.lmm.model import LinearModel
from mhglm.methods.quadrature.rules import gauss_hermite
from mhglm.methods.quadrature.tilted import LARGEST_EXPONENT, deviation_of
from mhglm.methods.refined.sites import cautious_precision, is_near, matched_precision
from mhglm.runtime.devices import by_platform
from mhglm.runtime.fusion import Pair, as_pair, from_pair, fused_sums, materialized
from mhglm.runtime.tracing import choose, in_any_replicate

_FEW_NODES = 4
_FEW_NODES_ERROR = 10  # times √M·v⁴ bounds their error in standard errors, for M groups of posterior variance v
_FAR_FROM_DONE = 50  # tolerances


def few_nodes_suffice(length: Array, posterior_variance: Array, model: LinearModel) -> Array:
    """Whether a step of this many standard errors dwarfs both the tolerance and the error of a few nodes."""
    error = _FEW_NODES_ERROR * jnp.sqrt(model.num_groups[-1]) * posterior_variance**_FEW_NODES
    return length > jnp.maximum(error, _FAR_FROM_DONE * model.tolerance)


class Likelihood(NamedTuple):
    """Of each row, at one node."""

    chance: Array
    slope: Array  # of its log
    curvature: Array
    others: tuple[Array, ...] = ()  # an even number of values whose tilted means are wanted too


class Tilted(NamedTuple):
    """Each row's posterior and site, in the precision of the quadrature."""

    ends: Any  # where the posterior's mean stands, for the likelihood
    variance: Array
    tau: Array
    site_slope: Array  # at that mean


AtShift = Callable[[Any, Array], Likelihood]  # from the `ends`, and η less its mean


def odds(log_odds: Array) -> Array:
    return jnp.exp(jnp.minimum(log_odds, LARGEST_EXPONENT))


def tilted_means(likelihood: AtShift, rows: Tilted, nodes: int, few_nodes: Array | None) -> tuple[list[Pair], Array]:
    """In pairs, those of g' and g'' + g'², and then of the `others`; and the log of the tilted mass.

    Unless `few_nodes` is None, the rows are in single precision.
    """
    if few_nodes is None:  # Exponentials in double precision cost more than storing the sums after each node.
        flat = jax.tree.map(jnp.ravel, rows)  # A short tile would not fill a vector.
        deviation = deviation_of(flat.variance)
        rule = gauss_hermite(nodes, deviation.dtype)

        def add(sums: list[Array], node: Any) -> tuple[list[Array], None]:
            return jax.tree.map(jnp.add, sums, _terms(likelihood, flat, deviation, *node)), None

        zeros = [jnp.zeros_like(term) for term in _terms(likelihood, flat, deviation, rule[0][0], rule[1][0])]
        return _normalized([part.reshape(rows.tau.shape) for part in jax.lax.scan(add, zeros, rule)[0]])

    def unrolled(count: int) -> tuple[list[Pair], Array]:
        deviation = deviation_of(rows.variance)
        rule = zip(*gauss_hermite(count, deviation.dtype), strict=True)
        terms = [_terms(likelihood, rows, deviation, *node) for node in rule]
        return _normalized([reduce(jnp.add, parts) for parts in zip(*terms, strict=True)])

    def in_branches() -> tuple[list[Pair], Array]:
        # A loop for each result: for all at once, XLA would store every node's exponentials. A pass on few nodes is
        # never the last, so nothing reads its likelihood.
        branch = partial(jax.lax.cond, in_any_replicate(~few_nodes))
        pairs = [
            branch(lambda k=k: unrolled(nodes)[0][k], lambda k=k: unrolled(min(nodes, _FEW_NODES))[0][k])
            for k in range(1 + len(likelihood(rows.ends, rows.tau).others) // 2)
        ]
        return pairs, branch(lambda: unrolled(nodes)[1], lambda: jnp.zeros_like(rows.tau))

    return by_platform(in_branches, partial(unrolled, nodes))  # An accelerator's host would wait for each branch.


def _terms(likelihood: AtShift, rows: Tilted, deviation: Array, position: Any, weight: Any) -> list[Array]:
    """A node's tilted weight, alone and times each integrand."""
    shift = position * deviation
    own = likelihood(rows.ends, shift)
    weight = weight * own.chance * odds(shift * (rows.tau * shift / 2 - rows.site_slope))
    slope = own.slope - rows.site_slope + rows.tau * shift
    return [weight, *(weight * value for value in (slope, slope * slope + own.curvature + rows.tau, *own.others))]


def _normalized(sums: list[Array]) -> tuple[list[Pair], Array]:
    mass, *rest = sums
    return [as_pair(a / mass, b / mass) for a, b in zip(rest[::2], rest[1::2], strict=True)], jnp.log(mass)


def log_weight_total(nodes: int, like: Array) -> float:
    """Rounded weights do not add up to 1, and a million rows would show it."""
    return math.log(gauss_hermite(nodes, like.dtype)[1].sum(dtype=float))


def site_changes(
    likelihood: AtShift, rows: Rows, tilted: Tilted, moments: Pair, shortfall: Array | float = 0.0
) -> tuple[Array, Array]:
    """Of each site's precision, and of its slope at the mean. `shortfall` is what both slopes have had added."""

    def changes() -> Pair:
        (first, second), (_, variance, tau, site_slope) = from_pair(moments), tilted
        at_mean = likelihood(tilted.ends, jnp.zeros_like(tau))
        matched = jnp.maximum(matched_precision(tau, second - first**2, variance, 1), 0) - tau
        cautious = cautious_precision(-at_mean.curvature, at_mean.slope - shortfall, at_mean.curvature) - tau
        gap = at_mean.slope - site_slope
        return as_pair(*choose(is_near(gap, variance, 1), (matched, first * (1 + matched * variance)), (cautious, gap)))

    d_tau, d_slope = from_pair(materialized(changes, rows.tree.owner))
    return jnp.where(rows.live, d_tau, 0).astype(rows.y.dtype), jnp.where(rows.live, d_slope, 0).astype(rows.y.dtype)


def totals(rows: Rows, terms: Sequence[Array], model: LinearModel) -> Array:
    return jnp.sum(fused_sums([jnp.where(rows.live, term, 0) for term in terms]), axis=1, dtype=model.dtype)
