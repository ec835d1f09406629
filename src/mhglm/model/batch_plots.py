"""Figures of many responses' fits, and of power."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mhglm.errors import InputError
from mhglm.model.plots import ACCENT, INK, panels

_BINS = 20
_FALSE_DISCOVERIES, _USUAL_POWER = 0.05, 0.8
_MOST_VECTOR_POINTS = 3000  # More make a large and slow PDF.
_plain_text: Any = plt.rc_context({"text.parse_math": False})  # Labels are text, even those with dollar signs.


@_plain_text
def draw_tests(tidy: pd.DataFrame, kind: str, term: str | None) -> Figure:
    terms = list(tidy["term"].unique())
    if not terms or (term is not None and term not in terms):
        raise InputError(f"`term` is {term!r}. The fixed effects are {', '.join(terms) or 'none'}.")
    terms = [term] if term is not None else [own for own in terms if own != "Intercept"] or terms
    figure, axes = panels(
        len(terms), "P-values of the responses" if kind == "p_values" else "Effects and their p-values"
    )
    for axis, own in zip(axes, terms, strict=True):
        (_histogram if kind == "p_values" else _volcano)(axis, tidy[(tidy["term"] == own) & tidy["p_value"].notna()])
        axis.set_title(own)
    return figure


def _histogram(axis: Any, tests: Any) -> None:
    axis.hist(tests["p_value"], _BINS, range=(0, 1), color=INK)
    axis.axhline(len(tests) / _BINS, color=ACCENT, linewidth=1, label="if none has an effect")
    axis.set(xlabel="p-value", ylabel="responses", xlim=(0, 1))
    axis.legend()


def _volcano(axis: Any, tests: Any) -> None:
    heights, found = -np.log10(tests["p_value"].clip(np.finfo(float).tiny)), tests["q_value"] < _FALSE_DISCOVERIES
    style = {"s": 8, "alpha": 0.6, "linewidths": 0, "rasterized": len(tests) > _MOST_VECTOR_POINTS}
    axis.scatter(tests["estimate"][~found], heights[~found], color=INK, **style)
    label = f"{found.sum():,} with q < {_FALSE_DISCOVERIES}"
    axis.scatter(tests["estimate"][found], heights[found], color=ACCENT, label=label, **style)
    axis.set(xlabel="estimate", ylabel="−log₁₀ p")
    axis.legend()


@_plain_text
def draw_shares(icc: pd.DataFrame, term: str | None) -> Figure:
    if term is not None:
        raise InputError('`term` does not go with kind="variance".')
    names = list(icc["group"].unique())
    shares = icc["icc"].to_numpy().reshape(-1, max(len(names), 1))
    if not len(shares := shares[np.isfinite(shares).all(axis=1)]):
        raise InputError("There are no random effects to plot.")
    figure, axes = panels(len(names) + 1, "Shares of the variance that the fixed effects leave")
    for axis, name, own in zip(axes, [*names, "Residual"], [*shares.T, 1 - shares.sum(axis=1)], strict=True):
        axis.hist(own, _BINS, range=(0, 1), color=INK)
        axis.set(title=name, xlabel="share", ylabel="responses", xlim=(0, 1))
    return figure


@_plain_text
def draw_power(table: pd.DataFrame) -> Figure:
    """Against the last of the factors whose sizes vary, with a line for each term and each size of the others."""
    factors = list(table.columns[: list(table.columns).index("term")])
    varying = [name for name in factors if len(set(table[name])) > 1] or factors[-1:]
    along, figure, (axis,) = (varying or ["term"])[-1], *panels(1, "Power, with 95% intervals")
    figure.set_figwidth(5)
    for key, own in table.groupby(["term", *varying[:-1]], sort=False):
        term, *sizes = key  # pyright: ignore[reportGeneralTypeIssues]
        label = ", ".join([term, *(f"{name}: {size}" for name, size in zip(varying, sizes, strict=False))])
        own: Any = own.sort_values(along)
        bars = np.array([own["power"] - own["lower"], own["upper"] - own["power"]])
        axis.errorbar(own[along], own["power"], bars, marker="o", capsize=3, label=label)
    axis.axhline(_USUAL_POWER, color="gray", linewidth=1, linestyle="--")
    axis.set(xlabel=f"groups of {along}" if factors else "", ylabel="power", ylim=(0, 1.02))
    if factors:
        axis.legend()
    return figure
