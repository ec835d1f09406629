"""Firth's GLM without random effects: one for all rows, or one for each group."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.algebra import einsum, half_solve, identity, product, transpose
from ..core.arguments import as_array, is_traced
from ..core.estimation import raise_for
from ..core.family import Family
from ..core.grouping import group
from ..core.status import Status
from ..core.summaries import Summaries, summarize


def per_group_glm(
    x: Any,
    y: Any,
    groups: Any,
    *,
    num_groups: int,
    family: str | Family = "gaussian",
    weights: Any = None,
    offset: Any = None,
) -> Float[Array, "m p"]:
    """Each group's own coefficients. Where its rows leave them free, they are the shortest that fit."""
    x = as_array(x, "x", 2)
    summaries = summarize(group(x[:, :0], x, y, groups, num_groups=num_groups, weights=weights, offset=offset), family)
    if not is_traced(summaries) and np.any(summaries._tally.unconverged):
        raise_for(Status.NOT_CONVERGED)
    return _shortest_solution(summaries)


def global_glm(
    x: Any, y: Any, *, family: str | Family = "gaussian", weights: Any = None, offset: Any = None
) -> Float[Array, " p"]:
    """One set of coefficients for all rows."""
    groups = np.zeros(len(as_array(x, "x", 2)), np.int32)
    return per_group_glm(x, y, groups, num_groups=1, family=family, weights=weights, offset=offset)[0]


@jax.jit
def _shortest_solution(summaries: Summaries) -> Array:
    both = jnp.moveaxis(jnp.concatenate([summaries.root, summaries.effects[..., None]], axis=-1), 0, -1)
    spare = jnp.arange(len(both))[:, None] >= summaries.rank
    # Orthonormalising the rows twice makes up for the digits that their Gram matrix loses.
    for ridge in (16 * jnp.finfo(both.dtype).eps, 0, 0):
        squares = product(both[:, :-1], transpose(both[:, :-1]))
        both, _ = half_solve(squares + identity(squares) * (spare + ridge * squares), both)
    return einsum("rpm,rm->mp", both[:, :-1], both[:, -1])
