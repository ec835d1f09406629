"""Split an lme4 formula into its response, fixed terms, offsets and random terms."""

from collections.abc import Iterable
from dataclasses import dataclass

from mhglm.errors import InputError
from mhglm.formula.syntax import Call, Name, Node, Operation, parse, title, unparse, walk, without_parentheses
from mhglm.formula.terms import Summand, Term, expand
from mhglm.pickling import stable_pickle

FACTOR_FUNCTIONS = ("factor", "as.factor", "ordered", "as.ordered", "C", "relevel", "interaction")


@stable_pickle
@dataclass(frozen=True)
class RandomTerm:
    """One `(terms | factor)`. The factor's groups are the combinations of its variables."""

    terms: tuple[Term, ...]
    factor: Term
    diagonal: bool


@stable_pickle
@dataclass(frozen=True)
class Formula:
    """A parsed formula. Its parts name their variables by key; `variables` holds their expressions."""

    text: str
    variables: dict[str, Node]
    response: tuple[str, ...]  # successes and failures under `cbind`, else one variable
    fixed: tuple[Term, ...]
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]

    @property
    def predictors(self) -> list[str]:
        terms = [*self.fixed, *(term for random in self.random for term in random.terms)]
        return list(dict.fromkeys(key for term in terms for key in term))

    @property
    def fixed_variables(self) -> list[str]:
        return list(dict.fromkeys(key for term in self.fixed for key in term))

    @property
    def population(self) -> list[str]:
        """The variables of a prediction without random effects: the fixed ones and the offsets."""
        return list(dict.fromkeys([*self.fixed_variables, *self.offsets]))

    @property
    def grouping(self) -> list[str]:
        return list(dict.fromkeys(key for random in self.random for key in random.factor))

    @property
    def used(self) -> list[str]:
        return [*self.response, *self.predictors, *self.offsets, *self.grouping]

    def title(self, key: str) -> str:
        return title(self.variables[key])

    def columns(self, keys: Iterable[str]) -> list[str]:
        """The table columns that these variables read."""
        nodes = (node for key in keys for node in walk(self.variables[key]))
        return list(dict.fromkeys(node.name for node in nodes if isinstance(node, Name)))

    def label_columns(self) -> set[str]:
        """The columns that are labels whatever they look like, so that `007` and `7` differ.

        A column that is a predictor or a response as it stands keeps its type, even if it also makes groups.
        """
        nodes = [self.variables[key] for key in self.grouping]
        for node in (node for key in self.used for node in walk(self.variables[key])):
            if isinstance(node, Call) and node.function in FACTOR_FUNCTIONS:
                nodes.extend(node.operands if node.function == "interaction" else node.operands[:1])
        plain = self.bare_columns([*self.response, *self.predictors, *self.offsets])
        return {node.name for node in nodes if isinstance(node, Name)} - set(plain)

    def bare_columns(self, keys: Iterable[str]) -> list[str]:
        """Those of these variables that are a column as it stands."""
        return [node.name for key in keys if isinstance(node := self.variables[key], Name)]


def parse_formula(text: str, saved: bool = False) -> Formula:
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x + (1 | group)', not a {type(text).__name__}. "
            "The formula comes first, then the table."
        )
    try:
        return _split(text, saved)
    except RecursionError:
        raise InputError("The formula is nested too deeply. Compute its parts as columns first.") from None


