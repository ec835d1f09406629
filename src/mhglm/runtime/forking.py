"""XLA's threads do not survive a fork, so a child of a process that has used JAX would wait for them for ever."""

import os
from pathlib import Path

from jax._src.xla_bridge import backends_are_initialized  # JAX has no public way to ask without starting them.

from mhglm.errors import InputError

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def _forked_before_import() -> bool:
    """Linux shows it afterwards: the process is a fork, and has XLA but none of its threads."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC) and not any(name.startswith(b"tf_") for name in names)


_state = {"started": False, "lost": backends_are_initialized() and _forked_before_import()}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _state.update(started=backends_are_initialized()),  # It takes a lock, so the parent asks.
        after_in_child=lambda: _state.update(lost=_state["started"]),
    )


def refuse_after_fork() -> None:
    if _state["lost"]:
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start processes with "
            'multiprocessing.get_context("spawn"), or use joblib.'
        )
