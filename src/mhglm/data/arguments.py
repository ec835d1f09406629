"""Check the shapes and types of the arrays that a user passes, and find the columns that they share."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mhglm.data.crossing import crossing_of
from mhglm.data.structure import Structure
from mhglm.errors import InputError
from mhglm.runtime import compilation
from mhglm.runtime.devices import device_of, is_accelerator
from mhglm.runtime.tracing import is_staging, is_traced

Source = tuple[Any, int | None]  # an array, and which of its columns; None if it is a column


class Arguments(eqx.Module):
    """A pytree, which holds an array once however many of its columns are stored."""

    arrays: list[Any]
    picks: tuple[tuple[int, int | None], ...] = eqx.field(static=True)  # as `sources`, by position in `arrays`
    y: Any
    weights: Any
    offset: Any
    groups: list[Any]
    num_groups: tuple[int, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, sources: Sequence[Source], *others: Any) -> "Arguments":
        arrays = {id(array): array for array, _ in sources}
        return cls(list(arrays.values()), tuple((list(arrays).index(id(array)), j) for array, j in sources), *others)

    @property
    def sources(self) -> list[Source]:
        """Of the stored columns."""
        return [(self.arrays[k], j) for k, j in self.picks]

    @property
    def crossed_codes(self) -> list[Any]:
        return [self.groups[level] for level in self.structure.others]


def is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def _stays_on_device(value: Any) -> bool:
    """Under jit it would become traced when it is looked at, so there it is copied to the host."""
    return (device := device_of(value)) is not None and is_accelerator(device) and not is_staging()


def as_numbers(value: Any, name: str, if_masked: str = "Fill them.") -> Any:
    """A tracer, an accelerator's array, or else a NumPy array, which on a CPU shares the memory of a JAX array."""
    try:
        array = value if _stays_on_device(value) else (jnp if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of numbers: {error}") from error
    if np.ma.is_masked(value):
        raise InputError(f"`{name}` has masked values. {if_masked}")
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise InputError(f"`{name}` has type {array.dtype}. Pass real numbers, or use `mhglm.fit` with a table.")
    return array


def as_array(value: Any, name: str, ndim: int, rows: int | None = None) -> Any:
    array = as_numbers(value, name, "Remove those rows, or fill them and give them weight 0.")
    if array.ndim != ndim or (rows is not None and len(array) != rows):
        wanted = ("n" if rows is None else str(rows)) + (", columns" if ndim == 2 else ",")
        raise InputError(f"`{name}` has shape {array.shape}. It must have shape ({wanted}), with a row of `x` each.")
    return array


def as_codes(value: Any, rows: int) -> Any:
    if not (is_traced(value) or isinstance(value, jax.Array)) and np.asarray(value).dtype.kind not in "iu" and rows:
        raise InputError(
            f"`groups` has type {np.asarray(value).dtype}. Pass integer codes in [0, num_groups), as "
            "`numpy.unique(labels, return_inverse=True)` makes them."
        )
    codes = as_array(value, "groups", 1, rows)
    if codes.dtype.kind not in "iu" and rows:
        raise InputError(f"`groups` has type {codes.dtype}. Pass integer codes in [0, num_groups).")
    return codes


def is_selection(z: Any) -> bool:
    """Whether it lists columns one by one, and is no array of them."""
    return isinstance(z, tuple) or (isinstance(z, list | range) and all(is_count(j, 0) for j in z))


def random_sources(x: Any, z: Any) -> list[Source]:
    """The columns of one level's `z`: an array, or a tuple of indices into `x` and of columns."""
    if not is_selection(z):
        array = as_array(z, "z", 2, len(x))
        sources: list[Source] = [(array, j) for j in range(array.shape[1])]
    else:
        sources = []
        for column in z:
            if is_traced(column) and jnp.ndim(column) == 0:
                raise InputError("The indices in `z` are traced. Under jit, close over them or make them static.")
            if np.ndim(column) > 0:
                sources.append((as_array(column, "z", 1, len(x)), None))
            elif is_count(column, -x.shape[1]) and column < x.shape[1]:
                sources.append((x, int(column) % x.shape[1]))
            else:
                raise InputError(f"`z` has the index {column!r}, but `x` has {x.shape[1]} columns.")
    if not sources:
        raise InputError("`z` has no columns. A random intercept is a column of ones.")
    return sources


def column_of(source: Source) -> Any:
    return source[0] if source[1] is None else source[0][:, source[1]]


def by_level(value: Any, name: str, levels: int) -> Sequence[Any]:
    if not isinstance(value, Sequence) or len(value) != levels:
        raise InputError(f"With {levels} factors, `{name}` must be a list of {levels}; if nested, the outermost first.")
    return value


def read_arguments(
    x: Any, z: Any, y: Any, groups: Any, num_groups: Any, weights: Any, offset: Any, crossed: bool = False
) -> Arguments:
    x = as_array(x, "x", 2)
    rows = len(x)
    nested = isinstance(num_groups, Sequence)
    sizes = tuple(num_groups) if nested else (num_groups,)
    if not sizes or not all(is_count(size) and size < 2**31 - 1 for size in sizes):
        raise InputError(f"`num_groups` is {num_groups!r}. Use a positive integer; under jit it must be static.")
    z, groups = (by_level(v, name, len(sizes)) if nested else [v] for v, name in ((z, "z"), (groups, "groups")))
    y = as_array(y, "y", 1, rows)
    weights = None if weights is None else as_array(weights, "weights", 1, rows)
    offset = None if offset is None else as_array(offset, "offset", 1, rows)

    stored, fixed, random = _stored_columns(x, z)
    values = [source[0] for source in stored] + [v for v in (y, weights, offset) if v is not None]
    floats = [value.dtype for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    dtype = np.float64 if not floats or max(f.itemsize for f in floats) > 4 else np.float32
    sizes = tuple(map(int, sizes))
    crossing = crossing_of(list(map(len, random)), sizes, rows) if crossed and len(sizes) > 1 else None
    return Arguments.of(
        stored,
        y,
        weights,
        offset,
        [as_codes(codes, rows) for codes in groups],
        sizes,
        Structure(fixed, random, nested, weights is not None, crossing=crossing).with_rows(rows, sizes),
        np.dtype(jax.dtypes.canonicalize_dtype(dtype)),
    )


def sent_to_device(given: Arguments) -> Arguments:
    """JAX would wrap a wide integer silently, so codes are first clipped to just outside their range."""

    def cast(values: Any) -> Any:
        return values.astype(given.dtype, copy=False) if isinstance(values, np.ndarray) else values

    def narrow(codes: Any, size: int) -> Any:
        if not isinstance(codes, np.ndarray) or codes.dtype.itemsize <= 4:
            return codes
        return np.clip(codes, -(codes.dtype.kind == "i"), size).astype(np.int32)

    with np.errstate(over="ignore"):
        arrays, y, weights, offset = jax.tree.map(cast, (given.arrays, given.y, given.weights, given.offset))
    groups = list(map(narrow, given.groups, given.num_groups))
    return jax.device_put(replace(given, arrays=arrays, y=y, weights=weights, offset=offset, groups=groups))


def _stored_columns(x: Any, z: Sequence[Any]) -> tuple[list[Source], tuple[int, ...], tuple[tuple[int, ...], ...]]:
    """The distinct columns, and where among them are the fixed ones and each level's random ones."""
    fixed: list[Source] = [(x, j) for j in range(x.shape[1])]
    stored: list[Source] = []
    levels = [random_sources(x, level) for level in z]
    same = _comparison([x, *(array for level in levels for array, _ in level)])

    def position(source: Source) -> int:
        source = next((other for other in fixed + stored if same(source, other)), source)
        if not any(source is other for other in stored):
            stored.append(source)
        return next(k for k, other in enumerate(stored) if other is source)

    random = tuple(tuple(map(position, level)) for level in levels)
    stored += [source for source in fixed if not any(source is other for other in stored)]
    places = tuple(next(k for k, other in enumerate(stored) if other is source) for source in fixed)
    return stored, places, random


def _comparison(arrays: Sequence[Any]) -> Callable[[Source, Source], bool]:
    """Whether two of their columns are known to be the same. On an accelerator, one program compares them all."""
    known = {id(array): array for array in arrays if not is_traced(array)}
    on_device = len(known) > 1 and any(map(device_of, known.values()))
    equal = jax.device_get(_equal_columns(list(known.values()))) if on_device else None

    def same(first: Source, second: Source) -> bool:
        if first[0] is second[0]:
            return first[1] == second[1]
        if is_traced((first[0], second[0])):
            return False
        if equal is not None:
            a, b = (list(known).index(id(array)) for array, _ in (first, second))
            return bool(equal[a][b][first[1] or 0, second[1] or 0])
        one, other = column_of(first), column_of(second)
        return np.array_equal(one[:64], other[:64]) and np.array_equal(one, other)

    return same


@compilation.jit_heavy
def _equal_columns(arrays: list[Any]) -> list[list[Any]]:
    """For each two of the arrays, which columns of the one equal which of the other."""
    matrices = [array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays]
    with jax.numpy_dtype_promotion("standard"):
        return [[None if a is b else jnp.all(a[:, :, None] == b[:, None], axis=0) for b in matrices] for a in matrices]
