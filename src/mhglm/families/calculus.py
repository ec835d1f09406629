"""Derivatives of elementwise functions, and the special functions that densities need."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_Values = TypeVar("_Values")
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)  # of 1 / x, 1 / x³ and so on
_SERIES_FROM = 4, 8  # These terms then have all the digits of float32, and of float64.
_MILLS_CENTRE, _MILLS_DEGREE = 4.0, (10, 23)  # These give all the digits of float32, and of float64.


def with_slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def with_two_slopes(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    (value, first), (_, second) = jax.jvp(lambda t: with_slope(function, t), (at,), (jnp.ones_like(at),))
    return value, first, second


def with_partials(function: Callable[[Array], _Values], at: Array) -> tuple[_Values, _Values]:
    """A function of a short vector, and its derivatives by each entry along a new first axis."""
    if not len(at):
        values = function(at)
        return values, jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), values)
    along = jax.vmap(lambda unit: jax.jvp(function, (at,), (unit,)), out_axes=(None, 0))
    return along(jnp.eye(len(at), dtype=at.dtype))


class Jet(NamedTuple):
    """An elementwise function of several arrays, with its first and second derivatives by them."""

    value: Array
    first: list[Array]
    second: list[list[Array]]


def jet_of(function: Callable[..., Array], at: list[Array]) -> Jet:
    """Each derivative is taken apart, so that none works on what does not depend on its argument."""

    def along(k: int, inner: Callable[..., Array]) -> Callable[..., Array]:
        return lambda *own: with_slope(lambda moved: inner(*own[:k], moved, *own[k + 1 :]), own[k])[1]

    each = range(len(at))
    second = {(k, j): along(j, along(k, function))(*at) for k in each for j in range(k + 1)}
    first = [along(k, function)(*at) for k in each]
    return Jet(function(*at), first, [[second[max(k, j), min(k, j)] for j in each] for k in each])


def chained(outer: Jet, inner: Jet, is_linearized: bool = False) -> Jet:
    """The inner function is the outer one's first argument. If it `is_linearized`, it has no second derivatives."""
    count = len(inner.first)
    arguments = [(0, slope) for slope in inner.first] + [(k, 1) for k in range(1, len(outer.first))]

    def second(k: int, j: int) -> Array:
        (a, by_k), (b, by_j) = arguments[k], arguments[j]
        own = outer.second[a][b] * by_k * by_j
        return own + outer.first[0] * inner.second[k][j] if k < count and not is_linearized else own

    each = range(len(arguments))
    lower = {(k, j): second(k, j) for k in each for j in range(k + 1)}
    first = [outer.first[a] * slope for a, slope in arguments]
    return Jet(outer.value, first, [[lower[max(k, j), min(k, j)] for j in each] for k in each])


def special(name: str) -> Callable[..., Array]:
    """A function of `jax.scipy.special`, which is slow to import and of no use to a linear model."""
    return lambda *arguments: getattr(jax.scipy.special, name)(*arguments)


gammaln, xlogy = special("gammaln"), special("xlogy")


def stirling_remainder(x: Array, order: int = 0) -> Array:
    """log Γ(x) less Stirling's formula, or a derivative of that, free of the cancellation that a large x brings."""
    return _remainder(order, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _remainder(order: int, x: Array) -> Array:
    """By its series. A small x is first raised, through Γ(x + n) = Γ(x) Π (x + j)."""
    least = _SERIES_FROM[x.dtype.itemsize > 4]
    is_small, low = x < least, jnp.minimum(x, least)
    inverse, series = 1 / jnp.where(is_small, low + least, x), 0
    for m, coefficient in reversed(list(enumerate(_SERIES))):
        series = series * inverse**2 + coefficient * math.perm(2 * m + order, order)
    # Divisions are dear. So the orders share two, and the other terms are put over one denominator.
    first, log_ratio, between = 1 / low, jnp.log(low * inverse), [(low + j) * inverse for j in range(1, least)]
    if order == 0:
        raising = -(low + 0.5) * log_ratio - least - jnp.log(reduce(jnp.multiply, between))
    else:
        above, below = 0.5, 1
        for own in between:
            above, below = above * own**order + below, below * own**order
        leading = log_ratio if order == 1 else (inverse ** (order - 1) - first ** (order - 1)) / (order - 1)
        raising = math.factorial(order - 1) * (leading + first**order / 2 + inverse**order * above / below)
    return (-1) ** order * (series * inverse ** (order + 1) + jnp.where(is_small, raising, 0))


@_remainder.defjvp
def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The formula's own derivatives would double in length with each order, and those of `gammaln` are slow.
    return _remainder(order, *primals), _remainder(order + 1, *primals) * tangents[0]


def log_rising_ratio(x: Array, count: Any) -> Array:
    """log(Γ(x + count) / (Γ(x) x^count)), which goes to zero for a large x and keeps its digits there."""
    return (x + count - 0.5) * jnp.log1p(count / x) - count + stirling_remainder(x + count) - stirling_remainder(x)


def log_normal_cdf(x: Array) -> Array:
    """log Φ(x). JAX's own takes ten times as long, with its two derivatives."""
    return _normal_tail(x)[0]


@cache
def _mills_polynomial(dtype: np.dtype) -> list[float]:
    """For (1 + x)(1 - Φ(x)) / φ(x) on x ≥ 0, which is smooth in t = (x - c) / (x + c). The highest power is first."""
    from scipy.special import erfcx

    def scaled(t: Any) -> Any:
        x = _MILLS_CENTRE * (1 + t) / (1 - t)
        return (1 + x) * erfcx(x / math.sqrt(2)) * math.sqrt(math.pi / 2)

    series = np.polynomial.chebyshev.chebinterpolate(scaled, _MILLS_DEGREE[dtype.itemsize > 4])
    return np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist()


@jax.custom_jvp
@jax.jit
def _normal_tail(x: Array) -> tuple[Array, Array]:
    """log Φ(x), and its derivative φ / Φ."""
    size = jnp.minimum(jnp.abs(x), jnp.finfo(x.dtype).max ** 0.4)
    t = (size - _MILLS_CENTRE) / (size + _MILLS_CENTRE)
    mills = reduce(lambda total, term: total * t + term, _mills_polynomial(x.dtype)) / (1 + size)
    log_density = -(x * x + math.log(2 * math.pi)) / 2
    density, is_low = jnp.exp(log_density), x < 0
    tail = density * mills
    ratio = jnp.where(is_low, mills, 1 - tail)
    # Above zero this is log1p(-tail): the second term is what the subtraction has rounded away.
    rest = jnp.where(is_low, log_density, (1 - ratio) - tail)
    return jnp.log(ratio) + rest, jnp.where(is_low, 1, density) / ratio


@_normal_tail.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    value, slope = _normal_tail(*primals)
    return (value, slope), (slope * tangents[0], -slope * (primals[0] + slope) * tangents[0])


def beta_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x), for a beta X. `rest` is 1 - x, with its own digits."""
    return special("betainc")(a, b, x), special("betainc")(b, a, rest)


def gamma_tails(shape: Array, x: Array) -> tuple[Array, Array]:
    """The same for a gamma X of unit scale."""
    return special("gammainc")(shape, x), special("gammaincc")(shape, x)


def normal_constant(weights: Array) -> Array:
    return jnp.log(weights / (2 * math.pi)) / 2
