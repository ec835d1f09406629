"""R's expression grammar, which formulas are written in: text to a tree, and back."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn

from mhglm.errors import InputError
from mhglm.formula.transforms.contrasts import CONTRAST_CALLS
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Name:
    name: str


@stable_pickle
@dataclass(frozen=True)
class Literal:
    value: float | str | bool | tuple | dict | None
    text: str


@dataclass(frozen=True)
class Constant(Literal):
    """A name that stood for a value of the caller's at the fit. Several values are a tuple, and contrasts a dict."""

    name: str


@stable_pickle
@dataclass(frozen=True)
class Argument(Literal):
    """A predictor, in a nonlinear mean. Its value is its name."""


@stable_pickle
@dataclass(frozen=True)
class Call:
    function: str
    operands: tuple["Node", ...]
    keywords: tuple[str | None, ...]  # one for each operand; None where it is given by position


@stable_pickle
@dataclass(frozen=True)
class Operation:
    operator: str  # "(" for parentheses, which mean something in a formula
    operands: tuple["Node", ...]


Node = Name | Literal | Call | Operation

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{{1,3}})?L?)
    |(?:(?:splines|stats|base|MASS)::)?(?P<name>{_NAME})
    |`(?P<quoted>[^`]+)`
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%%|%/%|\*\*|//|\|\||&&|[<>=!]=|[-+*/^:~|&!<>=%,()\[\]{{}}]))""",
    re.VERBOSE,
)
_LOOSEST_FIRST = ("~", "| ||", "& &&", "", "== != < <= > >=", "+ -", "* / // %", "%in% %% %/%", ":", "", "^ **")
_INFIX = {symbol: rank for rank, symbols in enumerate(_LOOSEST_FIRST, 1) for symbol in symbols.split()}
_PREFIX = {"!": 4, "+": 10, "-": 10}
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None}
_CONSTANTS |= {"Inf": float("inf"), "np.inf": float("inf"), "np.pi": 3.141592653589793}


def parse(text: str) -> Node:
    parser = _Parser(unicodedata.normalize("NFC", text).strip())
    tree = parser.expression(0)
    parser.expect("")
    return tree


def unparse(node: Node) -> str:
    """The one spelling of an expression. Saved models refer to variables by it, so it must not change."""
    match node:
        case Name(name):
            return name if re.fullmatch(_NAME, name) and name not in _CONSTANTS else f"`{name}`"
        case Literal(_, text):
            return text
        case Call(function, operands, keywords):
            parts = [f"{k}={unparse(v)}" if k else unparse(v) for k, v in zip(keywords, operands, strict=True)]
            return f"[{', '.join(parts)}]" if function == "[" else f"{function}({', '.join(parts)})"
        case Operation("(", (inner,)):
            return f"({unparse(inner)})"
        case Operation(operator, (operand,)):
            return operator + unparse(operand)
        case Operation(operator, operands):
            return (operator if operator in ("^", ":") else f" {operator} ").join(map(unparse, operands))


def title(node: Node) -> str:
    """An expression as results name it: a bare column loses its backticks."""
    return node.name if isinstance(node, Name) else unparse(node)


def walk(node: Node, is_leaf: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    """Every node of a tree, from left to right, but none below a leaf."""
    stack = [node]
    while stack:
        yield (node := stack.pop())
        if isinstance(node, Call | Operation) and not is_leaf(node):
            stack.extend(reversed(node.operands))


def substituted(node: Node, substitute: Callable[[Node], Node | None]) -> Node:
    """The tree with the outermost nodes that have a substitute replaced by it."""
    if (found := substitute(node)) is not None or not isinstance(node, Call | Operation):
        return found or node
    return replace(node, operands=tuple(substituted(operand, substitute) for operand in node.operands))


def without_parentheses(node: Node) -> Node:
    while isinstance(node, Operation) and node.operator == "(":
        node = node.operands[0]
    return node


class _Parser:
    """Precedence climbing, with one token of lookahead."""

    def __init__(self, text: str) -> None:
        self.text, self.end = text, 0
        self.advance()

    def advance(self) -> None:
        self.start = self.end
        if self.end == len(self.text):
            self.kind, self.token = "symbol", ""
        elif found := _TOKEN.match(self.text, self.end):
            self.kind = str(found.lastgroup)
            self.token, self.end = found[self.kind], found.end()
        else:
            self.fail("a name, a number or an operator")

    def fail(self, expected: str) -> NoReturn:
        rest = self.text[self.start :].strip()
        place = f"at {rest[:30]!r}" if rest else "at its end"
        raise InputError(
            f"The formula {self.text!r} cannot be read {place}: expected {expected}. "
            "Write it like `y ~ x + (x | group)`, with names that hold spaces or symbols in backticks."
        )

    def accept(self, symbol: str) -> bool:
        found = (self.kind, self.token) == ("symbol", symbol)
        if found:
            self.advance()
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail(f"an operator or `{symbol}`" if symbol else "an operator")

    def expression(self, floor: int) -> Node:
        left = self.operand()
        while self.kind == "symbol" and _INFIX.get(self.token, 0) > floor:
            operator = self.token
            self.advance()
            binds_right = operator in ("^", "**")
            left = Operation(operator, (left, self.expression(_INFIX[operator] - binds_right)))
        return left

    def operand(self) -> Node:
        kind, token = self.kind, self.token
        if kind == "symbol" and token not in (*_PREFIX, "(", "[", "{"):
            self.fail("a name or a number")
        self.advance()
        if kind == "number":
            return Literal(float(token.rstrip("L")), token)
        if kind == "string":
            return Literal(token[1:-1], token if "'" in token[1:-1] else f"'{token[1:-1]}'")
        if kind == "quoted":
            return Name(token)
        if kind == "name":
            if self.accept("("):
                return self.call(token, ")")
            return Literal(_CONSTANTS[token], token) if token in _CONSTANTS else Name(token)
        if token in _PREFIX:
            return Operation(token, (self.expression(_PREFIX[token]),))
        if token == "[":
            return self.call("[", "]")
        inner = self.expression(0)
        self.expect(")" if token == "(" else "}")
        return Operation("(", (inner,)) if token == "(" else Call("I", (inner,), (None,))

    def call(self, function: str, closer: str) -> Call:
        operands: list[Node] = []
        keywords: list[str | None] = []
        while not self.accept(closer):
            if operands and not self.accept(","):
                self.fail(f"`,` or `{closer}`")
            keyword, value = None, self.expression(0)
            if isinstance(value, Name) and self.accept("="):
                keyword, value = value.name, self.expression(0)
            if isinstance(value, Name):
                # R's T and F, and the names of contrasts, are no columns in these places.
                if keyword and value.name in ("T", "F"):
                    value = Literal(value.name == "T", value.name)
                elif function == "C" and operands and (value.name in CONTRAST_CALLS or value.name.startswith("contr.")):
                    value = Literal(value.name, value.name)
            operands.append(value)
            keywords.append(keyword)
        return Call(function, tuple(operands), tuple(keywords))
