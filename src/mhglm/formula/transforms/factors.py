"""R's functions that make factors or take them apart, with its arguments in its order.

A `state` is filled at the fit if the function learns from the rows. At prediction it is None if nothing was learned.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mhglm.formula.transforms.bases import State
from mhglm.formula.transforms.contrasts import CHOICES, CONTRAST_CALLS, CodedByMatrix, as_matrix
from mhglm.io.columns import as_factor, as_numbers, is_categorical
from mhglm.io.dates import look_like_dates
from mhglm.io.labels import Factor, factorize, from_json, kind_of, locate, spell, to_json

_MOST_LEVELS = 100_000  # of those that are made up, and need not occur: intervals, and combinations


def is_boolean(value: Any) -> bool:
    """Of any dtype, Python objects too. A categorical is a factor already."""
    if isinstance(value, Factor):
        return not value.declared and kind_of(value.levels) == "boolean"
    return value.ndim == 1 and value.dtype.kind == "b"


def predictor_factor(value: Any) -> Factor | None:
    """A predictor as a factor, unless it is numeric. A boolean has both its levels, even if one does not occur."""
    if is_boolean(value):
        return Factor(as_numbers(value, "").astype(np.int8), pd.Index([False, True]))
    return value.without_unused() if is_categorical(value) else None


def as_levels(values: Any) -> pd.Index:
    """Labels that are written in a formula, in their order."""
    written = factorize(pd.Series(np.atleast_1d(values).tolist()))
    return written.levels[written.codes]


def _with_levels(factor: Factor, levels: pd.Index, complaint: str) -> Factor:
    """R would make other values missing, and drop their rows in silence."""
    factor = factor.without_unused()
    positions = locate(levels, factor.levels, "levels")
    if (positions < 0).any():
        raise ValueError(f"{complaint} the value {spell(factor.levels[positions < 0])[0]!r}")
    return replace(factor, codes=np.append(positions, np.intp(-1))[factor.codes], levels=levels)


def _with_learned_levels(state: State, factor: Factor) -> Factor:
    if not state:
        state["levels"] = to_json(factor.levels)
    return _with_levels(factor, from_json(state["levels"]), "the fit has not seen")


def _relabelled(factor: Factor, labels: Any) -> Factor:
    """Levels that get the same label are merged."""
    labels, count = as_levels(labels), len(factor.levels)
    if len(labels) != count:
        raise ValueError(f"there are {len(labels)} `labels` for {count} levels")
    merged, levels = pd.factorize(labels)
    return replace(factor, codes=np.append(merged, np.intp(-1))[factor.codes], levels=pd.Index(levels))


def factor(state: State | None, x: Any, levels: Any = None, labels: Any = None, *, ordered: Any = False) -> Factor:
    """An ordered factor has polynomial contrasts."""
    result = as_factor(x).without_unused()
    if levels is not None:
        if not (levels := as_levels(levels)).is_unique:
            raise ValueError("`levels` repeats a label")
        result = replace(_with_levels(result, levels, "`levels` lacks"), ordered=True)
    elif labels is not None and state is not None:
        result = _with_learned_levels(state, result)
    if labels is not None:
        if np.size(labels) == 1 and len(result.levels) > 1:
            labels = [f"{spell(as_levels(labels))[0]}{k + 1}" for k in range(len(result.levels))]
        result = _relabelled(result, labels)
    return replace(result, contrast="poly", ordered=True) if ordered else result


def ordered(state: State | None, x: Any, levels: Any = None, labels: Any = None) -> Factor:
    return factor(state, x, levels, labels, ordered=True)


def keep_factor(x: Any, levels: Any = None) -> Factor:
    """`as.factor`, which leaves a factor its unused levels."""
    return x if isinstance(x, Factor) and x.declared and levels is None else factor(None, x, levels)


def relevel(state: State, x: Any, ref: Any) -> Factor:
    result = keep_factor(x)
    candidates = result.levels if state else result.without_unused().levels
    if locate(candidates, as_levels(ref), "ref").tolist() == [-1]:
        if state:
            return result  # The design holds the order by now, and new rows need not have the reference.
        raise ValueError(f"{ref!r} is not one of the levels {spell(candidates[:10])}")
    (first,) = locate(result.levels, as_levels(ref), "ref")
    state["found"] = True
    return result.reorder(np.r_[first, np.delete(np.arange(len(result.levels)), first)])


def coded(state: State, x: Any, contrasts: Any = "contr.treatment", levels: Any = None) -> Factor:
    """formulaic's `C(x, contr.sum)` and `C(x, contr.treatment("b"))`, and R's `C(x, matrix)`."""
    if isinstance(contrasts, dict | np.ndarray):
        matrix = contrasts if isinstance(contrasts, dict) else as_matrix(contrasts, "c(...)")
        result, state["found"] = keep_factor(x, levels), True
        return CodedByMatrix(result.codes, result.levels, contrast="matrix", ordered=result.ordered, matrix=matrix)
    if isinstance(contrasts, str) and contrasts in CONTRAST_CALLS:
        contrasts = CONTRAST_CALLS[contrasts]()
    if not isinstance(contrasts, tuple):
        raise ValueError(f"the contrasts must be {CHOICES}")
    name, base = contrasts
    if base is not None and name != "treatment":
        raise ValueError("only contr.treatment takes a reference level")
    result = keep_factor(x, levels) if base is None else relevel(state, keep_factor(x, levels), base)
    state["found"] = True
    return replace(result, contrast=name)


def as_numeric(state: State | None, x: Any) -> np.ndarray:
    """Of a factor, the number of its level, from 1. Text is read as numbers."""
    if state or (state is not None and isinstance(x, Factor) and x.declared):
        codes = _with_learned_levels(state, as_factor(x)).codes
        return np.where(codes < 0, np.nan, codes + 1.0)
    if isinstance(x, Factor) and kind_of(x.levels) == "text":
        used = x.without_unused().levels
        if len(words := used[pd.isna(pd.to_numeric(used, errors="coerce")) & ~look_like_dates(used)]):
            raise ValueError(f"it holds the text {words[0]!r}; to number its levels, write `as.numeric(factor(...))`")
    return as_numbers(x, "as.numeric")


def as_integer(state: State | None, x: Any) -> np.ndarray:
    return np.trunc(as_numeric(state, x))


def _texts(levels: pd.Index) -> list[str]:
    """Each label's spelling depends on it alone, so it is the same among new rows."""
    whole = (int(label) if isinstance(label, float) and label.is_integer() else label for label in levels.tolist())
    return [str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label) for label in whole]


