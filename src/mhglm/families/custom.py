"""A user's own family: whether it still computes what it did when its programs were made, and if it is log-concave."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.families.base import Family, is_ours, traits_of
from mhglm.families.composite import Composite
from mhglm.families.names import fitted_as, is_built_in, is_log_concave
from mhglm.families.ordinal import Ordinal
from mhglm.families.positive import Gamma
from mhglm.linalg.dense import epsilon
from mhglm.runtime import compilation
from mhglm.runtime.programs.revisions import revise, revision_of
from mhglm.runtime.tracing import Static

# The elementwise methods that a program may hold, by their numbers of arguments.
_METHODS = {
    1: ("variance", "accepts", "excess", "information", "expected_response"),
    2: ("kernel", "derivatives", "constant", "start_mean", "is_possible", "pearson", "expected_deviance"),
}
_ALWAYS = "derivatives", "constant"  # Even inherited, they follow the fields, the link and any rule for a derivative.
_RESPONSES, _PREDICTORS = (-10, -1, 0, 0.1, 0.5, 0.9, 1, 2, 3, 10, 100), np.linspace(-12, 12, 97)


def refresh_programs(family: Family) -> None:
    """Before any program that holds the family is looked up."""
    if is_built_in(family) or (family._is_density and is_ours(type(family))):  # A `Likelihood` is hoisted.
        return
    whole = family
    if isinstance(family, Ordinal) and family.categories is None:
        whole = replace(family, categories=range(3))
    facts = traits_of(whole), whole.name, whole.placeholder, whole.has_likelihood, whole.can_be_convex, whole.edge
    revise(family, facts, (partial(_on_a_row, whole, call) for call in _calls(type(family))))


@contextlib.contextmanager
def keeping_its_class(family: Family) -> Iterator[None]:
    """Dask sends a script's class by value, and unpickling that here gives its methods copies of their globals."""
    classes = [] if is_built_in(family) else [kind for kind in type(family).__mro__ if not is_ours(kind)]
    members = [(kind, name, value) for kind in classes for name, value in vars(kind).items()]
    try:
        yield
    finally:
        for kind, name, value in members:
            if vars(kind).get(name, value) is not value and not name.startswith(("__", "_abc")):
                setattr(kind, name, value)


def _calls(kind: type[Family]) -> Iterator[Callable[[Family, Any, Any], Any]]:
    """Of the family, θ and an array that stands for each argument."""

    def is_own(name: str) -> bool:
        return name in _ALWAYS or not is_ours(getattr(kind, name))

    for count, names in _METHODS.items():
        for name in filter(is_own, names):
            yield lambda family, _, row, name=name, count=count: getattr(family, name)(*[row] * count)
    yield lambda family, _, row: [function(row) for function in family.functions if callable(function)]
    if is_own("theta_information"):
        yield lambda family, theta, row: family.theta_information(theta, row, row, row)
    if is_own("sample"):
        yield lambda family, _, row: family.sample(jax.random.key(0), row, row, row[0, 0])


def _on_a_row(family: Family, call: Callable[[Family, Any, Any], Any]) -> Any:
    theta = jnp.ones(family.own_parameters.size, float)
    return call(family.with_parameters(theta), theta, jnp.ones((1, 1), float))


def may_be_convex(family: Family) -> bool:
    """Whether the kernel may curve upwards somewhere. A user's is tried on a grid of responses and predictors."""
    if isinstance(family, Composite):
        return may_be_convex(family.base) if not family.base._is_density else True
    if fitted_as(family) is Gamma and family.link == "inverse":  # Under other such links the range's end makes a kink.
        return False
    if fitted_as(family) is not None or family.functions.sign or isinstance(family, Ordinal):
        return not is_log_concave(family)
    with jax.ensure_compile_time_eval():
        return bool(_curves_upwards(Static((family, revision_of(family)))))


@compilation.jit_light
def _curves_upwards(setting: Static) -> Array:
    family, y = setting.value[0], jnp.asarray(_RESPONSES, float)[:, None]
    family = family.with_parameters(family.own_parameters.start(None, y.dtype))
    y, eta = jnp.broadcast_arrays(y, jnp.asarray(_PREDICTORS, float)[None])
    _, slope, curvature = family.derivatives(y, eta)
    return jnp.any(family.accepts(y) & (curvature > epsilon(y) ** 0.5 * (1 + jnp.abs(slope))))
