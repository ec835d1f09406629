"""All that a compiled program depends on: as a key in this process, and as a name that any process would give it."""

import builtins
import contextlib
import dataclasses
import functools
import hashlib
import operator
import os
import platform
import re
import sys
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np

from mhglm.runtime import devices

Options = tuple[tuple[str, Any], ...]  # the compiler's

_PACKAGE = __name__.partition(".")[0]

# The settings of JAX's that users change while a process runs. To read all of them would slow each call.
_switches = operator.attrgetter(
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_numpy_rank_promotion",
    "jax_numpy_dtype_promotion",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_device",
    "jax_disable_jit",
    "jax_debug_nans",
    "jax_debug_infs",
)
# A setting with one of these words in its name changes no program. On disk, any other is taken to.
_IDLE_WORDS = {"cache", "log", "logging", "dump", "explain", "traceback", "tracebacks", "guard"}
_SETTING_NAMES = sorted(name for name in jax.config.values if _IDLE_WORDS.isdisjoint(name.split("_")))


class Key(NamedTuple):
    function: Callable[..., Any]
    options: Options
    tree: Any  # of the arguments, with their static values
    kinds: tuple  # of its leaves
    settings: tuple = ()  # None are needed within another program.
    shardings: frozenset = frozenset()


class _Unnamed(Exception):
    """A value whose meaning this package's source does not fix, such as a user's own family."""


def kinds(leaves: list[Any]) -> tuple:
    """The shape, dtype and weakness of each. JAX's own types are several times slower to make and to compare."""
    return tuple(map(_kind, leaves))


def _kind(leaf: Any) -> tuple:
    if type(leaf) is np.ndarray:
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def settings() -> tuple:
    """As this thread has them."""
    return _switches(jax.config), jax.sharding.get_abstract_mesh().empty, devices.stand_in_setting.value


@functools.cache
def _has_one_device() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def other_shardings(leaves: list[Any]) -> frozenset:
    """Of the leaves that are neither NumPy's nor on the default device."""
    if _has_one_device():
        return frozenset()
    home = {devices.default_device()}
    shardings = {leaf.sharding for leaf in leaves if hasattr(leaf, "sharding")}
    return frozenset(own for own in shardings if own.device_set != home or isinstance(own, jax.NamedSharding))


def is_plain(key: Key) -> bool:
    """Whether `jit` would now only run the program, on the default device."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return not (debugging or key.shardings) and jax.sharding.get_abstract_mesh().empty


def name_of(key: Key) -> str | None:
    """None for a program that another process could not know again."""
    values = jax.config.values
    try:
        whole = (
            _installation(),
            _device(),
            [(name, values[name]) for name in _SETTING_NAMES],
            _spelled(key[:3]),
            key.kinds,
        )
    except (_Unnamed, metadata.PackageNotFoundError):
        return None
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def _device() -> tuple:
    """A stored program names its device by number. An accelerator's has been tuned for the model and the libraries."""
    device = devices.default_device()
    return device.id, device.device_kind, device.client.platform_version, devices.is_accelerator(device)


def specimen(tree: Any) -> Any:
    """A value of this structure. Equinox's own description of one holds markers that differ in each process."""
    return tree.unflatten(range(tree.num_leaves))


def _spelled(value: Any) -> Any:
    """A static value, in plain ones that mean the same in every process."""
    if value is None or isinstance(value, bool | int | float | str | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelled(specimen(value))
    if isinstance(value, tuple | list | dict):
        return [_spelled(type(value)), *map(_spelled, value.items() if isinstance(value, dict) else value)]
    if isinstance(value, type | types.FunctionType):
        # A class that `exec` made may claim to be a built-in one.
        is_known = value.__module__.partition(".")[0] == _PACKAGE or getattr(builtins, value.__name__, None) is value
        if is_known and "<" not in value.__qualname__:
            return value.__module__, value.__qualname__
    elif dataclasses.is_dataclass(value):
        return _spelled([type(value), *(getattr(value, own.name) for own in dataclasses.fields(value) if own.compare)])
    raise _Unnamed


def _source() -> str | None:
    try:
        files = [path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(files)).hexdigest() if files else None


_SOURCE = _source()  # By the first fit, an upgrade may have replaced the files.


def _processor(cpuinfo: Path = Path("/proc/cpuinfo")) -> list[Any]:
    """Code for another CPU may hold an illegal instruction, so where the features are unknown it is kept to a host."""
    features = []
    with contextlib.suppress(OSError):
        features = re.findall(r"^(?:flags|Features)\s*: (.+)", cpuinfo.read_text(errors="replace"), re.MULTILINE)
    simd = np.show_config("dicts").get("SIMD Extensions")  # NumPy asks the CPU, so it tells an emulator from its host.
    return [sys.platform, platform.machine(), simd, sorted(set(features)) or (platform.processor(), platform.node())]


@functools.cache
def _installation() -> str:
    if _SOURCE is None:
        raise _Unnamed
    imported = jax.__version__, jaxlib.version.__version__, np.__version__, sys.version_info[:3]
    others = list(map(metadata.version, ("equinox", "optax", "scipy")))
    return repr((_SOURCE, imported, others, os.environ.get("XLA_FLAGS"), _processor()))