def _split(text: str, saved: bool) -> Formula:
    tree = None if text.lstrip().startswith("~") else parse(text)
    tildes = [node for node in walk(tree) if _is(node, "~")] if tree else []
    if not isinstance(tree, Operation) or tree.operator != "~" or len(tildes) != 1:
        raise InputError(f"The formula {text!r} needs a response and one `~`, as in `y ~ x + (1 | group)`.")
    variables: dict[str, Node] = {}
    response = tuple(_register(node, variables) for node in _response(tree.operands[0]))
    fixed: list[Summand] = []
    offsets: list[str] = []
    random: list[RandomTerm] = []
    for sign, node in _summands(tree.operands[1]):
        inner = without_parentheses(node)
        if sign == "+" and inner is not node and isinstance(inner, Operation) and _is(inner, "|", "||"):
            terms = _terms(_summands(inner.operands[0]), variables, saved)
            if not terms and not saved:
                raise InputError(f"`{unparse(node)}` has no effects. Write `(1 | group)` for an intercept.")
            factors = _factors(inner.operands[1], variables)
            random += [RandomTerm(terms, factor, inner.operator == "||") for factor in factors]
        elif sign == "+" and isinstance(inner, Call) and inner.function == "offset":
            if len(inner.operands) != 1:
                raise InputError(f"`{unparse(inner)}` must have one argument, as in `offset(log(n))`.")
            offsets.append(_register(inner.operands[0], variables))
        else:
            fixed.append((sign, node))
    terms = _terms(fixed, variables, saved)
    return Formula(text.strip(), variables, response, terms, tuple(dict.fromkeys(offsets)), tuple(random))


def _is(node: Node, *operators: str) -> bool:
    return isinstance(node, Operation) and node.operator in operators


def _register(node: Node, variables: dict[str, Node]) -> str:
    variables.setdefault(key := unparse(node), node)
    return key


def _response(node: Node) -> tuple[Node, ...]:
    node = without_parentheses(node)
    if isinstance(node, Call) and node.function == "cbind":
        if len(node.operands) != 2:
            raise InputError(f"`{unparse(node)}` must have two arguments: `cbind(successes, failures)`.")
        return node.operands
    return (node,)


def _summands(node: Node) -> list[Summand]:
    """The parts of a sum. Parentheses are opened only where they hide a random term or an offset."""
    found: list[Summand] = []
    while isinstance(node, Operation) and _is(node, "+", "-") and len(node.operands) == 2:
        found.append((node.operator, node.operands[1]))
        node = node.operands[0]
    found.append(("+", node))
    summands: list[Summand] = []
    for sign, part in reversed(found):
        inner = without_parentheses(part)
        if isinstance(part, Operation) and _is(part, "+", "-"):
            summands.append(("+" if sign == part.operator else "-", part.operands[0]))
        elif sign == "+" and _is(inner, "+", "-") and _misplaced(inner):
            summands += _summands(inner)
        else:
            summands.append((sign, part))
    return summands


def _misplaced(node: Node) -> bool:
    """Whether a bar or an offset stands among these terms. Inside a call, `|` is a logical or."""
    if isinstance(node, Call):
        return node.function == "offset"
    return isinstance(node, Operation) and (_is(node, "|", "||") or any(map(_misplaced, node.operands)))


def _terms(summands: list[Summand], variables: dict[str, Node], saved: bool) -> tuple[Term, ...]:
    for _, node in summands:
        if _misplaced(node):
            raise InputError(
                f"`{unparse(node)}` is misplaced in the formula. Add each random term, in parentheses, and "
                "each offset on its own: `y ~ x + offset(t) + (x | group)`."
            )
    return expand(summands, variables, saved)


def _factors(node: Node, variables: dict[str, Node]) -> list[Term]:
    """The grouping factors of `g`, `a:b` or `a/b/c`, outermost first."""
    match without_parentheses(node):
        case Name() | Call() as variable:
            return [(_register(variable, variables),)]
        case Operation("/" | ":" as operator, (left, right)):
            outer, inner = _factors(left, variables), _factors(right, variables)
            prefixes = outer[-1:] if operator == "/" else outer
            joined = [tuple(dict.fromkeys(prefix + factor)) for prefix in prefixes for factor in inner]
            return list(dict.fromkeys(outer + joined if operator == "/" else joined))
        case _:
            raise InputError(
                f"`{unparse(node)}` is not a grouping factor. After `|` write a column, `a:b` for the "
                "combinations of two, or `a/b` for b within a."
            )