def as_character(x: Any) -> Factor:
    result = as_factor(x)
    texts = factorize(np.array(_texts(result.levels), dtype=object), declared=False)
    return replace(texts, codes=np.append(texts.codes, np.intp(-1))[result.codes])


def interaction(*values: Any, drop: Any = False, sep: str = ".", lex_order: Any = False) -> Factor:
    """A level for each combination. The first factor varies fastest, unless `lex.order`."""
    parts = [keep_factor(value) for value in values]
    slowest_first = parts if lex_order else parts[::-1]
    sizes, codes = [len(part.levels) for part in slowest_first], [part.codes for part in slowest_first]
    if any((own < 0).any() for own in codes):
        raise ValueError("one of its factors has no value in some row")
    combined = np.ravel_multi_index(codes, sizes)
    if drop or math.prod(sizes) > _MOST_LEVELS:
        combined, chosen = pd.factorize(combined, sort=True)
    else:
        chosen = np.arange(math.prod(sizes))
    members = np.unravel_index(chosen, sizes)
    names = [np.array(_texts(part.levels), object)[own] for part, own in zip(slowest_first, members, strict=True)]
    levels = pd.Index([sep.join(words) for words in zip(*(names if lex_order else names[::-1]), strict=True)])
    if not levels.is_unique:
        raise ValueError(f"two combinations would both be named {levels[levels.duplicated()][0]!r}; give another `sep`")
    return Factor(combined, levels)


def cut(state: State | None, x: np.ndarray, breaks: Any, *by_position: Any, **by_name: Any) -> Factor | np.ndarray:
    # R's third argument is `labels`. Models of format 1 that hold no state for the call have `right` there.
    if by_position and (state is None or by_position[0] is True):
        by_position, by_name = (), dict(zip(("right", "include_lowest"), by_position, strict=False)) | by_name
    return _cut({} if state is None else state, x, breaks, *by_position, **by_name)


def _cut(
    state: State,
    x: np.ndarray,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: float | None = None,
    ordered_result: Any = False,
) -> Factor | np.ndarray:
    is_count = np.size(breaks) == 1
    if not state:
        state["breaks"] = (_even_breaks(x, np.ravel(breaks)[0]) if is_count else np.sort(breaks)).tolist()
    breaks = np.array(state["breaks"], float)
    if len(breaks) < 2 or not np.all(np.diff(breaks) > 0):
        raise ValueError("give distinct breaks, as in `c(0, 10, Inf)`")
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    ends = [["(", "]"] if right else ["[", ")"] for _ in breaks[1:]]
    if include_lowest:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(ends) - 1
        ends[0 if right else -1] = ["[", "]"]
    if (outside := (codes < 0) | (codes >= len(ends))).any():
        raise ValueError(f"the value {x[outside][0]:g} lies outside the breaks")
    if labels is False:
        return codes + 1.0
    # Breaks that the user wrote are spelt in full. Others get R's three digits, or as many as tell them apart.
    spellings = ([f"{b:.{digits}g}" for b in breaks] for digits in range(int(dig_lab or (3 if is_count else 12)), 18))
    spelt = next((names for names in spellings if len(set(names)) == len(names)), list(map(repr, breaks.tolist())))
    names = pd.Index([f"{a}{spelt[i]},{spelt[i + 1]}{b}" for i, (a, b) in enumerate(ends)])
    result = Factor(codes, names, contrast="poly" if ordered_result else "treatment", ordered=True)
    return result if labels is None else _relabelled(result, labels)


def _even_breaks(x: np.ndarray, count: float) -> np.ndarray:
    """Intervals of equal width. The outer breaks move out by a thousandth of the range, to take in its ends."""
    if not 2 <= count <= _MOST_LEVELS:
        raise ValueError("give a number of intervals, from 2, or the breaks, as in `c(0, 10, Inf)`")
    low, high = x.min(), x.max()
    if not np.isfinite(high - low):
        raise ValueError("its values must be finite")
    margin = (high - low or abs(low) or 1) / 1000
    inner = np.linspace(*((low, high) if low < high else (low - margin, high + margin)), int(count) + 1)[1:-1]
    return np.r_[low - margin, inner, high + margin]
