"""Programs that hold a user's code.

They are found by the value that owns the code, but the code may read anything else: a global, a closure, an attribute
or a file. So before each fit it is traced alone, which is quick. The digest of that trace is its *revision*.
"""

import hashlib
import threading
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from mhglm.runtime.programs import held
from mhglm.runtime.tracing import is_traced

_lock = threading.Lock()
_known: list[tuple[Any, dict[bool, str]]] = []  # each owner, which need not have a hash, and its revision in each mode


def revise(owner: Any, facts: Any, computations: Iterable[Callable[[], Any]]) -> None:
    """If the facts, or these programs, are not what they last were for an equal owner, all held programs are let go."""
    revision = hashlib.sha256(repr([facts, *map(_spelled, computations)]).encode()).hexdigest()
    with _lock:
        if (by_mode := _revisions(owner)) is None:
            _known.append((owner, by_mode := {}))
        if by_mode.get(_is_wide(), revision) != revision:
            held.programs.cache_clear()
        by_mode[_is_wide()] = revision


def revision_of(owner: Any) -> str | None:
    """As `revise` last found it. A static argument with this value tells another process's programs apart."""
    return (_revisions(owner) or {}).get(_is_wide())


def _revisions(owner: Any) -> dict[bool, str] | None:
    return next((by_mode for known, by_mode in _known if known is owner or known == owner), None)


def _is_wide() -> bool:
    return jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]


def _spelled(compute: Callable[[], Any]) -> Any:
    try:
        return _with_constants(jax.make_jaxpr(lambda: compute())())  # JAX remembers the trace of a function it knows.
    except Exception as error:  # Then it is in no program, or the fit will meet the same error.
        return type(error).__name__


def _with_constants(traced: ClosedJaxpr) -> list[Any]:
    if is_traced(traced.consts):  # A program with them is of no use after the user's own trace.
        return [uuid.uuid4()]
    return [str(traced), *(np.asarray(value).tobytes() for value in traced.consts), *inner_constants(traced)]


def inner_constants(traced: ClosedJaxpr) -> list[Any]:
    """Those of the programs that it calls, whose values its text leaves out."""
    inner = (own for equation in traced.eqns for own in equation.params.values() if isinstance(own, ClosedJaxpr))
    return list(map(_with_constants, inner))
