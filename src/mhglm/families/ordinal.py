"""Ordered categories, by a cumulative link: P(y ≤ category k) = F(t_k - η).

The thresholds t take the place of an intercept. A fit keeps the intercept and holds their mean at zero, so that their
common level is solved for with the random effects, as any fixed effect is. `arrays.thresholds` goes from one form to
the other.
"""

import math
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.base import Family, Side, with_values
from mhglm.families.calculus import with_partials, with_slope
from mhglm.families.links import LINKS, Link, log_one_minus_exp
from mhglm.families.parameters import Named, OwnParameters, Parameter
from mhglm.linalg.dense import einsum
from mhglm.pickling import stable_pickle
from mhglm.runtime.segments import take

MOST_CATEGORIES = 50  # The standard errors take time in proportion to the square of their number.
_FAR_OUT = 40  # from a threshold: beyond, a chance squared would underflow single precision
_OUTER_WIDTH = 2.0  # that stands for the infinite one of the first and the last category


@dataclass(frozen=True)
class Thresholds(OwnParameters):
    """θ = t. With their mean at zero, the gaps between them are what is free."""

    count: int
    link: str
    is_coupled = needs_shares = True
    _MOST_CHANGE = 4  # of a gap in one step, as a factor

    @property
    def size(self) -> int:
        return self.count

    @property
    def free(self) -> int:
        return self.count - 1

    @property
    def names(self) -> tuple[str, ...]:
        return ("thresholds",)

    def start(self, shares: Array | None, dtype: np.dtype) -> Array:
        """Those of a model with no effects."""
        assert shares is not None
        return _with_gaps(jnp.diff(LINKS[self.link].of_mean(jnp.cumsum(shares)[:-1])))

    def limit_step(self, theta: Array, stepped: Array) -> Array:
        """The step's common shift is left to the intercept."""
        gaps = jnp.diff(theta)
        return _with_gaps(jnp.clip(jnp.diff(stepped), gaps / self._MOST_CHANGE, gaps * self._MOST_CHANGE))

    def limit_extrapolation(self, theta: Array, extrapolated: Array) -> Array:
        return _with_gaps(jnp.maximum(jnp.diff(extrapolated), jnp.diff(theta) / 2))

    def root(self, theta: Array) -> Array:
        return jnp.log(jnp.diff(theta))

    def from_root(self, root: Array) -> Array:
        return _with_gaps(jnp.exp(root))

    def named(self, theta: Array) -> Named:
        return Named(thresholds=theta)

    def from_named(self, named: Named, dtype: np.dtype) -> Any:
        return named.thresholds


def _with_gaps(gaps: Array) -> Array:
    thresholds = jnp.cumsum(jnp.pad(gaps, (1, 0)))
    return thresholds - jnp.mean(thresholds)


class Interval(NamedTuple):
    """Between the thresholds of each row's category. An end that it lacks has a finite stand-in."""

    lower: Array
    upper: Array
    has_lower: Array
    has_upper: Array


