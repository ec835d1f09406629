"""The algebra of terms (`a * b`, `a / b`, `(a + b)^2`, `- 1`) and the coding of their factors.

formulaic does both. It sees only placeholders, so no text of the user's reaches its `eval`, and it is
imported only when there is something to work out: it takes longer to import than a small model to fit.
"""

import re
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from mhglm.core.status import InputError
from mhglm.tables.syntax import Call, Literal, Name, Node, Operation, unparse, without_parentheses

Term = tuple[str, ...]  # the variables that are multiplied; () is the intercept
CodedTerm = tuple[tuple[str, bool], ...]  # each variable, and whether all its levels get a column
Summand = tuple[str, Node]  # a sign and what follows it

_MOST_PRODUCTS = 20_000
_MOST_FACTORS_IN_A_TERM = 8


def expand(summands: Sequence[Summand], variables: dict[str, Node]) -> tuple[Term, ...]:
    """The terms of a sum, by degree. The variables that it names are added to `variables`."""
    placeholders: dict[str, str] = {}

    def spell(node: Node) -> tuple[str, int]:
        """The node in placeholders, and a bound on the number of its terms."""
        match node:
            case Name("."):
                raise InputError("`.` for all other columns is not supported in a formula. Name the columns.")
            case Name() | Call():
                variables.setdefault(unparse(node), node)
                return placeholders.setdefault(unparse(node), f"v{len(placeholders)}"), 1
            case Literal(float(value)) if value in (0, 1):
                return str(int(value)), 1
            case Operation("(" | "+" | "-" as operator, (inner,)):
                text, count = spell(inner)
                return f"({text})" if operator == "(" else operator + text, count
            case Operation("^" | "**", (base, Literal(float(power)))) if power in range(1, 20) and isinstance(
                without_parentheses(base), Operation
            ):
                text, count = spell(base)
                return f"{text}**{int(power)}", count ** int(power)
            case Operation("+" | "-" | "*" | ":" | "/" | "%in%" as operator, (left, right)):
                (first, a), (second, b) = spell(left), spell(right)
                count = {"*": a * b + a + b, ":": a * b}.get(operator, a + b)
                return (f"({first} {operator} {second})" if operator == "%in%" else first + operator + second, count)
            case _:
                text = unparse(node)
                raise InputError(f"`{text}` is not a term of a formula. For arithmetic, write `I({text})`.")

    spelled = [(sign, *spell(node)) for sign, node in summands]
    if sum(count for *_, count in spelled) > _MOST_PRODUCTS:
        raise InputError("The formula expands to too many terms. Use fewer interactions.")
    text = "".join(sign + text for sign, text, _ in spelled)
    if re.fullmatch(r"(\+[01])?(\+v\d+)*", text):
        return (() if text.startswith("+0") else ((),)) + tuple((key,) for key in placeholders)
    keys = {placeholder: key for key, placeholder in placeholders.items()}
    terms = (tuple(keys[name] for name in names if name in keys) for names in _parse(text.removeprefix("+")))
    return tuple(dict.fromkeys(terms))


def _parse(text: str) -> list[list[str]]:
    import formulaic

    try:
        terms: Iterable = formulaic.Formula(text)  # pyright: ignore[reportAssignmentType, reportAbstractUsage]
        return [[factor.expr for factor in term.factors] for term in terms]
    except Exception as error:  # formulaic raises built-in errors too, as for an empty set of terms
        raise InputError(
            "The terms of the formula cannot be expanded. `0`, `1` and `-` belong between terms, as in "
            "`y ~ 0 + a * b - a:b`, not inside an interaction."
        ) from error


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
