"""The response and the weights of a fit, from numbers, two labels or `cbind(successes, failures)`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.formula.design import Design
from mhglm.formula.expressions import Evaluator
from mhglm.formula.parsing import Formula
from mhglm.io.columns import as_numbers
from mhglm.io.labels import locate, spell
from mhglm.io.table import WEIGHTS, Table
from mhglm.pickling import stable_pickle

BINOMIAL = ("binomial", "quasibinomial")
COUNTS = ("poisson", "negative_binomial")


@stable_pickle
@dataclass(frozen=True)
class Response:
    y: np.ndarray  # for a binomial family, the proportion of successes
    weights: np.ndarray | None  # the trials are part of them


def response_name(formula: Formula) -> str:
    names = [formula.title(key) for key in formula.response]
    return names[0] if len(names) == 1 else f"cbind({', '.join(names)})"


def success_label(design: Design, family: str) -> str | None:
    levels = design.levels.get(design.formula.response[0])
    return spell(levels)[1] if family in BINOMIAL and levels is not None and len(levels) == 2 else None


def trials(formula: Formula, evaluator: Evaluator) -> tuple[np.ndarray, np.ndarray]:
    """The successes and the trials of `cbind(successes, failures)`."""
    successes, failures = counts = [evaluator.vector(formula.variables[key]) for key in formula.response]
    for key, count in zip(formula.response, counts, strict=True):
        if (negative := count < 0).any():
            raise InputError(
                f"`{formula.title(key)}` is negative in {evaluator.table.row(negative.argmax())}. `cbind` takes "
                "the counts of successes and of failures."
            )
    return successes, successes + failures


def read_response(design: Design, table: Table, family: str) -> Response:
    """The arrays are copies, so that a later change to the table cannot reach the model."""
    formula, evaluator = design.formula, Evaluator(table, design.states, design.functions)
    weights = as_numbers(table.columns[WEIGHTS], "weights").copy() if WEIGHTS in table.columns else None
    key, name = formula.response[0], response_name(formula)
    if len(formula.response) == 2:
        if family not in BINOMIAL:
            raise InputError(f"The response `{name}` needs the binomial or quasibinomial family, not {family}.")
        successes, total = trials(formula, evaluator)
        return Response(successes / total, total if weights is None else total * weights)
    levels = design.levels.get(key)
    if levels is not None and len(levels) == 2 and family in BINOMIAL:
        factor = evaluator.factor(formula.variables[key])
        outcomes = locate(levels, factor.levels, name)[factor.codes]
        if (unknown := outcomes < 0).any():
            label, (failure, success) = spell(factor.levels)[factor.codes[unknown.argmax()]], spell(levels)
            where = table.row(unknown.argmax())
            raise InputError(
                f"`{name}` is {label!r} in {where}, but the fit's responses are {failure!r} and {success!r}."
            )
        return Response(outcomes.astype(float), weights)
    if levels is not None and not np.isfinite(np.asarray(pd.to_numeric(levels, errors="coerce"), float)).any():
        listed = f"{', '.join(map(repr, spell(levels[:5])))}{' ...' * (len(levels) > 5)}"
        remedy = "Use the binomial family." if len(levels) == 2 else "It must hold numbers, or exactly two labels."
        raise InputError(f"The response `{name}` holds the labels {listed}. {remedy}")
    return Response(np.array(evaluator.vector(formula.variables[key])), weights)


def fractional_counts(response: Response, name: str, family: str) -> str | None:
    """A warning if the counts are not whole: usually the trials or an offset were forgotten."""
    y = response.y
    if family not in ("binomial", *COUNTS) or np.array_equal(y, np.rint(y)):
        return None
    counts = y * response.weights if family == "binomial" and response.weights is not None else y
    if np.abs(counts - np.rint(counts)).max() < 1e-3:
        return None
    if family == "binomial":
        return (
            f"`{name}` gives successes that are not whole numbers. Pass the trials as `weights`, or use quasibinomial."
        )
    return f"`{name}` holds counts that are not whole numbers. Model a rate with an offset, or use quasipoisson."


def checked_response(design: Design, table: Table, family: Family) -> tuple[Response, str | None]:
    """The response, and a warning about it if one is due."""
    response, name = read_response(design, table, family.name), response_name(design.formula)
    if not (accepted := np.asarray(family.accepts(response.y))).all():  # pyright: ignore[reportArgumentType]
        row = accepted.argmin()
        reason = Status.RESPONSE_OUT_OF_RANGE.message.replace("`y`", "That")
        raise InputError(f"`{name}` is {response.y[row]:g} in {table.row(row)}. {reason}")
    return response, fractional_counts(response, name, family.name)
