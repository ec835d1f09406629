"""The base of all fitting methods."""

import abc
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax

from mhglm.data.arguments import is_count
from mhglm.data.structure import Structure
from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.custom import refresh_programs
from mhglm.families.names import fits_one_group
from mhglm.families.predictors import is_composite
from mhglm.lmm.model import WorkingModel
from mhglm.lmm.solver import Fitted
from mhglm.methods.composites import GIVEN, composite_of
from mhglm.runtime.engines import Engine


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
    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        """For mhglm's own use. Users call `mhglm.estimate` or `mhglm.fit`."""

    def _suited_to(self, family: Family, levels: Structure) -> "Method":
        """What fits this family, with these random columns. It refuses what it cannot fit."""
        return self

    def _for_shapes(self, family: Family, structure: Structure) -> "Method":
        """With any choice made that the user left open and the number of rows bears on. A fit reports this method."""
        return self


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
    family: Family  # as the methods see it. Only a `Composite` has leaves.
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
    structure: Structure,
    family: Family,
    method: Method,
    covariance: Any,
    paths: bool = False,
    *,
    mean: Callable[..., Any] | None = None,
    start: Any = None,
    dtype: Any = float,
    rows: int = 0,
    groups: int = 0,
) -> Specification:
    """The keywords serve only a composite; `rows` and `groups` are about their numbers."""
    require_family(method, family)
    refresh_programs(family)
    if is_composite(family, structure.predictors) or mean is not None:
        if method.name != "refined" or getattr(method, "reml", False):
            what = f"The {family.name} family" if family._is_density else "A model with predictors or censoring"
            raise InputError(f'{what} is fitted by maximum likelihood. Use the method "refined", without REML.')
        family = composite_of(structure, family, mean, start, dtype, rows, groups)
    elif start is not None and start is not GIVEN:
        raise InputError("This model finds its own start. Leave out `start`.")
    if structure.crossing:
        require_crossing(method)
    if len(structure.random) > 1 and not method.takes_nesting:
        raise InputError(f'The method "{method.name}" cannot fit nested levels. Use "refined" or "moments".')
    return Specification(structure.with_covariance(covariance), family, method._for_shapes(family, structure), paths)
