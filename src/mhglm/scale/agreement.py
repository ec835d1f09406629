"""Agree on one design and one set of groups for all the partitions of a table."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from ..core.status import InputError
from ..io.columns import is_categorical
from ..io.labels import Factor
from ..io.reading import read_table
from ..io.table import Table, concatenate
from ..tables import functions, limits
from ..tables.bases import State
from ..tables.design import Design, learn_design
from ..tables.expressions import Evaluator
from ..tables.fitting import require_rows, warn_of_rounded_groups
from ..tables.formula import FACTOR_FUNCTIONS, Formula
from ..tables.nesting import Groups, nest
from ..tables.rows import Omitted, group_labels, usable_rows
from ..tables.syntax import Call, Node, unparse, walk

_FAN_IN = 4


@dataclass(frozen=True)
class Reader:
    """How to read a partition."""

    formula: Formula
    functions: Mapping[str, Callable[..., Any]]
    arguments: Mapping[str, str]
    states: dict[str, State]

    def table(self, partition: Table) -> tuple[Table, Omitted]:
        whole = read_table(partition, self.formula.columns(self.formula.used), **self.arguments)
        return usable_rows(self.formula, whole, dict(self.functions))

    def evaluator(self, table: Table) -> Evaluator:
        return Evaluator(table, self.states, self.functions)


def reduce_partitions(
    partitions: Sequence[Any], each: Callable[[Table], Any], merge: Callable[[list[Any]], Any]
) -> Any:
    """Merges as a tree, so that no machine holds every partition's result."""
    delayed: Any = dask.delayed  # pyright: ignore[reportPrivateImportUsage]
    parts = [delayed(each, pure=False)(partition) for partition in partitions]
    while len(parts) > 1:
        parts = [delayed(merge, pure=False)(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return parts[0].compute()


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


def _poly_terms(state: State, x: np.ndarray) -> list[np.ndarray]:
    x, before = x - state["center"], np.zeros(len(x))
    last = np.ones(len(x))
    for shift, norm in zip(state["shifts"], state["norms"], strict=True):
        before, last = last / norm, (x - shift) * last / norm - norm * before
    return [last**2, x * last**2]


def _learn_state(reader: Reader, call: Call, partitions: Sequence[Any]) -> State:
    name = call.function.replace("numpy.", "np.", 1)
    if name in functions.ON_LABELS:
        return {"found": True} if name in functions.STATEFUL else _learn_levels(reader, call, partitions)
    constant = Evaluator(Table({}, 0), reader.states, reader.functions)
    refusal = InputError(
        f"`{unparse(call)}` cannot be agreed across partitions: it needs quantiles, or all the rows at once. Give a "
        "spline its `knots` in place of `df`, or compute the term as a column first."
    )
    if name.endswith("median") or call.keywords[:1] != (None,):
        raise refusal
    try:
        given = [(key, constant.argument(node)) for key, node in zip(call.keywords[1:], call.operands[1:], strict=True)]
    except KeyError:
        raise refusal from None
    positional, keywords = [v for k, v in given if not k], {k.replace(".", "_"): v for k, v in given if k}

    def sums(terms: Callable[[np.ndarray], Sequence[Any]]) -> np.ndarray:
        found = reduce_partitions(partitions, functools.partial(_column_sums, reader, call, terms), _merge_sums)
        require_rows(found is not None, Omitted())
        return found

    def learn(stand_in: Any) -> State:
        state: State = {}
        try:
            (functions.STATEFUL | functions.MAY_LEARN)[name](
                state, np.asarray(stand_in, float), *positional, **keywords
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"`{unparse(call)}` cannot be computed: {error}.") from error
        return state

    low, high, count, total = sums(lambda x: [x])
    mean = total / count
    if name in ("bs", "ns"):
        # Two stand-ins with the same range give the same state only if no quantile is used.
        if (state := learn(np.linspace(low, high, 200))) != learn(low + (high - low) * np.linspace(0, 1, 200) ** 2):
            raise refusal
        return state
    if name == "poly":
        if "raw" in (trial := learn(np.linspace(-1, 1, 200))):
            return trial
        state = {"center": mean, "shifts": [], "norms": []}
        for _ in trial["norms"]:
            square, moment = sums(functools.partial(_poly_terms, state))[3:]
            if not square > (1e-10 * (high - low)) ** 2 * bool(state["norms"]):
                raise InputError(f"`{unparse(call)}` has a degree as high as the number of distinct values. Lower it.")
            state = state | {"shifts": [*state["shifts"], moment / square], "norms": [*state["norms"], square**0.5]}
        return state | {"shifts": state["shifts"][:-1]}
    if name.endswith(("min", "max", "mean", "cut")):
        return learn([mean] if name.endswith("mean") else [low, high])
    if name in ("scale", "center"):
        centre = learn([mean])["center"]
        spread = np.sqrt(sums(lambda x: [(x - centre) ** 2])[3] / max(count - 1, 1))
        is_learned = (
            learn([mean - 1, mean + 1]) != learn([mean - 2, mean + 2])
            and learn([0, 1])["scale"] != learn([0, 3])["scale"]
        )
        return {"center": centre, "scale": float(spread) or 1.0 if is_learned else learn([mean])["scale"]}
    return {"value": float(np.sqrt(sums(lambda x: [(x - mean) ** 2])[3] / max(count - (name == "sd"), 1)))}


def _examples(reader: Reader, table: Table, nodes: Sequence[Node], most: int | None = None) -> Table:
    """The first row, and rows that show the levels of those variables that are factors."""
    rows, evaluator = [np.zeros(1, int)], reader.evaluator(table)
    for node in nodes:
        if is_categorical(value := evaluator.value(node)):
            rows.append(np.flatnonzero(~pd.Series(value.codes).duplicated().to_numpy())[:most])
    return _few_rows(table, np.unique(np.concatenate(rows)))


def _few_rows(table: Table, rows: np.ndarray) -> Table:
    """Declared levels all stay, for their order."""
    columns = table.take(rows).columns
    text = {name: c.without_unused() for name, c in columns.items() if isinstance(c, Factor) and not c.declared}
    return Table(columns | text, len(rows))


def _joined(tables: Sequence[Table | None]) -> Table | None:
    found = [table for table in tables if table is not None]
    return concatenate(found) if found else None


def _examples_in(reader: Reader, node: Node, partition: Table) -> Table | None:
    table, _ = reader.table(partition)
    return _examples(reader, table, [node]) if table.size else None


def _learn_levels(reader: Reader, call: Call, partitions: Sequence[Any]) -> State:
    """Of a function that numbers or relabels the levels of its argument."""
    makes_factor = call.function in FACTOR_FUNCTIONS
    if not call.operands or (makes_factor and "labels" not in call.keywords):
        return {}
    argument = call.operands[call.keywords.index("x" if "x" in call.keywords else None)]
    node = Call("as.factor", (argument,), (None,)) if makes_factor else argument
    examples = reduce_partitions(partitions, functools.partial(_examples_in, reader, node), _joined)
    require_rows(examples is not None, Omitted())
    evaluator = Evaluator(examples, dict(reader.states), reader.functions, learning=True)
    evaluator.value(call)
    return evaluator.states.get(unparse(call), {})


class _Scan(NamedTuple):
    examples: Table | None  # rows that show every level of every factor
    groups: Table | None  # a row for each combination of the grouping variables
    size: int
    omitted: Omitted


def _one_row_a_group(reader: Reader, table: Table) -> Table:
    formula, evaluator = reader.formula, reader.evaluator(table)
    codes = pd.DataFrame({key: evaluator.factor(formula.variables[key]).codes for key in formula.grouping})
    own = Table({name: table.columns[name] for name in formula.columns(formula.grouping)}, table.size)
    return _few_rows(own, np.flatnonzero(~codes.duplicated().to_numpy()))


def _scan(reader: Reader, partition: Table) -> _Scan:
    formula, (table, omitted) = reader.formula, reader.table(partition)
    if not table.size:
        return _Scan(None, None, 0, omitted)
    nodes = [formula.variables[key] for key in (*formula.predictors, *formula.response)]
    examples = _examples(reader, table, nodes, limits.MOST_FIXED_COLUMNS + 2)  # enough to be refused
    return _Scan(examples, _one_row_a_group(reader, table), table.size, omitted)


def _merge_scans(reader: Reader, scans: list[_Scan]) -> _Scan:
    groups = _joined([scan.groups for scan in scans])
    return _Scan(
        _joined([scan.examples for scan in scans]),
        groups and _one_row_a_group(reader, groups),
        sum(scan.size for scan in scans),
        Omitted(sum(scan.omitted.missing for scan in scans), sum(scan.omitted.weightless for scan in scans)),
    )


def agree(reader: Reader, partitions: Sequence[Any]) -> tuple[Reader, Design, tuple[Groups, ...], Omitted, int]:
    """The reader with its transforms fitted, the design, the groups, the rows left out and the number used."""
    formula, states = reader.formula, {}
    calls = [node for key in formula.used for node in walk(formula.variables[key]) if isinstance(node, Call)]
    for key, call in {unparse(call): call for call in reversed(calls)}.items():  # Arguments come before their calls.
        name = call.function.replace("numpy.", "np.", 1)
        learns = name in functions.STATEFUL | functions.MAY_LEARN and name not in reader.functions
        if learns and (state := _learn_state(replace(reader, states=dict(states)), call, partitions)):
            states[key] = state
    reader = replace(reader, states=states)
    scan: _Scan = reduce_partitions(partitions, *(functools.partial(f, reader) for f in (_scan, _merge_scans)))
    require_rows(scan.size, scan.omitted)
    assert scan.examples is not None and scan.groups is not None
    warn_of_rounded_groups(formula, scan.groups)
    learned = {key: state for key, state in states.items() if state != {"found": True}}
    design = learn_design(formula, scan.examples, reader.functions, learned)
    return reader, design, nest(design, group_labels(design, scan.groups))[0], scan.omitted, scan.size
