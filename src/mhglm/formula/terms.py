"""The algebra of terms (`a * b`, `a / b`, `(a + b)^2`, `- 1`) by R's rules, and the coding of their factors.

formulaic's algebra differs from R's, as for `a %in% b` and `(0 + x)`, so it does only the coding. It sees only
placeholders, so no text of the user's reaches its `eval`, and it is imported only when there is something to work
out: it takes longer to import than a small model to fit.
"""

import re
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.syntax import Call, Literal, Name, Node, Operation, unparse, without_parentheses

Term = tuple[str, ...]  # the variables that are multiplied; () is the intercept
CodedTerm = tuple[tuple[str, bool], ...]  # each variable, and whether all its levels get a column
Summand = tuple[str, Node]  # a sign and what follows it

_MOST_PRODUCTS = 100_000  # in one step; a model has at most a thousand columns
_MOST_FACTORS_IN_A_TERM = 8


def expand(summands: Sequence[Summand], variables: dict[str, Node], saved: bool) -> tuple[Term, ...]:
    """The terms of a sum, by degree. The variables that it names are added to `variables`.

    R drops `x` from `x:1` in silence. That is refused, unless the formula is a `saved` model's, which must open.
    """
    has_intercept = True

    def terms_of(node: Node, removing: bool) -> list[Term]:
        nonlocal has_intercept
        match node:
            case Name("."):
                raise InputError("`.` for all other columns is not supported in a formula. Name the columns.")
            case Name() | Call():
                variables.setdefault(unparse(node), node)
                return [(unparse(node),)]
            case Literal(float(value)) if value in (0, 1):
                has_intercept = bool(value) != removing  # The last word counts, however deep it stands.
                return []
            case Operation("(" | "+", (inner,)):
                return terms_of(inner, removing)
            case Operation("-", (inner,)):
                return _combine("-", [], terms_of(inner, not removing))
            case Operation("^" | "**", (base, Literal(float(power)))) if (
                power >= 1 and power.is_integer() and isinstance(without_parentheses(base), Operation)
            ):
                return _power(terms_of(base, removing), int(power))
            case Operation("+" | "-" | "*" | ":" | "/" | "%in%" as operator, (left, right)):
                first, second = terms_of(left, removing), terms_of(right, removing != (operator == "-"))
                if operator in ("+", "-") or (first and (second or operator in ("*", "/"))):
                    return _combine(operator, first, second)
                if saved:
                    return first + second
                raise InputError(
                    f"One side of `{unparse(node)}` has no terms. `0`, `1` and `-` belong between terms, as in "
                    "`y ~ 0 + a * b - a:b`, not inside an interaction."
                )
            case _:
                text = unparse(node)
                raise InputError(f"`{text}` is not a term of a formula. For arithmetic, write `I({text})`.")

    terms: list[Term] = []
    for sign, node in summands:
        terms = _combine(sign, terms, terms_of(node, sign == "-"))
    return ((),) * has_intercept + tuple(sorted(terms, key=len))


def _combine(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator == "+":
        return _distinct([*left, *right])
    if operator == "-":
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if operator == ":":
        return _products(left, right)
    if operator == "*":
        return _distinct([*left, *right, *_products(left, right)])
    if operator == "/":
        return _distinct([*left, *_products([sum(left, ())], right)])
    return _products([sum(right, ())], left)


def _power(base: list[Term], power: int) -> list[Term]:
    """The products of up to `power` terms. Beyond the number of terms, a higher power adds none."""
    terms = base
    for _ in range(min(power, len(base)) - 1):
        terms = _products(terms, base)
    return terms


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise InputError("The formula expands to too many terms. Use fewer interactions.")
    return _distinct(tuple(dict.fromkeys(first + second)) for first in left for second in right)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """`a:b` and `b:a` are one term, under its first spelling."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())


def code(terms: Sequence[Term], factors: Collection[str]) -> list[CodedTerm]:
    """Choose between contrasts and all levels for each factor of each term, so that no column is redundant."""
    with_factors = [term for term in terms if any(key in factors for key in term)]
    if not with_factors or (() in terms and all(len(term) == 1 for term in with_factors)):
        return [tuple((key, False) for key in term) for term in terms]
    if max(sum(key in factors for key in term) for term in terms) > _MOST_FACTORS_IN_A_TERM:
        raise InputError(f"A term crosses more than {_MOST_FACTORS_IN_A_TERM} factors. Use fewer interactions.")

    import formulaic

    # The choice does not depend on the data, so read it off the column names of a two-row stand-in.
    keys = list(dict.fromkeys(key for term in terms for key in term))
    stand_in = pd.DataFrame(
        {f"v{i}": pd.Categorical(["a", "b"]) if key in factors else [0.0, 1.0] for i, key in enumerate(keys)}
    )
    products = [":".join(f"v{keys.index(key)}" for key in term) for term in terms if term]
    matrix = formulaic.model_matrix(" + ".join(["1" if () in terms else "0", *products]), stand_in, context={})
    coded = (
        tuple((keys[int(i)], bool(level)) for i, level in re.findall(r"v(\d+)(\[[ab]\])?", name))
        for name in matrix.columns
    )
    return list(dict.fromkeys(coded))
