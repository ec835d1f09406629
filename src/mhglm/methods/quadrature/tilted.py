"""Expectations under a row's tilted distribution: its normal posterior, times its likelihood over its site."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.tiles import Rows
from mhglm.families.base import Family
from mhglm.lmm.interface import Sites
from mhglm.methods.quadrature.rules import gauss_hermite

LARGEST_EXPONENT = 30  # Far from the solution a node's weight could overflow single precision.


class Node(NamedTuple):
    """One node of every row. g is the log of likelihood over site."""

    position: Array  # in posterior standard deviations
    eta: Array  # with the offset
    kernel: Array
    slope: Array  # g'
    curvature: Array  # g''


def deviation_of(variance: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.sqrt(variance + jnp.finfo(variance.dtype).tiny ** 0.5)


def tilt(
    rows: Rows,
    sites: Sites,
    mean: Array,
    variance: Array,
    dispersion: Array | float,
    family: Family,
    nodes: int,
    integrands: Callable[[Node], Any],
) -> tuple[Array, Any]:
    """By Gauss-Hermite quadrature: each row's log-likelihood term, and the tilted means of the integrands.

    `variance` is on the scale of the data. The term is the log of the posterior mean of likelihood over
    site, with the site scaled to 1 at `mean`.
    """
    deviation = deviation_of(variance)
    precision, tau = rows.weights / dispersion, sites.tau / dispersion
    site_slope, centre = sites.nu / dispersion - tau * mean, mean + rows.offset
    link = family.functions
    reference = precision * family.kernel(rows.y, link.harmless(centre, family.is_possible(rows.y, centre)))

    def term(position: Array, weight: Array) -> tuple[Array, Any]:
        shift = position * deviation
        eta = centre + shift
        if link.sign:
            possible = family.is_possible(rows.y, eta)
            weight, eta = jnp.where(possible, weight, 0), link.harmless(eta, possible)
        kernel, slope, curvature = family.derivatives(rows.y, eta)
        exponent = precision * kernel - reference + shift * (tau * shift / 2 - site_slope)
        weight = weight * jnp.exp(jnp.minimum(exponent, LARGEST_EXPONENT))
        node = Node(position, eta, kernel, precision * slope - site_slope + tau * shift, precision * curvature + tau)
        return weight, jax.tree.map(partial(_weighted, weight), integrands(node))

    rule = gauss_hermite(nodes, mean.dtype)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, rule[0][0], rule[1][0]))
    add = jax.checkpoint(lambda sums, node: (jax.tree.map(jnp.add, sums, term(*node)), None), prevent_cse=False)
    (mass, sums), _ = jax.lax.scan(add, zeros, rule)
    mass = jnp.maximum(mass, jnp.finfo(mass.dtype).tiny ** 0.5)
    return reference + jnp.log(mass), jax.tree.map(lambda value: value / jnp.broadcast_to(mass, value.shape), sums)


def _weighted(weight: Array, value: Array) -> Array:
    weight = jnp.broadcast_to(weight, value.shape)
    return jnp.where(weight > 0, weight * value, 0)
