"""A user's function as a pytree: its trace chooses the program, and the arrays that it closes over are leaves.

So new weights in a network compile nothing, and a derivative reaches them through the rule of a fit. A function that
reads a changed global has another trace, and never meets a stale program.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.extend.core.primitives import closed_call_p
from jaxtyping import Array

from mhglm.pickling import stable_pickle
from mhglm.runtime.programs.revisions import inner_constants
from mhglm.runtime.tracing import evaluate


@dataclass(frozen=True)
class _Trace:
    code: tuple  # of the functions, since the text of a trace shows neither derivative rules nor callbacks
    digest: str
    jaxpr: Jaxpr = field(compare=False, repr=False)
    primitives: frozenset[str] = field(compare=False, repr=False)


class Hoisted(eqx.Module):
    """It takes arguments of the shapes and types that it was traced for, and gives one array."""

    trace: _Trace = eqx.field(static=True)
    constants: list[Array]

    def __call__(self, *arguments: Array) -> Array:
        return evaluate(self.trace.jaxpr, self.constants, *arguments)[0]

    def for_forward_mode(self) -> Callable[..., Array] | None:
        """The same function; or None if it has a rule for reverse mode that it needs."""
        plain = _with_plain_loops(self.trace.jaxpr)
        if "custom_vjp_call" in _primitives(plain):
            return None
        return lambda *arguments: evaluate(plain, self.constants, *arguments)[0]


def hoisted(function: Callable[..., Array], arguments: Sequence[Any], sources: Sequence[Any]) -> Hoisted:
    """`sources` are the user's own functions that it calls."""
    closed = jax.make_jaxpr(lambda *own: function(*own))(*arguments)  # JAX remembers the trace of a function it knows.
    primitives = frozenset(_primitives(closed.jaxpr))
    calls_back = any("callback" in name for name in primitives)
    code = tuple(Identical(own) if calls_back else getattr(own, "__code__", type(own)) for own in sources)
    text = re.sub(r"0x[0-9a-f]+", "", repr([str(closed.jaxpr), inner_constants(closed)]))
    trace = _Trace(code, hashlib.sha256(text.encode()).hexdigest(), closed.jaxpr, primitives)
    return Hoisted(trace, list(map(jnp.asarray, closed.consts)))


def _with_plain_loops(value: Any) -> Any:
    """Equinox's loops, and so Diffrax's, have a rule that only stores checkpoints. Forward mode is far quicker."""
    if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:  # Newer JAX has one type for both.
        return value.replace(jaxpr=_with_plain_loops(value.jaxpr))
    if type(value) is tuple:  # the branches of a condition
        return tuple(map(_with_plain_loops, value))
    if not isinstance(value, Jaxpr) or "custom_vjp_call" not in _primitives(value):
        return value

    def plain(equation: Any) -> Any:
        params = {name: _with_plain_loops(own) for name, own in equation.params.items()}
        inner = params["call_jaxpr"].eqns if equation.primitive.name == "custom_vjp_call" else ()
        if any("checkpointed-no-vjp" in str(own.source_info.name_stack) for own in inner):
            return equation.replace(primitive=closed_call_p, params={"call_jaxpr": params["call_jaxpr"]})
        return equation.replace(params=params)

    return value.replace(eqns=list(map(plain, value.eqns)))


def _primitives(jaxpr: Any) -> set[str]:
    inner = (_primitives(own) for equation in jaxpr.eqns for own in jaxprs_in_params(equation.params))
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*inner)


@stable_pickle
@dataclass(frozen=True, eq=False)
class Identical:
    """A static value that is equal only to itself, and need not have a hash: a module with weights has none."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identical) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
