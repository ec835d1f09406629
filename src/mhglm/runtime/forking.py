"""XLA's threads do not survive a fork, so a child of a process that has used JAX would wait for them for ever."""

import os
from pathlib import Path

import jax

from mhglm.errors import InputError

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def _jax_has_started() -> bool:
    """To ask for its devices would start it. But once it has started, it refuses a new number of them."""
    count = jax.config.jax_num_cpu_devices  # pyright: ignore[reportAttributeAccessIssue]
    try:
        jax.config.update("jax_num_cpu_devices", count + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _forked_before_import() -> bool:
    """Linux shows it afterwards: the process is a fork, and has XLA but none of its threads."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC) and not any(name.startswith(b"tf_") for name in names)


_state = {"started": False, "lost": _jax_has_started() and _forked_before_import()}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _state.update(started=_jax_has_started()),  # It takes a lock, so the parent asks.
        after_in_child=lambda: _state.update(lost=_state["started"]),
    )


def refuse_after_fork() -> None:
    if _state["lost"]:
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start processes with "
            'multiprocessing.get_context("spawn"), or use joblib.'
        )
