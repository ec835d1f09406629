"""The parameters that a power analysis assumes: checked, named, and made into an estimate to draw from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.composite import on_links
from mhglm.families.likelihood import Likelihood
from mhglm.families.ordinal import Ordinal
from mhglm.families.parameters import by_field
from mhglm.families.predictors import Predictors
from mhglm.formula.design import RandomDesign
from mhglm.methods.estimate import Estimate, as_given
from mhglm.model.batches import Plan
from mhglm.model.record import Record, in_float64

_ROUNDING = 1e-8  # of a correlation, or of an eigenvalue of a matrix of them
_RANGES = {
    "ordered": "rising numbers",
    "logit": "a number in [0, 1)",
    "log": "a positive number, and the family's own if it has one",
    "shifted_logit": "a number between 1 and 2",
}


class Assumed(NamedTuple):
    """As the user gives them. None stands for all that a pilot's fit has."""

    fixed: Any = None
    random_cov: Any = None
    own: Mapping[str, Any] = {}  # the family's parameters

    def or_as_in(self, pilot: Record) -> "Assumed":
        shown = pilot.shown
        fixed = dict(zip((column.name for column in shown.design.estimated), shown.estimate.fixed, strict=True))
        return Assumed(
            fixed | _by_name(self.fixed, "fixed", list(fixed), whole=False),
            pilot.random_cov() | _by_name(self.random_cov, "random_cov", list(pilot.design.random), whole=False),
            shown.estimate.parameters | dict(self.own),
        )


def with_categories_for(family: Family, thresholds: Any) -> Family:
    if not isinstance(family, Ordinal) or family.categories is not None:
        return family
    if not np.size(thresholds := _numbers([] if thresholds is None else thresholds, "thresholds")):
        raise InputError("The ordinal family needs `thresholds`: rising numbers, one fewer than the categories.")
    return replace(family, categories=range(1, thresholds.size + 2))


def as_estimate(assumed: Assumed, plan: Plan) -> Estimate:
    """With only the fields that a draw reads."""
    family, design = plan.family, plan.design
    hidden = isinstance(family, Ordinal) and design.mean is None  # Its thresholds stand for the intercept.
    names = [column.name for column in design.estimated[hidden:]]
    given = _by_name(assumed.fixed, "fixed", names)
    fixed = np.array([0.0] * hidden + [_number(given[name], f"fixed[{name!r}]") for name in names])
    given = _by_name(assumed.random_cov, "random_cov", list(design.random))
    covs = tuple(_covariance(given[own.name], own.name, design.random[own.name]) for own in plan.hierarchy)
    unread: dict[str, Any] = dict.fromkeys(
        ("fixed_cov", "random_cov_cov", "random_var", "loglik", "status", "singular", "nobs", "steps")
    )
    predictors = design.predictors_for([groups.name for groups in plan.hierarchy])
    own = by_field(family, _own(dict(assumed.own), family, predictors))
    fields: dict[str, Any] = {"fixed": fixed, "random_cov": covs, "random": (), "blocks": (), "predictors": predictors}
    return as_given(Estimate(**fields, **own, **unread, family=family, method=plan.method), family, design.mean)


