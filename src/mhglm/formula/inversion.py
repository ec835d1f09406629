"""The way back from a transformed response, such as `log(y + 1)`, to what was measured.

That is one column; or an event such as `y > 0`, labels, or arithmetic on several columns such as `after / before`.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mhglm.errors import InputError
from mhglm.formula.cells import is_numbering
from mhglm.formula.design import Design
from mhglm.formula.expressions import Evaluator
from mhglm.formula.parsing import FACTOR_FUNCTIONS, Formula
from mhglm.formula.syntax import Call, Literal, Name, Node, Operation, substituted, title, unparse, walk
from mhglm.formula.syntax import without_parentheses as bare
from mhglm.formula.transforms.bases import State
from mhglm.io.columns import as_numbers
from mhglm.io.table import Table


class Step(NamedTuple):
    """A monotone function of t: "plus" c, "times" c, "power" c, the odd "root" t^c, or one that takes no constant."""

    function: str
    constant: float = math.nan


_EXP, _LOG, _MINUS = Step("exp"), Step("log"), Step("times", -1)
_INVERSES: dict[str, list[Step]] = {
    **{name: [] for name in ("(", "I", "+", "as.numeric", "as.double")},
    **{f"{prefix}{name}": [Step(name)] for name in ("sin", "cos", "tan", "sinh", "tanh") for prefix in ("a", "arc")},
    **{name: [Step(f"a{name}")] for name in ("sinh", "tanh")},
    **{f"log{base}": [Step("times", math.log(base)), _EXP] for base in (2, 10)},
    "-": [_MINUS],
    "log": [_EXP],
    "log1p": [_EXP, Step("plus", -1)],
    "exp": [_LOG],
    "expm1": [Step("plus", 1), _LOG],
    "sqrt": [Step("power", 2)],
    "cbrt": [Step("root", 3)],
    "qlogis": [Step("plogis")],
    "plogis": [Step("qlogis")],
}
_OPERATORS = {"add": "+", "subtract": "-", "negative": "-", "multiply": "*", "divide": "/", "power": "^", "**": "^"}
_EXPONENTS = {"square": 2, "reciprocal": -1}
_ARITHMETIC = ("(", "I", "+", "-", "*", "/", "^")
_INVERTIBLE = {*_ARITHMETIC, *_INVERSES, *_EXPONENTS, "scale", "center"}
_LOGICAL = ("==", "!=", "<", "<=", ">", ">=", "%in%", "!", "&", "&&", "|", "||")


def _function(node: Node) -> str:
    """One name for each, however it is spelt."""
    name = node.function if isinstance(node, Call) else node.operator if isinstance(node, Operation) else ""
    name = name.removeprefix("np.").removeprefix("numpy.")
    return _OPERATORS.get(name, name)


def _sign_name(node: Node) -> str:
    """Where it stands among the columns. No formula can spell it."""
    return f"`sign` {unparse(node)}"


def _sign(node: Node, design: Design) -> int:
    """1 or -1 if no fitted row has the other sign; 0 if some have each, or an old model does not tell."""
    signs = set(design.typical.get(_sign_name(node), ())) - {0}
    return (signs == {1}) - (signs == {-1})


def _response(formula: Formula, states: Mapping[str, State]) -> Node:
    """With the fitted value of each statistic, such as `mean(y)`, in its place."""

    def fitted(node: Node) -> Node | None:
        state = states.get(text := unparse(node), {})
        return Literal(state["value"], text) if "value" in state else None

    return substituted(formula.variables[formula.response[0]], fitted)


def _columns(node: Node) -> Iterator[str]:
    return (own.name for own in walk(node) if isinstance(own, Name))


def signs_needed(formula: Formula, evaluator: Evaluator) -> dict[str, np.ndarray]:
    """Of the operands of the response's powers and quotients: `y^2` and `1 / y` are monotone if y has one sign."""
    found = {}
    for node in walk(_response(formula, evaluator.states), lambda own: _function(own) not in _INVERTIBLE):
        if isinstance(node, Call | Operation) and _function(node) in ("/", "^", *_EXPONENTS):
            for operand in (node.operands[k] for k in _varying(node)):
                found[_sign_name(operand)] = np.sign(as_numbers(evaluator.value(operand), title(operand))).ravel()
    return found


def way_back(design: Design) -> tuple[list[Step], Node]:
    """The steps that lead from the response's values to those of what was measured, and that."""
    node, steps = _response(design.formula, design.states), []
    while not _is_measured(node, design):
        undone = _undone(node, design) if isinstance(node, Call | Operation) else None
        if undone is None and _combines_columns(node):
            break
        if undone is None:
            raise InputError(
                f"The means cannot be put on the scale of the data, since `{title(node)}` in the response has no "
                'known inverse over the fitted values. Use kind="link", or compute the response as a column.'
            )
        steps, node = [*steps, *undone[0]], undone[1]
    return [step for step in steps if step not in (Step("plus", 0), Step("times", 1), Step("power", 1))], node


