"""A function for arguments of one signature, in the two forms that are held.

JAX keeps what it traces, lowers and compiles for as long as the function lives. So each form gives JAX a function of
its own, and all of that goes with it.
"""

import contextlib
import contextvars
import functools
import threading
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import jaxprs_in_params

from mhglm.runtime import devices, program_cache
from mhglm.runtime.programs import held, keys

_MAPS_PER_KERNEL = 3  # XLA links each object file apart: its code, its constants and its data.
_OBJECT_FILE = b"\x7fELF"
_EQUATIONS_PER_MAP = 2  # for a program that JAX compiles out of our sight, and perhaps its derivative too
_TRACE_WEIGHT = 10  # A trace within another of ours has no maps of its own, but it takes memory.
_LINKED_WEIGHT = 1.5  # A program from the disk takes so many times the memory of one that was compiled here.
_ACCELERATOR_WEIGHT = 100  # Its code is on the device and takes no maps, so a process may hold some hundreds.

_nested = contextvars.ContextVar("nested", default=False)


class _Results(NamedTuple):
    specimen: Any
    shapes: list[tuple[tuple[int, ...], Any]]  # of its leaves, with their dtypes
    needed_bytes: int = 0  # for them and for scratch, on an accelerator


class Program:
    """An outermost program on the default device. It is traced once, or never if it is on disk."""

    def __init__(self, key: keys.Key) -> None:
        self._key, self._lock, self._on_accelerator = key, threading.Lock(), devices.on_accelerator()
        self._results: _Results | None = None
        self._build: Callable[[], tuple[jax.stages.Compiled, _Results]] | None = None
        self._compiled: jax.stages.Compiled | None = None

    def __call__(self, *leaves: Any) -> Any:
        compiled = self._compiled or self.finish()
        if self._on_accelerator:
            to_send = sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
            devices.require_memory(self._start().needed_bytes + to_send)
        return compiled(*leaves)

    def zeros(self, *leaves: Any) -> Any:
        """In the shape of its results. It does the part that needs the interpreter, and leaves the rest to `finish`."""
        specimen, shapes, _ = self._results or self._start()
        return jax.tree.structure(specimen).unflatten([np.zeros(*shape) for shape in shapes])

    def finish(self) -> jax.stages.Compiled:
        self._start()
        with self._lock:
            if self._compiled is None:
                assert self._build is not None
                (self._compiled, self._results), self._build = self._build(), None
            return self._compiled

    def _start(self) -> _Results:
        with self._lock:
            if self._results is None:
                name = keys.name_of(self._key) if program_cache.folder() else None
                if name and (stored := program_cache.load(name)):
                    self._build = functools.partial(_link, self._key, name, *stored)
                    self._results = stored[0]
                else:
                    lowered = _lower(self._key)
                    self._build = functools.partial(_compile, self._key, name, lowered)
                    self._results = _results(lowered)
            assert self._results is not None
            return self._results


class Jitted:
    """Plain `jit`, for a call that JAX must handle: under a transformation, or on a mesh."""

    def __init__(self, key: keys.Key) -> None:
        self._key, self._jitted, self._weighed = key, _own_jit(key), False
        self._lowered: Any = None

    def __call__(self, *leaves: Any) -> Any:
        if not self._weighed:
            # The call finds this trace, and does not repeat it.
            equations = 0 if _nested.get() else _equations(self._jitted.trace(*leaves).jaxpr)
            _weigh(self._key, _TRACE_WEIGHT + equations // _EQUATIONS_PER_MAP)
            self._weighed = True
        return self._jitted(*leaves)

    def zeros(self, *leaves: Any) -> Any:
        self._lowered = self._lowered or self._jitted.lower(*leaves)
        return jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), self._lowered.out_info)

    def finish(self) -> None:
        """JAX keeps the result, and the call finds it."""
        if self._lowered:
            self._lowered.compile()


def _own_jit(key: keys.Key) -> Any:
    """It takes the leaves, so that a call flattens its arguments only once."""

    def flat(*leaves: Any) -> Any:
        token = _nested.set(True)
        try:
            with devices.tracing_own_program() if key.settings else contextlib.nullcontext():
                return key.function(*key.tree.unflatten(leaves))
        finally:
            _nested.reset(token)

    flat.__name__ = flat.__qualname__ = key.function.__name__  # for JAX's logs and profiles
    return jax.jit(flat, compiler_options=dict(key.options) or None)


def _weigh(key: keys.Key, maps: int) -> None:
    held.programs.weigh(key, maps if devices.default_device().platform == "cpu" else min(maps, _ACCELERATOR_WEIGHT))


def _equations(jaxpr: Any) -> int:
    return sum(1 + sum(map(_equations, jaxprs_in_params(equation.params))) for equation in jaxpr.eqns)


def _lower(key: keys.Key) -> jax.stages.Lowered:
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in key.kinds]
    return _own_jit(key).lower(*leaves)


def _results(lowered: jax.stages.Lowered) -> _Results:
    results, tree = jax.tree.flatten(lowered.out_info)
    return _Results(keys.specimen(tree), [(result.shape, result.dtype) for result in results])


def _compile(key: keys.Key, name: str | None, lowered: jax.stages.Lowered) -> tuple[jax.stages.Compiled, _Results]:
    options: Any = None
    if name and jax.config.jax_compilation_cache_dir:  # pyright: ignore[reportAttributeAccessIssue]
        # A program that came from JAX's cache would be saved without its machine code. Naming a pass that does not
        # exist changes nothing but its key there. Where that cannot be done, JAX's cache is left to serve alone.
        if (passes := dict(key.options).get("xla_disable_hlo_passes")) and program_cache.is_writable():
            options = {"xla_disable_hlo_passes": f"{passes},{uuid.uuid4().hex}"}
        else:
            name = None
    compiled, code = lowered.compile(options), b""
    with contextlib.suppress(Exception):  # as for a program that calls the host
        code, *_ = serialize_executable.serialize(compiled)
    # Like fusions share a kernel, so their count is only a bound.
    kernels = code.count(_OBJECT_FILE) or (compiled.as_text() or "").count(" fusion(") + 1
    _weigh(key, maps := _MAPS_PER_KERNEL * kernels)
    results = _results(lowered)
    if devices.on_accelerator() and (memory := compiled.memory_analysis()):
        results = results._replace(needed_bytes=memory.temp_size_in_bytes + memory.output_size_in_bytes)
    if name and code:
        program_cache.save(name, (results, code, maps))
    return compiled, results


def _link(key: keys.Key, name: str, results: _Results, code: bytes, maps: int) -> tuple[jax.stages.Compiled, _Results]:
    _weigh(key, round(_LINKED_WEIGHT * maps))
    inputs, outputs = jax.tree.structure(((0,) * len(key.kinds), {})), jax.tree.structure(results.specimen)
    with contextlib.suppress(Exception):
        if (device := devices.default_device()).platform == "cpu":
            _load_lapack()
        return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device]), results
    return _compile(key, name, _lower(key))


@functools.cache
def _load_lapack() -> None:
    """JAX does so when it first lowers a call to it, and a stored program would crash without it."""

    def _probe_lapack(matrix: jax.Array) -> jax.Array:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

    jax.jit(_probe_lapack).lower(np.eye(2, dtype=np.float32))
