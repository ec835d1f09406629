"""Copy known rows into their tiles on the host.

Rows are read in the user's order and written to their places. That is twice as fast as fetching them by group,
since a core waits for each random read but not for a write.
"""

from typing import Any

import jax
import numpy as np

from mhglm.data.arguments import Arguments, Source
from mhglm.data.layout import Destinations, Placement, Shape
from mhglm.data.tiles import Shard
from mhglm.errors import InputError
from mhglm.runtime.host import aligned_array, release_unused
from mhglm.runtime.threads import in_threads

_PART_VALUES = 1 << 17  # for one thread at a time


def fill_stacks(given: Arguments, destinations: Destinations, placement: Placement, shape: Shape) -> list[Shard]:
    """Their arrays are NumPy's, and aligned so that JAX can adopt them on a CPU."""
    release_unused()  # Otherwise an earlier fit's tiles would stay until these are full.
    padded, width = (*placement.fill.shape, shape.length), len(given.sources)
    by_row, runs = aligned_array((*padded, width), given.dtype, zeroed=True), _runs(given.sources)
    named = {"y": given.y, "weights": given.weights, "offset": given.offset}
    vectors = {name: aligned_array(padded, given.dtype, zeroed=True) for name in named if named[name] is not None}
    crossed = [aligned_array(padded, np.dtype(np.int32), zeroed=True) for _ in given.crossed_codes]
    step, whole_row = max(_PART_VALUES // width, 1 << 12), np.dtype((np.void, width * given.dtype.itemsize))

    def scatter(first: int) -> None:
        rows, places = destinations.of(slice(first, first + step))
        values = _finite(_side_by_side(runs, rows, given.dtype), "x` or `z", rows)
        by_row.view(whole_row).put(places, values.view(whole_row), "clip")
        for name, out in vectors.items():
            out.ravel()[places] = _finite(named[name][rows].astype(given.dtype, copy=False), name, rows)
        for out, codes in zip(crossed, given.crossed_codes, strict=True):
            out.ravel()[places] = codes[rows]

    def stack(first: int) -> Shard:
        own = slice(first, first + shape.depth)
        columns = by_row[own].reshape(shape.depth, width, *padded[1:])
        for out, shard in zip(columns, by_row[own], strict=True):
            out[:] = shard.transpose(2, 0, 1).copy()
        y, weights, offset = (vectors[name][own] if name in vectors else None for name in named)
        np.copyto(vectors["y"][own], 1, where=np.arange(shape.length, dtype=np.int32) >= placement.fill[own, :, None])
        tree = placement.tree._replace(crossed=tuple(crossed))
        fill, tree = jax.tree.map(lambda leaf: leaf[own], (placement.fill, tree))
        return Shard._make([columns, y, weights, offset, fill, tree])

    with np.errstate(over="ignore"):
        in_threads(scatter, range(0, len(destinations.ranks), step))
    return in_threads(stack, range(0, len(by_row), shape.depth))


def _runs(sources: list[Source]) -> list[np.ndarray]:
    """The stored columns as a few matrices: neighbouring columns of one array move together."""
    runs: list[tuple[np.ndarray, int, int]] = []
    for array, j in sources:
        if j is None:
            runs.append((array[:, None], 0, 1))
        elif runs and runs[-1][0] is array and runs[-1][2] == j:
            runs[-1] = array, runs[-1][1], j + 1
        else:
            runs.append((array, j, j + 1))
    return [array[:, start:stop] for array, start, stop in runs]


def _side_by_side(runs: list[np.ndarray], rows: Any, dtype: np.dtype) -> np.ndarray:
    if len(runs) == 1:
        return np.ascontiguousarray(runs[0][rows], dtype)
    parts = [run[rows] for run in runs]
    out = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), dtype)
    return np.concatenate(parts, axis=1, out=out, casting="unsafe")


def _finite(values: np.ndarray, name: str, rows: slice | np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        first = np.nonzero(~np.isfinite(values))[0][0]
        raise not_finite(name, values.dtype, rows.start + first if isinstance(rows, slice) else rows[first])
    return values


def not_finite(name: str, dtype: np.dtype, row: Any) -> InputError:
    return InputError(
        f"`{name}` holds NaN or infinity (as {dtype}) at row index {row}. Remove that row or give it weight 0."
    )
