"""A sum whose number of terms is traced, so that one program serves them all, with derivatives in both modes."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array

from mhglm.runtime.fusion import barrier
from mhglm.runtime.tracing import choose, evaluate, in_any_replicate, keeping_its_rule

_Terms = TypeVar("_Terms")


def sum_over(term: Callable[[Array], _Terms], count: Array | None, most: int) -> _Terms:
    """term(0) + ... + term(count - 1), for a pytree of floats and a `count` of at most `most`; None for just that."""
    jaxpr, shapes = jax.make_jaxpr(term, return_shape=True)(jnp.zeros((), jnp.int32))
    sums = (
        _whole_sum(jaxpr.jaxpr, most, jaxpr.consts) if count is None else _sum(jaxpr.jaxpr, most, count, jaxpr.consts)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), sums)


def _whole_sum(jaxpr: Jaxpr, count: int, inputs: list[Array]) -> list[Array]:
    @partial(jax.checkpoint, prevent_cse=False)
    def add(sums: list[Array], index: Array) -> tuple[list[Array], None]:
        return jax.tree.map(jnp.add, sums, list(map(barrier, evaluate(jaxpr, inputs, index)))), None

    return jax.lax.scan(add, _zeros(jaxpr), jnp.arange(count, dtype=jnp.int32))[0]


def _zeros(jaxpr: Jaxpr) -> list[Array]:
    shapes: list[Any] = [var.aval for var in jaxpr.outvars]
    return [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]


def _term(jaxpr: Jaxpr, count: Array, inputs: list[Array], index: Array) -> list[Array]:
    """Under vmap all replicates go round the loop together, and one whose terms have run out adds zeros."""
    return choose(index < count, evaluate(jaxpr, inputs, index), _zeros(jaxpr))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sum(jaxpr: Jaxpr, most: int, count: Array, inputs: list[Array]) -> list[Array]:
    def add(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        index, sums = state
        # A loop that writes over its own input is not vectorised, so the terms are found apart.
        return index + 1, jax.tree.map(jnp.add, sums, list(map(barrier, _term(jaxpr, count, inputs, index))))

    start = jnp.zeros((), jnp.int32), _zeros(jaxpr)
    return jax.lax.while_loop(lambda state: in_any_replicate(state[0] < count), add, start)[1]


@_sum.defjvp
def _(jaxpr: Jaxpr, most: int, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    # Only a loop of known length can be run backwards, so this one skips the terms that are not wanted.
    count, inputs = primals

    def add(sums: list[Array], index: Array) -> tuple[list[Array], None]:
        @partial(jax.checkpoint, prevent_cse=False)
        def wanted(inputs: list[Array]) -> list[Array]:
            term = partial(_term, jaxpr, count, inputs, index)
            return jax.lax.cond(in_any_replicate(index < count), term, partial(_zeros, jaxpr))

        return jax.tree.map(jnp.add, sums, jax.jvp(wanted, (inputs,), (tangents[1],))[1]), None

    changes, _ = jax.lax.scan(add, _zeros(jaxpr), jnp.arange(most, dtype=jnp.int32))
    return keeping_its_rule(partial(_sum, jaxpr, most))(count, inputs), changes
