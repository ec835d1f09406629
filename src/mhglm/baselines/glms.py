"""Firth's GLM without random effects: one for all rows, or one for each group."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mhglm.data.arguments import as_array
from mhglm.data.grouping import group
from mhglm.errors import Status, raise_for
from mhglm.families.base import Family
from mhglm.families.names import as_family
from mhglm.linalg.dense import einsum, half_solve, identity, product, transpose
from mhglm.methods.moments.summaries import Summaries, summarize_groups
from mhglm.runtime import compilation
from mhglm.runtime.tracing import is_traced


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
    """Firth's fit of each group alone.

    Args:
        x, y, groups, num_groups, weights, offset: as for `mhglm.group`.
        family: as for `mhglm.summarize`.

    Returns:
        (m, p) coefficients. Where a group's rows leave them free, they are the shortest that fit.

    Raises:
        InputError: where `mhglm.group` or `mhglm.summarize` would.
        ConvergenceError: if a fit did not converge.
    """
    x = as_array(x, "x", 2)
    data = group(x[:, :0], x, y, groups, num_groups=num_groups, weights=weights, offset=offset)
    summaries = summarize_groups(data, as_family(family))
    if not is_traced(summaries) and np.asarray(summaries._tally.unconverged).any():
        raise_for(Status.NOT_CONVERGED)
    return _shortest_solution(summaries)


def global_glm(
    x: Any, y: Any, *, family: str | Family = "gaussian", weights: Any = None, offset: Any = None
) -> Float[Array, " p"]:
    """Firth's fit of all rows, with no groups.

    Args:
        x, y, weights, offset: as for `mhglm.group`.
        family: as for `mhglm.summarize`.

    Returns:
        (p,) coefficients.

    Raises:
        InputError: where `mhglm.group` or `mhglm.summarize` would.
        ConvergenceError: if a fit did not converge.
    """
    groups = np.zeros(len(as_array(x, "x", 2)), np.int32)
    return per_group_glm(x, y, groups, num_groups=1, family=family, weights=weights, offset=offset)[0]


@compilation.jit_heavy
def _shortest_solution(summaries: Summaries) -> Array:
    both = jnp.moveaxis(jnp.concatenate([summaries.root, summaries.effects[..., None]], axis=-1), 0, -1)
    spare = (jnp.arange(len(both), dtype=jnp.int32)[:, None] >= summaries.rank[None]).astype(both.dtype)[None]
    # Orthonormalising the rows twice makes up for the digits that their Gram matrix loses.
    for ridge in (16 * jnp.finfo(both.dtype).eps, 0, 0):
        squares = product(both[:, :-1], transpose(both[:, :-1]))
        both, _ = half_solve(squares + identity(squares) * (spare + ridge * squares), both)
    return einsum("rpm,rm->mp", both[:, :-1], both[:, -1])
