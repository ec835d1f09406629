"""θ, the vector of a family's own parameters: those besides the linear predictor and the dispersion."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.errors import InputError
from mhglm.linalg.dense import epsilon

_KNOWN_ROUNDING = 1e-6


class Parameter(NamedTuple):
    """One of a family's, as a model with predictors has it."""

    link: str  # among `FOR_PARAMETERS`
    start: Any  # on its own scale. It gives the parameter's shape too.


class Named(NamedTuple):
    """θ, as an estimate reports it and as `condition` takes it."""

    thresholds: Any = None
    zero_probability: Any = None
    shape: Any = None

    @classmethod
    def of(cls, holder: Any) -> "Named":
        return cls._make(getattr(holder, name) for name in cls._fields)

    @classmethod
    def at(cls, theta: Array, family: Any) -> "Named":
        """With any shape that the family knows."""
        shape = getattr(family.with_parameters(theta), "shape", None)
        return family.own_parameters.named(theta)._replace(
            shape=None if shape is None else jnp.asarray(shape, theta.dtype)
        )

    def are_valid(self, family: Any) -> list[Array]:
        """For each that is given, whether the family can have it."""
        tests = Named(
            thresholds=lambda own: jnp.all(jnp.isfinite(own)) & jnp.all(jnp.diff(own) > 0),
            zero_probability=lambda own: (own >= 0) & (own < 1),
            shape=lambda own: is_allowed(own, getattr(family, "shape", None)),
        )
        return [test(value) for test, value in zip(tests, self, strict=True) if value is not None]

    def as_vector(self) -> Array:
        return jnp.concatenate([jnp.ravel(value) for value in self if value is not None])


@dataclass(frozen=True)
class OwnParameters:
    """What the fitting methods need to know of θ. This base has none.

    The score for θ needs no code here: it is the derivative of the family's `kernel` and `constant`.
    """

    # Whether θ trades off with the fixed effects even in large samples, so that all standard errors must be joint.
    is_coupled = False
    needs_shares = False  # of the response's categories, for its start
    faint_prior = 0.0  # the precision of a normal prior on θ and β, in units of one row's noise

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def free(self) -> int:
        """The size of its `root`."""
        return self.size

    @property
    def names(self) -> tuple[str, ...]:
        """Its fields of `Named`."""
        return ()

    def start(self, shares: Array | None, dtype: np.dtype) -> Float[Array, " t"]:
        """`shares` are those of an ordinal response's categories."""
        return jnp.zeros(0, dtype)

    def with_prior(self, theta: Array, score: Array, information: Array) -> tuple[Array, Array]:
        """The score and the information of a scoring step."""
        return score, information

    def limit_step(self, theta: Array, stepped: Array) -> Array:
        """Keeps a scoring step where it can be trusted."""
        return stepped

    def limit_extrapolation(self, theta: Array, extrapolated: Array) -> Array:
        return extrapolated

    def root(self, theta: Array) -> Array:
        """Coordinates for Newton's method, in which a bound of θ is an ordinary point."""
        return theta

    def from_root(self, root: Array) -> Array:
        return root

    def named(self, theta: Array) -> Named:
        return Named()

    def from_named(self, named: Named, dtype: np.dtype) -> Any:
        """A host value stays on the host, and so keeps its precision."""
        return np.zeros(0, dtype)


def is_allowed(value: Array, known: float | None) -> Array:
    """For a positive parameter, which the family may fix."""
    return (value > 0) & jnp.isfinite(value) if known is None else jnp.abs(value / known - 1) < _KNOWN_ROUNDING


def root_above(value: Array, least: float) -> Array:
    """√(value - least), with a derivative of zero at the bound."""
    above = value > least
    return jnp.where(above, jnp.sqrt(jnp.where(above, value - least, 1)), 0)


@dataclass(frozen=True)
class InverseShape(OwnParameters):
    """θ = (α,), for counts of variance μ + α μ². The Poisson is at α = 0, where the shape 1 / α is infinite."""

    _START = 0.2
    _MOST_FALL, _MOST_RISE = 8, 4  # factors, in one step
    _RISE_FROM_ZERO = 0.1  # A factor alone would take many steps to leave the Poisson.

    @property
    def names(self) -> tuple[str, ...]:
        return ("shape",)

    @staticmethod
    def least(like: Array) -> float:
        """Below this α, the negative binomial cannot be told from the Poisson in floating point."""
        return 4 * epsilon(like) ** 0.5

    def start(self, shares: Array | None, dtype: np.dtype) -> Array:
        return jnp.full(1, self._START, dtype)

    def limit_step(self, theta: Array, stepped: Array) -> Array:
        stepped = jnp.clip(stepped, theta / self._MOST_FALL, self._MOST_RISE * theta + self._RISE_FROM_ZERO)
        return jnp.maximum(stepped, self.least(theta))

    def limit_extrapolation(self, theta: Array, extrapolated: Array) -> Array:
        return jnp.maximum(extrapolated, jnp.maximum(theta / 2, self.least(theta)))

    def root(self, theta: Array) -> Array:
        return root_above(theta, self.least(theta))

    def from_root(self, root: Array) -> Array:
        return self.least(root) + root**2

    def named(self, theta: Array) -> Named:
        return Named(shape=1 / theta[0])

    def from_named(self, named: Named, dtype: np.dtype) -> Any:
        return 1 / named.shape[None]


def by_field(family: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of an estimate that hold these parameters. A `Likelihood`'s may have any name."""
    is_own = family.name == "likelihood"
    fields = {name: None if is_own else values.get(name) for name in ("dispersion", *Named._fields)}
    return fields | {"others": {name: own for name, own in values.items() if is_own or name not in fields} or None}


def by_name(keywords: Mapping[str, Any], parameters: Any, family: Any) -> dict[str, Any]:
    """The values that a user gave for a family's parameters: by keywords of their own, or in a dict."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError(f"`parameters` is {parameters!r:.60}. Use a dict of values by name.")
    given, parameters = {name: own for name, own in keywords.items() if own is not None}, parameters or {}
    for name in parameters:
        if name not in family._parameters:
            known = ", ".join(family._parameters) or "none"
            raise InputError(f"`parameters` has {name!r}, which the {family.name} family has not. It has: {known}.")
        if name in given:
            raise InputError(f"`{name}` is given twice. Leave it out of `parameters`.")
    return given | dict(parameters)
