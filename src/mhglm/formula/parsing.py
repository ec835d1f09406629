"""Split an lme4 formula into its response, fixed terms, offsets and random terms."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mhglm.errors import InputError
from mhglm.families.predictors import MAIN
from mhglm.formula.means import arguments_of, inputs_of, with_arguments
from mhglm.formula.syntax import Call, Name, Node, Operation, parse, title, unparse, walk, without_parentheses
from mhglm.formula.terms import Summand, Term, expand
from mhglm.pickling import stable_pickle

FACTOR_FUNCTIONS = ("factor", "as.factor", "ordered", "as.ordered", "C", "relevel", "interaction")
_PAIRS = {"cbind": "successes, failures", "interval": "lower, upper"}


@stable_pickle
@dataclass(frozen=True)
class RandomTerm:
    """One `(terms | factor)`. The factor's groups are the combinations of its variables."""

    terms: tuple[Term, ...]
    factor: Term
    diagonal: bool
    predictor: str = MAIN


@stable_pickle
@dataclass(frozen=True)
class Predictor:
    """One besides the formula's own. Its random terms are among the formula's."""

    name: str
    text: str
    fixed: tuple[Term, ...]
    offsets: tuple[str, ...]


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
    others: tuple[Predictor, ...] = ()
    mean: str | None = None  # the right side, if it is a nonlinear mean
    inputs: tuple[str, ...] = ()  # the parts of that which the table decides
    upper: str | None = None  # under `interval`, where the response is the lower end
    correlated: bool = False  # whether the random effects of different predictors are
    start: Any = None  # as `fit` takes it

    @property
    def is_composite(self) -> bool:
        return bool(self.others or self.upper)

    @property
    def parts(self) -> tuple[Predictor, ...]:
        """All its predictors."""
        return (Predictor(MAIN, self.text, self.fixed, self.offsets),) * (self.mean is None) + self.others

    @property
    def predictors(self) -> list[str]:
        """The variables of all its terms."""
        of_random = (key for random in self.random for term in random.terms for key in term)
        return list(dict.fromkeys([*self.fixed_variables, *of_random]))

    @property
    def fixed_variables(self) -> list[str]:
        return list(dict.fromkeys(key for part in self.parts for term in part.fixed for key in term))

    @property
    def numbers(self) -> list[str]:
        """The variables that no coefficient multiplies: the offsets, and the inputs of a nonlinear mean."""
        return list(dict.fromkeys([*(key for part in self.parts for key in part.offsets), *self.inputs]))

    @property
    def population(self) -> list[str]:
        """The variables of a prediction without random effects."""
        return list(dict.fromkeys([*self.fixed_variables, *self.numbers]))

    @property
    def grouping(self) -> list[str]:
        return list(dict.fromkeys(key for random in self.random for key in random.factor))

    @property
    def used(self) -> list[str]:
        return [*self.response, *filter(None, [self.upper]), *self.predictors, *self.numbers, *self.grouping]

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
        plain = self.bare_columns([*self.response, *filter(None, [self.upper]), *self.predictors, *self.numbers])
        return {node.name for node in nodes if isinstance(node, Name)} - set(plain)

    def bare_columns(self, keys: Iterable[str]) -> list[str]:
        """Those of these variables that are a column as it stands."""
        return [node.name for key in keys if isinstance(node := self.variables[key], Name)]


class Wider(NamedTuple):
    """The arguments of `fit` that go with its formula."""

    predictors: Any = None
    start: Any = None
    correlated: Any = False


def parse_formula(
    text: str, saved: bool = False, wider: Wider | None = None, parameters: Collection[str] = ()
) -> Formula:
    """`parameters` are the family's. Any other of the predictors is an argument of a nonlinear mean."""
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x + (1 | group)', not a {type(text).__name__}. "
            "The formula comes first, then the table."
        )
    try:
        return with_inputs(_split(text, saved, wider or Wider(), parameters))
    except RecursionError:
        raise InputError("The formula is nested too deeply. Compute its parts as columns first.") from None


def with_inputs(formula: Formula) -> Formula:
    """They depend on which names are constants."""
    if formula.mean is None:
        return formula
    variables = dict(formula.variables)
    inputs = dict.fromkeys(_register(node, variables) for node in inputs_of(variables[formula.mean]))
    return replace(formula, variables=variables, inputs=tuple(inputs))


