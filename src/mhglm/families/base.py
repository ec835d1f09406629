"""What the fitting code needs from a response distribution."""

import abc
import copy
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.calculus import with_partials, with_slope, with_two_slopes
from mhglm.families.links import LINKS, Link
from mhglm.families.parameters import InverseShape, OwnParameters, Parameter

_Kind = TypeVar("_Kind", bound="Family")

# A class of this library's that has a name enters itself here.
BUILT_IN: list[type["Family"]] = []
FAMILIES: dict[str, Callable[..., "Family"]] = {}  # Each takes the family's fields.


class Side(NamedTuple):
    """One bound on each row's η."""

    sign: Array  # 1 if the likelihood rises for ever with η, as a success's does; -1 if it does so as η falls; else 0
    exists: Array
    moves: Array  # along a first axis, how the family's parameters act on it as further columns


@dataclass(frozen=True)
class Family(abc.ABC):
    """A response distribution and its link.

    A row of weight w has the log density `w·kernel/φ + constant + excess(w/φ) - log(φ)/2`, where φ is the dispersion.
    A new family is a frozen dataclass that sets `name` and `links` and defines the abstract methods, elementwise and
    in JAX. It needs `start_mean` too if its link is not finite at every response. A subclass that redefines `kernel`
    inherits nothing that was worked out for its parent's: `derivatives`, `is_linear`, `saturated`, `sample` or `tails`.

    Args:
        link: one of the family's `links`.

    Raises:
        InputError: if the family has no such link.

    Examples:
        >>> import dataclasses
        >>> import jax.numpy as jnp
        >>> @dataclasses.dataclass(frozen=True)
        ... class Exponential(mhglm.Family):
        ...     name, links = "exponential", ("log",)
        ...     def kernel(self, y, eta): return -y * jnp.exp(-eta) - eta
        ...     def constant(self, y, weights): return jnp.zeros_like(y)
        ...     def variance(self, mean): return mean**2
        ...     def accepts(self, y): return y > 0
        >>> mhglm.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, Exponential("log")).fixef().round(2).tolist()
        [5.54, 0.04]
    """

    link: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    has_dispersion: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False
    placeholder: ClassVar[float] = 1.0  # a response in the family's range, for the rows that are padding

    # What is known of a built-in family's own kernel. `names.fitted_as` says whether that holds for a subclass.
    _is_log_concave: ClassVar[bool] = False  # under a link that takes the whole line
    _is_categorical: ClassVar[bool] = False  # whether a row of weight 1 is one trial, with a constant of zero
    _is_glm: ClassVar[bool] = True  # whether a group alone has a fit by Firth's method
    _is_density: ClassVar[bool] = False  # as in `Density`
    _support: ClassVar[str | None] = None  # of a continuous response: the link that takes its range to the whole line

    def __init_subclass__(cls, has_leaves: bool = False) -> None:
        if has_leaves:  # It registers itself, and has no name that a file or a command could give.
            return
        jax.tree_util.register_static(cls)  # Not a module: users write their families as plain dataclasses.
        if not is_ours(cls):
            _disinherit(cls)
        elif isinstance(vars(cls).get("name", vars(cls).get("_prefix")), str):
            BUILT_IN.append(cls)
            FAMILIES.update(cls._by_name())

    @classmethod
    def _by_name(cls) -> dict[str, Callable[..., "Family"]]:
        return {cls.name: cls}

    def __post_init__(self) -> None:
        if self.link not in self.links:
            raise InputError(f"The {self.name} family has no link {self.link!r}. Use one of {self.links}.")

    @abc.abstractmethod
    def kernel(self, y: Array, eta: Array) -> Array:
        """The part of the log density that depends on `eta`; with a dispersion, minus half the deviance."""

    @abc.abstractmethod
    def constant(self, y: Array, weights: Array) -> Array:
        """The part of the log density that depends on neither `eta` nor the dispersion."""

    @abc.abstractmethod
    def variance(self, mean: Array) -> Array:
        """V(μ): a row of weight w has the variance φ V(μ) / w."""

    @abc.abstractmethod
    def accepts(self, y: Array) -> Array:
        """Whether each response lies in the family's range."""

    def sample(self, key: PRNGKeyArray, mean: Array, weights: Array, dispersion: Array) -> Array:
        """A response for each mean, drawn with the JAX random `key`.

        Raises:
            InputError: if the family has no distribution.
        """
        raise InputError(f"The {self.name} family has no distribution to draw from. Use one with a likelihood.")

    def tails(self, y: Array, mean: Array, weights: Array, dispersion: Array) -> tuple[Array, Array]:
        """P(Y ≤ y) and P(Y > y), for quantile residuals.

        Raises:
            InputError: if the family has no distribution.
        """
        raise InputError(f'The {self.name} family has no distribution function. Use kind="pearson".')

    def preceding(self, y: Array, weights: Array) -> Array:
        """The value just below each response, so that P(Y < y) = P(Y ≤ that)."""
        return y

    def expected_response(self, eta: Array) -> Array:
        """The mean of the response. Elsewhere, `mean` is the link's inverse at `eta`, and the two seldom differ."""
        return self.functions.mean(eta)

    def excess(self, precision: Array) -> Array:
        """What the saddlepoint form of the log density lacks, as a function of weight over dispersion."""
        return jnp.zeros_like(precision)

    def saturated(self, y: Array) -> Array:
        """The kernel's maximum over `eta`."""
        return jnp.zeros_like(y)

    def start_mean(self, y: Array, weights: Array) -> Array:
        """A mean near `y` at which the link is finite."""
        return y

    @property
    def functions(self) -> Link:
        """The link's functions, such as `mean(eta)` and `of_mean(mu)`."""
        return LINKS[self.link]

    @property
    def is_linear(self) -> bool:
        """Whether the kernel is quadratic, so that one pass over the rows is enough."""
        return False

    @property
    def can_separate(self) -> bool:
        """Whether the likelihood can rise for ever along a direction of the predictors."""
        return not (self.has_dispersion and self.has_likelihood)

    @property
    def can_be_convex(self) -> bool:
        """Whether the kernel may curve upwards, so that a row can widen a posterior."""
        return self.has_likelihood and (self.has_dispersion or not is_ours(self.kernel))

    @property
    def has_units(self) -> bool:
        """Whether what a row tells of η depends on the units of the response."""
        return self.has_dispersion

    @property
    def weights_count_rows(self) -> bool:
        """Whether a row of weight w is fitted as w rows, or w trials, would be. With a dispersion, w is a precision."""
        return not self.has_dispersion

    @property
    def edge(self) -> float | None:
        """The response, if there is one, that is most likely where the link's range ends and the mean equals it."""
        return None

    def is_possible(self, y: Array, eta: Array) -> Any:
        """Whether the row has a likelihood. At the `edge` it has one out of range too, so a fit can leave that."""
        in_range = self.functions.in_range(eta)
        return in_range if self.edge is None else in_range | (y == self.edge)

    @property
    def known_dispersion(self) -> float | None:
        """φ, unless a fit estimates it. It is 1 for a family without a dispersion."""
        return None if self.has_dispersion else 1.0

    @property
    def estimates_dispersion(self) -> bool:
        """Whether a fit estimates φ."""
        return self.known_dispersion is None

    @property
    def estimates_shape(self) -> bool:
        """Whether a fit estimates the family's shape."""
        return False

    def at(self, overdispersion: Array) -> Self:
        """The family at a trial value of 1 / shape, which may be traced."""
        return self

    @property
    def own_parameters(self) -> OwnParameters:
        """θ: the parameters that a fit estimates besides the linear predictor and the dispersion."""
        return InverseShape() if self.estimates_shape else OwnParameters()

    def with_parameters(self, theta: Array) -> Self:
        """The family at a trial value of θ, which may be traced."""
        return self.at(theta[0]) if self.estimates_shape else self

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The kernel and its first two derivatives in `eta`."""
        return with_two_slopes(lambda t: self.kernel(y, t), eta)

    def information(self, eta: Array) -> Array:
        """The working weight of a row of weight 1."""
        eta = self.functions.harmless(eta)
        return jnp.maximum(-self.derivatives(self.expected_response(eta), eta)[2], 0)

    def _theta_slopes(self, theta: Array, y: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """For θ's score: a function of η that gives the kernel's derivatives along a new first axis, and one that sums
        the rows' into the score. A family in which a row depends on few of θ's entries can give only those.
        """

        def at(eta: Array) -> Array:
            own = jnp.broadcast_to(y, eta.shape)
            return with_partials(lambda theta: self.with_parameters(theta).kernel(own, eta), theta)[1]

        return at, lambda slopes: jnp.sum(slopes, axis=tuple(range(1, slopes.ndim)))

    def theta_information(self, theta: Array, y: Array, eta: Array, weights: Array) -> Array:
        """Of all these rows, for the family at this θ. It sets only the size of steps, so an approximation will do.

        For a shape it is Σ w (μ / (1 + α μ))² / 2, which is exact as α goes to 0.
        """
        if not len(theta):
            return jnp.zeros((0, 0), theta.dtype)
        mean = self.functions.mean(eta)
        return jnp.sum(weights * (mean / (1 + theta[0] * mean)) ** 2).reshape(1, 1) / 2

    def _sides(self, y: Array) -> list["Side"]:
        """For the test of separation. A row has a side if only an infinite η fits it."""
        lowest, highest = self.functions.mean(jnp.array([-jnp.inf, jnp.inf], y.dtype))
        side = (y == highest).astype(y.dtype) - (y == lowest).astype(y.dtype)
        return [Side(side, jnp.ones_like(y, bool), jnp.zeros((0, *y.shape), y.dtype))]

    def _is_misclassified(self, y: Array, eta: Array) -> Array:
        """Whether `eta` is not on the row's side of zero."""
        return self._sides(y)[0].sign * eta <= 0

    def pearson(self, y: Array, eta: Array) -> Array:
        """The squared Pearson residual of a row of weight 1."""
        variance = self.variance(self.functions.mean(eta))
        return (y - self.expected_response(eta)) ** 2 / jnp.maximum(variance, jnp.finfo(eta.dtype).tiny ** 0.4)

    def expected_deviance(self, weights: Array, dispersion: Array) -> Array:
        """Of a row with this weight, under this dispersion."""
        precision = weights / dispersion
        return dispersion * (1 + 2 * precision * with_slope(self.excess, precision)[1])

    # For a model with several predictors, in which any parameter may vary by row.

    @property
    def _parameters(self) -> dict[str, Parameter]:
        """All that it has, known or not."""
        has_shape = self.estimates_shape or getattr(self, "shape", None) is not None
        return _with_dispersion({"shape": Parameter("log", 5.0)} if has_shape else {}, self)

    @property
    def _free_parameters(self) -> dict[str, Parameter]:
        return {name: own for name, own in self._parameters.items() if getattr(self, name, None) is None}

    def _given(self, values: Mapping[str, Any]) -> Self:
        """The family at these values of its parameters, other than the dispersion."""
        return self.at(1 / values["shape"]) if "shape" in values else self

    def _log_prob(self, y: Array, eta: Array, weights: Array, dispersion: Any) -> Array:
        """The part of a row's log density that depends on `eta`."""
        return weights / dispersion * self.kernel(y, eta)

    def _normalizer(self, y: Array, weights: Array, dispersion: Any) -> Array:
        """And the rest."""
        constant = self.constant(y, weights)
        return (
            constant + self.excess(weights / dispersion) - jnp.log(dispersion) / 2 if self.has_dispersion else constant
        )

    def _row_variance(self, eta: Array, weights: Array, dispersion: Any) -> Array:
        return dispersion / weights * self.variance(self.functions.mean(eta))

    def _without_values(self) -> Self:
        """As a static value. Only a `Likelihood` has leaves."""
        return self

    def _for_programs(self, dtype: Any) -> Self:
        return self

    def _on(self, covariates: Any) -> Self:
        """For these rows."""
        return self

    @property
    def _is_joint(self) -> bool:
        """As in `Predictors`."""
        return False


