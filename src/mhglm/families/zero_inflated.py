"""Counts with more zeros than their family explains."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.base import Family, with_values
from mhglm.families.calculus import with_partials, with_slope
from mhglm.families.counts import NegativeBinomial, Poisson
from mhglm.families.parameters import Named, OwnParameters, Parameter, root_above
from mhglm.linalg.dense import einsum, epsilon
from mhglm.pickling import stable_pickle
from mhglm.runtime.tracing import is_traced


@dataclass(frozen=True)
class ZeroProbability(OwnParameters):
    """θ = π, and then the counts' own. The counts alone are at π = 0."""

    counts: OwnParameters
    is_coupled = True
    _START = 0.2
    _MOST_FALL = 8  # as a factor, in one step

    @property
    def names(self) -> tuple[str, ...]:
        return ("zero_probability", *self.counts.names)

    @staticmethod
    def least(like: Array) -> float:
        """It stands for zero, and keeps the log finite."""
        return epsilon(like) ** 0.75

    def start(self, shares: Array | None, dtype: np.dtype) -> Array:
        return jnp.concatenate([jnp.full(1, self._START, dtype), self.counts.start(shares, dtype)])

    def limit_step(self, theta: Array, stepped: Array) -> Array:
        own = self._within(theta[:1], stepped[:1], self._MOST_FALL)
        return jnp.concatenate([own, self.counts.limit_step(theta[1:], stepped[1:])])

    def limit_extrapolation(self, theta: Array, extrapolated: Array) -> Array:
        own = self._within(theta[:1], extrapolated[:1], 2)
        return jnp.concatenate([own, self.counts.limit_extrapolation(theta[1:], extrapolated[1:])])

    def _within(self, last: Array, new: Array, fall: float) -> Array:
        return jnp.clip(new, jnp.maximum(last / fall, self.least(last)), (1 + last) / 2)

    def root(self, theta: Array) -> Array:
        """That of the odds."""
        own = root_above(theta[:1], self.least(theta)) * jax.lax.rsqrt(1 - theta[:1])
        return jnp.concatenate([own, self.counts.root(theta[1:])])

    def from_root(self, root: Array) -> Array:
        own = (self.least(root) + root[:1] ** 2) / (1 + root[:1] ** 2)
        return jnp.concatenate([own, self.counts.from_root(root[1:])])

    def named(self, theta: Array) -> Named:
        return self.counts.named(theta[1:])._replace(zero_probability=theta[0])

    def from_named(self, named: Named, dtype: np.dtype) -> Any:
        xp: Any = jnp if is_traced(named) else np
        own = xp.maximum(named.zero_probability, self.least(named.zero_probability))
        return xp.concatenate([own[None], self.counts.from_named(named, dtype)])


@dataclass(frozen=True)
class WithZeros(Family):
    """The base of the families that add a probability of zero to a family of counts."""

    link: str = field(default="log", init=False, repr=False)
    counts: Poisson = field(default_factory=Poisson)

    links: ClassVar = ("log",)
    is_discrete: ClassVar = True
    _is_glm: ClassVar = False
    _prefix: ClassVar[str]  # of its name

    probability: ClassVar[Any] = None  # Only the copy at given parameters has it.

    @classmethod
    def _by_name(cls) -> dict[str, Callable[..., Family]]:
        """Each takes the fields of the counts."""
        return {
            f"{cls._prefix}_{own.name}": lambda own=own, **options: cls(own(**options))
            for own in (Poisson, NegativeBinomial)
        }

    def __post_init__(self) -> None:
        if type(self.counts) not in (Poisson, NegativeBinomial) or self.counts.link != "log":
            raise InputError(
                f"`{type(self).__name__}` takes mhglm.Poisson() or mhglm.NegativeBinomial() with the log link, not "
                f"{self.counts!r:.60}."
            )

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        """That of the counts, after "zero_inflated_" or "hurdle_"."""
        return f"{self._prefix}_{self.counts.name}"

    @property
    def shape(self) -> Any:
        """That of the counts, if they have a known one."""
        return getattr(self.counts, "shape", None)

    @property
    def _parameters(self) -> dict[str, Parameter]:
        return {"zero_probability": Parameter("logit", 0.2)} | self.counts._parameters

    def _given(self, values: Mapping[str, Any]) -> Self:
        return with_values(self, probability=values["zero_probability"], counts=self.counts._given(values))

    def accepts(self, y: Array) -> Array:
        return self.counts.accepts(y)

    def start_mean(self, y: Array, weights: Array) -> Array:
        return self.counts.start_mean(y, weights)

    def preceding(self, y: Array, weights: Array) -> Array:
        return self.counts.preceding(y, weights)


