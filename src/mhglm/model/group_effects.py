"""The effects of some groups from their rows, with a fitted model's parameters and all its other effects held.

The held effects h go into the offset. They move with β, so the slopes of the new ones are taken along x + z'∂h/∂β.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mhglm.data.grouping import group
from mhglm.errors import Status, raise_for
from mhglm.families.parameters import Named
from mhglm.formula.response import Response
from mhglm.formula.rows import ModelMatrices
from mhglm.lmm.solver import Effects
from mhglm.methods.base import specify
from mhglm.methods.conditional import Given, at_parameters
from mhglm.methods.refined import refined_like
from mhglm.model.prediction import linear_predictor
from mhglm.model.prediction_variance import on_path_columns, own_slopes
from mhglm.model.record import Record, in_float64, on_host
from mhglm.runtime import compilation
from mhglm.runtime.tracing import Static

# Small tables are padded to these times a power of _GROWTH, so that one user after another takes the same program.
_FEWEST_ROWS, _FEWEST_GROUPS, _GROWTH = 256, 4, 4
_MOST_PADDED = 1 << 14  # Beyond, the padding would cost more than to compile.


class Batch(NamedTuple):
    rows: ModelMatrices
    response: Response
    codes: np.ndarray  # (levels, rows); those of new groups follow the model's own
    free: np.ndarray  # (levels, rows): whether the row's group is computed, and not held

    def take(self, chosen: np.ndarray) -> "Batch":
        if chosen.all():
            return self
        x, y, weights, offset = self.rows.x, self.response.y, self.response.weights, self.rows.offset
        z: Any = {name: tuple(column[chosen] for column in self.rows.z_columns(name)) for name in self.rows.z}
        rows = ModelMatrices(x[chosen], z, None if offset is None else offset[chosen])
        response = Response(y[chosen], None if weights is None else weights[chosen])
        return Batch(rows, response, self.codes[:, chosen], self.free[:, chosen])


class Computed(NamedTuple):
    level: int
    codes: np.ndarray
    effects: Any  # `Effects`, as the record holds them


def effects_of(record: Record, batch: Batch) -> list[Computed]:
    """Under nesting, the same levels must be free in every row."""
    names, levels = [groups.name for groups in record.hierarchy], np.flatnonzero(batch.free.any(axis=1)).tolist()
    z, held = [np.column_stack(batch.rows.z_columns(name)) for name in names], np.where(batch.free, -1, batch.codes)
    offset, x = linear_predictor(record, batch.rows, dict(zip(names, held, strict=True))), np.array(batch.rows.x)
    for level in np.flatnonzero(~batch.free.all(axis=1)).tolist():
        x += np.einsum("ni,nip->np", z[level] * ~batch.free[level, :, None], own_slopes(record, level, held[level]))
    under_held = not record.estimate.crossed and levels[0] > 0
    if under_held:  # The slopes along the ancestors' columns carry their variance into the paths'.
        x = np.column_stack([x, on_path_columns(record, len(x), z)])

    # With crossed factors, the rows of all held groups stand in one spare group, whose columns are zero.
    local = [
        np.unique(np.where(batch.free[k], batch.codes[k], -1), return_index=True, return_inverse=True) for k in levels
    ]
    columns = [z[level] * batch.free[level, :, None] for level in levels]
    found = _posteriors(record, levels, x, columns, [inverse for *_, inverse in local], batch.response, offset)
    computed = []
    for depth, (level, (codes, first_rows, _)) in enumerate(zip(levels, local, strict=True)):
        kept = np.flatnonzero(codes >= 0)
        own: Any = Effects._make(None if part is None else part[kept] for part in found[depth])
        if record.estimate.crossed:
            own = own._replace(loadings=0)
        else:
            own = _with_paths(record, levels, depth, own, held[levels[0] - 1, first_rows] if under_held else None)
        computed.append(Computed(level, codes[kept], own))
    return computed


def path_var_of(record: Record, effects: Sequence[Any], level: int, codes: np.ndarray) -> np.ndarray:
    """Of these groups. The outermost level stores none, since its path is the group alone."""
    if level:
        return effects[level].path_var[codes]
    placing = record.to_path(0)
    return placing @ effects[0].var[codes] @ placing.T


def _with_paths(record: Record, levels: list[int], depth: int, own: Any, ancestors: np.ndarray | None) -> Any:
    """From the free levels' own columns to those of the record's paths, with any held `ancestors`."""
    placing = record.to_path(*levels)
    slope, q = placing @ own.path_slope, own.mean.shape[1]
    var = placing @ own.path_var @ placing.T if depth else placing[:, :q] @ own.var @ placing[:, :q].T
    if ancestors is None:
        return own._replace(path_var=var, path_slope=slope)
    p, level = len(record.estimate.fixed), levels[0] - 1
    kept = np.eye(record.path_width) + slope[..., p:]  # the share of a change of the ancestors' effects that stays
    var += kept @ path_var_of(record, record.effects, level, ancestors) @ kept.mT
    return own._replace(
        path_var=var, path_slope=slope[..., :p] + np.asarray(record.effects[level].path_slope)[ancestors]
    )


def _posteriors(
    record: Record, levels: list[int], x: np.ndarray, z: list, codes: list, response: Response, offset: np.ndarray
) -> list[Any]:
    estimate, room = record.estimate, _padded_size(len(x), _FEWEST_ROWS) - len(x)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((room, *values.shape[1:]), values.dtype)])

    weights = np.ones(len(x)) if response.weights is None else response.weights
    rows = padded(x), [padded(own) for own in z], padded(response.y), [padded(own.astype(np.int32)) for own in codes]
    sizes = tuple(_padded_size(own.max() + 1, _FEWEST_GROUPS) for own in codes)
    given = Given(tuple(estimate.random_cov[level] for level in levels), estimate.dispersion, Named.of(estimate))
    setting = Static((sizes, estimate.crossed, estimate.family, refined_like(estimate.method)))
    with in_float64():
        status, effects = on_host(_in_one_program(rows, padded(weights), padded(offset), given, setting))
    raise_for(Status(int(status)))
    return effects


def _padded_size(size: int, least: int) -> int:
    while least < size:
        least *= _GROWTH
    return least if least <= _MOST_PADDED else int(size)


@compilation.jit_whole
def _in_one_program(rows: tuple, weights: Any, offset: Any, given: Given, setting: Static) -> tuple[Any, list[Effects]]:
    """Traced rows are tiled by their number alone, and every level keeps columns of its own."""
    sizes, crossed, family, method = setting.value
    x, z, y, codes = rows
    data = group(x, z, y, codes, sizes, weights=weights, offset=offset, crossed=crossed)
    data = replace(data, structure=replace(data.structure, lone_rows=False))  # Padded sizes do not tell.
    found, effects = at_parameters(data, given, specify(data.structure, family, method, "full", True), Static(False))
    return found.status, effects
