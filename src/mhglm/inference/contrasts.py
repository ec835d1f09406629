"""Hypotheses about the fixed effects, from text or from a matrix, and their tests."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.design import Design
from mhglm.inference.hypotheses import Coefficients, JointTest
from mhglm.inference.reports import Report

_HIDDEN = r"\0(\d+)\0"  # a name, which may hold any punctuation, while the text is taken apart


def contrast(coefficients: Coefficients, given: Any, joint: bool, level: float, adjust: str | None) -> pd.DataFrame:
    if adjust not in (None, "holm") or (adjust and joint):
        raise InputError(f'`adjust` is {adjust!r}. Use None, or for separate tests "holm".')
    labels, rows, shift = read_hypotheses(coefficients.design, given, joint)
    return Report(tests_of(coefficients, rows, shift, joint, level, adjust), pd.Index(labels, name="hypothesis"))


def read_hypotheses(design: Design, given: Any, joint: bool) -> tuple[Sequence[Any], np.ndarray, np.ndarray]:
    """A label for each test; and L and the shift of L β + shift = 0."""
    labels, rows, shift = _read(given, [column.name for column in design.fixed])
    if not len(rows) or not rows.any(axis=1).all() or not (np.isfinite(rows).all() and np.isfinite(shift).all()):
        raise InputError("Each hypothesis needs finite numbers, and a coefficient other than zero for some term.")
    return [", ".join(map(str, labels))] if joint else labels, rows, shift


def tests_of(
    coefficients: Coefficients,
    rows: np.ndarray,
    shift: np.ndarray,
    joint: bool,
    level: float,
    adjust: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns of a table, with a test along their last axis."""
    if not joint:
        return coefficients.tests(rows, shift, level, adjust)
    estimable = not coefficients.aliasing(rows).any()
    test = coefficients.jointly(rows, shift) if estimable else JointTest(np.nan, 0, np.nan, np.nan)
    return {name: np.asarray(value)[..., None] for name, value in (test._asdict() | {"estimable": estimable}).items()}


def _read(given: Any, names: list[str]) -> tuple[Sequence[Any], np.ndarray, np.ndarray]:
    if isinstance(given, str) or (isinstance(given, Sequence) and all(isinstance(own, str) for own in given)):
        found = [own for text in ([given] if isinstance(given, str) else given) for own in _parse(text, names)]
        both = np.reshape([row for _, row in found], (len(found), len(names) + 1))
        return [label for label, _ in found], both[:, :-1], both[:, -1]
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([dict(given)])
    labels = None
    if isinstance(given, pd.DataFrame):
        if unknown := [name for name in given.columns if name not in names]:
            raise InputError(f"The model has no fixed effect {unknown[0]!r}. {_choices(names)}")
        labels, given = list(given.index), given.reindex(columns=names, fill_value=0)
    try:
        rows = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        rows = np.zeros((0, 0, 0))
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise InputError(f"Give hypotheses as text, or as rows of {len(names)} numbers in the order of `fixef()`.")
    return labels or range(len(rows)), rows, np.zeros(len(rows))


def _choices(names: list[str]) -> str:
    return f"Its fixed effects are {', '.join(names[:20])}{' ...' * (len(names) > 20)}."


def _parse(text: str, names: list[str]) -> list[tuple[str, np.ndarray]]:
    """Each hypothesis with its coefficients, and last its constant. Python reads the arithmetic; nothing is run."""
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"`({longest_first})`|(?<![\w.:])({longest_first})(?![\w.:\[(])")
    hidden = pattern.sub(lambda match: f"\0{names.index(match[1] or match[2])}\0", text.replace("\0", ""))
    found = []
    for part in filter(str.strip, re.split(r"[,;\n]", hidden)):
        sides = re.split("==?", part) + ["0"] * ("=" not in part)
        texts = [re.sub(_HIDDEN, lambda match: names[int(match[1])], side).strip() for side in sides]
        try:
            values = [_side(side, len(names)) for side in sides]
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
            raise InputError(
                f"{' = '.join(texts)!r} is not a linear hypothesis about the fixed effects, such as 'a - 2 * b = 0'. "
                + _choices(names)
            ) from None
        # a = b = c is two hypotheses.
        found += [(f"{texts[k]} = {texts[k + 1]}", values[k] - values[k + 1]) for k in range(len(sides) - 1)]
    return found


def _side(text: str, size: int) -> np.ndarray:
    if "..." in text or "[" in text:
        raise ValueError
    return _linear(ast.parse(re.sub(_HIDDEN, r"...[\1]", text).strip(), mode="eval").body, np.eye(size + 1))


def _linear(node: ast.expr, unit: np.ndarray) -> np.ndarray:
    """Fixed effect k is spelt `...[k]`, which no name of the user's can be taken for."""
    match node:
        case ast.Subscript(ast.Constant(value), ast.Constant(int(k))) if value is ...:
            return unit[k]
        case ast.Constant(int(value) | float(value)):
            return value * unit[-1]
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear(operand, unit) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            first, second = _linear(left, unit), _linear(right, unit)
            if isinstance(operator, ast.Add | ast.Sub):
                return first + second if isinstance(operator, ast.Add) else first - second
            if isinstance(operator, ast.Mult) and not (first[:-1].any() and second[:-1].any()):
                return first * second[-1] if first[:-1].any() else second * first[-1]
            if isinstance(operator, ast.Div) and second[-1] and not second[:-1].any():
                return first / second[-1]
    raise ValueError
