"""What the fitting code needs from a response distribution."""

import abc
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.calculus import with_slope, with_two_slopes
from mhglm.families.links import LINKS, Link
from mhglm.families.parameters import InverseShape, OwnParameters


@dataclass(frozen=True)
class Family(abc.ABC):
    """A response distribution and its link.

    A row of weight w has the log density `w·kernel/φ + constant + excess(w/φ) - log(φ)/2`, where φ is the dispersion.
    A new family is a frozen dataclass that sets `name` and `links` and defines the abstract methods, elementwise and
    in JAX. It needs `start_mean` too if its link is not finite at every response.

    Args:
        link: one of the family's `links`.

    Raises:
        InputError: if the family has no such link.

    Example:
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

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)  # Not a module: users write their families as plain dataclasses.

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
        return jnp.maximum(-self.derivatives(self.functions.mean(eta), eta)[2], 0)

    def pearson(self, y: Array, eta: Array) -> Array:
        """The squared Pearson residual of a row of weight 1."""
        mean = self.functions.mean(eta)
        return (y - mean) ** 2 / jnp.maximum(self.variance(mean), jnp.finfo(eta.dtype).tiny ** 0.4)

    def expected_deviance(self, weights: Array, dispersion: Array) -> Array:
        """Of a row with this weight, under this dispersion."""
        precision = weights / dispersion
        return dispersion * (1 + 2 * precision * with_slope(self.excess, precision)[1])
