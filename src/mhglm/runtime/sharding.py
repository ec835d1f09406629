"""Replicates that a user has sharded over devices.

On a mesh, JAX's types say how each array is split, and many of its rules for `vmap` and for loops then ask for
annotations. A fit passes nothing between replicates. So these types are set aside at its door, and put back after it.
"""

import contextvars
import functools
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, TypeVarTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from mhglm.runtime import compilation
from mhglm.runtime.batching import with_vmap_rule
from mhglm.runtime.tracing import Static, is_traced

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_past_the_door = contextvars.ContextVar("past_the_door", default=False)


def on_any_mesh(function: Callable[[*Arguments], Result]) -> Callable[[*Arguments], Result]:
    """A function of one data set, which then goes through `shard_map`, and through `vmap` over a sharded axis."""

    @functools.wraps(function)
    def call(*arguments: *Arguments) -> Result:
        if _past_the_door.get() or not is_traced(arguments) or _mesh_of(arguments).empty:
            return function(*arguments)
        return _on_mesh(Static(function), arguments)

    return call


def _mesh_of(arguments: Any) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    current = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in meshes if not mesh.empty), current) if current.empty else current


@compilation.jit_heavy
def _on_mesh(function: Static, arguments: tuple) -> Any:
    """Inside `shard_map`, every value is said to be the same on all devices, as with `check_vma=False`."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(arguments)))

    def inside(*arguments: Any) -> Any:
        token = _past_the_door.set(True)
        try:
            return function.value(*arguments)
        finally:
            _past_the_door.reset(token)

    def as_invariant(value: Array) -> Array:
        # What all devices share must first vary, so that its gradient is summed over them.
        return _retyped.bind(jax.lax.pcast(value, tuple(axes - _varying_axes(value)), to="varying"), axes=frozenset())

    if not axes:
        return _device_by_device(inside, arguments)
    result = _device_by_device(inside, jax.tree.map(as_invariant, arguments))
    return jax.tree.map(partial(_retyped.bind, axes=axes), result)


def _device_by_device(function: Callable[..., Result], arguments: tuple) -> Result:
    """Under vmap, each device takes its own replicates and waits for no other. XLA itself shares out a derivative."""
    mesh = _mesh_of(arguments)
    if not (free := tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes)):
        return function(*arguments)

    def left_to_xla(*arguments: Any) -> Any:
        if not mesh.explicit_axes:
            return function(*arguments)
        # JAX fails to batch the gradient by a value whose type names no mesh.
        arguments = jax.tree.map(lambda value: _retyped.bind(value, axes=_varying_axes(value)), arguments)
        whole = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(*arguments)

    def over_replicates(count: int, in_axes: tuple, *arguments: Any) -> Result:
        mapped = jax.vmap(function, in_axes)
        if not (axes := _axes_of_replicates(count, in_axes, arguments, mesh)):
            return _device_by_device(mapped, arguments)
        split, whole = PartitionSpec(axes), PartitionSpec()
        specs = jax.tree.map(lambda axis: whole if axis is None else split, in_axes, is_leaf=lambda axis: axis is None)
        if mesh.explicit_axes:
            arguments = jax.sharding.reshard(arguments, specs)
        options: dict[str, Any] = {"in_specs": specs, "out_specs": split, "axis_names": set(free), "check_vma": False}
        return jax.shard_map(mapped, mesh=mesh, **options)(*arguments)

    with jax.sharding.use_abstract_mesh(mesh):
        return with_vmap_rule(left_to_xla, over_replicates)(*arguments)


def _axes_of_replicates(count: int, in_axes: tuple, arguments: tuple, mesh: Any) -> Any:
    """Those of the mesh that the replicates are split along. Types do not show it for automatic axes, so all serve."""
    if mesh.explicit_axes:
        pairs = zip(jax.tree.leaves(in_axes, lambda axis: axis is None), jax.tree.leaves(arguments), strict=True)
        return next(jax.typeof(value).sharding.spec[0] for axis, value in pairs if axis is not None)
    return mesh.auto_axes if count % mesh.size == 0 else None


def _varying_axes(value: Any) -> frozenset:
    return jax.typeof(value).manual_axis_type.varying


def _with_varying_axes(kind: Any, *, axes: frozenset) -> Any:
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), kind.sharding.spec)
    return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=axes))


def _transposed(cotangent: Array, value: Any, *, axes: frozenset) -> list[Array]:
    return [_retyped.bind(cotangent, axes=value.aval.manual_axis_type.varying)]


# The identity, whose result is on the current mesh and varies along `axes`. Unlike `pcast`, it can take axes away, and
# its transpose sums nothing.
_retyped = Primitive("retyped")
_retyped.def_abstract_eval(_with_varying_axes)
ad.deflinear2(_retyped, _transposed)
batching.defvectorized(_retyped)
mlir.register_lowering(_retyped, lambda context, value, *, axes: [value])
