"""Evaluate a formula's variables on a table. The tree is interpreted: Python's `eval` is never used."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mhglm.core.status import InputError
from mhglm.tables import functions
from mhglm.tables.bases import State
from mhglm.tables.columns import Table, as_factor, as_numbers
from mhglm.tables.formula import Formula
from mhglm.tables.labels import Factor, factorize, locate
from mhglm.tables.syntax import Call, Literal, Name, Node, Operation, title, unparse, walk

_UNARY = {"+": np.positive, "-": np.negative, "!": np.logical_not}
_BINARY = {
    symbol: ufunc
    for symbols, ufunc in {
        "+": np.add,
        "-": np.subtract,
        "*": np.multiply,
        "/": np.divide,
        "^ **": np.power,
        "% %%": np.mod,
        "// %/%": np.floor_divide,
        "<": np.less,
        "<=": np.less_equal,
        ">": np.greater,
        ">=": np.greater_equal,
        "==": np.equal,
        "!=": np.not_equal,
        "& &&": np.logical_and,
        "| ||": np.logical_or,
    }.items()
    for symbol in symbols.split()
}
_LONGEST_RANGE = 10_000


def find_functions(formula: Formula, scope: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """The caller's own functions that the formula uses. With an empty scope, this refuses any."""
    found = {}
    for node in (node for variable in formula.variables.values() for node in walk(variable)):
        if not isinstance(node, Call) or functions.known_function(node.function):
            continue
        first, *attributes = node.function.split(".")
        function = scope.get(first)
        for attribute in attributes:
            function = None if function is None else getattr(function, attribute, None)
        if not callable(function):
            nearest = difflib.get_close_matches(node.function, functions.NAMES)
            advice = f"Did you mean {' or '.join(f'`{name}`' for name in nearest)}? " if nearest else ""
            raise InputError(
                f"The formula calls `{node.function}`, which is not a known transform. {advice}"
                "Other values can be computed as a column first."
            )
        found[node.function] = function
    return found


@dataclass(frozen=True)
class Evaluator:
    table: Table
    states: dict[str, State]  # by the text of the call
    own_functions: Mapping[str, Callable[..., Any]]
    learning: bool = False

    def value(self, node: Node) -> Any:
        """A variable, as a factor or as anything that `as_numbers` takes, with a value for each row."""
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(node)
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, ArithmeticError, AttributeError, RecursionError) as error:
            raise InputError(f"`{title(node)}` cannot be computed: {error}.") from error
        shape = np.shape(value.codes if isinstance(value, Factor) else value) if _is_data(value) else ()
        if shape[:1] != (self.table.size,) or len(shape) > 2:
            raise InputError(f"`{title(node)}` does not give a value for each row. Use a column in it.")
        return value

    def argument(self, node: Node) -> Any:
        """A transform's argument, which need not have a value for each row."""
        return self._evaluate(node)

    def numbers(self, node: Node, value: Any = None) -> np.ndarray:
        numbers = as_numbers(self.value(node) if value is None else value, title(node))
        require_finite(numbers, title(node), self.table)
        return numbers

    def vector(self, node: Node, value: Any = None) -> np.ndarray:
        numbers = self.numbers(node, value)
        if numbers.size != len(numbers):
            raise InputError(f"`{title(node)}` has several columns, where one is needed.")
        return numbers.reshape(-1)

    def factor(self, node: Node) -> Factor:
        value = self.value(node)
        factor = as_factor(self.vector(node, value) if isinstance(value, np.ndarray) else value)
        if factor.levels.dtype == float and np.isinf(factor.levels.to_numpy()[factor.without_unused().codes]).any():
            raise InputError(f"`{title(node)}` has infinity as a label. Correct it, or make it missing.")
        return factor

    def _evaluate(self, node: Node) -> Any:
        match node:
            case Name(name):
                return self.table.columns[name]
            case Literal(value):
                return value
            case Call():
                return self._call(node)
            case Operation("(", (inner,)):
                return self._evaluate(inner)
            case Operation(operator, (operand,)):
                return _UNARY[operator](as_numbers(self._evaluate(operand), title(operand)))
            case Operation():
                return self._binary(node)

    def _binary(self, node: Operation) -> Any:
        operator, (left, right) = node.operator, map(self._evaluate, node.operands)
        if operator in ("==", "!=") and not _is_data(left):
            left, right = right, left
        on_labels = isinstance(right, str) or (isinstance(left, Factor) and not _is_data(right))
        if operator == "%in%" or (operator in ("==", "!=") and on_labels):
            factor = as_factor(left)
            found = locate(functions.as_levels(right).unique(), factor.levels, unparse(node)) >= 0
            return found[factor.codes] != (operator == "!=")
        if operator in ("==", "!=") and isinstance(left, Factor) and isinstance(right, Factor):
            same = locate(left.levels, right.levels, unparse(node))[right.codes] == left.codes
            return same != (operator == "!=")
        left, right = as_numbers(left, title(node.operands[0])), as_numbers(right, title(node.operands[1]))
        if operator == ":":
            if left.ndim or right.ndim or not 0 <= right - left <= _LONGEST_RANGE:
                raise ValueError("inside a call, `:` makes a short rising range of numbers")
            return np.arange(float(left), float(right) + 1)
        result = _BINARY[operator](left, right)
        if result.dtype == bool and (undefined := np.isnan(left) | np.isnan(right)).any():
            return np.where(undefined, np.nan, result)
        return result

    def _call(self, node: Call) -> Any:
        name = node.function.replace("numpy.", "np.", 1)
        known = functions.known_function(name)
        positional, keywords = [], {}
        for keyword, operand in zip(node.keywords, node.operands, strict=True):
            value = self._evaluate(operand)
            if not known:
                value = _for_own_function(value)
            elif name not in functions.ON_LABELS and _is_data(value) and not _is_text(value):
                value = as_numbers(value, title(operand))
                if name in functions.STATEFUL and value.shape == (self.table.size,):
                    require_finite(value, title(operand), self.table)
            if keyword:
                keywords[keyword.replace(".", "_")] = value
            else:
                positional.append(value)
        if not known:
            result = np.asarray(self.own_functions[node.function](*positional, **keywords))
            return factorize(result, declared=False) if result.dtype.kind in "OUST" else result
        if name in functions.STATEFUL:
            key = unparse(node)
            if not self.learning and not self.states.get(key):
                raise ValueError("the model holds no fitted state for it")
            positional.insert(0, self.states.setdefault(key, {}))
        return known(*positional, **keywords)


def _is_data(value: Any) -> bool:
    return isinstance(value, Factor | pd.Series) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U"


def _for_own_function(value: Any) -> Any:
    if isinstance(value, Factor):
        return value.levels.to_numpy()[value.codes]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.to_numpy(copy=True) if isinstance(value, pd.Series) else value


def require_finite(numbers: np.ndarray, name: str, table: Table) -> None:
    if np.isfinite(numbers).all():
        return
    place = tuple(np.argwhere(~np.isfinite(numbers))[0])
    what = "not a number" if np.isnan(numbers[place]) else "infinite"
    raise InputError(f"`{name}` is {what} in {table.row(place[0])}. Correct that row, or make its value missing.")
