"""What a formula takes from its caller, not from the table: functions, and constants such as `k` in `poly(x, k)`."""

import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.parsing import Formula, with_inputs
from mhglm.formula.syntax import Call, Constant, Name, Node, Operation, substituted, unparse, walk
from mhglm.formula.transforms import functions
from mhglm.formula.transforms.contrasts import as_matrix

_R_CONSTANTS = {"pi": math.pi, "T": True, "F": False}
_LONGEST_CONSTANT = 10_000  # Far more than any list of levels, breaks or knots.


def find_functions(formula: Formula, scope: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """The caller's own functions that the formula uses. With an empty scope, this refuses any."""
    found = {}
    for node in (node for variable in formula.variables.values() for node in walk(variable)):
        if not isinstance(node, Call) or functions.known_function(node.function):
            continue
        first, *attributes = node.function.split(".")
        function: Any = scope.get(first)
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


def find_constants(formula: Formula, scope: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each name that would be a constant, if the table has no such column."""
    found, columns, terms = {}, set(), replace(formula, inputs=()).used
    for key, variable in formula.variables.items():
        if key in formula.inputs and key not in terms:  # The mean holds it, and there a constant may stand alone.
            continue
        values = {}
        for name, kinds in _names(variable, (float, int)):
            is_matrix = dict in kinds and not isinstance(scope.get(name), str | None)
            value = as_matrix(scope[name], name) if is_matrix else _plain(scope.get(name))
            values[name] = value if isinstance(value, kinds) else _R_CONSTANTS.get(name)
        own = {name for name, value in values.items() if value is None}
        # A variable has a value for each row, so it reads some column.
        columns |= (
            own
            if own or key == formula.mean
            else set([name for name in values if name not in _R_CONSTANTS][:1] or values)
        )
        found |= values
    return {name: value for name, value in found.items() if name not in columns}


def _names(node: Node, kinds: tuple[type, ...]) -> Iterator[tuple[str, tuple[type, ...]]]:
    """Each name, and the kinds of constant that may stand there. A vector elsewhere would be rows of another table."""
    if isinstance(node, Name):
        yield node.name, kinds
    elif isinstance(node, Call | Operation):
        name = node.function if isinstance(node, Call) else node.operator
        is_own = isinstance(node, Call) and not functions.known_function(name)
        for k, operand in enumerate(node.operands):
            if isinstance(operand, Name) and _holds_contrasts(node, k):
                yield operand.name, (str, dict)
                continue
            text = (str,) * (is_own or name in functions.TAKING_TEXT)
            vectors = (tuple,) * (k > 0 and (is_own or name in functions.TAKING_VECTORS))
            yield from _names(operand, kinds + text + vectors)


def _holds_contrasts(node: Node, k: int) -> bool:
    """Whether this operand is the second argument of `C`."""
    return isinstance(node, Call) and node.function == "C" and (node.keywords[k] or k) in ("contrasts", 1)


def _plain(value: Any) -> Any:
    """A number, a boolean, a string or a tuple of them, as a formula would spell it. None for anything else."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, int | np.integer):
        return float(value) if abs(int(value)) < 2**53 else int(value)
    if isinstance(value, float | np.floating):
        return float(value)
    if hasattr(value, "__array__") and getattr(value, "shape", None) == ():
        return _plain(np.asarray(value).item())
    is_vector = isinstance(value, list | tuple | range | pd.Index) or getattr(value, "ndim", None) == 1
    if not is_vector or not 0 < len(value) <= _LONGEST_CONSTANT:
        return None
    items = tuple(None if isinstance(item, list | tuple) else _plain(item) for item in value)
    return None if any(item is None or isinstance(item, tuple) for item in items) else items


def with_constants(formula: Formula, constants: Mapping[str, Any]) -> Formula:
    """These names are no longer columns. Every variable is still spelt the same."""

    def bound(node: Node) -> Node | None:
        if not isinstance(node, Name) or node.name not in constants:
            return None
        value = constants[node.name]
        return Constant(value if isinstance(value, dict) else _plain(value), unparse(node), node.name)

    if not constants:
        return formula
    variables = {key: substituted(node, bound) for key, node in formula.variables.items()}
    return with_inputs(replace(formula, variables=variables))


def constants_of(formula: Formula) -> dict[str, Any]:
    nodes = (node for variable in formula.variables.values() for node in walk(variable))
    return {node.name: node.value for node in nodes if isinstance(node, Constant)}
