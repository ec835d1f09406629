"""Agree on one design and one set of groups for all the partitions of a table."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from ..core.status import InputError
from ..tables import functions, limits
from ..tables.bases import State
from ..tables.columns import Table, is_categorical, read_table
from ..tables.design import Design, learn_design
from ..tables.expressions import Evaluator
from ..tables.fitting import require_rows
from ..tables.formula import Formula
from ..tables.labels import Factor, factorize
from ..tables.nesting import Groups, nest
from ..tables.rows import Omitted, usable_rows
from ..tables.syntax import Call, unparse, walk

_FAN_IN = 4
_ROWS = "`rows`"  # No formula can spell this column.


@dataclass(frozen=True)
class Reader:
    """How to read a partition."""

    formula: Formula
    functions: Mapping[str, Callable[..., Any]]
    arguments: Mapping[str, str]
    states: dict[str, State]

    def table(self, frame: pd.DataFrame) -> tuple[Table, Omitted]:
        whole = read_table(frame, self.formula.columns(self.formula.used), **self.arguments)
        return usable_rows(self.formula, whole, dict(self.functions))

    def evaluator(self, table: Table) -> Evaluator:
        return Evaluator(table, self.states, self.functions)


def reduce_partitions(
    partitions: Sequence[Any], each: Callable[[pd.DataFrame], Any], merge: Callable[[list[Any]], Any]
) -> Any:
    """Merges as a tree, so that no machine holds every partition's result."""
    delayed: Any = dask.delayed  # pyright: ignore[reportPrivateImportUsage]
    parts = [delayed(each, pure=False)(partition) for partition in partitions]
    while len(parts) > 1:
        parts = [delayed(merge, pure=False)(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return parts[0].compute()


def _column_sums(
    reader: Reader, call: Call, terms: Callable[[np.ndarray], Sequence[Any]], frame: pd.DataFrame
) -> np.ndarray | None:
    """The least and greatest value of a transform's argument, its count, and the sums of `terms`."""
    table, _ = reader.table(frame)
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
        return {"found": True}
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
            functions.STATEFUL[name](state, np.asarray(stand_in, float), *positional, **keywords)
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
    if name.endswith(("min", "max", "mean")):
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


class _Scan(NamedTuple):
    examples: list[pd.DataFrame]  # rows that show every level of every factor
    groups: pd.DataFrame | None  # each combination of the grouping variables, with its number of rows
    omitted: Omitted


def _level_examples(reader: Reader, frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    rows, evaluator = [np.zeros(1, int)], reader.evaluator(table)
    for key in (*reader.formula.predictors, *reader.formula.response):
        if is_categorical(value := evaluator.value(reader.formula.variables[key])):
            rows.append(pd.Series(value.codes).drop_duplicates().index.to_numpy()[: limits.MOST_FIXED_COLUMNS + 2])
    chosen = np.unique(np.concatenate(rows))
    return frame.iloc[chosen if table.positions is None else table.positions[chosen]]


def _scan(reader: Reader, frame: pd.DataFrame) -> _Scan:
    table, omitted = reader.table(frame)
    if not table.size:
        return _Scan([], None, omitted)
    factors = {key: reader.evaluator(table).factor(reader.formula.variables[key]) for key in reader.formula.grouping}
    counts = pd.DataFrame({key: factor.codes for key, factor in factors.items()}).value_counts(sort=False)
    labels = {key: factor.levels.take(counts.index.get_level_values(key).to_numpy()) for key, factor in factors.items()}
    groups = pd.DataFrame(labels | {_ROWS: counts.to_numpy()})
    return _Scan([_level_examples(reader, frame, table)], groups, omitted)


def _merge_scans(scans: list[_Scan]) -> _Scan:
    tables, groups = [scan.groups for scan in scans if scan.groups is not None], None
    if tables:
        stacked = pd.concat(tables, ignore_index=True)
        groups = stacked.groupby(list(stacked.columns[:-1]), sort=False, as_index=False).sum()
    omitted = Omitted(sum(scan.omitted.missing for scan in scans), sum(scan.omitted.weightless for scan in scans))
    return _Scan([rows for scan in scans for rows in scan.examples], groups, omitted)  # pyright: ignore[reportArgumentType]


def agree(reader: Reader, partitions: Sequence[Any]) -> tuple[Reader, Design, tuple[Groups, ...], Omitted, int]:
    """The reader with its transforms fitted, the design, the groups, the rows left out and the number used."""
    formula, states = reader.formula, {}
    reader = replace(reader, states=states)
    calls = [node for key in formula.used for node in walk(formula.variables[key]) if isinstance(node, Call)]
    for call in reversed(calls):  # Arguments come before the calls that take them.
        if call.function.replace("numpy.", "np.", 1) in functions.STATEFUL and unparse(call) not in states:
            states[unparse(call)] = _learn_state(replace(reader, states=dict(states)), call, partitions)
    scan: _Scan = reduce_partitions(partitions, functools.partial(_scan, reader), _merge_scans)
    require_rows(scan.groups is not None, scan.omitted)
    assert scan.groups is not None
    numeric = {key: state for key, state in states.items() if state != {"found": True}}
    design = learn_design(
        formula, reader.table(pd.concat(scan.examples, ignore_index=True))[0], reader.functions, numeric
    )
    labels: dict[str, Factor] = {key: factorize(scan.groups[key]) for key in formula.grouping}  # pyright: ignore[reportArgumentType]
    return reader, design, nest(design, labels)[0], scan.omitted, int(scan.groups[_ROWS].to_numpy().sum())