@stable_pickle
@dataclass(frozen=True)
class ZeroInflated(WithZeros):
    """A zero with the probability π, and otherwise a count of mean exp(η), which may be zero too.

    The response has the mean (1 - π) exp(η). A weight counts a row so many times.

    Args:
        counts: `Poisson()` or a `NegativeBinomial`, whose `link` must be the log.

    Raises:
        InputError: for any other family.
    """

    _prefix: ClassVar = "zero_inflated"

    @property
    def estimates_shape(self) -> bool:
        return self.counts.estimates_shape

    @property
    def can_be_convex(self) -> bool:
        return True

    @property
    def own_parameters(self) -> OwnParameters:
        return ZeroProbability(self.counts.own_parameters)

    def with_parameters(self, theta: Array) -> Self:
        return with_values(self, probability=theta[0], counts=self.counts.with_parameters(theta[1:]))

    def kernel(self, y: Array, eta: Array) -> Array:
        counted = jnp.log1p(-self.probability) + self.counts.kernel(y, eta)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(self.probability), counted), counted)

    def constant(self, y: Array, weights: Array) -> Array:
        return self.counts.constant(y, weights)

    def saturated(self, y: Array) -> Array:
        return jnp.where(y == 0, 0, jnp.log1p(-self.probability) + self.counts.saturated(y))

    def expected_response(self, eta: Array) -> Array:
        return (1 - self.probability) * self.functions.mean(eta)

    def variance(self, mean: Array) -> Array:
        return (1 - self.probability) * (self.counts.variance(mean) + self.probability * mean**2)

    def information(self, eta: Array) -> Array:
        """The counts' own, less what is lost by not knowing which kind a zero is."""
        zeros = jnp.zeros_like(eta)
        own_zero, slope = with_slope(lambda own: self.counts.kernel(zeros, own), eta)
        lost = self.probability * jnp.exp(own_zero - self.kernel(zeros, eta)) * slope * slope
        return (1 - self.probability) * (self.counts.information(eta) - lost)

    def theta_information(self, theta: Array, y: Array, eta: Array, weights: Array) -> Array:
        """That in whether a row is zero, and for a shape about that in the other counts."""
        of_zero, slopes = with_partials(lambda own: self.with_parameters(own).kernel(jnp.zeros_like(y), eta), theta)
        odds = jnp.exp(of_zero) / jnp.maximum(-jnp.expm1(of_zero), epsilon(eta))
        of_counts = self.counts.theta_information(theta[1:], y, eta, jnp.where(y > 0, weights, 0))
        return einsum("a...,b...->ab", slopes * (weights * odds)[None], slopes) + jnp.pad(of_counts, (1, 0))

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        first, second = jax.random.split(key)
        is_zero = jax.random.uniform(first, mean.shape, mean.dtype) < self.probability
        return jnp.where(is_zero, 0, self.counts.sample(second, mean, weights, dispersion))

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        lower, upper = ((1 - self.probability) * tail for tail in self.counts.tails(y, mean, weights, dispersion))
        return jnp.where(y < 0, 0, self.probability + lower), jnp.where(y < 0, 1, upper)
