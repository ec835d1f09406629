"""From a formula without a response, and a table, to a `Plan`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.arrays.method_names import as_method
from mhglm.errors import FitWarning, InputError
from mhglm.families.base import Family
from mhglm.fitting import InMemory, dropping_columns, with_reml
from mhglm.formula.parsing import Formula, Wider, parse_formula
from mhglm.formula.response import formula_for
from mhglm.formula.scope import find_constants, find_functions
from mhglm.formula.syntax import Name
from mhglm.io.reading import read_table
from mhglm.io.table import Table
from mhglm.methods.base import Method
from mhglm.methods.refined import Refined
from mhglm.model import refitting
from mhglm.model.batches import Plan
from mhglm.model.record import in_float64

_NOT_BINARY = 0.5  # The response's stand-in. Binomial rows with weights are then proportions, as is usual.


def without_response(text: Any, transformed: bool, wider: Wider, family: Family) -> Formula:
    """With a response whose name no other column of the formula has."""
    has_none = isinstance(text, str) and text.lstrip().startswith("~")
    formula = parse_formula(f"response {text.lstrip()}" if has_none else text, False, wider, family._parameters)
    if formula.upper:
        raise InputError("A censored response has two columns, so only `fit` and `estimate` take one.")
    if len(formula.response) == 2:
        raise InputError("In place of `cbind`, give a binomial response as a proportion, and its trials as `weights`.")
    if not transformed and not isinstance(formula.variables[formula.response[0]], Name):
        raise InputError("Leave the left of `~` empty, and transform the responses before you pass them.")
    name, taken = "response", design_columns(formula)
    while name in taken:
        name += "_"
    return parse_formula(f"{name} {text[_tilde_of(text) :]}", False, wider, family._parameters)


def _tilde_of(text: str) -> int:
    """Outside any quoted name."""
    return next(k for k, letter in enumerate(text) if letter == "~" and not text.count("`", 0, k) % 2)


def design_columns(formula: Formula) -> list[str]:
    return formula.columns([*formula.predictors, *formula.numbers, *formula.grouping])


def read_design(
    scope: Mapping[str, Any], formula: Formula, table: Any, shared: dict[str, Any], others: Sequence[str] = ()
) -> Table:
    """Once, since it may be standard input."""
    names = [*design_columns(formula), *(value for value in shared.values() if isinstance(value, str)), *others]
    return read_table(table, names, formula.label_columns(), optional=find_constants(formula, scope))


def plan_for(
    scope: Mapping[str, Any],
    formula: Formula,
    whole: Table,
    family: Family,
    method: Any,
    reml: bool | None,
    shared: dict[str, Any],
) -> Plan:
    chosen: Method = as_method(method)
    if not isinstance(chosen, Refined):
        raise InputError(f'Many responses are fitted by the method "refined", not by "{chosen.name}".')
    chosen, by_default = with_reml(chosen, family, reml, formula)
    assert isinstance(chosen, Refined)
    formula, stand_in = formula_for(formula, family.name), pd.Series(np.full(whole.size, _NOT_BINARY))
    whole = replace(whole, columns=whole.columns | {formula.response[0]: stand_in})
    functions, constants = find_functions(formula, scope), find_constants(formula, scope)
    with in_float64():
        source = InMemory(formula, whole, functions, constants, family, shared, has_response=False)
        if caution := source.omitted.caution:
            warnings.warn(caution, FitWarning, stacklevel=4)
        while refitting.has_dependent_columns(source.training, source.design, source.hierarchy):
            dropping_columns(source)
    arguments = {name: value if isinstance(value, str) else None for name, value in shared.items()}
    return Plan(source.design, source.hierarchy, source.training, source.omitted, arguments, family, chosen, by_default)
