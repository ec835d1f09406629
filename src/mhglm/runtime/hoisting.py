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
from jax.extend.core import Jaxpr, jaxprs_in_params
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


def hoisted(function: Callable[..., Array], arguments: Sequence[Any], sources: Sequence[Any]) -> Hoisted:
    """`sources` are the user's own functions that it calls."""
    closed = jax.make_jaxpr(lambda *own: function(*own))(*arguments)  # JAX remembers the trace of a function it knows.
    primitives = frozenset(_primitives(closed.jaxpr))
    calls_back = any("callback" in name for name in primitives)
    code = tuple(Identical(own) if calls_back else getattr(own, "__code__", type(own)) for own in sources)
    text = re.sub(r"0x[0-9a-f]+", "", repr([str(closed.jaxpr), inner_constants(closed)]))
    trace = _Trace(code, hashlib.sha256(text.encode()).hexdigest(), closed.jaxpr, primitives)
    return Hoisted(trace, list(map(jnp.asarray, closed.consts)))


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
