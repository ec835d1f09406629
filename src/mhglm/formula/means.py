"""The right side of a formula as a nonlinear mean: one expression in JAX, of the predictors and the table's columns."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.errors import InputError
from mhglm.families.calculus import special
from mhglm.formula.syntax import Argument, Call, Literal, Name, Node, Operation, substituted, unparse, walk
from mhglm.pickling import stable_pickle

_OPERATORS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "^": "power",
    "**": "power",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "&": "logical_and",
    "|": "logical_or",
}
_UNARY = {"(": lambda x: x, "+": lambda x: x, "-": jnp.negative, "!": jnp.logical_not}
# R's names. Any other is `jax.numpy`'s, if that has it.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "log": lambda x, base=None: jnp.log(x) if base is None else jnp.log(x) / jnp.log(base),
    "plogis": jax.nn.sigmoid,
    "qlogis": special("logit"),
    "pnorm": special("ndtr"),
    "qnorm": special("ndtri"),
    "ifelse": jnp.where,
    "pmin": lambda *values: reduce(jnp.minimum, values),
    "pmax": lambda *values: reduce(jnp.maximum, values),
    "c": lambda *values: jnp.stack(values),
}
_OVER_ROWS = "mean", "median", "min", "max", "std"  # `jax.numpy` has them, but they are no function of one row


def with_arguments(node: Node, names: Collection[str]) -> Node:
    """These names are then predictors, and no columns."""
    return substituted(
        node, lambda own: Argument(own.name, unparse(own)) if isinstance(own, Name) and own.name in names else None
    )


def arguments_of(node: Node) -> set[str]:
    return {str(own.value) for own in walk(node) if isinstance(own, Argument)}


def inputs_of(node: Node) -> list[Node]:
    """The largest parts that read columns and no predictor. They are computed once, as any variable of a formula is."""
    parts = walk(node, lambda own: not arguments_of(own))
    return [own for own in parts if not arguments_of(own) and any(isinstance(leaf, Name) for leaf in walk(own))]


@stable_pickle
@dataclass(frozen=True, eq=False)
class Expression:
    """It takes its inputs by their keys, and its predictors by their names."""

    node: Node
    functions: Mapping[str, Callable[..., Any]]  # the user's own

    def __call__(self, /, **arguments: Any) -> Any:
        return self._value(arguments, self.node)

    def _value(self, arguments: Mapping[str, Any], node: Node) -> Any:
        if isinstance(node, Argument):
            return arguments[str(node.value)]
        if isinstance(node, Literal):  # A whole power is defined for a negative base, and has a derivative at zero.
            if isinstance(node.value, float) and node.value.is_integer() and abs(node.value) < 2**31:
                return int(node.value)
            return np.array(node.value) if isinstance(node.value, tuple) else node.value
        if isinstance(node, Name) or (not arguments_of(node) and unparse(node) in arguments):
            return arguments[unparse(node)]
        values = list(map(partial(self._value, arguments), node.operands))
        if isinstance(node, Call):
            keywords = {name: own for name, own in zip(node.keywords, values, strict=True) if name}
            positional = [own for name, own in zip(node.keywords, values, strict=True) if not name]
            return (self.functions.get(node.function) or _known(node))(*positional, **keywords)
        return _operation(node, values)


def _operation(node: Operation, values: list[Any]) -> Any:
    if len(values) == 1:
        return -values[0] if node.operator == "-" else _UNARY[node.operator](values[0])
    if node.operator not in _OPERATORS:
        raise InputError(
            f"`{unparse(node)}` cannot be computed from a predictor. The right side of a nonlinear formula is plain "
            "arithmetic, and the terms of each predictor belong in `predictors`."
        )
    if _OPERATORS[node.operator] == "power" and isinstance(values[0], int):
        values[0] = float(values[0])
    with jax.numpy_dtype_promotion("standard"):  # A comparison counts as 0 or 1.
        return getattr(jnp, _OPERATORS[node.operator])(*values)


def _known(call: Call) -> Callable[..., Any]:
    name = call.function.rpartition(".")[2]
    if name in _OVER_ROWS or (function := _FUNCTIONS.get(call.function) or getattr(jnp, name, None)) is None:
        raise InputError(
            f"`{call.function}` cannot take a predictor, as in `{unparse(call)}`. Apply it to columns alone."
        )
    return function
