"""The states of a formula's transforms, such as the centre of `scale(x)`, from sums over all partitions.

No partition sees every row. So a transform learns from a short stand-in for its argument, with the same range or
mean, and only what no stand-in can give is computed here.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mhglm.distributed.reader import Reader, example_rows, joined_tables, reduce_partitions
from mhglm.errors import InputError
from mhglm.formula.expressions import Evaluator
from mhglm.formula.parsing import FACTOR_FUNCTIONS
from mhglm.formula.rows import Omitted, require_rows
from mhglm.formula.syntax import Call, Node, unparse, walk
from mhglm.formula.transforms import functions
from mhglm.formula.transforms.bases import State
from mhglm.io.table import Table

_STAND_IN = np.linspace(0, 1, 200)  # with more distinct values than any spline or polynomial needs
_DEPENDENT = 1e-10  # of the range: a polynomial no larger is rounding


def learn_states(reader: Reader, partitions: Sequence[Any]) -> dict[str, State]:
    formula, states = reader.formula, {}
    calls = [node for key in formula.used for node in walk(formula.variables[key]) if isinstance(node, Call)]
    for key, call in {unparse(call): call for call in reversed(calls)}.items():  # Arguments come before their calls.
        name = call.function.replace("numpy.", "np.", 1)
        learns = name in functions.STATEFUL | functions.MAY_LEARN and name not in reader.functions
        if learns and (state := _learn_state(replace(reader, states=dict(states)), name, call, partitions)):
            states[key] = state
    return states


def _learn_state(reader: Reader, name: str, call: Call, partitions: Sequence[Any]) -> State:
    if name in functions.ON_LABELS:
        return {"found": True} if name in functions.STATEFUL else _learn_levels(reader, call, partitions)
    if (learn := _LEARNERS.get(name.removeprefix("np."))) is None:
        raise _needs_all_rows(call)
    return learn(_Transform(reader, name, call, partitions))


def _needs_all_rows(call: Call) -> InputError:
    return InputError(
        f"`{unparse(call)}` cannot be agreed across partitions: it needs quantiles, or all the rows at once. Give a "
        "spline its `knots` in place of `df`, or compute the term as a column first."
    )


class _Transform:
    """A call on a numeric argument x, with x's range, count and mean over all partitions."""

    def __init__(self, reader: Reader, name: str, call: Call, partitions: Sequence[Any]) -> None:
        self.reader, self.name, self.call, self.partitions = reader, name, call, partitions
        if call.keywords[:1] != (None,):
            raise _needs_all_rows(call)
        without_rows = Evaluator(Table({}, 0), reader.states, reader.functions)
        try:
            given = list(zip(call.keywords[1:], map(without_rows.argument, call.operands[1:]), strict=True))
        except KeyError:  # Another argument is a column.
            raise _needs_all_rows(call) from None
        self.positional = [value for key, value in given if not key]
        self.keywords = {key.replace(".", "_"): value for key, value in given if key}
        self.low, self.high, self.count, total = self._reduce(lambda x: [x])
        self.mean = total / self.count

    def _reduce(self, terms: Callable[[np.ndarray], Sequence[Any]]) -> np.ndarray:
        found = reduce_partitions(self.partitions, partial(_column_sums, self.reader, self.call, terms), _merge_sums)
        require_rows(found is not None, Omitted())
        return found

    def sums(self, terms: Callable[[np.ndarray], Sequence[Any]]) -> np.ndarray:
        return self._reduce(terms)[3:]

    def deviation(self, centre: float, lost_degrees: int) -> float:
        (square,) = self.sums(lambda x: [(x - centre) ** 2])
        return float(np.sqrt(square / max(self.count - lost_degrees, 1)))

    def state_for(self, stand_in: Any) -> State:
        state: State = {}
        try:
            transform = (functions.STATEFUL | functions.MAY_LEARN)[self.name]
            transform(state, np.asarray(stand_in, float), *self.positional, **self.keywords)
        except (TypeError, ValueError) as error:
            raise InputError(f"`{unparse(self.call)}` cannot be computed: {error}.") from error
        return state


