"""Compiled programs on disk, found by their arguments' shapes.

JAX's own cache is found by a program's text, so a new process must trace it again: most of a small fit's time.
These files lie in the same folder, and one that cannot be read or written only costs that time. docs/speed.md
says what they buy.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import types
import uuid
import zlib
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

_PACKAGE = __name__.partition(".")[0]


class _Unnamed(Exception):
    """A value whose meaning this package's source does not fix, such as a user's own family."""


def folder() -> Path | None:
    """None unless JAX has a local cache that is free to grow, and runs compiled programs on one CPU device."""
    config: Any = jax.config
    given = str(config.jax_compilation_cache_dir or "")
    if not given or "://" in given or not config.jax_enable_compilation_cache:
        return None
    limited = config.jax_compilation_cache_max_size >= 0 or (os.path.exists(given) and not os.access(given, os.W_OK))
    if limited or config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return None
    return Path(given, _PACKAGE) if jax.default_backend() == "cpu" and jax.device_count() == 1 else None


@functools.cache
def _installation() -> str:
    """All that a program depends on besides its arguments and JAX's settings."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = (
        jax.__version__,
        jaxlib.version.__version__,
        np.__version__,
        *map(metadata.version, ("equinox", "optax")),
        sys.version,
    )
    machine = platform.node(), platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    if not sources:
        raise _Unnamed
    return repr((hashlib.sha256(b"".join(sources)).hexdigest(), versions, machine, os.environ.get("XLA_FLAGS")))


def _specimen(tree: Any) -> Any:
    """A value of this structure. Equinox's own description of one holds markers that differ in each process."""
    return tree.unflatten(range(tree.num_leaves))


def _spelled(value: Any) -> Any:
    """A static value, in plain ones that mean the same in every process."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelled(_specimen(value))
    if isinstance(value, tuple | list | dict):
        return [_spelled(type(value)), *map(_spelled, value.items() if isinstance(value, dict) else value)]
    if isinstance(value, type | types.FunctionType):
        if value.__module__.partition(".")[0] in (_PACKAGE, "builtins") and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__
    elif dataclasses.is_dataclass(value):
        return _spelled([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
    raise _Unnamed


def path_for(cache: Path, function: Any, options: dict[str, Any], signature: tuple) -> Path | None:
    tree, *arrays = signature
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name)
    try:
        key = repr((_installation(), settings, options, _spelled((function, tree)), arrays))
    except (_Unnamed, metadata.PackageNotFoundError):
        return None
    return cache / hashlib.sha256(key.encode()).hexdigest()


@functools.cache
def _load_lapack() -> None:
    """JAX does so when it first lowers a call to it, and a stored program would crash without it."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("potrf_ffi", np.float32)


def load(path: Path | None) -> jax.stages.Compiled | None:
    if path is None:
        return None
    with contextlib.suppress(Exception):
        code, *specimens = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib's checksum finds a damaged file.
        _load_lapack()
        inputs, outputs = map(jax.tree.structure, specimens)
        return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    return None


def compile_and_save(path: Path, lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    # A program that came from JAX's cache would be saved without its machine code. Naming a pass that does not
    # exist changes nothing but its key there. An XLA without that option leaves only JAX's own cache.
    if "xla_disable_hlo_passes" not in options:
        return lowered.compile()
    passes = f"{options['xla_disable_hlo_passes']},{uuid.uuid4().hex}"
    compiled = lowered.compile({"xla_disable_hlo_passes": passes})
    with contextlib.suppress(Exception):
        code, *trees = serialize_executable.serialize(compiled)
        content = zlib.compress(pickle.dumps([code, *map(_specimen, trees)]), 1)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_bytes(content)
            Path(scratch, path.name).replace(path)
    return compiled
