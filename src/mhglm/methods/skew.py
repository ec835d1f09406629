"""A row's part in the correction C of `lmm.pairs`: its cubic term t, and what the other rows' skewness does to it.

t is a function of the row's tilted cumulants. The search is for the stationary point of the log-likelihood with C, and
∂C/∂t = k / 6. So the tilted mean of any f gains k / 6 times the derivative of t under a further tilt by f.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mhglm.methods.tilting import weighted

# The terms that C leaves out add to it in about the ratio κ₄² / κ₃², which goes as a row's skewness to the power 2/3.
# So t is enlarged by this multiple of that power, which was chosen on binary and count data with exact maxima. The
# second is added to the square of the skewness, to keep the power smooth at zero.
_HIGHER_TERMS, _SMOOTHING = 0.25, 1e-5
_MOST_SKEWNESS = 2  # No log-concave density has more.
_MOST_GAIN = 0.3  # of the mean of x or x²: a first order holds no further


class Skew(NamedTuple):
    """All but t is for x = (η - m) / √v."""

    third: Array  # t
    cumulants: list[Array]  # the first five of the tilted distribution, before any gain
    mean: Array  # its gain
    variance: Array  # likewise
    influence: list[Array]  # a cubic's coefficients, from the constant on: the gain of f is the mean of f times it

    def with_gain(self, *by_power: Any) -> Array:
        """The corrected mean of f, from the tilted means of f, f x, f x² and f x³."""
        return reduce(jnp.add, map(weighted, self.influence, by_power), by_power[0])


def _cumulants(moments: list[Array]) -> list[Array]:
    found: list[Array] = []
    for n, moment in enumerate(moments):
        found.append(reduce(jnp.subtract, (math.comb(n, j) * found[j] * moments[n - 1 - j] for j in range(n)), moment))
    return found


def skew_of(hermite: list[Array], others: Array, unit: Array) -> Skew:
    """From the tilted means of He₁(x) to He₅(x), and k. `unit` is 1 / √v, on the scale of t and k."""
    mean, excess, third, fourth, fifth = _cumulants(hermite)  # Those are the moments of x, less its normal part.
    variance, third = jnp.maximum(1 + excess, 1 - _MOST_GAIN), jnp.clip(third, -_MOST_SKEWNESS, _MOST_SKEWNESS)
    # t v^(3/2) = g(a²)·κ₃ / κ₂³ for a² = κ₃² / κ₂³. `by_second` and `by_third` are k / 6 times its derivatives.
    inverse = 1 / variance
    square = third**2 * inverse**3 + _SMOOTHING
    added = _HIGHER_TERMS * jnp.exp(jnp.log(square) / 3)
    growth = added * (1 - _SMOOTHING / square) / 3  # a² g'
    size = jnp.clip(others * unit * unit * unit, -_MOST_SKEWNESS, _MOST_SKEWNESS) * inverse**3 / 6
    strength, by_second = third * inverse**3 * (1 + added), -3 * size * third * inverse * (1 + added + growth)
    by_third = size * (1 + added + 2 * growth)

    d_mean = by_second * third + by_third * fourth
    d_square = by_second * (fourth + 2 * variance**2) + by_third * (fifth + 6 * variance * third)
    d_mean, d_square = (jnp.clip(own, -_MOST_GAIN, _MOST_GAIN) for own in (d_mean, d_square))
    linear, constant = -3 * variance * by_third, -by_second * variance - by_third * third
    influence = [  # from powers of x less its mean
        constant - mean * (linear - mean * (by_second - mean * by_third)),
        linear - mean * (2 * by_second - 3 * mean * by_third),
        by_second - 3 * mean * by_third,
        by_third,
    ]
    cumulants = [mean, variance, third, fourth, fifth]
    return Skew(
        jnp.clip(strength, -_MOST_SKEWNESS, _MOST_SKEWNESS) * unit * unit * unit,
        cumulants,
        d_mean,
        d_square - d_mean**2,
        influence,
    )
