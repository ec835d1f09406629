"""The effects of some groups from their rows, with a fitted model's parameters and all its other effects held.

The held effects h go into the offset. They move with β, so the slopes of the new ones are taken along x + z'∂h/∂β.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.data.grouping import group
from mhglm.data.predictors import Joined
from mhglm.data.tiles import Grouped
from mhglm.errors import Status, raise_for
from mhglm.families.composite import Composite
from mhglm.families.parameters import Named
from mhglm.families.predictors import MAIN, Predictors
from mhglm.formula.response import Response
from mhglm.formula.rows import ModelMatrices
from mhglm.lmm.solver import Effects
from mhglm.methods.base import specify
from mhglm.methods.composites import GIVEN, at_values
from mhglm.methods.conditional import Given, at_parameters
from mhglm.methods.estimate import Estimate, Inputs, parameters_alone
from mhglm.methods.refined import refined_like
from mhglm.model.prediction import inputs_of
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
        return Batch(self.rows.take(chosen), self.response.take(chosen), self.codes[:, chosen], self.free[:, chosen])


class Computed(NamedTuple):
    level: int
    codes: np.ndarray
    effects: Any  # `Effects`, as the record holds them


def effects_of(record: Record, batch: Batch) -> list[Computed]:
    """Under nesting, the same levels must be free in every row."""
    names, levels = [groups.name for groups in record.hierarchy], np.flatnonzero(batch.free.any(axis=1)).tolist()
    z, held = [np.column_stack(batch.rows.z_columns(name)) for name in names], np.where(batch.free, -1, batch.codes)
    inputs, x = inputs_of(record, batch.rows, dict(zip(names, held, strict=True))), np.array(batch.rows.x)
    predictors = record.estimate.predictors or Predictors.of_one(x.shape[1], tuple(own.shape[1] for own in z))
    for level in np.flatnonzero(
        ~batch.free.all(axis=1)
    ).tolist():  # A column moves only with its own predictor's effects.
        slopes = own_slopes(record, level, held[level]) * (
            np.array(predictors.random[level])[:, None] == np.array(predictors.fixed, str)
        )
        x += np.einsum("ni,nip->np", z[level] * ~batch.free[level, :, None], slopes)
    under_held = not record.estimate.crossed and levels[0] > 0
    if under_held:  # The slopes along the ancestors' columns carry their variance into the paths'.
        x = np.column_stack([x, on_path_columns(record, len(x), z)])
        owners = dict(zip(sum(record.places, ()), sum(predictors.random, ()), strict=True))
        predictors = replace(predictors, fixed=(*predictors.fixed, *map(owners.get, range(record.path_width))))
    predictors = replace(
        predictors, random=tuple(predictors.random[level] for level in levels), offsets=predictors.names
    )

    # With crossed factors, the rows of all held groups stand in one spare group, whose columns are zero.
    local = [
        np.unique(np.where(batch.free[k], batch.codes[k], -1), return_index=True, return_inverse=True) for k in levels
    ]
    columns = [z[level] * batch.free[level, :, None] for level in levels]
    found = _posteriors(
        record, levels, x, columns, [inverse for *_, inverse in local], batch.response, inputs, predictors
    )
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
    record: Record,
    levels: list[int],
    x: np.ndarray,
    z: list,
    codes: list,
    response: Response,
    inputs: Inputs,
    predictors: Predictors,
) -> list[Any]:
    estimate, size = record.estimate, len(x)
    room = _padded_size(size, _FEWEST_ROWS) - size

    def padded(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((room, *values.shape[1:]), values.dtype)])

    weights, inputs = (
        np.ones(size) if response.weights is None else response.weights,
        inputs._replace(offset=np.zeros(size) + inputs.offset),
    )
    rows = x, z, response.y, [own.astype(np.int32) for own in codes], weights, inputs, response.censoring
    sizes, covs = (
        tuple(_padded_size(own.max() + 1, _FEWEST_GROUPS) for own in codes),
        tuple(estimate.random_cov[k] for k in levels),
    )
    setting = Static((sizes, estimate.crossed, refined_like(estimate.method), predictors))
    with in_float64():
        status, effects = on_host(
            _in_one_program(jax.tree.map(padded, rows), covs, parameters_alone(estimate), setting)
        )
    raise_for(Status(int(status)))
    return effects


def _padded_size(size: int, least: int) -> int:
    while least < size:
        least *= _GROWTH
    return least if least <= _MOST_PADDED else int(size)


@compilation.jit_whole
def _in_one_program(rows: tuple, covs: tuple, estimate: Estimate, setting: Static) -> tuple[Any, list[Effects]]:
    """Traced rows are tiled by their number alone, and every level keeps columns of its own."""
    (sizes, crossed, method, predictors), (x, z, y, codes, weights, inputs, censoring) = setting.value, rows

    def grouped(offset: Any, x: Any, z: list) -> Grouped:
        data = group(x, z, y, codes, sizes, weights=weights, offset=offset, crossed=crossed)
        return replace(data, structure=replace(data.structure, lone_rows=False))  # Padded sizes do not tell.

    if estimate._is_composite:
        columns = Joined(predictors, x, [tuple(own.T) for own in z], inputs.links, inputs.columns, censoring)
        data, given = columns.grouped(partial(grouped, inputs.offset)), Given(covs, jnp.ones(()), Named())
    else:
        data, given = grouped(inputs.links[MAIN], x, z), Given(covs, estimate.dispersion, Named.of(estimate))
    mean = estimate.mean and estimate.mean.value
    specification = specify(data.structure, estimate.family, method, "full", True, mean=mean, start=GIVEN)
    if isinstance(family := specification.family, Composite):
        specification = replace(specification, family=at_values(family, np.zeros(x.shape[1]), estimate.parameters))
    found, effects = at_parameters(data, given, specification, Static(False))
    return found.status, effects
