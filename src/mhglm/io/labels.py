"""Columns of labels: integer codes for the rows, and one entry for each distinct label."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.io import dates
from mhglm.runtime.threads import cores, in_threads

_SHARED_ROWS = 1 << 20


@dataclass(frozen=True)
class Factor:
    codes: np.ndarray  # -1 where the label is missing
    levels: pd.Index
    declared: bool = True  # False for plain text, which may be numbers that were not read as such
    contrast: str = "treatment"
    ordered: bool = False  # whether someone said that the levels rise, as an ordinal response needs

    def reorder(self, order: np.ndarray) -> "Factor":
        """Keep the levels at these positions, in this order. Rows of other levels become missing."""
        new_codes = np.full(len(self.levels) + 1, -1, np.int32)
        new_codes[order] = np.arange(len(order))
        return replace(self, codes=new_codes[self.codes], levels=self.levels[order])

    def without_unused(self) -> "Factor":
        used = np.zeros(len(self.levels) + 1, bool)
        used[self.codes] = True
        return self if used[:-1].all() else self.reorder(np.flatnonzero(used[:-1]))


def factorize(values: pd.Series | np.ndarray, declared: bool = True) -> Factor:
    """A categorical keeps the order of its levels; other labels are sorted."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype):
        return _distinct(
            Factor(values.cat.codes.to_numpy(), _plain(values.cat.categories), ordered=bool(values.cat.ordered))
        )
    # Arrow hashes text without the interpreter lock, so a long column is shared among threads.
    pieces = cores() if len(values) >= _SHARED_ROWS and getattr(values.dtype, "storage", "") == "pyarrow" else 1
    step = max(-(-len(values) // pieces), 1)
    array: Any = np.asarray(values) if isinstance(values.dtype, np.dtype) else pd.Series(values).array
    found = in_threads(lambda first: pd.factorize(array[first : first + step]), range(0, len(values) or 1, step))
    first, *others = (pd.Index(uniques, dtype=_index_type(uniques), tupleize_cols=False) for _, uniques in found)
    labels = first.append(others) if others else first
    factor = _distinct(Factor(np.arange(len(labels)), _plain(labels), declared))
    factor = factor.reorder(np.asarray(factor.levels.argsort()))
    tables = np.split(factor.codes, np.cumsum([len(uniques) for _, uniques in found[:-1]], dtype=int))
    codes = in_threads(lambda k: np.append(tables[k], np.int32(-1))[found[k][0]], range(len(found)))
    return replace(factor, codes=np.concatenate(codes))


def _index_type(values: Any) -> Any:
    """Said outright, since pandas 2 warns when it infers. An index cannot hold half precision."""
    return np.float32 if values.dtype == np.float16 else values.dtype


def concatenate(parts: Sequence[Factor]) -> Factor:
    """One factor from its parts. Declared levels keep every order that a part gives them; others are sorted."""
    first, declared = parts[0], all(part.declared for part in parts if len(part.levels))
    if all(part.levels is first.levels or _same(part.levels, first.levels) for part in parts):
        return replace(first, codes=np.concatenate([part.codes for part in parts]), declared=declared)
    indexes = [part.levels for part in parts if len(part.levels)] or [first.levels]
    alike = len({levels.dtype for levels in indexes}) == 1
    stacked = pd.concat([pd.Series(levels, dtype=None if alike else object) for levels in indexes])
    merged = factorize(stacked, declared)
    own = np.split(merged.codes, np.cumsum([len(part.levels) for part in parts[:-1]]))
    codes = [np.append(table, np.int32(-1))[part.codes] for table, part in zip(own, parts, strict=True)]
    ordered = all(part.ordered for part in parts if len(part.levels))
    merged = replace(merged, codes=np.concatenate(codes), ordered=ordered)
    return merged.reorder(_agreed_order(own, len(merged.levels))) if declared else merged


def _same(first: pd.Index, second: pd.Index) -> bool:
    return first.dtype == second.dtype and first.equals(second)


def _agreed_order(chains: list[np.ndarray], count: int) -> np.ndarray:
    """The least order of `range(count)` that keeps each chain's, by Kahn's algorithm; sorted if the chains conflict."""
    if all((np.diff(chain) > 0).all() for chain in chains):
        return np.arange(count)
    following: list[list[int]] = [[] for _ in range(count)]
    waiting = [0] * count
    for before, after in {pair for chain in chains for pair in itertools.pairwise(chain.tolist())}:
        following[before].append(after)
        waiting[after] += 1
    ready, order = [level for level in range(count) if not waiting[level]], []
    while ready:
        order.append(heapq.heappop(ready))
        for after in following[order[-1]]:
            waiting[after] -= 1
            if not waiting[after]:
                heapq.heappush(ready, after)
    return np.array(order) if len(order) == count else np.arange(count)


def _distinct(factor: Factor) -> Factor:
    """Merge levels that became equal as plain labels, such as 1 and "1"."""
    if factor.levels.is_unique:
        return factor
    merged, levels = pd.factorize(factor.levels)
    return replace(factor, codes=np.append(merged, np.intp(-1))[factor.codes], levels=pd.Index(levels))


def _plain(levels: pd.Index) -> pd.Index:
    """Labels as text, integers, floats, booleans or times, whichever library's types they came in."""
    if isinstance(levels.dtype, pd.StringDtype):
        return levels.astype(str).rename(None)
    if not isinstance(levels.dtype, np.dtype) or levels.dtype == object:
        levels = pd.Index(levels.to_numpy(dtype=object), dtype=object, tupleize_cols=False)
    kind = pd.api.types.infer_dtype(levels)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        values = levels.tolist()
        if all(abs(value) < 1e38 and value == int(value) for value in values):
            return pd.Index([int(value) for value in values])
        # Through text, so that 0.1 is the same label in single and in double precision.
        return pd.Index(levels.to_numpy().astype(str).astype(float))
    if kind in ("integer", "boolean"):
        return pd.Index(levels.tolist())
    if kind in ("date", "datetime", "datetime64"):
        try:
            return pd.DatetimeIndex(levels).rename(None)
        except (TypeError, ValueError):
            pass  # several time zones
    return pd.Index([v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in levels])


def kind_of(levels: pd.Index) -> str:
    if isinstance(levels, pd.DatetimeIndex):
        return "time"
    kind = pd.api.types.infer_dtype(levels)
    return {"integer": "number", "floating": "number", "boolean": "boolean"}.get(kind, "text")


def spell(levels: pd.Index) -> list[str]:
    """Labels as they appear in names and messages."""
    return [str(label) for label in levels.astype(str)]


def locate(known: pd.Index, new: pd.Index, name: str) -> np.ndarray:
    """The position of each new label among the known ones, or -1.

    A label is the same however it was read: 308, 308.0 and "308" match.
    """
    if known.dtype == new.dtype and kind_of(known) == kind_of(new):
        return known.get_indexer(new)
    known_labels, new_labels = _comparable(known, new, name), _comparable(new, known, name)
    positions: dict[Any, int] = {}
    for position, label in enumerate(known_labels):
        positions[label] = -2 if label in positions else position
    found = np.array([-1 if label is None else positions.get(label, -1) for label in new_labels], np.intp)
    if (found == -2).any():
        raise InputError(
            f"The label {spell(new[found == -2])[0]} of `{name}` matches several labels of the fit, which "
            f"were text. Read `{name}` as text."
        )
    return found


def extend(known: pd.Index, new: pd.Index, name: str) -> tuple[pd.Index, np.ndarray]:
    """The known labels and then the others, with the position of each new label among them.

    The others take the known ones' kind. If some cannot, all become text.
    """
    positions = locate(known, new, name)
    added = new[positions < 0]
    if kind_of(added) != kind_of(known) or added.dtype != known.dtype:
        read = pd.Index(_comparable(added, known, name), dtype=object)
        added = added if read.hasnans else _plain(read)
    if len(added) and kind_of(added) != kind_of(known):
        known, added = pd.Index(spell(known)), pd.Index(spell(new[positions < 0]))
    elif zone := getattr(known, "tz", None):
        added = pd.DatetimeIndex(added).tz_convert(zone)
    numbers, distinct = pd.factorize(added)
    positions[positions < 0] = len(known) + numbers
    return known.append(pd.Index(distinct)) if len(distinct) else known, positions


def _comparable(levels: pd.Index, other: pd.Index, name: str) -> list[Any]:
    """Text is read as the other side's kind of label, with None where it is not one."""
    labels = levels.tolist()
    if kind_of(levels) == "text" and kind_of(other) != "text":
        labels = [_attempt(_READERS[kind_of(other)], label) for label in labels]
        if kind_of(other) == "time" and None in labels:
            spelt = dates.read_dates(levels, name)
            labels = [label if pd.isna(time) else time for label, time in zip(labels, spelt, strict=True)]
    if zone := getattr(other, "tz", None):
        labels = [
            label.tz_localize(zone, "NaT", "NaT") if isinstance(label, pd.Timestamp) and not label.tz else label
            for label in labels
        ]
    return labels


def _attempt(read: Callable[[str], Any], text: str) -> Any:
    try:
        return read(text)
    except (ValueError, KeyError, OverflowError):
        return None


_READERS: dict[str, Callable[[str], Any]] = {
    "number": lambda text: int(text) if text.lstrip("+-").isdigit() else float(text.replace(",", ".")),
    "boolean": lambda text: {"true": True, "false": False, "1": True, "0": False}[text.lower()],
    "time": lambda text: pd.to_datetime(text, format="ISO8601"),
}


def to_json(levels: pd.Index) -> dict[str, Any]:
    if isinstance(levels, pd.DatetimeIndex):
        zone = None if levels.tz is None else str(levels.tz)
        return {"kind": "time", "zone": zone, "values": [label.isoformat() for label in levels]}
    return {"kind": kind_of(levels), "values": levels.tolist()}


def from_json(stored: dict[str, Any]) -> pd.Index:
    if stored["kind"] != "time":
        return pd.Index(stored["values"])
    times = pd.DatetimeIndex(pd.to_datetime(stored["values"], format="ISO8601", utc=bool(stored["zone"])))
    # pandas opens a "dateutil/" zone as a path. Without the zone the instants are still right.
    if not stored["zone"] or "dateutil" in stored["zone"]:
        return times
    converted = _attempt(times.tz_convert, stored["zone"])
    return times if converted is None else converted
