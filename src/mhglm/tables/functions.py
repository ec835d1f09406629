"""The functions that a formula may call by name. Nothing else runs when a saved model predicts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from mhglm.tables import bases
from mhglm.tables.columns import as_factor
from mhglm.tables.labels import Factor, factorize, locate, spell

_CONTRASTS = {"treatment": "Treatment", "sum": "Sum", "helmert": "Helmert", "poly": "Poly"}


def as_levels(values: Any) -> pd.Index:
    """Labels that are written in a formula, in their order."""
    written = factorize(pd.Series(np.atleast_1d(values).tolist()))
    return written.levels[written.codes]


def _factor(x: Any, levels: Any = None) -> Factor:
    factor = as_factor(x)
    if levels is None:
        return factor
    levels = as_levels(levels)
    if not levels.is_unique:
        raise ValueError("`levels` repeats a label")
    factor = factor.without_unused()
    positions = locate(levels, factor.levels, "levels")
    if (positions < 0).any():
        raise ValueError(f"`levels` lacks the value {spell(factor.levels[positions < 0])[0]!r}")
    return factor.reorder(np.argsort(positions))


def _relevel(state: bases.State, x: Any, ref: Any) -> Factor:
    factor = as_factor(x)
    if state:
        return factor  # the design holds the order by now, and new rows need not have the reference
    factor = factor.without_unused()
    (first,) = locate(factor.levels, as_levels(ref), "ref")
    if first < 0:
        raise ValueError(f"{ref!r} is not one of the levels {spell(factor.levels[:10])}")
    state["found"] = True
    return factor.reorder(np.r_[first, np.delete(np.arange(len(factor.levels)), first)])


def _contrast(name: str, base: Any = None, reference: Any = None) -> tuple[str, Any]:
    return name, reference if base is None else base


def _coded(state: bases.State, x: Any, contrasts: Any = "contr.treatment", levels: Any = None) -> Factor:
    """formulaic's `C(x, contr.sum)` and `C(x, contr.treatment("b"))`."""
    if isinstance(contrasts, str) and contrasts in _CONTRAST_CALLS:
        contrasts = _CONTRAST_CALLS[contrasts]()
    if not isinstance(contrasts, tuple):
        raise ValueError(f"the contrasts must be one of {', '.join(f'contr.{name}' for name in _CONTRASTS)}")
    name, base = contrasts
    if base is not None and name != "treatment":
        raise ValueError("only contr.treatment takes a reference level")
    factor = _factor(x, levels) if base is None else _relevel(state, _factor(x, levels), base)
    state["found"] = True
    return replace(factor, contrast=name)


def _cut(x: np.ndarray, breaks: Any, right: bool = True, include_lowest: bool = False) -> Factor:
    if np.ndim(breaks) != 1 or len(breaks) < 2 or not np.all(np.diff(breaks) > 0):
        raise ValueError("give the breaks in rising order, as in `c(0, 10, Inf)`")
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    ends = [["(", "]"] if right else ["[", ")"] for _ in breaks[1:]]
    if include_lowest:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(ends) - 1
        ends[0 if right else -1] = ["[", "]"]
    if (outside := (codes < 0) | (codes >= len(ends))).any():
        raise ValueError(f"the value {x[outside][0]:g} lies outside the breaks")
    names = [f"{a}{breaks[i]:.12g},{breaks[i + 1]:.12g}{b}" for i, (a, b) in enumerate(ends)]
    return Factor(codes, pd.Index(names))


def _ifelse(test: np.ndarray, yes: Any, no: Any) -> Any:
    chosen = np.where(np.asarray(test) != 0, yes, no)
    return factorize(chosen) if chosen.dtype.kind == "U" else np.where(np.isnan(test), np.nan, chosen)


def _elementwise(ufunc: np.ufunc) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if len(values) != ufunc.nin:  # NumPy would write its result into an extra argument
            raise ValueError(f"it takes {ufunc.nin} argument{'s' * (ufunc.nin > 1)}")
        return ufunc(*values)

    return apply


_CONTRAST_CALLS = {
    spelling: partial(_contrast, name) for name, alias in _CONTRASTS.items() for spelling in (f"contr.{name}", alias)
}
_R_UFUNCS = "abs sqrt exp expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign"
_STATISTICS = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max}

# These get columns as they are. All others get them as float64.
ON_LABELS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "C": _coded,
}
# These get their state first.
STATEFUL: dict[str, Callable[..., Any]] = {
    **{name: getattr(bases, name) for name in ("scale", "center", "poly", "bs", "ns")},
    **{prefix + name: bases.statistic(f) for name, f in _STATISTICS.items() for prefix in ("", "np.")},
    "sd": bases.statistic(partial(np.std, ddof=1)),
    "np.std": bases.statistic(np.std),
    "relevel": _relevel,
    "C": _coded,
}
_KNOWN: dict[str, Callable[..., Any]] = {
    **ON_LABELS,
    **STATEFUL,
    **_CONTRAST_CALLS,
    **{name: _elementwise(getattr(np, name)) for name in _R_UFUNCS.split()},
    **dict.fromkeys(("c", "["), lambda *values: np.hstack(values) if values else np.empty(0)),
    **dict.fromkeys(("ifelse", "np.where"), _ifelse),
    **dict.fromkeys(("round", "np.round"), lambda x, digits=0: np.round(x, int(digits))),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "ceiling": _elementwise(np.ceil),
    "qlogis": lambda p: np.log(p) - np.log1p(-p),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "np.clip": lambda x, low, high: np.clip(x, low, high),
    "as.numeric": lambda x: x,
    "cut": _cut,
}
NAMES = tuple(name for name in _KNOWN if name != "[")


def known_function(name: str) -> Callable[..., Any] | None:
    name = name.replace("numpy.", "np.", 1)
    if name in _KNOWN:
        return _KNOWN[name]
    ufunc = vars(np).get(name[3:]) if name.startswith("np.") else None
    elementwise = isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and ufunc.signature is None
    return _elementwise(ufunc) if elementwise else None  # pyright: ignore[reportArgumentType]