def _is_measured(node: Node, design: Design) -> bool:
    """A column as it stands, or what reads its columns only as labels or in conditions."""

    def is_coding(own: Node) -> bool:
        return _function(own) in (*_LOGICAL, *FACTOR_FUNCTIONS, "cut") or is_numbering(own, design.states)

    is_function_of_one = _function(node) in _INVERTIBLE and not is_coding(node)
    reads_numbers = any(isinstance(own, Name) for own in walk(node, is_coding))
    return isinstance(node, Name) or not (reads_numbers or (is_function_of_one and len(_varying(node)) == 1))


def _combines_columns(node: Node) -> bool:
    is_arithmetic = all(_function(own) in _ARITHMETIC for own in walk(node) if isinstance(own, Call | Operation))
    return is_arithmetic and len(set(_columns(node))) > 1


def _varying(node: Node) -> list[int]:
    return (
        [k for k, own in enumerate(node.operands) if any(_columns(own))] if isinstance(node, Call | Operation) else []
    )


def _constant(node: Node, design: Design) -> float:
    with np.errstate(all="ignore"):
        value = np.asarray(Evaluator(Table({}, 0), design.states, design.functions).argument(node), float)
    return value.item() if value.size == 1 else math.nan


def _undone(node: Call | Operation, design: Design) -> tuple[list[Step], Node] | None:
    """The steps from the node's value to that of its operand, and that operand."""
    name, varying = _function(node), _varying(node)
    if isinstance(node, Call) and node.function in design.functions:
        return None
    if len(varying) != 1:
        return _odds(node, design)
    operand, constants = node.operands[varying[0]], [own for k, own in enumerate(node.operands) if k != varying[0]]
    if name in ("scale", "center"):
        state = design.states[unparse(node)]
        steps = [Step("times", state["scale"]), Step("plus", state["center"])]
    elif name in _EXPONENTS:
        steps = _root(_EXPONENTS[name], operand, design)
    elif not constants:
        steps = _INVERSES.get(name)
    elif name in (*_ARITHMETIC, "log"):
        is_first = (varying == [0]) != (isinstance(node, Call) and node.keywords[0] == "base")
        steps = _arithmetic(name, _constant(constants[0], design), is_first, operand, design)
    else:
        steps = None
    return None if steps is None else (steps, operand)


def _arithmetic(name: str, c: float, is_first: bool, operand: Node, design: Design) -> list[Step] | None:
    """Solves t = u ∘ c for u if the operand is the first, and otherwise t = c ∘ u."""
    if not math.isfinite(c) or (c == 0 and name not in ("+", "-")):
        return None
    match name, is_first:
        case "+", _:
            return [Step("plus", -c)]
        case "-", _:
            return [Step("plus", c)] if is_first else [Step("plus", -c), _MINUS]
        case "*", _:
            return [Step("times", 1 / c)]
        case "/", True:
            return [Step("times", c)]
        case "/", False:
            return (steps := _root(-1, operand, design)) and [Step("times", 1 / c), *steps]
        case "^", True:
            return _root(c, operand, design)
        case "^", False if c > 0 and c != 1:
            return [_LOG, Step("times", 1 / math.log(c))]
        case "log", True if c > 0 and c != 1:
            return [Step("times", math.log(c)), _EXP]
    return None


def _root(power: float, operand: Node, design: Design) -> list[Step] | None:
    """Solves t = u^power on the side of zero where u lies."""
    if power == 1:
        return []
    if _sign(operand, design) > 0 or power % 1:
        return [Step("power", 1 / power)]
    if _sign(operand, design) < 0:
        return [Step("times", (-1) ** int(power)), Step("power", 1 / power), _MINUS]
    return [Step("root", 1 / power)] if power > 0 and power % 2 else None


def _odds(node: Call | Operation, design: Design) -> tuple[list[Step], Node] | None:
    """Solves t = u / (c - u), the only form that may name its column twice."""
    if _function(node) != "/":
        return None
    share, rest = map(bare, node.operands)
    if not isinstance(rest, Operation) or rest.operator != "-" or _varying(rest) != [1]:
        return None
    whole = _constant(rest.operands[0], design)
    is_share = bare(rest.operands[1]) == share and all(_sign(own, design) > 0 for own in node.operands)
    return ([_LOG, Step("plogis"), Step("times", whole)], share) if is_share else None
