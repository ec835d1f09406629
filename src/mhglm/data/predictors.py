"""Rows with several predictors, as the columns of one model.

Each predictor's columns are stored apart from any other's, even equal ones. After them come those that no coefficient
multiplies: the predictors' own offsets, the columns of a nonlinear mean, and the censoring.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mhglm.data.arguments import as_numbers, by_level, is_count, is_selection
from mhglm.data.tiles import Grouped
from mhglm.errors import InputError
from mhglm.families.censoring import Censoring, from_interval
from mhglm.families.predictors import MAIN, Predictors
from mhglm.runtime.tracing import is_traced

MAIN_KEY = "eta"  # what a user calls `MAIN`


class Joined(NamedTuple):
    """The columns of all predictors. Each array has the rows' axes, and then those of its own."""

    predictors: Predictors
    x: Any
    z: list[tuple[Any, ...]]  # by level: an index into x, or a column
    offsets: Mapping[str, Any]
    columns: Mapping[str, Any]
    censoring: Censoring | None = None

    @property
    def tile_length(self) -> int | None:
        """Where a row costs as much as in a joint model, padding and short loops cost more than tiles save."""
        return 1 if self.predictors.is_joint else None

    def grouped(self, group: Callable[[Any, list[tuple[int, ...]]], Grouped]) -> Grouped:
        """By `group(x, z)`, for one array of all columns and each level's indices into it."""
        predictors, rows, own = self.predictors, self.x.shape[:-1], {}
        owners, z = list(predictors.fixed), []
        for names, columns in zip(predictors.random, self.z, strict=True):
            for name, column in zip(names, columns, strict=True):
                if np.ndim(column) and (name, id(column)) not in own:
                    own[name, id(column)] = len(owners), column
                    owners.append(name)
            z.append(tuple(own[name, id(c)][0] if np.ndim(c) else c for name, c in zip(names, columns, strict=True)))
        rest = [*map(self.offsets.get, predictors.offsets), *(self.columns[name] for name, _ in predictors.columns)]
        parts = [self.x, *(column for _, column in own.values()), *rest, *(self.censoring or ())]
        xp: Any = jnp if is_traced(parts) else np
        dtype = np.result_type(np.float32, *(part.dtype for part in parts if part.dtype.kind == "f"))
        data = group(xp.concatenate([part.reshape(*rows, -1).astype(dtype) for part in parts if part.size], axis=-1), z)
        places = data.structure.fixed
        by_place = tuple(name for _, name in sorted(zip(places, owners, strict=False)))
        structure = replace(
            data.structure, fixed=places[: len(predictors.fixed)], predictors=predictors, owners=by_place
        )
        return replace(data, structure=structure)


def has_predictors(x: Any, columns: Any, upper: Any) -> bool:
    return isinstance(x, Mapping) or columns is not None or upper is not None


def joined(x: Any, z: Any, columns: Any, levels: int | None, ndim: int = 1) -> Joined:
    """From a user's arguments, whose rows have `ndim` axes. `levels` is None unless `z` is a list."""
    x = {_name(key): as_numbers(own, f"x[{key!r}]") for key, own in _by_predictor(x).items()}
    x = dict(sorted(x.items(), key=lambda item: item[0] != MAIN))
    if not x or (columns is not None and not isinstance(columns, Mapping)):
        raise InputError("`x` needs a predictor, and `columns` must be a dict of arrays by name.")
    columns = {name: as_numbers(own, f"columns[{name!r}]") for name, own in (columns or {}).items()}
    rows = next(iter(x.values())).shape[:ndim]
    for title, arrays, ranks in (("x", x, (1,)), ("columns", columns, (0, 1))):
        for name, own in arrays.items():
            if own.shape[:ndim] != rows or own.ndim - ndim not in ranks:
                raise InputError(
                    f"`{title}[{name or MAIN_KEY!r}]` has shape {own.shape}. It must have the rows {rows}, and then "
                    + ("an axis of columns." if title == "x" else "at most one more axis.")
                )
    if columns and (MAIN in x or set(columns) & set(x)):
        raise InputError('`columns` are for a nonlinear mean, which has no "eta". No predictor may share their names.')
    starts = dict(zip(x, np.cumsum([0, *(own.shape[-1] for own in x.values())]).tolist(), strict=False))
    random = [_random_columns(x, starts, own) for own in ([z] if levels is None else by_level(z, "z", levels))]
    predictors = Predictors(
        tuple(x),
        tuple(name for name, own in x.items() for _ in range(own.shape[-1])),
        tuple(tuple(name for name, _ in level) for level in random),
        columns=tuple((name, own.shape[ndim:]) for name, own in columns.items()),
    )
    xp: Any = jnp if is_traced(x) else np
    dtype = np.result_type(np.float32, *(own.dtype for own in x.values() if own.dtype.kind == "f"))
    whole = xp.concatenate([own.astype(dtype) for own in x.values()], axis=-1)
    return Joined(predictors, whole, [tuple(column for _, column in level) for level in random], {}, columns)


def with_upper(given: Joined, lower: Any, upper: Any) -> tuple[Joined, Any]:
    """With the response that stands for each interval."""
    if upper is None:
        return given, lower
    lower, upper = as_numbers(lower, "y"), as_numbers(upper, "upper")
    if not lower.shape == upper.shape == given.x.shape[:-1]:
        raise InputError(f"`y` and `upper` have shapes {lower.shape} and {upper.shape}. They must have a value a row.")
    if not is_traced((lower, upper)) and (is_empty := lower > upper).any():
        raise InputError(f"`upper` is under `y` at index {np.argwhere(is_empty)[0].tolist()}. `y` is the lower end.")
    dtype = np.result_type(np.float32, *(own.dtype for own in (given.x, lower, upper) if own.dtype.kind == "f"))
    y, censoring = from_interval(lower.astype(dtype), upper.astype(dtype))
    return given._replace(predictors=replace(given.predictors, is_censored=True), censoring=censoring), y


def _by_predictor(value: Any) -> Mapping[Any, Any]:
    return value if isinstance(value, Mapping) else {MAIN_KEY: value}


def _name(key: Any) -> str:
    if not isinstance(key, str) or not key:
        raise InputError(f"{key!r} is not the name of a predictor. Use text, such as {MAIN_KEY!r}.")
    return MAIN if key == MAIN_KEY else key


def _random_columns(x: Mapping[str, Any], starts: Mapping[str, int], z: Any) -> list[tuple[str, Any]]:
    """Of one level, in the order of `x`'s predictors."""
    z, found = {_name(key): own for key, own in _by_predictor(z).items()}, []
    if unknown := [name for name in z if name not in x]:
        raise InputError(f"`z` has the predictor {unknown[0] or MAIN_KEY!r}, which `x` has not.")
    for name in (name for name in x if name in z):
        (*rows, width), title = x[name].shape, f"z[{name or MAIN_KEY!r}]"
        own: Sequence[Any] = z[name] if is_selection(z[name]) else _columns_of(as_numbers(z[name], title))
        for column in own:
            if is_count(column, -width) and column < width:
                found.append((name, starts[name] + int(column) % width))
            elif np.ndim(column) and np.shape(column) == tuple(rows):
                found.append((name, as_numbers(column, title)))
            else:
                raise InputError(f"`{title}` must be columns with the rows {tuple(rows)}, or indices under {width}.")
    return found


def _columns_of(array: Any) -> list[Any]:
    return [array[..., j] for j in range(array.shape[-1])] if array.ndim else [array]
