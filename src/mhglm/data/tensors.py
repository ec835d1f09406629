"""`group_padded`: tensors that have a group in each row are tiles already, and need only a reshape."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mhglm.data import budget, layout
from mhglm.data.arguments import Arguments, as_numbers, column_of, is_selection, read_arguments, sent_to_device
from mhglm.data.predictors import has_predictors, joined, with_upper
from mhglm.data.tiles import Grouped, Shard, held_stacks
from mhglm.errors import InputError, Status, worst_status
from mhglm.runtime import compilation
from mhglm.runtime.devices import on_accelerator, where_the_data_are
from mhglm.runtime.sharding import on_any_mesh
from mhglm.runtime.tracing import Static, is_staging, is_traced


@where_the_data_are
def group_padded(
    x: Any,
    z: Any,
    y: Any,
    mask: Any = None,
    weights: Any = None,
    offset: Any = None,
    *,
    columns: Any = None,
    upper: Any = None,
) -> Grouped:
    """Takes m groups of up to n rows each as they are, for `estimate`, `condition` or `summarize`. Nothing is sorted.

    Args:
        x: (m, n, p) fixed-effect columns.
        z: (m, n, q) random-effect columns, or a tuple of column indices into `x`.
        y: (m, n) responses.
        mask: (m, n), true where there is a row; by default everywhere. What stands elsewhere, even NaN, changes no
            value and no derivative.
        weights: (m, n) prior weights. A weight of 0 masks its row.
        offset: (m, n) a known part of the linear predictor.
        columns, upper: as for `group`, with the axes (m, n) for its rows. `x` and `z` may be dicts, as there.

    Returns:
        What `group` would, with the groups' positions as their codes. Any argument may be traced.

    Raises:
        InputError: for a wrong shape or type; or, in a row, a value that is not finite or a negative weight. Bad values
            that are traced set the fit's status instead.

    Examples:
        >>> x = np.column_stack([np.ones(180), sleepstudy["Days"]]).reshape(18, 10, 2)
        >>> y = sleepstudy["Reaction"].to_numpy().reshape(18, 10)
        >>> int(mhglm.estimate(mhglm.group_padded(x, (0, 1), y, mask=x[..., 1] >= 2)).nobs)
        144
    """
    if has_predictors(x, columns, upper):
        several, y = with_upper(joined(x, z, columns, None, ndim=2), y, upper)
        return several.grouped(lambda x, z: group_padded(x, z[0], y, mask, weights, offset))
    same, x = z is x, as_tensor(x, "x", None, columns=True)
    (m, n), named = x.shape[:2], {"y": y, "weights": weights, "offset": offset}
    if not m:
        raise InputError("`x` has no groups.")
    y, weights, offset = (None if v is None and k != "y" else as_tensor(v, k, (m, n)) for k, v in named.items())
    used = read_mask(mask, (m, n))
    if weights is not None:
        used = weights != 0 if used is None else used & (weights != 0)

    rows = x.reshape(m * n, x.shape[2])
    y, weights, offset = (None if value is None else value.reshape(m * n) for value in (y, weights, offset))
    z, no_codes = rows if same else flat_columns(z, (m, n)), np.broadcast_to(np.int32(0), m * n)
    given = replace(read_arguments(rows, z, y, no_codes, m, weights, offset), groups=[])
    return Grouped(*_stacks(given, used, m, n), given.structure, given.num_groups)


def as_tensor(value: Any, name: str, shape: tuple[int, ...] | None, columns: bool = False) -> Any:
    """With a group in each row; `shape` is that of the groups and rows, if it is known."""
    array = as_numbers(value, name, "Give the mask as `mask`, and the values as a plain array.")
    if array.ndim != 2 + columns or (shape is not None and array.shape[:2] != shape):
        wanted = ", ".join([*map(str, shape or ("groups", "rows")), *["columns"] * columns])
        raise InputError(f"`{name}` has shape {array.shape}. It must have shape ({wanted}).")
    return array


def read_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    if mask is None:
        return None
    mask = as_tensor(mask, "mask", shape)
    if mask.dtype == bool:
        return mask
    if not is_traced(mask) and not ((mask == 0) | (mask == 1)).all():
        raise InputError("`mask` must hold true or false, or 1 or 0. Pass other weights as `weights`.")
    return mask != 0


def flat_columns(z: Any, shape: tuple[int, ...]) -> Any:
    """`z` as `group` takes it."""
    if is_selection(z):
        return tuple(as_tensor(column, "z", shape).ravel() if np.ndim(column) else column for column in z)
    z = as_tensor(z, "z", shape, columns=True)
    return z.reshape(shape[0] * shape[1], z.shape[2])


def _stacks(given: Arguments, used: Any, m: int, n: int) -> tuple[tuple[Shard, ...], Any]:
    width, cut = len(given.picks), None
    if on_accelerator():
        cut = budget.cut_for(budget.Size(m * n, m * -(-n // layout.LONGEST_TILE), width, given.dtype.itemsize))
    shape, held = layout.tensor_shape(m, n, width, cut)
    sizes = Static((m, n, shape, held))
    if is_traced((given, used)):
        stack, status = _tiled(given, used, sizes)
        return (stack,), status
    if cut and not (cut.is_streamed or is_staging()):
        stack, status = _tiled_on_device(sent_to_device(given), used, sizes)
        if not jax.device_get(status):  # Otherwise the host says which value is bad.
            return (stack,), status
    stack, _ = _tiled(jax.device_get(given), jax.device_get(used), sizes)
    starts = range(0, len(stack.fill), shape.depth)
    parts = [jax.tree.map(lambda leaf, k=k: leaf[k : k + shape.depth], stack) for k in starts]
    return held_stacks(parts, bool(cut and cut.is_streamed))


@on_any_mesh
def _tiled(given: Arguments, used: Any, sizes: Static) -> tuple[Shard, Any]:
    """With a status if the values are traced."""
    (m, n, shape, held), traced, problems = sizes.value, is_traced((given, used)), {}
    xp: Any = jnp if traced else np
    fill, tree = layout.place_tensor(m, n, shape, held)

    def in_tiles(values: Any, name: str, padding: int) -> Any:
        """Masked cells, and traced values that set the status, become padding."""
        with np.errstate(over="ignore"):
            values = xp.asarray(values, given.dtype).reshape(m, n)
        values = values if used is None else xp.where(used, values, padding)
        for status, cells in _faults(values, name).items():
            if traced:
                problems[status] = problems.get(status, False) | jnp.any(cells)
                values = jnp.where(cells, padding, values)
            elif cells.any():
                raise _refusal(status, name, cells)
        room = (0, len(fill) * held - m), (0, shape.tiles // held * shape.length - n)
        return xp.pad(values, room, constant_values=padding).reshape(*fill.shape, shape.length)

    weights = xp.ones((m, n), given.dtype) if given.weights is None and used is not None else given.weights
    stack = Shard(
        xp.stack([in_tiles(column_of(source), "x` or `z", 0) for source in given.sources], axis=1),
        in_tiles(given.y, "y", 1),
        None if weights is None else in_tiles(weights, "weights", 0),
        None if given.offset is None else in_tiles(given.offset, "offset", 0),
        fill,
        tree,
    )
    return stack, worst_status(problems) if traced else None


_tiled_on_device = compilation.jit_heavy(_tiled)


def _faults(values: Any, name: str) -> dict[Status, Any]:
    not_finite = ~(jnp if is_traced(values) else np).isfinite(values)
    return {Status.NON_FINITE_INPUT: not_finite} | ({Status.NEGATIVE_WEIGHT: values < 0} if name == "weights" else {})


def _refusal(status: Status, name: str, cells: np.ndarray) -> InputError:
    group, row = np.argwhere(cells)[0]
    fault = "a negative value" if status == Status.NEGATIVE_WEIGHT else "NaN or infinity"
    return InputError(f"`{name}` holds {fault} in row {row} of group {group}. Mend that row, or mask it.")