def _spline(x: _Transform) -> State:
    """Two stand-ins with the same range give the same state only if no quantile is used."""
    even, skewed = (x.state_for(np.interp(shares, (0, 1), (x.low, x.high))) for shares in (_STAND_IN, _STAND_IN**2))
    if even != skewed:
        raise _needs_all_rows(x.call)
    return even


def _polynomial(x: _Transform) -> State:
    """The three-term recurrence, with one reduction for each degree."""
    if "raw" in (trial := x.state_for(2 * _STAND_IN - 1)):
        return trial
    state: State = {"center": x.mean, "shifts": [], "norms": []}
    for _ in trial["norms"]:
        square, moment = x.sums(partial(_poly_terms, state))
        if state["norms"] and not square > (_DEPENDENT * (x.high - x.low)) ** 2:
            raise InputError(f"`{unparse(x.call)}` has a degree as high as the number of distinct values. Lower it.")
        state = state | {"shifts": [*state["shifts"], moment / square], "norms": [*state["norms"], square**0.5]}
    return state | {"shifts": state["shifts"][:-1]}


def _scale(x: _Transform) -> State:
    """The caller may have given the centre or the scale. A scale that was not given differs between stand-ins."""
    state = x.state_for([x.mean])
    centre = state["center"]
    reach = 1 + abs(centre)  # so that rounding cannot make the stand-ins the same
    narrow, wide = (x.state_for([centre - width, centre + width])["scale"] for width in (reach, 2 * reach))
    if narrow == wide:
        return state
    return state | {"scale": x.deviation(centre, lost_degrees=1) or 1.0}


_LEARNERS: dict[str, Callable[[_Transform], State]] = {
    **dict.fromkeys(("bs", "ns"), _spline),
    **dict.fromkeys(("scale", "center"), _scale),
    **dict.fromkeys(("min", "max", "cut"), lambda x: x.state_for([x.low, x.high])),
    "poly": _polynomial,
    "mean": lambda x: x.state_for([x.mean]),
    "sd": lambda x: {"value": x.deviation(x.mean, lost_degrees=1)},
    "std": lambda x: {"value": x.deviation(x.mean, lost_degrees=0)},
}


def _poly_terms(state: State, x: np.ndarray) -> list[np.ndarray]:
    x, before = x - state["center"], np.zeros(len(x))
    last = np.ones(len(x))
    for shift, norm in zip(state["shifts"], state["norms"], strict=True):
        before, last = last / norm, (x - shift) * last / norm - norm * before
    return [last**2, x * last**2]


def _column_sums(
    reader: Reader, call: Call, terms: Callable[[np.ndarray], Sequence[Any]], partition: Table
) -> np.ndarray | None:
    """The least and greatest value of a transform's argument, its count, and the sums of `terms`."""
    table, _ = reader.table(partition)
    if not table.size:
        return None
    x = reader.evaluator(table).vector(call.operands[0])
    return np.array([x.min(), x.max(), len(x), *map(np.sum, terms(x))])


def _merge_sums(parts: list[np.ndarray | None]) -> np.ndarray | None:
    found = np.array([part for part in parts if part is not None])
    return np.r_[found[:, 0].min(), found[:, 1].max(), found[:, 2:].sum(axis=0)] if len(found) else None


def _examples_in(reader: Reader, node: Node, partition: Table) -> Table | None:
    table, _ = reader.table(partition)
    return example_rows(reader, table, [node]) if table.size else None


def _learn_levels(reader: Reader, call: Call, partitions: Sequence[Any]) -> State:
    """Of a function that numbers or relabels the levels of its argument."""
    makes_factor = call.function in FACTOR_FUNCTIONS
    if not call.operands or (makes_factor and "labels" not in call.keywords):
        return {}
    argument = call.operands[call.keywords.index("x" if "x" in call.keywords else None)]
    node = Call("as.factor", (argument,), (None,)) if makes_factor else argument
    examples = reduce_partitions(partitions, partial(_examples_in, reader, node), joined_tables)
    require_rows(examples is not None, Omitted())
    evaluator = Evaluator(examples, dict(reader.states), reader.functions, learning=True)
    evaluator.value(call)
    return evaluator.states.get(unparse(call), {})