def _with_dispersion(parameters: dict[str, Parameter], family: Family) -> dict[str, Parameter]:
    return parameters | ({"dispersion": Parameter("log", 1.0)} if family.has_dispersion else {})


def require_positive(value: Any, name: str) -> None:
    """Of a parameter that is known, or None."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(f"`{name}` is {value!r}. Use a positive number, or None to estimate it.")


def is_ours(code: Any) -> bool:
    """Whether a class or a function is this library's, and not a user's."""
    return str(getattr(code, "__module__", "")).startswith("mhglm.")


def _not_inherited(name: str) -> Callable[..., Any]:
    def refuse(self: Family, *arguments: Any) -> Any:
        raise InputError(
            f"{type(self).__name__} has a likelihood of its own, so its parent's `{name}` does not hold for it. "
            f"Define `{name}` in the class."
        )

    return refuse


def _disinherit(kind: type[Family]) -> None:
    """What a parent worked out for its own likelihood gives way to the general form, or else to an error."""

    def depth(name: str) -> int:
        return next(k for k, base in enumerate(kind.__mro__) if name in vars(base))

    def is_outdated(name: str, *sources: str) -> bool:
        newest, kernel = min(map(depth, sources)), getattr(kind.__mro__[depth(name)], "kernel", Family.kernel)
        return kernel is not Family.kernel and newest < depth(name) and not is_ours(kind.__mro__[newest])

    if is_outdated("derivatives", "kernel", "functions"):
        kind.derivatives = Family.derivatives
    if is_outdated("_theta_slopes", "kernel", "with_parameters"):
        kind._theta_slopes = Family._theta_slopes
    if is_outdated("is_linear", "kernel", "functions", "derivatives", "excess"):
        kind.is_linear = Family.is_linear  # pyright: ignore[reportAttributeAccessIssue]
    for name in ("saturated", "sample", "tails", "_log_prob"):
        if is_outdated(name, "kernel", "excess"):
            setattr(kind, name, _not_inherited(name))
    # A quasi-likelihood follows from the variance.
    if not kind.has_likelihood and is_ours(kind.kernel) and is_outdated("kernel", "variance"):
        kind.kernel = _not_inherited("kernel")
        kind.derivatives = Family.derivatives


class Shaped(Family):
    """The base of the families with a field `shape`, which a fit estimates if it is None."""

    shape: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self.shape, "shape")

    @property
    def estimates_shape(self) -> bool:
        return self.shape is None

    def at(self, overdispersion: Array) -> Self:
        return self if self.shape is not None else with_values(self, shape=1 / overdispersion)


def with_values(family: _Kind, **values: Any) -> _Kind:
    """A copy for trial values, which may be traced. It must never be a static argument."""
    trial = copy.copy(family)
    vars(trial).update(values)
    return trial


class Density(Family):
    """The base of the families that are just their log density, with parameters by name. It is always `Composite`."""

    _own: ClassVar[dict[str, Parameter]] = {}  # Each is a field, which is None unless it is known.
    _is_density: ClassVar = True
    _is_glm: ClassVar = False

    @property
    def _parameters(self) -> dict[str, Parameter]:
        return _with_dispersion(self._own, self)

    def _given(self, values: Mapping[str, Any]) -> Self:
        return with_values(self, **values)

    def kernel(self, y: Array, eta: Array) -> Array:
        """Of a row of weight 1, at a dispersion of 1."""
        return self._log_prob(y, eta, jnp.ones_like(eta), 1.0)

    def constant(self, y: Array, weights: Array) -> Array:
        return self._normalizer(y, weights, 1.0)

    @abc.abstractmethod
    def _log_prob(self, y: Array, eta: Array, weights: Array, dispersion: Any) -> Array: ...

    def _normalizer(self, y: Array, weights: Array, dispersion: Any) -> Array:
        return jnp.zeros_like(y)


@dataclass(frozen=True)
class Dispersed(Family):
    # By keyword alone, so that the fields of a user's subclass keep their places.
    dispersion: float | None = field(default=None, kw_only=True)
    has_dispersion: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self.dispersion, "dispersion")

    @property
    def known_dispersion(self) -> float | None:
        return super().known_dispersion if self.dispersion is None else float(self.dispersion)


# All that the steps on the sums may know of a family: nothing of its likelihood.


@dataclass(frozen=True)
class Traits:
    """Each is as in `Family`."""

    is_linear: bool
    has_dispersion: bool
    known_dispersion: float | None
    can_separate: bool
    has_units: bool
    own_parameters: OwnParameters
    is_bounded: bool  # whether the link takes only half the line
    has_edge: bool

    @property
    def estimates_dispersion(self) -> bool:
        return self.known_dispersion is None


def traits_of(family: Family) -> Traits:
    dispersion = family.has_dispersion, family.known_dispersion
    link = bool(family.functions.sign), family.edge is not None
    return Traits(family.is_linear, *dispersion, family.can_separate, family.has_units, family.own_parameters, *link)
