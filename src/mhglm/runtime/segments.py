"""Sums by an index, and the gathers that are their transposes, with the same bits in every run.

A scatter adds in order on a CPU, but on a GPU in whichever order its threads arrive. So there the sums are plain
reductions over sorted runs. JAX would turn a gather into a scatter for a gradient, so the pair is one linear primitive.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

from mhglm.runtime.devices import traces_for_cpu

_BLOCK = 16  # Each term is compared with so many others, and n terms take log n / log _BLOCK rounds.
_FEW_CODES = 32  # To compare each term with them all is then no more work.


@jax.tree_util.register_static
@dataclass(frozen=True)
class OneEach:
    """Stands for the index 0, 1, 2 and so on, by which a sum or a gather is no work."""


def or_one_each(index: Any, size: int) -> Any:
    """A known index, along its last axis; or `OneEach`, if it is that."""
    return OneEach() if index.shape[-1] == size and (index == np.arange(size)).all() else index


def sum_by(values: Array, index: Int[Array, "..."], size: int, axis: int = 0, is_sorted: bool = False) -> Array:
    """The sum for each of `size` codes. The index runs along the axes of `values` from `axis` on, and is in range."""
    return _apply(values, index, _Operation(True, axis % values.ndim, size, is_sorted))


def take(values: Array, index: Any, axis: int = 0, is_sorted: bool = False) -> Array:
    """`values` at an index that is in range."""
    return _apply(values, index, _Operation(False, axis % values.ndim, values.shape[axis], is_sorted))


@dataclass(frozen=True)
class _Operation:
    sums: bool  # or else it gathers
    axis: int
    size: int
    is_sorted: bool
    scatters_on_cpu: bool = True  # False where a CPU stands in for an accelerator
    index_axes: tuple[int | None, ...] = ()  # in each enclosing vmap, from the innermost out. The values' are all 0.


def _apply(values: Array, index: Any, operation: _Operation) -> Array:
    if isinstance(index, OneEach):
        return values
    if (for_cpu := traces_for_cpu()) or not jnp.issubdtype(values.dtype, jnp.floating):  # Integers add up exactly.
        return _compute(values, index, operation=operation, on_cpu=True)
    return _by_index.bind(values, jnp.asarray(index), operation=replace(operation, scatters_on_cpu=for_cpu is None))


def _compute(values: Array, index: Array, *, operation: _Operation, on_cpu: bool) -> Array:
    axis, size, is_sorted = operation.axis, operation.size, operation.is_sorted

    def gathered(values: Array, index: Array) -> Array:
        places = jnp.asarray(values).at[(*[slice(None)] * axis, index)]
        return places.get(indices_are_sorted=is_sorted, mode="promise_in_bounds", wrap_negative_indices=False)

    def summed(values: Array, index: Array) -> Array:
        values, index = jax.lax.collapse(values, axis, axis + index.ndim), index.ravel()
        if not (on_cpu and operation.scatters_on_cpu):
            return jnp.moveaxis(_sums_of_runs(jnp.moveaxis(values, axis, -1), index, size, is_sorted), -1, axis)
        first = jnp.moveaxis(values, axis, 0)
        sums = jax.ops.segment_sum(first, index, size, indices_are_sorted=is_sorted, mode="promise_in_bounds")
        return jnp.moveaxis(sums, 0, axis)

    function = summed if operation.sums else gathered
    for index_axis in operation.index_axes:
        function = jax.vmap(function, (0, index_axis))
    return function(values, index)


def _sums_of_runs(values: Float[Array, "... n"], index: Int[Array, " n"], size: int, is_sorted: bool) -> Array:
    """Unless the codes are few, each one's sum is the running sum at its last term."""
    if size <= _FEW_CODES or not len(index):
        return jnp.sum(
            _where(index[None] == np.arange(size, dtype=index.dtype)[:, None], values[..., None, :]), axis=-1
        )
    places = jnp.arange(len(index), dtype=jnp.int32)
    if not is_sorted:
        index, order = jax.lax.sort_key_val(index, places)
        values = jnp.take(values, order, axis=-1, mode="clip")
    last = jnp.full(size, -1, jnp.int32).at[index].max(places, indices_are_sorted=True, mode="promise_in_bounds")
    return _where(last >= 0, jnp.take(_running_sums(values, index), last, axis=-1, mode="clip"))


def _running_sums(values: Float[Array, "... n"], index: Int[Array, " n"]) -> Float[Array, "... n"]:
    """Of each term and the earlier ones of its run: within blocks, plus what the run carries in from those before."""
    outer, count = values.shape[:-1], len(index)
    length = min(count, _BLOCK)
    codes = jnp.pad(index, (0, -count % length), constant_values=-1).reshape(-1, length)
    blocks = jnp.pad(values, [(0, 0)] * len(outer) + [(0, -count % length)]).reshape(*outer, len(codes), 1, length)
    sums = jnp.sum(_where((codes[:, :, None] == codes[:, None]) & np.tri(length, dtype=bool)[None], blocks), axis=-1)
    if len(codes) > 1:
        carried = _running_sums(sums[..., :-1, -1], codes[:-1, -1])
        carried = _where(codes[1:] == codes[:-1, -1:], carried[..., None])
        sums += jnp.pad(carried, [(0, 0)] * len(outer) + [(1, 0), (0, 0)])
    return sums.reshape(*outer, codes.size)[..., :count]


def _where(mask: Array, values: Array) -> Array:
    """Zero elsewhere. A product with the mask would let one group's NaN into its neighbours' sums."""
    return jnp.where(jax.lax.broadcast_to_rank(mask, values.ndim), values, 0)


def _result_type(values: Any, index: Any, *, operation: _Operation) -> Any:
    start, along = len(operation.index_axes) + operation.axis, index.shape[operation.index_axes.count(0) :]
    taken, given = (len(along), (operation.size,)) if operation.sums else (1, along)
    shape = (*values.shape[:start], *given, *values.shape[start + taken :])
    return values.update(shape=shape, sharding=values.sharding.update(spec=jax.P(*[None] * len(shape))))


def _transposed(cotangent: Any, values: Any, index: Array, *, operation: _Operation) -> list[Any]:
    other = replace(operation, sums=not operation.sums)
    return [_by_index.bind(ad.instantiate_zeros(cotangent), index, operation=other), None]


def _batched(arguments: tuple[Array, Array], axes: tuple[Any, Any], *, operation: _Operation) -> tuple[Array, int]:
    (values, index), (values_axis, index_axis) = arguments, axes
    if index_axis is not None:
        index, index_axis = jnp.moveaxis(index, index_axis, 0), 0
    values = jax.lax.broadcast(values, (len(index),)) if values_axis is None else jnp.moveaxis(values, values_axis, 0)
    return _by_index.bind(
        values, index, operation=replace(operation, index_axes=(*operation.index_axes, index_axis))
    ), 0


_by_index = Primitive("by_index")
_by_index.def_impl(partial(_compute, on_cpu=False))
_by_index.def_abstract_eval(_result_type)
ad.defjvp(_by_index, lambda change, _, index, **operation: _by_index.bind(change, index, **operation), None)
ad.primitive_transposes[_by_index] = _transposed
batching.primitive_batchers[_by_index] = _batched
mlir.register_lowering(_by_index, mlir.lower_fun(partial(_compute, on_cpu=False), multiple_results=False))
mlir.register_lowering(_by_index, mlir.lower_fun(partial(_compute, on_cpu=True), multiple_results=False), "cpu")
