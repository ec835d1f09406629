"""Models with several linear predictors: for a family's parameters, or as the arguments of a nonlinear mean."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.links import FOR_PARAMETERS
from mhglm.families.rowwise import RowFunction, row_function, with_its_keywords
from mhglm.families.weights import draw
from mhglm.pickling import stable_pickle

MAIN = ""  # the name of the predictor that is η itself


@stable_pickle
@dataclass(frozen=True)
class Predictors:
    """Which predictor each column belongs to, and what else a row has. Without `MAIN`, the mean is nonlinear."""

    names: tuple[str, ...]
    fixed: tuple[str, ...]  # for each fixed column
    random: tuple[tuple[str, ...], ...]  # and for each random one, by level
    offsets: tuple[str, ...] = ()  # the predictors that have one of their own
    columns: tuple[tuple[str, tuple[int, ...]], ...] = ()  # that a nonlinear mean reads, with their shapes in a row
    is_censored: bool = False

    @classmethod
    def of_one(cls, fixed: int, random: tuple[int, ...]) -> "Predictors":
        """For an ordinary model with so many columns."""
        return cls((MAIN,), (MAIN,) * fixed, tuple((MAIN,) * size for size in random))

    @property
    def is_nonlinear(self) -> bool:
        return MAIN not in self.names

    @property
    def is_joint(self) -> bool:
        """Whether random effects reach a row in any way but through a linear η. Only quadrature can fit that."""
        return any(name != MAIN for level in self.random for name in level)

    def of_the_mean(self, family: Family) -> list[str]:
        return [name for name in self.names if name not in family._parameters]

    def constants(self, family: Family) -> list[str]:
        """The estimated parameters that are the same in all rows."""
        return [name for name in family._free_parameters if name not in self.names]


def is_composite(family: Family, predictors: Predictors | None) -> bool:
    """Whether the model is fitted as a `Composite`."""
    return predictors is not None or family._is_density


def check_predictors(predictors: Predictors, family: Family, has_mean: bool) -> None:
    free = [name for name, own in family._free_parameters.items() if not jnp.ndim(own.start)]
    if not family.has_likelihood:
        raise InputError(
            f"Predictors, nonlinear means and censoring need a likelihood, and the {family.name} family has none."
        )
    if predictors.is_censored and family._support is None:
        raise InputError(
            "A censored response needs the family gaussian, student_t, gamma, inverse_gaussian or beta, not "
            f"{family.name}."
        )
    for name in predictors.names:
        if name in family._parameters and name not in free:
            why = "is an array" if name in family._free_parameters else "is held by the family. Leave that value out"
            raise InputError(f"`{name}` cannot have a predictor, since it {why}.")
        if name not in (MAIN, *free) and not (has_mean and predictors.is_nonlinear):
            known = f"Its parameters are {', '.join(free)}" if free else "It has none"
            raise InputError(
                f"There is a predictor for `{name}`, which is neither a parameter of the {family.name} family nor "
                f"named in a nonlinear mean. {known}."
            )
    if has_mean and not predictors.is_nonlinear:
        raise InputError('`mean` takes the place of the predictor "eta". Give `group` one for each of its arguments.')
    if predictors.is_nonlinear and not predictors.of_the_mean(family):
        raise InputError('The model has no predictor for its mean. Give `group` the columns of "eta".')


def mean_function(mean: Callable[..., Any], predictors: Predictors, family: Family, dtype: Any) -> RowFunction:
    """A formula's mean says which of the user's `functions` it calls."""
    shapes = dict(predictors.columns) | dict.fromkeys(predictors.of_the_mean(family), ())
    sources = list(mean.functions.values()) if hasattr(mean, "node") else [mean]  # pyright: ignore[reportFunctionMemberAccess]
    return row_function(lambda own: with_its_keywords(mean, keywords=own), shapes, dtype, "The mean", sources)


class Distribution(NamedTuple):
    """Of each row's response, given all its predictors."""

    family: Family  # at its parameters, which may vary by row
    eta: Array
    dispersion: Any

    @classmethod
    def of(cls, family: Family, eta: Array, values: Mapping[str, Any], links: Mapping[str, Array]) -> "Distribution":
        """Some parameters have `values`, and the others are on their `links`. Only an array-valued one is no row's."""
        values, known = dict(values), family._parameters
        values |= {name: FOR_PARAMETERS[known[name].link].mean(own) for name, own in links.items() if name in known}
        by_row = [name for name, own in values.items() if jnp.ndim(own) > jnp.ndim(known[name].start)]
        eta, *rest = jnp.broadcast_arrays(eta, *map(values.get, by_row))  # pyright: ignore[reportArgumentType]
        values |= zip(by_row, rest, strict=True)
        dispersion = values.pop("dispersion", family.known_dispersion) if family.has_dispersion else 1.0
        return cls(family._given(values), eta, dispersion)

    @property
    def mean(self) -> Array:
        return self.family.expected_response(self.eta)

    def variance(self, weights: Array) -> Array:
        return self.family._row_variance(self.eta, self.like(weights), self.dispersion)

    def log_prob(self, y: Array, weights: Array) -> Array:
        """Less the `normalizer`. It is minus infinity outside the link's range."""
        family, y = self.family, self.like(y)
        if not family.functions.sign:
            return family._log_prob(y, self.eta, self.like(weights), self.dispersion)
        is_possible = family.is_possible(y, self.eta)
        eta = family.functions.harmless(self.eta, is_possible)
        return jnp.where(is_possible, family._log_prob(y, eta, self.like(weights), self.dispersion), -jnp.inf)

    def normalizer(self, y: Array, weights: Array) -> Array:
        """The part of the log density that does not depend on η."""
        return self.family._normalizer(self.like(y), self.like(weights), self.dispersion)

    def sample(self, key: PRNGKeyArray, weights: Array | None) -> Array:
        weights = None if weights is None else self.like(weights)
        return draw(self.family, key, self.family.functions.mean(self.eta), weights, self.dispersion)

    def like(self, values: Any) -> Array:
        return jnp.broadcast_to(values, self.eta.shape)