@stable_pickle
@dataclass(frozen=True)
class Ordinal(Family):
    """Ordered categories, such as ratings: P(y ≤ category k) = F(threshold k - η), for the link's inverse F.

    The thresholds take the place of an intercept. A weight counts a row so many times.

    Args:
        link: "logit", "probit" or "cloglog".
        categories: the 2 to 50 numbers that the response takes, in rising order, such as `range(1, 6)`. By default
            they are those that occur, so they must be given where the response is traced.

    Raises:
        InputError: for any other link or categories.

    Examples:
        >>> slow = sleepstudy.assign(grade=np.digitize(sleepstudy["Reaction"], [275, 325]))
        >>> mhglm.fit("grade ~ Days + (1 | Subject)", slow, "ordinal").thresholds.round(1).to_dict()
        {'0|1': 2.7, '1|2': 6.1}
    """

    link: str = "logit"
    categories: Any = None
    name: ClassVar = "ordinal"
    links: ClassVar = ("logit", "probit", "cloglog")
    is_discrete: ClassVar = True
    _is_log_concave: ClassVar = True
    _is_categorical: ClassVar = True
    _is_glm: ClassVar = False
    thresholds: ClassVar[Any] = None  # Only the copy from `with_parameters` has them.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.categories is None:
            return
        given = np.asarray(list(self.categories)).tolist() if isinstance(self.categories, Iterable) else []
        are_numbers = all(isinstance(value, numbers.Real) and math.isfinite(value) for value in given)
        if not (2 <= len(given) <= MOST_CATEGORIES and are_numbers and all(map(operator.lt, given, given[1:]))):
            raise InputError(
                f"`categories` is {self.categories!r:.60}. Use the 2 to {MOST_CATEGORIES} numbers that the response "
                "takes, in rising order, such as range(1, 6)."
            )
        object.__setattr__(self, "categories", tuple(map(float, given)))

    @property
    def functions(self) -> Link:
        """The family's "mean" is that of the latent response, η itself."""
        return LINKS["identity"]

    @property
    def own_parameters(self) -> OwnParameters:
        return Thresholds(len(self.categories) - 1, self.link)

    def with_parameters(self, theta: Array) -> Self:
        return with_values(self, thresholds=theta)

    @property
    def _parameters(self) -> dict[str, Parameter]:
        count = len(self.categories or range(2)) - 1
        return {"thresholds": Parameter("ordered", np.arange(count) - (count - 1) / 2)}

    def _given(self, values: Mapping[str, Any]) -> Self:
        return with_values(self, **values)

    def accepts(self, y: Array) -> Array:
        if self.categories is None:
            return np.broadcast_to(True, y.shape)  # pyright: ignore[reportReturnType]
        return reduce(operator.or_, (y == category for category in self.categories))

    def kernel(self, y: Array, eta: Array) -> Array:
        return _log_chance(self.link, interval_of(self, y), eta, np.zeros(2, eta.dtype))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        if self.link != "logit":
            return super().derivatives(y, eta)
        ends = interval_of(self, y)
        (below, not_below, of_lower), (above, not_above, of_upper) = _logistic_tails(ends, eta)
        kernel = (
            jnp.log(of_lower[0] * of_upper[0]) - of_lower[1] - of_upper[1] + _log_share(ends, ends.upper - ends.lower)
        )
        return kernel, below - above, -below * not_below - above * not_above

    def _theta_slopes(self, theta: Array, y: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """By the two thresholds of each row's category."""
        ends = interval_of(self.with_parameters(theta), y)
        of_width = with_slope(partial(_log_share, ends), ends.upper - ends.lower)[1]

        def at(eta: Array) -> Array:
            own, width = jax.tree.map(lambda part: jnp.broadcast_to(part, eta.shape), (ends, of_width))
            if self.link != "logit":
                return with_partials(partial(_log_chance, self.link, own, eta), jnp.zeros(2, eta.dtype))[1]
            (below, *_), (above, *_) = _logistic_tails(own, eta)
            return jnp.stack([-below - width, above + width])

        return at, lambda slopes: einsum("ak,aks->s", self._by_category(slopes, y), self._ends(y.dtype))

    def constant(self, y: Array, weights: Array) -> Array:
        return jnp.zeros_like(y)

    def start_mean(self, y: Array, weights: Array) -> Array:
        """The η that suits an inner category best."""
        lower, upper, _, _ = interval_of(self, y)
        if self.link != "cloglog":
            return (lower + upper) / 2
        return upper + log_one_minus_exp(lower - upper) - jnp.log(upper - lower)

    def saturated(self, y: Array) -> Array:
        _, _, has_lower, has_upper = interval_of(self, y)
        return jnp.where(has_lower & has_upper, self.kernel(y, self.start_mean(y, jnp.ones_like(y))), 0)

    def probabilities(self, eta: Array) -> Float[Array, "... categories"]:
        """Of every category at each `eta`, along a new last axis."""
        return jnp.exp(self.kernel(self._along_last(eta), eta[..., None]))

    def expected_response(self, eta: Array) -> Array:
        return jnp.sum(self.probabilities(eta) * self._along_last(eta), axis=-1)

    def variance(self, mean: Array) -> Array:
        distance = self._along_last(mean) - self.expected_response(mean)[..., None]
        return jnp.sum(self.probabilities(mean) * distance**2, axis=-1)

    def information(self, eta: Array) -> Array:
        """Σ P (∂ log P / ∂η)² over the categories."""
        if self.link == "logit":  # With F_k = P(y ≤ category k), that is Σ F_k (1 - F_k) (F_k+1 - F_k-1).
            odds = [
                jnp.exp(jnp.clip(eta - own, -_FAR_OUT, _FAR_OUT)) for own in jnp.asarray(self.thresholds, eta.dtype)
            ]
            chances = [0, *(1 / (1 + own) for own in odds), 1]
            return reduce(
                operator.add, (own * chances[k + 1] ** 2 * (chances[k + 2] - chances[k]) for k, own in enumerate(odds))
            )
        logs, slopes = with_slope(lambda own: self.kernel(self._along_last(eta), own[..., None]), eta)
        return jnp.sum(jnp.exp(logs) * slopes * slopes, axis=-1)

    def theta_information(self, theta: Array, y: Array, eta: Array, weights: Array) -> Array:
        """The observed one, since the kernel is concave in the thresholds."""
        by_ends = partial(
            with_partials, partial(_log_chance, self.link, interval_of(self.with_parameters(theta), y), eta)
        )
        second = with_partials(lambda moves: by_ends(moves)[1], jnp.zeros(2, eta.dtype))[1] * weights[None, None]
        return -einsum("abk,aks,bkt->st", self._by_category(second, y), *[self._ends(y.dtype)] * 2)

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        uniform, categories = jax.random.uniform(key, mean.shape, mean.dtype), jnp.asarray(self.categories, mean.dtype)
        latent = mean + LINKS[self.link].of_mean(uniform)
        return categories[jnp.searchsorted(jnp.asarray(self.thresholds, mean.dtype), latent)]

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        chances, is_above = self.probabilities(mean), self._along_last(mean) > y[..., None]
        return jnp.sum(chances, axis=-1, where=~is_above), jnp.sum(chances, axis=-1, where=is_above)

    def preceding(self, y: Array, weights: Array) -> Array:
        return jnp.asarray((-math.inf, *self.categories), y.dtype)[position_of(self, y)]

    def _sides(self, y: Array) -> list[Side]:
        """A row is a success at its lower threshold, and a failure at its upper one. Those after the first can move."""
        count, position, ones = len(self.categories) - 1, position_of(self, y), jnp.ones_like(y)
        later = np.arange(1, count, dtype=np.int32).reshape(-1, *[1] * y.ndim)
        return [
            Side(sign * ones, (own >= 0) & (own < count), -(own[None] == later).astype(y.dtype))
            for sign, own in ((1, position - 1), (-1, position))
        ]

    def _is_misclassified(self, y: Array, eta: Array) -> Array:
        """Whether `eta` is not in the row's category."""
        lower, upper, has_lower, has_upper = interval_of(self, y)
        return (has_lower & (eta <= lower)) | (has_upper & (eta >= upper))

    def _by_category(self, values: Array, y: Array) -> Array:
        """Sums over the rows, which are the last axes."""
        places = jnp.arange(len(self.categories), dtype=np.int32)[:, None]
        is_in = (position_of(self, y).reshape(1, -1) == places).astype(values.dtype)
        return einsum("...n,kn->...k", values.reshape(*values.shape[: values.ndim - y.ndim], -1), is_in)

    def _ends(self, dtype: np.dtype) -> Float[np.ndarray, "2 categories thresholds"]:
        """Which thresholds are each category's lower and upper one."""
        return np.stack([np.eye(len(self.categories), len(self.categories) - 1, k, dtype) for k in (-1, 0)])

    def _along_last(self, like: Array) -> Array:
        return jnp.asarray(self.categories, like.dtype).reshape((1,) * like.ndim + (-1,))


def with_categories_of(family: Ordinal, y: np.ndarray) -> Ordinal:
    """With these responses' distinct values."""
    distinct = np.unique(y)
    if len(distinct) < 2:
        raise InputError("An ordinal response needs at least two categories, but every row has the same.")
    if len(distinct) > MOST_CATEGORIES:
        raise InputError(
            f"An ordinal response can have {MOST_CATEGORIES} categories, but this one has more. Merge some, as "
            "with `cut`, or use a continuous family."
        )
    return replace(family, categories=distinct)


def position_of(family: Ordinal, y: Array) -> Array:
    """Of each response among the categories, from 0."""
    return reduce(operator.add, ((y >= category).astype(jnp.int32) for category in family.categories[1:]))


def interval_of(family: Ordinal, y: Array) -> Interval:
    inner, position = jnp.asarray(family.thresholds, y.dtype), position_of(family, y)
    ends = jnp.concatenate([inner[:1] - _OUTER_WIDTH, inner, inner[-1:] + _OUTER_WIDTH])
    return Interval(take(ends, position), take(ends, position + 1), position > 0, position < len(inner))


def _log_chance(link: str, ends: Interval, eta: Array, moves: Any) -> Array:
    """log(F(b) - F(a)), with all its digits in both tails. a and b are the ends, each moved so far, less η."""
    lower, upper = ends.lower + moves[0], ends.upper + moves[1]
    return _LOG_CHANCE[link](ends._replace(lower=lower - eta, upper=upper - eta), upper - lower)


def _logistic(ends: Interval, width: Array) -> Array:
    """F(b) - F(a) = F(b)·F(-a)·(1 - exp(a - b))."""
    below = jnp.where(ends.has_upper, jax.nn.log_sigmoid(ends.upper), 0)
    above = jnp.where(ends.has_lower, jax.nn.log_sigmoid(-ends.lower), 0)
    return below + above + _log_share(ends, width)


def _log_share(ends: Interval, width: Array) -> Array:
    return jnp.where(ends.has_lower & ends.has_upper, log_one_minus_exp(-width), 0)


def _logistic_tails(ends: Interval, eta: Array) -> Iterator[tuple[Array, Array, tuple[Array, Array]]]:
    """For each end, from one exponential: the chance of a category beyond it; one less that; and that as c·exp(-d)."""
    for distance, exists in ((ends.lower - eta, ends.has_lower), (eta - ends.upper, ends.has_upper)):
        is_likely = exists & (distance > 0)
        odds = jnp.where(exists, jnp.exp(jnp.where(distance > 0, -distance, distance)), 0)
        larger = 1 / (1 + odds)
        both = jnp.where(is_likely, larger, odds * larger), jnp.where(is_likely, odds * larger, larger)
        yield *both, (larger, jnp.where(is_likely, distance, 0))


def _normal(ends: Interval, width: Array) -> Array:
    """An interval in the upper tail is turned into the lower one."""
    turned, log_cdf = ends.has_lower & (~ends.has_upper | (ends.lower + ends.upper > 0)), LINKS["probit"].log_mean
    near = jnp.where(turned, -ends.lower, ends.upper)
    is_inner = ends.has_lower & ends.has_upper
    share = jnp.where(is_inner, log_cdf(near - width) - log_cdf(near), -1)
    return log_cdf(near) + jnp.where(is_inner, log_one_minus_exp(share), 0)


def _extreme_value(ends: Interval, width: Array) -> Array:
    """F(b) - F(a) = (1 - F(a))·F(log(exp(b) - exp(a)))."""
    link = LINKS["cloglog"]
    assert link.log_complement
    within = link.log_mean(ends.upper + jnp.where(ends.has_lower, log_one_minus_exp(-width), 0))
    return jnp.where(ends.has_lower, link.log_complement(ends.lower), 0) + jnp.where(ends.has_upper, within, 0)


_LOG_CHANCE = {"logit": _logistic, "probit": _normal, "cloglog": _extreme_value}
