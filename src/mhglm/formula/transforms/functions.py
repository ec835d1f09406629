"""The functions that a formula may call by name. Nothing else runs when a saved model predicts."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy

from mhglm.formula.transforms import bases, contrasts, factors
from mhglm.io.labels import factorize


def _ifelse(test: np.ndarray, yes: Any, no: Any) -> Any:
    chosen = np.where(np.asarray(test) != 0, yes, no)
    if chosen.dtype.kind == "U":
        return factorize(chosen)
    return np.where(np.isnan(test), np.nan, chosen) if np.isnan(test).any() or chosen.dtype != bool else chosen


def _elementwise(ufunc: np.ufunc) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if len(values) != ufunc.nin:  # NumPy would write its result into an extra argument
            raise ValueError(f"it takes {ufunc.nin} argument{'s' * (ufunc.nin > 1)}")
        return ufunc(*values)

    return apply


_R_UFUNCS = "abs sqrt exp expm1 log2 log10 log1p sin cos tan sinh cosh tanh floor trunc sign"
_INVERSES = {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_STATISTICS = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max}

# These get their state first.
STATEFUL: dict[str, Callable[..., Any]] = {
    **{name: getattr(bases, name) for name in ("scale", "center", "poly", "bs", "ns")},
    **{prefix + name: bases.statistic(f) for name, f in _STATISTICS.items() for prefix in ("", "np.")},
    "sd": bases.statistic(partial(np.std, ddof=1)),
    "np.std": bases.statistic(np.std),
    "relevel": factors.relevel,
    "C": factors.coded,
}
# So do these, but they may have none.
MAY_LEARN: dict[str, Callable[..., Any]] = {
    "factor": factors.factor,
    **dict.fromkeys(("ordered", "as.ordered"), factors.ordered),
    **dict.fromkeys(("as.numeric", "as.double"), factors.as_numeric),
    "as.integer": factors.as_integer,
    "cut": factors.cut,
}
_PLAIN_ON_LABELS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "as.factor": factors.keep_factor,
    "as.character": factors.as_character,
    "interaction": factors.interaction,
}
NUMBERING = ("as.numeric", "as.double", "as.integer")  # They have a state if their argument is a factor.
# These get columns as they are. All others get them as float64.
ON_LABELS = {*_PLAIN_ON_LABELS, *MAY_LEARN, "relevel", "C"} - {"cut"}
# After their first argument these take levels, breaks or knots.
TAKING_VECTORS = {"factor", "as.factor", "ordered", "cut", "bs", "ns", "C", "%in%"}
TAKING_TEXT = {"factor", "ordered", "cut", "relevel", "interaction", "ifelse", "np.where", "c", "==", "!=", "%in%"}
_KNOWN: dict[str, Callable[..., Any]] = {
    **_PLAIN_ON_LABELS,
    **STATEFUL,
    **MAY_LEARN,
    **contrasts.CONTRAST_CALLS,
    **{name: _elementwise(getattr(np, name)) for name in _R_UFUNCS.split()},
    **{name: _elementwise(ufunc) for name, ufunc in _INVERSES.items()},
    **dict.fromkeys(("c", "["), lambda *values: np.hstack(values) if values else np.empty(0)),
    **dict.fromkeys(("ifelse", "np.where"), _ifelse),
    **dict.fromkeys(("round", "np.round"), lambda x, digits=0: np.round(x, int(digits))),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "ceiling": _elementwise(np.ceil),
    "qlogis": lambda p: np.log(p) - np.log1p(-p),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "pnorm": lambda x: scipy.special.ndtr(x),
    "qnorm": lambda p: scipy.special.ndtri(p),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "np.clip": lambda x, low, high: np.clip(x, low, high),
}
NAMES = tuple(name for name in _KNOWN if name != "[")


def known_function(name: str) -> Callable[..., Any] | None:
    name = name.replace("numpy.", "np.", 1)
    if name in _KNOWN:
        return _KNOWN[name]
    ufunc = vars(np).get(name[3:]) if name.startswith("np.") else None
    elementwise = isinstance(ufunc, np.ufunc) and ufunc.nout == 1 and ufunc.signature is None
    return _elementwise(ufunc) if elementwise else None  # pyright: ignore[reportArgumentType]
