"""Batches of LAPACK calls that cannot hang."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

_SERIAL_WORK = 7000  # matrices times their size cubed, well below where jaxlib starts to share a batch


def _serial_batch(matrices: Array) -> int:
    return _SERIAL_WORK // max(matrices.shape[1:]) ** 3


def serial_on_cpu(
    function: Callable[[Array], Any], alone: Callable[[Array], Any] | None = None
) -> Callable[[Array], Any]:
    """A function of one matrix, with no derivative. Under vmap it sends LAPACK only small batches.

    jaxlib shares a large batch among the threads of the pool that it runs in and waits for them, so as many such
    batches as there are cores hang for ever. `alone` may replace `function` where matrices go one at a time, and a
    branch is therefore a branch.
    """

    def on_cpu(matrices: Array) -> Any:
        chunk = _serial_batch(matrices)
        return (
            jax.lax.map(function, matrices, batch_size=chunk) if chunk > 1 else jax.lax.map(alone or function, matrices)
        )

    @jax.custom_batching.custom_vmap
    def wrapped(matrices: Array) -> Any:
        batch, shape = matrices.shape[:-2], matrices.shape[-2:]
        if not batch:
            return function(matrices)
        flat = matrices.reshape(-1, *shape)
        if len(flat) <= _serial_batch(flat):
            found = jax.vmap(function)(flat)
        else:
            found = jax.lax.platform_dependent(flat, cpu=on_cpu, default=jax.vmap(function))
        return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), found)

    @wrapped.def_vmap
    def _(size: int, batched: Any, matrices: Array) -> tuple[Any, Any]:
        found = wrapped(matrices)
        return found, jax.tree.map(lambda _: True, found)

    return lambda matrix: wrapped(jax.lax.stop_gradient(matrix))
