"""Evaluate a formula's variables on a table. The tree is interpreted: Python's `eval` is never used."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.syntax import Call, Literal, Name, Node, Operation, title, unparse
from mhglm.formula.transforms import factors, functions
from mhglm.formula.transforms.bases import State
from mhglm.io.columns import as_factor, as_numbers
from mhglm.io.labels import Factor, factorize, locate
from mhglm.io.table import Table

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
        numbers = self._as_numbers(self.value(node) if value is None else value, node)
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

    def _as_numbers(self, value: Any, node: Node) -> np.ndarray:
        return as_numbers(value, title(node), self.table.row)

    def _evaluate(self, node: Node) -> Any:
        match node:
            case Name(name):
                return self.table.columns[name]
            case Literal(value):
                return np.array(value) if isinstance(value, tuple) else value
            case Call():
                return self._call(node)
            case Operation("(", (inner,)):
                return self._evaluate(inner)
            case Operation(operator, (operand,)):
                return _UNARY[operator](self._as_numbers(self._evaluate(operand), operand))
            case Operation():
                return self._binary(node)

    def _binary(self, node: Operation) -> Any:
        operator, (left, right) = node.operator, map(self._evaluate, node.operands)
        if operator in ("==", "!=") and not _is_data(left):
            left, right = right, left
        on_labels = isinstance(right, str) or (isinstance(left, Factor) and not _is_data(right))
        if operator == "%in%" or (operator in ("==", "!=") and on_labels):
            factor = as_factor(left)
            found = locate(factors.as_levels(right).unique(), factor.levels, unparse(node)) >= 0
            return found[factor.codes] != (operator == "!=")
        if operator in ("==", "!=") and isinstance(left, Factor) and isinstance(right, Factor):
            same = locate(left.levels, right.levels, unparse(node))[right.codes] == left.codes
            return same != (operator == "!=")
        left, right = map(self._as_numbers, (left, right), node.operands)
        if operator == ":":
            if left.ndim or right.ndim or not abs(right - left) <= _LONGEST_RANGE:
                raise ValueError("inside a call, `:` makes a short range of numbers")
            return left + np.sign(right - left) * np.arange(int(abs(right - left)) + 1)
        result = _BINARY[operator](left, right)
        if result.dtype == bool and (undefined := np.isnan(left) | np.isnan(right)).any():
            return np.where(undefined, np.nan, result)
        return result

    def _call(self, node: Call) -> Any:
        name = node.function.replace("numpy.", "np.", 1)
        known = None if node.function in self.own_functions else functions.known_function(name)
        positional, keywords = [], {}
        for keyword, operand in zip(node.keywords, node.operands, strict=True):
            value = self._evaluate(operand)
            if not known:
                value = _for_own_function(value)
            elif name not in functions.ON_LABELS and _is_data(value) and not _is_text(value):
                value = self._as_numbers(value, operand)
                if name in functions.STATEFUL and value.shape == (self.table.size,):
                    require_finite(value, title(operand), self.table)
            if keyword:
                keywords[keyword.replace(".", "_")] = value
            else:
                positional.append(value)
        if not known:
            result = np.asarray(self.own_functions[node.function](*positional, **keywords))
            return factorize(result, declared=False) if result.dtype.kind in "OUST" else result
        key = unparse(node)
        state = self.states.get(key, {} if self.learning else None)
        if name in functions.STATEFUL and not self.learning and not state:
            raise ValueError("the model holds no fitted state for it")
        if name in functions.STATEFUL or name in functions.MAY_LEARN:
            positional.insert(0, state)
        try:
            result = known(*positional, **keywords)
        except TypeError as error:
            raise TypeError(_in_the_formulas_words(error, node)) from error
        if state:
            self.states[key] = state
        return result


def _in_the_formulas_words(error: TypeError, call: Call) -> str:
    """Python's own message would name our function, and count its state among the arguments."""
    if unknown := re.search(r"unexpected keyword argument '(\w+)'", str(error)):
        keyword = next((k for k in call.keywords if k and k.replace(".", "_") == unknown[1]), unknown[1])
        return f"`{call.function}` has no argument `{keyword}` here"
    if re.search(r"takes .* positional argument", str(error)):
        return f"`{call.function}` has too many arguments"
    return re.sub(r"^\S+\(\) ", f"`{call.function}` ", str(error))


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
