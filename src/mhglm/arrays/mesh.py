"""`estimate` over a mesh. Whole top-level groups go to each device, and only sums pass between devices."""

import zlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from mhglm.data import budget, layout
from mhglm.data.crossing import Crossing
from mhglm.data.tiles import Grouped, Shard, one_stack
from mhglm.errors import InputError
from mhglm.families.composite import base_of
from mhglm.methods.base import Specification
from mhglm.methods.estimate import Estimate
from mhglm.methods.pooling import working_model
from mhglm.methods.report import assemble, report
from mhglm.runtime import compilation
from mhglm.runtime.devices import on_accelerator, running_on
from mhglm.runtime.engines import Traced
from mhglm.runtime.host_batches import devices_of
from mhglm.runtime.tracing import Static, is_staging, is_traced

_AXIS = "groups"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


def fit_on_mesh(data: Grouped, specification: Specification, mesh: Any, throw: bool) -> Estimate:
    """With several processes, each gets the shared estimates and the random effects of its own groups."""
    devices_of(mesh)  # It refuses anything else.
    if not (method := specification.method).takes_mesh:
        raise InputError(f'The method "{method.name}" runs on one device only. Leave out `mesh`.')
    line = Mesh(np.array(sorted(mesh.devices.flat, key=lambda device: device.process_index)), (_AXIS,))
    with running_on(line.local_devices[0]):
        return _fit_on_line(data, specification, line, throw)


def _fit_on_line(data: Grouped, specification: Specification, line: Mesh, throw: bool) -> Estimate:
    shards, status, local = one_stack(data.stacks), data.status, len(line.local_devices)
    known = not is_traced((shards.fill, shards.tree))
    if line.is_multi_process:
        if not known:
            raise InputError(
                "With several processes, `estimate` cannot run under jit, and `groups` must be known values."
            )
        if local * jax.process_count() != line.size:
            raise InputError("`mesh` must have the same number of devices from every process.")
        _require_one_model(specification, shards, line)
    shards = _balanced(shards, line, data.structure.crossing) if known else _padded(shards, local)
    inputs: tuple[Any, Any] = shards, jnp.broadcast_to(status, (local,))
    if line.is_multi_process:
        inputs = _convert(inputs, line, _SPLIT, True)
    elif not is_staging():  # They may be committed to one device, or too large for it.
        inputs = jax.device_put(inputs, NamedSharding(line, _SPLIT))
    shards, status = inputs
    shared, by_shard = _program(
        shards, status, specification, Static(line), Static(throw and not line.is_multi_process)
    )
    if line.is_multi_process:
        shared, by_shard = _convert(shared, line, _WHOLE, False), _convert(by_shard, line, _SPLIT, False)
    return _assembled(shared, by_shard, specification, Static(data.num_groups))


@compilation.jit_heavy
def _program(
    shards: Shard, status: Array, specification: Specification, mesh: Static, throw: Static
) -> tuple[Any, Any]:
    split, whole = (NamedSharding(mesh.value, spec) for spec in (_SPLIT, _WHOLE))
    engine = Traced(jax.lax.with_sharding_constraint(shards, split), mesh.value, throw.value)
    model = working_model(engine, specification.structure, specification.family, jnp.max(status), shards.y.dtype)
    shared, by_shard = report(engine, specification.fitter.fit(engine, model), model, specification)
    return jax.lax.with_sharding_constraint(shared, whole), by_shard


@compilation.jit_heavy
def _assembled(shared: Any, by_shard: Any, specification: Specification, num_groups: Static) -> Estimate:
    return assemble(Traced(None), shared, by_shard, specification, num_groups.value)[0]


def _convert(tree: Any, mesh: Mesh, spec: PartitionSpec, to_global: bool) -> Any:
    """Between this process's arrays and the mesh's. JAX's own conversions have the wrong transpose."""

    def forward(array: Array) -> Array:
        if to_global:
            return multihost_utils.host_local_array_to_global_array(np.asarray(array), mesh, spec)
        return jnp.asarray(np.asarray(multihost_utils.global_array_to_host_local_array(array, mesh, spec)))

    convert = jax.custom_vjp(forward)
    convert.defvjp(
        lambda array: (forward(array), None), lambda _, cotangent: (_convert(cotangent, mesh, spec, not to_global),)
    )
    return jax.tree.map(lambda leaf: (convert if jnp.issubdtype(leaf.dtype, jnp.floating) else forward)(leaf), tree)


def _greatest(values: Sequence[int], mesh: Mesh) -> list[int]:
    """Of each value, over the processes."""
    if not mesh.is_multi_process:
        return list(values)
    mine = np.tile(np.array(values, np.int32), (len(mesh.local_devices), 1))
    every = jax.make_array_from_process_local_data(NamedSharding(mesh, _SPLIT), mine)
    return np.asarray(jax.jit(_column_maxima, out_shardings=NamedSharding(mesh, _WHOLE))(every)).tolist()


def _column_maxima(values: Array) -> Array:
    return jnp.max(values, axis=0)


def _require_one_model(specification: Specification, shards: Shard, mesh: Mesh) -> None:
    family = base_of(specification.family)  # A function has another address in each.
    model = specification.structure, family, specification.method, shards.offset is None, shards.y.dtype
    mark = zlib.crc32(repr(model).encode()) >> 1
    highest, lowest = _greatest([mark, -mark], mesh)
    if highest != -lowest:
        raise InputError(
            "The processes have different models. All must pass the same columns, family and method, weights and "
            "an offset or none, and the columns that `z` shares with `x` as indices. With crossed factors they "
            "need the same `num_groups` and about as many rows."
        )


def _balanced(shards: Shard, mesh: Mesh, crossing: Crossing | None = None) -> Shard:
    """The same rows in new shards, of which each device gets a run with about its share of the rows."""
    census, positions = layout.census_of(shards)
    devices, (length,) = len(mesh.local_devices), _greatest(shards.y.shape[-1:], mesh)
    if on_accelerator():
        size = layout.size_of([shards])
        cut = budget.cut_for(size._replace(places=size.places / devices, tiles=size.tiles / devices))
        shape = layout.even_shape(census, length, devices * cut.shards)
    else:
        shape = layout.choose_shape(census, shards.columns.shape[1], length, devices, crossing)
    tiles, *slots = _greatest([shape.tiles, *shape.slots], mesh)
    shape = layout.Shape(length, tiles, tuple(slots))
    (shards_each,) = _greatest([len(layout.place(census, shape, devices).fill) // devices], mesh)
    placement = layout.place(census, shape, devices, shards_each)
    return layout.retiled(shards, positions, placement, length)


def _padded(shards: Shard, devices: int) -> Shard:
    """Traced groups cannot be laid out anew, so the shards are dealt as they are, with empty ones added."""

    def pad(values: Array, value: int = 0) -> Array:
        return jnp.pad(values, [(0, -len(values) % devices)] + [(0, 0)] * (values.ndim - 1), constant_values=value)

    padded = jax.tree.map(pad, shards)
    tree = padded.tree._replace(codes=tuple(pad(codes, -1) for codes in shards.tree.codes))
    return padded._replace(y=pad(shards.y, 1), tree=tree)
