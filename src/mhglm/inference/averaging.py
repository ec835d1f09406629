"""Averages over a grid that is never made whole: each term of a product has only the axes that it depends on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mhglm.formula.design import Design
from mhglm.inference.hypotheses import without_rounding

Axis = tuple[str, str]  # "factor" and a variable's key, or "column" and a column's name

_LARGEST_PRODUCT = 1 << 26  # values on the way to a sum; einsum's own limit would make it loop over the whole grid


class OnAxes(NamedTuple):
    axes: list[Axis]
    values: np.ndarray  # with a dimension for each


def nested_weights(design: Design, key: str, kept: Mapping[str, np.ndarray], only_observed: bool = False) -> OnAxes:
    """Equal shares for the levels of a nested factor that occur within each cell of its parents.

    `kept` has the positions of the levels that are on the grid; by default all are. A cell of the parents with no rows
    gets every level, so that a mean over it is seen not to be estimable.
    """
    parents, cells = (design.nests or {})[key]
    keys = [*parents, key]
    observed = np.zeros([len(design.levels[own]) for own in keys])
    observed[tuple(np.transpose(cells))] = 1
    if not only_observed:
        observed[~observed.any(axis=-1)] = 1
    observed = observed[np.ix_(*(kept.get(own, range(len(design.levels[own]))) for own in keys))]
    return OnAxes([("factor", own) for own in keys], observed / np.maximum(observed.sum(axis=-1, keepdims=True), 1))


def averaged(parts: Sequence[OnAxes], weights: Sequence[OnAxes], chosen: Mapping[Axis, int]) -> np.ndarray:
    """Σ w Π parts / Σ w over all axes but the chosen, whose sizes are given; w is the product of the weights.

    There is a value for each cell of the chosen axes, the last varying fastest. It is NaN where w is zero throughout.
    """
    weights = _linked(weights, {*chosen, *(axis for part in parts for axis in part.axes)})
    sizes = dict(chosen) | {axis: n for part in parts for axis, n in zip(part.axes, part.values.shape, strict=True)}
    weights += [OnAxes([axis], np.ones(size)) for axis, size in sizes.items()]
    axes = list(dict.fromkeys(axis for weight in weights for axis in weight.axes))
    plan = len(weights) > len(sizes) and ("greedy", _LARGEST_PRODUCT)

    def total(terms: Sequence[OnAxes]) -> np.ndarray:
        operands = [own for term in (*terms, *weights) for own in (term.values, list(map(axes.index, term.axes)))]
        return np.einsum(*(operands or [np.ones(()), []]), list(map(axes.index, chosen)), optimize=plan).ravel()

    with np.errstate(invalid="ignore"):
        return without_rounding(total(parts), total([OnAxes(own, np.abs(values)) for own, values in parts])) / total([])


def _linked(weights: Sequence[OnAxes], axes: set[Axis]) -> list[OnAxes]:
    """Those that a chain of shared axes ties to these. The others cancel."""
    reached = axes.union(*(weight.axes for weight in weights if axes & set(weight.axes)))
    return [own for own in weights if axes & set(own.axes)] if reached == axes else _linked(weights, reached)
