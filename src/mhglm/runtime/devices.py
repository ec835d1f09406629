"""Which device work runs on, and how much memory it has.

A public function makes its data's device JAX's default one, and all below it ask only for that. A traced value has no
device, so inside a user's `jit` the default device decides the sizes of shards and batches, which change no result.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from mhglm.errors import InputError
from mhglm.runtime.tracing import is_staging, is_traced, is_transformed

Device = Any
Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Unlike a plain variable, these are among the keys of all that JAX caches.
stand_in_setting: Any = jax.make_user_context((None, None))  # a CPU device that counts as an accelerator, and its bytes
_in_own_program: Any = jax.make_user_context(False)


def stand_in(device: Device, memory: float = 16e9) -> contextlib.AbstractContextManager:
    """Within it, this CPU device takes the path of an accelerator with so many bytes. It is how that path is tested."""
    return stand_in_setting((device, memory))


def chosen_device() -> Device | None:
    """The one that `jax.default_device` has set."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_device() -> Device:
    return chosen_device() or jax.local_devices()[0]


def is_accelerator(device: Device) -> bool:
    return device.platform != "cpu" or device == stand_in_setting.value[0]


def on_accelerator() -> bool:
    return is_accelerator(default_device())


def host_device() -> Device:
    """A CPU device, unless `JAX_PLATFORMS` has left the CPU out."""
    if not is_accelerator(default := default_device()):
        return default
    try:
        return next((cpu for cpu in jax.local_devices(backend="cpu") if not is_accelerator(cpu)), default)
    except RuntimeError:
        return default


@contextlib.contextmanager
def running_on(device: Device) -> Iterator[None]:
    with contextlib.nullcontext() if device == default_device() else jax.default_device(device):
        yield


def device_of(value: Any) -> Device | None:
    """None unless it is a known JAX array on one device."""
    if not isinstance(value, jax.Array) or is_traced(value) or len(held_on := value.devices()) > 1:
        return None
    return next(iter(held_on))


def where_the_data_are(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """It runs on the device of the first committed array; or else the chosen one; or else that of the first array.

    Arrays that are elsewhere are brought there. The results are committed if an argument is, as those of `jit` are.
    """

    @functools.wraps(function)
    def placed(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        arrays = [leaf for leaf in jax.tree.leaves((arguments, keywords)) if device_of(leaf)]
        if not arrays or is_staging():
            return function(*arguments, **keywords)
        committed = next((device_of(array) for array in arrays if array.committed), None)
        device = committed or chosen_device() or device_of(arrays[0])
        with running_on(device):
            if strays := [array for array in arrays if device_of(array) != device]:
                require_memory(sum(array.nbytes for array in strays))
                arguments, keywords = _with_committed(strays, device, (arguments, keywords))
            result = function(*arguments, **keywords)
        loose = [leaf for leaf in jax.tree.leaves(result) if committed and device_of(leaf) and not leaf.committed]
        return _with_committed(loose, device, result) if loose else result

    return placed


def _with_committed(arrays: list[Any], device: Device, tree: Any) -> Any:
    """With these of its leaves on the device. One that stands in several places is moved once."""
    distinct = {id(array): array for array in arrays}
    moved = jax.device_put(distinct, device)
    return jax.tree.map(lambda leaf: moved.get(id(leaf), leaf), tree)


def free_memory() -> float:
    """The bytes that JAX may still take on the default device; infinity if it does not tell, as on a CPU.

    A program that is being traced will run later, so for it nothing counts as taken.
    """
    device, (standing_in, memory) = default_device(), stand_in_setting.value
    if device == standing_in:
        return memory
    stats = device.memory_stats() or {}
    return (stats.get("bytes_limit") or math.inf) - (0 if is_staging() else stats.get("bytes_in_use", 0))


def require_memory(needed: float) -> None:
    if needed > (free := free_memory()):
        raise InputError(
            f"This needs {needed:,.0f} bytes on {default_device()}, and {free:,.0f} are free. Delete other arrays "
            "there, raise XLA_PYTHON_CLIENT_MEM_FRACTION, use float32 or a smaller batch, or group and fit on the CPU, "
            'within `with jax.default_device("cpu"):`.'
        )


def tracing_own_program() -> contextlib.AbstractContextManager:
    """Within it, what is traced will be compiled for the default device and no other."""
    return _in_own_program(True)


def traces_for_cpu() -> bool | None:
    """None inside a user's program, whose platform is known only when JAX lowers it."""
    if default_device() == stand_in_setting.value[0]:
        return False
    return not on_accelerator() if _in_own_program.value or not is_transformed() else None


def by_platform(cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """Two ways to the same result. A compiled program holds only that of its platform."""
    if (for_cpu := traces_for_cpu()) is None:
        return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if for_cpu else accelerator()
