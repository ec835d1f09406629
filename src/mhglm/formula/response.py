"""The response and the weights of a fit, from numbers, labels or `cbind(successes, failures)`."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from mhglm.errors import InputError, Status
from mhglm.families.base import Family
from mhglm.families.censoring import Censoring, from_interval
from mhglm.families.weights import is_binary
from mhglm.formula.design import Design
from mhglm.formula.expressions import Evaluator
from mhglm.formula.parsing import Formula
from mhglm.formula.syntax import Name, unparse
from mhglm.io.columns import as_numbers, is_categorical
from mhglm.io.labels import Factor, locate, spell
from mhglm.io.table import WEIGHTS, Table
from mhglm.pickling import stable_pickle

BINOMIAL = ("binomial", "quasibinomial", "beta_binomial")
COUNTS = ("poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial")
HURDLES = ("hurdle_poisson", "hurdle_negative_binomial")
ORDINAL = "ordinal"
_NEITHER = 'It must hold numbers, or exactly two labels. For ordered ones, use the family "ordinal".'


@stable_pickle
@dataclass(frozen=True)
class Response:
    y: np.ndarray  # for a binomial family, the proportion of successes
    weights: np.ndarray | None  # the trials are part of them
    censoring: Censoring | None = None

    def take(self, rows: np.ndarray) -> "Response":
        return Response(*jax.tree.map(lambda own: own[rows], (self.y, self.weights, self.censoring)))


def response_name(formula: Formula) -> str:
    names = [formula.title(key) for key in formula.response]
    if formula.upper:
        return f"interval({names[0]}, {formula.title(formula.upper)})"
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


def prior_weights(formula: Formula, evaluator: Evaluator) -> np.ndarray | None:
    """The `weights` times the trials of `cbind`, as a new array; None if there are neither."""
    columns = evaluator.table.columns
    factors = [as_numbers(columns[WEIGHTS], "weights")] if WEIGHTS in columns else []
    factors += [trials(formula, evaluator)[1]] if len(formula.response) == 2 else []
    return np.prod(factors, axis=0) if factors else None


def has_binary_response(formula: Formula, evaluator: Evaluator) -> bool:
    """Whether each row's trials all had one outcome."""
    if len(formula.response) == 2:
        return is_binary(np.divide(*trials(formula, evaluator)))
    value = evaluator.value(formula.variables[formula.response[0]])
    return is_categorical(value) or is_binary(as_numbers(value, response_name(formula)))


def read_response(design: Design, table: Table, family: str) -> Response:
    """The arrays are copies, so that a later change to the table cannot reach the model."""
    formula, evaluator = design.formula, Evaluator(table, design.states, design.functions)
    key, name, weights = formula.response[0], response_name(formula), prior_weights(formula, evaluator)
    if formula.upper:
        return _censored(formula, formula.upper, evaluator, weights)
    if len(formula.response) == 2:
        if family not in BINOMIAL:
            raise InputError(
                f"The response `{name}` needs the binomial, quasibinomial or beta_binomial family, not {family}."
            )
        successes, total = trials(formula, evaluator)
        return Response(successes / total, weights)
    levels = design.levels.get(key)
    if levels is not None and (family == ORDINAL or (len(levels) == 2 and family in BINOMIAL)):
        factor = evaluator.factor(formula.variables[key])
        outcomes = locate(levels, factor.levels, name)[factor.codes]
        if (unknown := outcomes < 0).any():
            label, where = spell(factor.levels)[factor.codes[unknown.argmax()]], table.row(unknown.argmax())
            *others, last = map(repr, spell(levels))
            raise InputError(
                f"`{name}` is {label!r} in {where}, but the fit's responses are {', '.join(others)} and {last}."
            )
        return Response(_scores(levels)[outcomes] if family == ORDINAL else outcomes.astype(float), weights)
    if levels is not None and not np.isfinite(_numbers(levels)).any():
        raise _not_numbers(name, levels)
    return Response(np.array(evaluator.vector(formula.variables[key])), weights)


def _censored(formula: Formula, upper_key: str, evaluator: Evaluator, weights: np.ndarray | None) -> Response:
    ends = [evaluator.value(formula.variables[key]) for key in (*formula.response, upper_key)]
    lower, upper = (as_numbers(own, response_name(formula), evaluator.table.row).ravel() for own in ends)
    with np.errstate(invalid="ignore"):
        y, censoring = from_interval(lower, upper)
    if (is_bad := ~np.isfinite(y)).any():
        row = is_bad.argmax()
        raise InputError(
            f"`{response_name(formula)}` is from {lower[row]:g} to {upper[row]:g} in {evaluator.table.row(row)}. The "
            "lower end may not be above the upper one, and one of them must be finite."
        )
    return Response(y, weights, censoring)


def _not_numbers(name: str, levels: pd.Index) -> InputError:
    remedy = "Use the binomial family." if len(levels) == 2 else _NEITHER
    return InputError(f"The response `{name}` holds the labels {_some(levels)}. {remedy}")


