"""The base of all fitting methods."""

import abc
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mhglm.data.arguments import is_count
from mhglm.data.structure import Structure
from mhglm.data.tiles import Shard
from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.custom import refresh_programs
from mhglm.families.names import fits_one_group
from mhglm.lmm.interface import Information, Sites
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.results import Effects, Outcome
from mhglm.lmm.solvers import information_of, solver_for
from mhglm.lmm.whitening import whiten
from mhglm.runtime.engines import Engine, Local
from mhglm.runtime.tracing import Static

LevelEffects = list[tuple[Array, Effects]]  # for each level, the codes of a shard's groups and their posteriors


class Fitted(NamedTuple):
    """What a method returns: its estimates, and the way to each shard's random effects at them."""

    outcome: Outcome
    effects_of: Callable[..., LevelEffects]  # takes a shard's part of `local`, the outcome, `paths` and the model
    local: Sequence[Local]
    means: Any = None  # the method's own random effects, as (shards, slots, q), if not the posterior means


class CrossedFitted(NamedTuple):
    """The same with crossed factors, whose effects take more than one round of the shards."""

    outcome: Outcome
    effects: Callable[[Outcome, bool], tuple[Local, list[Effects]]]  # given `paths`: the shards' own, and the others


def linear_effects(information: Information, outcome: Outcome, paths: Static, model: WorkingModel) -> LevelEffects:
    return solver_for(model).effects(information, outcome, paths)


def site_effects(shard: Shard, sites: Sites, outcome: Outcome, paths: Static, model: WorkingModel) -> LevelEffects:
    return linear_effects(information_of(whiten(shard, model), sites, model), outcome, paths, model)


@dataclass(frozen=True)
class Method(abc.ABC):
    """The type of `Refined`, `Moments` and the baselines, for annotations and `isinstance`. Do not subclass it.

    Attributes:
        name: as `method=` takes it.
    """

    name: ClassVar[str]
    has_likelihood: ClassVar[bool] = True
    takes_mesh: ClassVar[bool] = True
    takes_nesting: ClassVar[bool] = True
    takes_crossing: ClassVar[bool] = False
    takes_any_family: ClassVar[bool] = False  # or only those that can fit one group alone
    takes_known_dispersion: ClassVar[bool] = False
    takes_padding: ClassVar[bool] = False  # whether it can fit a model with spare columns
    needs_one_program: ClassVar[bool] = False  # whether it can run only on the `Traced` engine

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)  # As a family is, so that either can be an argument of a jitted function.

    @abc.abstractmethod
    def fit(self, engine: Engine, model: WorkingModel) -> Fitted | CrossedFitted:
        """For mhglm's own use. Users call `mhglm.estimate` or `mhglm.fit`."""

    def _suited_to(self, family: Family, levels: Structure) -> "Method":
        """What fits this family, with these random columns. It refuses what it cannot fit."""
        return self


def split_floats(primals: Any, tangents: Any) -> tuple[Any, Any, Any]:
    """For a derivative's rule: the floating leaves, their tangents, and the rest, which `eqx.combine` puts back."""
    floats, rest = eqx.partition(primals, eqx.is_inexact_array)
    return floats, eqx.filter(tangents, jax.tree.map(eqx.is_inexact_array, primals)), rest


def zeros_if_failed(status: Array, tangent: Any) -> Any:
    """A failed fit has no derivative. It gets zeros, so that under vmap it cannot spoil a shared gradient."""
    return jax.tree.map(lambda leaf: jnp.where(status <= Status.REGULARIZED, leaf, 0), tangent)


def require_counts(method: Method, *names: str, least: int = 1) -> None:
    for name in names:
        if not is_count(getattr(method, name), least):
            raise InputError(f"`{name}` is {getattr(method, name)!r}. Use an integer of at least {least}.")


def require_choice(method: Method, name: str, *choices: Any) -> None:
    if getattr(method, name) not in choices:
        raise InputError(f"`{name}` is {getattr(method, name)!r}. Use {' or '.join(map(repr, choices))}.")


def require_tolerance(tolerance: object) -> None:
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < float(tolerance) <= 1):
        raise InputError(f"`tolerance` is {tolerance!r}. Use a number of standard errors in (0, 1], or None.")


class Specification(eqx.Module):
    """All that chooses a fit's programs, but for the shapes of its data."""

    structure: Structure = eqx.field(static=True)
    family: Family = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    paths: bool = eqx.field(static=True, default=False)  # whether to find what prediction intervals need
    chosen: Method | None = eqx.field(static=True, default=None)  # the fitter, if padding has hidden the true columns
    # For `fixed_df`: None to leave it out, a number to give all fixed effects, or 0 to find Satterthwaite's.
    degrees: int | None = eqx.field(static=True, default=None)

    @property
    def fitter(self) -> Method:
        return self.chosen or self.method._suited_to(self.family, self.structure.random_part)

    def padded_to(self, structure: Structure) -> "Specification":
        return replace(self, structure=structure, chosen=self.fitter)


def require_crossing(method: Method) -> None:
    if not method.takes_crossing:
        raise InputError(f'The method "{method.name}" cannot fit crossed factors. Use "refined", the default.')


def require_family(method: Method, family: Family) -> None:
    if not (method.takes_any_family or fits_one_group(family)):
        what = f"the {family.name} family" + f" with the {family.link} link" * (family.edge is not None)
        raise InputError(f'The method "{method.name}" cannot fit {what}. Use "refined", the default.')
    if family.has_dispersion and family.known_dispersion and not method.takes_known_dispersion:
        raise InputError(f'The method "{method.name}" cannot take a known dispersion. Use "refined" or "moments".')


def specify(
    structure: Structure, family: Family, method: Method, covariance: Any, paths: bool = False
) -> Specification:
    require_family(method, family)
    refresh_programs(family)
    if structure.crossing:
        require_crossing(method)
    if len(structure.random) > 1 and not method.takes_nesting:
        raise InputError(f'The method "{method.name}" cannot fit nested levels. Use "refined" or "moments".')
    return Specification(structure.with_covariance(covariance), family, method, paths)