def _by_name(given: Any, argument: str, names: Sequence[str], whole: bool = True) -> dict[str, Any]:
    expected = f"The names expected are {', '.join(map(repr, names))}." if names else "This model has none."
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise InputError(f"`{argument}` must be a dict of values by name. {expected}")
    given = {} if given is None else dict(given)
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"`{argument}` has {unknown[0]!r}, which the model has not. {expected}")
    if whole and (missing := [name for name in names if name not in given]):
        raise InputError(f"`{argument}` lacks {missing[0]!r}. {expected}")
    return given


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        found = np.array(np.nan if isinstance(value, str) else value, float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if not np.isfinite(found).all():
        raise InputError(f"`{name}` is {value!r:.60}. Use finite numbers.")
    return found


def _number(value: Any, name: str) -> float:
    if (found := _numbers(value, name)).size != 1:
        raise InputError(f"`{name}` is {value!r:.60}. Use one number.")
    return found.item()


def _covariance(given: Any, factor: str, part: RandomDesign) -> np.ndarray:
    """From a variance, a variance for each term, or a matrix."""
    name, terms = f"random_cov[{factor!r}]", part.names
    if isinstance(given, pd.DataFrame):
        for labels in given.axes:
            _by_name(dict.fromkeys(labels), name, terms)
        given = given.loc[terms, terms]
    elif isinstance(given, Mapping | pd.Series):
        given = list(map(_by_name(given, name, terms).get, terms))
    cov = _numbers(given, name)
    cov = np.diag(cov.ravel()) if cov.ndim < 2 else cov
    expected = (
        f"The names expected are {', '.join(map(repr, terms))}: give a variance for each, or their covariance matrix."
    )
    if cov.shape != (len(terms),) * 2:
        raise InputError(f"`{name}` has the wrong size. {expected}")
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.finfo(float).tiny ** 0.5))
    unit = cov / scale / scale[:, None]
    if np.abs(unit - unit.T).max() > _ROUNDING or np.linalg.eigvalsh(unit).min() < -_ROUNDING:
        raise InputError(f"`{name}` has a negative variance, or is not symmetric and positive semidefinite. {expected}")
    block = np.repeat(np.arange(len(part.blocks)), part.blocks)
    if np.abs(unit[block[:, None] != block]).max(initial=0) > _ROUNDING:
        raise InputError(f"`{name}` has a covariance of terms that the formula makes independent. {expected}")
    return cov


def _dispersion(given: Any, family: Family) -> np.ndarray:
    known = None if family.estimates_dispersion else family.known_dispersion or 1
    value = known or 1.0 if given is None else _number(given, "dispersion")
    if not value > 0 or (known and not np.isclose(value, known)):
        remedy = f"The {family.name} family has it at {known:g}." if known else "Use a positive number."
        raise InputError(f"`dispersion` is {given!r}. {remedy}")
    return np.array(value, float)


def _own(given: dict[str, Any], family: Family, predictors: Predictors | None) -> dict[str, Any]:
    """The parameters that have no predictor."""
    predicted, known = predictors.names if predictors else (), family._parameters
    if both := [name for name in given if name in predicted]:
        raise InputError(f"`{both[0]}` has a predictor. Give its coefficients in `fixed`, and leave it out here.")
    found = {}
    if isinstance(family, Likelihood):
        given = {name: own for name, own in family.parameters.items() if name not in predicted} | given
    elif "dispersion" not in predicted:
        found["dispersion"] = _dispersion(given.pop("dispersion", None), family)
    names = [name for name in family._free_parameters if name not in (*predicted, *found)]
    expected = (
        f"The names expected are {', '.join(f'`{name}`' for name in names)}." if names else "It has none to give."
    )
    for name in (*given, *names):
        if name not in known or given.get(name) is None:
            raise InputError(f"The {family.name} family {'needs' if name in known else 'has no'} `{name}`. {expected}")
        link, shape = known[name].link, np.shape(known[name].start)
        found[name] = value = _numbers(given[name], name).ravel() if shape else np.array(_number(given[name], name))
        if value.size != np.prod(shape):
            owner = "family's categories need" if link == "ordered" else "family needs"
            raise InputError(f"The {owner} {np.prod(shape)} `{name}`.")
        with in_float64():
            is_valid = np.isfinite(on_links(family, {name: value}, float)[name]).all() or (
                link == "logit" and value == 0
            )
        if not is_valid or (name not in names and not np.isclose(value, getattr(family, name))):
            raise InputError(f"`{name}` is {given[name]!r:.60}. Use {_RANGES[link]}.")
        found[name] = value.reshape(shape)
    return found