def _split(text: str, saved: bool, wider: Wider, parameters: Collection[str]) -> Formula:
    tree = None if text.lstrip().startswith("~") else parse(text)
    tildes = [node for node in walk(tree) if _is(node, "~")] if tree else []
    if not isinstance(tree, Operation) or tree.operator != "~" or len(tildes) != 1:
        raise InputError(f"The formula {text!r} needs a response and one `~`, as in `y ~ x + (1 | group)`.")
    variables: dict[str, Node] = {}
    response, upper = _response(tree.operands[0], variables)
    texts, mean = _predictor_texts(wider), None
    if reserved := {"link", "response", "probabilities"} & set(texts):
        raise InputError(f"`{reserved.pop()}` is a `kind` of prediction, so a predictor cannot have that name.")
    if arguments := [name for name in texts if name not in parameters]:
        mean = _register(_mean(tree.operands[1], arguments, wider.start, parameters), variables)
    fixed, offsets, random = ((), (), []) if mean else _right_side(tree.operands[1], MAIN, variables, saved)
    others = []
    for name, own in texts.items():
        terms, own_offsets, more = _right_side(_one_sided(name, own), name, variables, saved)
        others, random = [*others, Predictor(name, own.strip(), terms, own_offsets)], random + more
    options = {"upper": upper, "correlated": bool(wider.correlated), "start": wider.start}
    return Formula(text.strip(), variables, response, fixed, offsets, tuple(random), tuple(others), mean, **options)


def _predictor_texts(wider: Wider) -> Mapping[str, str]:
    texts = {} if wider.predictors is None else wider.predictors
    if not isinstance(texts, Mapping) or not all(
        isinstance(own, str) and own for item in texts.items() for own in item
    ):
        raise InputError(
            f"`predictors` is {texts!r:.60}. Use a dict of formulas by name, as in {{'dispersion': '~ x'}}."
        )
    if wider.correlated not in (False, True):
        raise InputError(f"`correlated` is {wider.correlated!r:.60}. Use True or False.")
    return texts


def _one_sided(name: str, text: str) -> Node:
    """Its left side may repeat the name."""
    left, _, right = text.rpartition("~")
    if left.strip().strip("`") not in ("", name) or not right.strip():
        raise InputError(f"The predictor of `{name}` is {text!r}. Write only its terms, as in '~ x + (1 | group)'.")
    return parse(right)


def _mean(node: Node, names: list[str], start: Any, parameters: Collection[str]) -> Node:
    mean, known = with_arguments(node, names), ", ".join(f"`{name}`" for name in parameters)
    if unused := [name for name in names if name not in arguments_of(mean)]:
        raise InputError(
            f"There is a predictor for `{unused[0]}`, which the right side of the formula does not name, and which is "
            + (f"not among the family's parameters: {known}." if known else "no parameter of the family: it has none.")
        )
    columns = {own.name for own in walk(mean) if isinstance(own, Name)}
    if isinstance(start, Mapping) and (lacking := [name for name in start if name in columns - set(parameters)]):
        raise InputError(f"`{lacking[0]}` has a start but no predictor. Give it '~ 1' in `predictors`.")
    if any(_is(without_parentheses(own), "|", "||") for _, own in _summands(mean)):
        raise InputError("A nonlinear formula's right side is one expression. Put its random terms in `predictors`.")
    return mean


def _right_side(
    side: Node, predictor: str, variables: dict[str, Node], saved: bool
) -> tuple[tuple[Term, ...], tuple[str, ...], list[RandomTerm]]:
    """Its fixed terms, offsets and random terms."""
    fixed: list[Summand] = []
    offsets: list[str] = []
    random: list[RandomTerm] = []
    for sign, node in _summands(side):
        inner = without_parentheses(node)
        if sign == "+" and inner is not node and isinstance(inner, Operation) and _is(inner, "|", "||"):
            terms = _terms(_summands(inner.operands[0]), variables, saved)
            if not terms and not saved:
                raise InputError(f"`{unparse(node)}` has no effects. Write `(1 | group)` for an intercept.")
            factors = _factors(inner.operands[1], variables)
            random += [RandomTerm(terms, factor, inner.operator == "||", predictor) for factor in factors]
        elif sign == "+" and isinstance(inner, Call) and inner.function == "offset":
            if len(inner.operands) != 1:
                raise InputError(f"`{unparse(inner)}` must have one argument, as in `offset(log(n))`.")
            offsets.append(_register(inner.operands[0], variables))
        else:
            fixed.append((sign, node))
    return _terms(fixed, variables, saved), tuple(dict.fromkeys(offsets)), random


def _is(node: Node, *operators: str) -> bool:
    return isinstance(node, Operation) and node.operator in operators


def _register(node: Node, variables: dict[str, Node]) -> str:
    variables.setdefault(key := unparse(node), node)
    return key


def _response(node: Node, variables: dict[str, Node]) -> tuple[tuple[str, ...], str | None]:
    """Its variables, and any upper end."""
    node = without_parentheses(node)
    if not isinstance(node, Call) or node.function not in _PAIRS:
        return (_register(node, variables),), None
    if len(node.operands) != 2:
        raise InputError(f"`{unparse(node)}` must have two arguments: `{node.function}({_PAIRS[node.function]})`.")
    operands = node.operands[::-1] if node.keywords == ("upper", "lower") else node.operands
    first, second = (_register(own, variables) for own in operands)
    return ((first, second), None) if node.function == "cbind" else ((first,), second)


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