def numbers_of_labels(factor: Factor, name: str, family: str) -> tuple[np.ndarray, pd.Index | None]:
    """One of many responses, as `read_response` would have it but with NaN; and its levels, if the fit keeps them."""
    factor = factor.without_unused()
    if (family == ORDINAL and factor.ordered) or (family in BINOMIAL and len(factor.levels) <= 2):
        numbers = _scores(factor.levels) if family == ORDINAL else np.arange(len(factor.levels))
        return np.append(numbers, np.nan)[factor.codes], factor.levels
    if len(factor.levels) and not np.isfinite(_numbers(factor.levels)).any():
        raise _unordered(name, factor.levels) if family == ORDINAL else _not_numbers(name, factor.levels)
    return as_numbers(factor, name), None


def with_response_named(design: Design, name: Any, levels: pd.Index | None) -> Design:
    """In place of its stand-in, if the formula can spell that name and has it for nothing else."""
    formula, (key,) = design.formula, design.formula.response
    if isinstance(name, str) and name and "`" not in name and name not in formula.columns(formula.used):
        others = {own: node for own, node in formula.variables.items() if own != key}
        text, key = formula.text.removeprefix(key), unparse(Name(name))
        formula = replace(formula, text=key + text, variables={key: Name(name)} | others, response=(key,))
    return replace(design, formula=formula, levels=design.levels | ({} if levels is None else {key: levels}))


def _numbers(levels: pd.Index) -> np.ndarray:
    return np.asarray(pd.to_numeric(levels, errors="coerce"), float)


def _some(levels: pd.Index) -> str:
    return f"{', '.join(map(repr, spell(levels[:5])))}{' ...' * (len(levels) > 5)}"


def _scores(levels: pd.Index) -> np.ndarray:
    """Of ordered labels: their own values if they are rising numbers, and otherwise 1, 2, 3 and so on."""
    numbers = _numbers(levels)
    return numbers if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all() else np.arange(1.0, len(levels) + 1)


def formula_for(formula: Formula, family: str) -> Formula:
    """An ordinal model is fitted with an intercept, whatever the formula says: its thresholds stand for one."""
    lacks_one = family == ORDINAL and () not in formula.fixed and formula.mean is None
    return replace(formula, fixed=((), *formula.fixed)) if lacks_one else formula


def with_response_in_order(design: Design, table: Table, family: str) -> Design:
    """An ordinal response keeps labels that have an order. Any others must be numbers, and are read as such."""
    formula, key = design.formula, design.formula.response[0]
    if family != ORDINAL or (levels := design.levels.get(key)) is None:
        return design
    if Evaluator(table, design.states, design.functions).factor(formula.variables[key]).ordered:
        return design
    if not np.isfinite(_numbers(levels)).all():
        raise _unordered(response_name(formula), levels)
    return replace(design, levels={other: own for other, own in design.levels.items() if other != key})


def _unordered(name: str, levels: pd.Index) -> InputError:
    return InputError(
        f"The response `{name}` holds the labels {_some(levels)}, which have no order. Give it from the lowest up, "
        f"as in `ordered({name}, levels=c('low', 'middle', 'high')) ~ ...`, or make the column an ordered "
        "categorical."
    )


def category_labels(design: Design, categories: tuple[float, ...]) -> list[str]:
    if (levels := design.levels.get(design.formula.response[0])) is not None:
        return spell(levels)
    return [repr(category).removesuffix(".0") for category in categories]


def fractional_counts(response: Response, name: str, family: str) -> str | None:
    """A warning if the counts are not whole: usually the trials or an offset were forgotten."""
    y = response.y
    has_trials = family in ("binomial", "beta_binomial")
    if not (has_trials or family in (*COUNTS, *HURDLES)) or np.array_equal(y, np.rint(y)):
        return None
    counts = y * response.weights if has_trials and response.weights is not None else y
    if np.abs(counts - np.rint(counts)).max() < 1e-3:
        return None
    if has_trials:
        return (
            f"`{name}` gives successes that are not whole numbers. Pass the trials as `weights`, or use quasibinomial."
        )
    return f"`{name}` holds counts that are not whole numbers. Model a rate with an offset, or use quasipoisson."


def checked_response(design: Design, table: Table, family: Family) -> tuple[Response, str | None]:
    """The response, and a warning about it if one is due."""
    response, name = read_response(design, table, family.name), response_name(design.formula)
    is_interval = response.censoring is not None and np.any(response.censoring, axis=0)
    if not (accepted := np.asarray(family.accepts(response.y)) | is_interval).all():  # pyright: ignore[reportArgumentType]
        row = accepted.argmin()
        reason = Status.RESPONSE_OUT_OF_RANGE.message.replace("`y`", "That")
        raise InputError(f"`{name}` is {response.y[row]:g} in {table.row(row)}. {reason}")
    return response, fractional_counts(response, name, family.name)
