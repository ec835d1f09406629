"""The rows to predict for, or to condition on: their design, their groups and their weights."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import FitWarning, InputError
from mhglm.families.weights import repeats_rows
from mhglm.formula.design import Design
from mhglm.formula.expressions import Evaluator
from mhglm.formula.nesting import find_groups, some_factors
from mhglm.formula.new_groups import numbered_groups
from mhglm.formula.response import Response, checked_response
from mhglm.formula.rows import (
    ModelMatrices,
    apply_design,
    group_labels,
    read_weights,
    require_rows,
    usable_rows,
    variables_of,
    warn_of_rounded_groups,
)
from mhglm.formula.syntax import Name, Node, Operation, title, walk, without_parentheses
from mhglm.io.columns import as_numbers
from mhglm.io.labels import Factor, kind_of
from mhglm.io.reading import read_table
from mhglm.io.table import OFFSET, WEIGHTS, Table
from mhglm.model.record import Codes, Record, Training, aligned


@dataclass(frozen=True)
class NewRows:
    rows: ModelMatrices
    codes: Codes
    weights: np.ndarray | None
    positions: np.ndarray | None
    table_size: int

    def aligned(self, values: np.ndarray) -> np.ndarray:
        return aligned(values, self.positions, self.table_size)


def chosen_factors(record: Record, random: Any) -> list[str]:
    """The factors whose effects `random` asks for."""
    known = [groups.name for groups in record.hierarchy]
    if isinstance(random, bool | np.bool_ | int | np.integer) and random in (0, 1):
        return known if random else []
    names = list(random) if isinstance(random, Collection) and not isinstance(random, str) else [random]
    if not all(isinstance(name, str) and name in known for name in names):
        raise InputError(
            f"`random` is {random!r:.60}. Use True to add the random effects, False to leave them out, or a list of "
            f"the factors whose effects to add, from {', '.join(map(repr, known))}."
        )
    return [name for name in known if name in names]


def read_new_rows(
    record: Record,
    source: Any,
    random: list[str],
    offset: Any,
    weights: Any = None,
    observation: bool = False,
    find: Any = find_groups,
    with_all_columns: bool = False,
) -> NewRows:
    """Rows with a missing predictor are left out. A missing group label is a new group.

    The offset comes from where the fit's did, unless it is given. So do the weights of an `observation`.
    Only the factors in `random` get codes; and columns too, unless the rows are wanted `with_all_columns`.
    """
    design, formula = record.design, record.design.formula
    offset = _as_in_the_fit(record, "offset", offset)
    with_columns = list(design.random) if with_all_columns else random
    columns = [*design.fixed, *(column for name in with_columns for column in design.random[name].columns)]
    predictors = formula.columns([*variables_of(columns), *formula.numbers])
    grouping = [key for name in random for key in design.random[name].variables]
    names = predictors + formula.columns(grouping)
    factors = _weight_factors(record) if observation and weights is None else []
    extra = [node.name for factor in factors for node in walk(factor) if isinstance(node, Name)]
    labels = _label_columns(design)
    whole = read_table(source, [*names, *extra], labels, weights, offset, optional=set(extra) - set(names))
    if absent := [name for name in extra if name not in whole.columns]:
        raise InputError(
            f"The fit took its weights or trials from `{absent[0]}`, and the interval for an observation depends "
            "on them. Add that column to the new rows, or pass `weights`; 1 will do."
        )
    table = whole.without(whole.missing([*predictors, *([OFFSET] if OFFSET in whole.columns else [])]))
    if not table.size:
        rows = ModelMatrices(
            np.empty((0, len(design.estimated))), {}, None, None, dict.fromkeys(formula.inputs, np.empty(0))
        )
        return NewRows(rows, {}, None, np.empty(0, int), whole.size)
    codes = find(design, some_factors(record.hierarchy, random), group_labels(design, table, grouping))
    found = _new_weights(design, table, factors, extra) if factors or weights is not None else None
    return NewRows(apply_design(design, table, with_columns), codes, found, table.positions, whole.size)


def read_rows_to_draw(record: Record, source: Any, weights: Any, offset: Any) -> Training:
    """With no response, and with a code for each new group too. Rows whose weight is missing or zero are left out."""
    new = read_new_rows(record, source, chosen_factors(record, True), offset, weights, True, numbered_groups)
    size = len(new.rows.x)
    if not len(kept := np.arange(size) if new.weights is None else np.flatnonzero(new.weights > 0)):
        raise InputError("The table has no usable rows: each lacks a predictor, or a positive weight.")
    codes, response = tuple(new.codes[own.name] for own in record.hierarchy), Response(np.zeros(size), new.weights)
    return Training(new.rows, codes, response, new.positions, new.table_size).take(kept)


def read_observed_rows(
    record: Record, source: Any, weights: Any, offset: Any
) -> tuple[ModelMatrices, Response, dict[str, Factor]]:
    """With their responses and the labels of their groups. Rows are left out as in a fit."""
    design, formula = record.design, record.design.formula
    weights, offset = _as_in_the_fit(record, "weights", weights), _as_in_the_fit(record, "offset", offset)
    whole = read_table(source, formula.columns(formula.used), _label_columns(design), weights, offset)
    table, omitted = usable_rows(formula, whole, dict(design.functions))
    require_rows(table.size, omitted)
    warn_of_rounded_groups(formula, table, stacklevel=5)
    response, caution = checked_response(design, table, record.estimate.family)
    for message in filter(None, (omitted.caution, caution)):
        warnings.warn(message, FitWarning, stacklevel=4)
    return apply_design(design, table), response, group_labels(design, table)


def _as_in_the_fit(record: Record, argument: str, given: Any) -> Any:
    """`given`, or else the column that the fit used for this argument."""
    if given is None and argument in record.arguments and (given := record.arguments[argument]) is None:
        neutral = 0 if argument == "offset" else 1
        raise InputError(
            f"The fit had an array as its `{argument}`. Pass `{argument}` for the new rows too; {neutral} will do."
        )
    return given


def _label_columns(design: Design) -> set[str]:
    """Those to read as text from a file, whatever their new values look like."""
    texts = [key for key, levels in design.levels.items() if kind_of(levels) == "text"]
    return {*design.formula.label_columns(), *design.formula.bare_columns(texts)}


def _weight_factors(record: Record) -> list[Node]:
    """The expressions whose product was a row's weight in the fit: its `weights`, and the trials of `cbind`."""
    formula, factors = record.design.formula, []
    if repeats_rows(record.estimate.family):
        return []
    if column := _as_in_the_fit(record, "weights", None):
        factors.append(Name(column))
    if len(formula.response) == 2:
        successes, failures = (without_parentheses(formula.variables[key]) for key in formula.response)
        factors.append(Operation("+", (successes, failures)))
        # With cbind(s, n - s), new rows need only n.
        for part, rest in ((successes, failures), (failures, successes)):
            if isinstance(rest, Operation) and rest.operator == "-" and rest.operands[1:] == (part,):
                factors[-1] = rest.operands[0]
    return factors


def _new_weights(design: Design, table: Table, factors: list[Node], columns: list[str]) -> np.ndarray:
    """NaN where one is missing."""
    missing = table.missing(columns if factors else [WEIGHTS])
    known, weights = table.without(missing), np.full(table.size, np.nan)
    if factors:
        evaluator, product = Evaluator(known, design.states, design.functions), np.ones(known.size)
        for factor in factors:
            product *= as_numbers(evaluator.argument(factor), title(factor))
        known = replace(known, columns={WEIGHTS: pd.Series(product)})
    weights[~missing] = read_weights(known)
    return weights
