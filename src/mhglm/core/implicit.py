"""The derivative of the refinement's fixed point, from one pass at that point: memory does not grow with the passes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from . import passes, search
from .passes import Assessment, Problem
from .search import Solution
from .status import Status

_KRYLOV_VECTORS, _RESTARTS = 20, 20


def _one_pass(problem: Problem, state: tuple, penalty: Array) -> tuple[tuple, Assessment]:
    (engine, data, setting, options), (point, sites) = problem, state
    if sites is None:
        _, evidence = engine.map(passes.linear_pass, [data], point, setting)
    else:
        sites, evidence = engine.map(passes.plain_pass, [data, sites], point, setting, options)
    proposal, assessment, _ = passes.propose(point, evidence, penalty, setting, options)
    if not setting.family.estimates_shape:
        proposal = proposal._replace(overdispersion=jnp.zeros_like(proposal.overdispersion))
    if not setting.family.has_dispersion:
        proposal = proposal._replace(log_dispersion=jnp.zeros_like(proposal.log_dispersion))
    return (proposal, sites), assessment


def _solve_linear(operator: Callable[[Array], Array], right: Array) -> Array:
    tolerance, size = 1e-11 if right.dtype == np.float64 else 1e-5, jnp.max(jnp.abs(right))
    size = jnp.where(size > 0, size, 1)
    with jax.default_matmul_precision("highest"):
        solved, _ = gmres(
            operator,
            right / size,
            tol=tolerance,
            restart=_KRYLOV_VECTORS,
            maxiter=_RESTARTS,
            solve_method="incremental",
        )
    return solved * size


solve = jax.custom_jvp(search.solve)


@solve.defjvp
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    solution = solve(*primals)
    leaves, tree = jax.tree.flatten(primals[0])
    floating = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    # A failed fit has no derivative. It gets zeros, so that under vmap it cannot spoil a shared gradient.
    usable = solution.status <= Status.REGULARIZED

    def masked(tangent: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), tangent)

    def one_pass(inputs: list[Array], state: tuple) -> tuple[tuple, Assessment]:
        given = dict(zip(floating, inputs, strict=True))
        problem = jax.tree.unflatten(tree, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
        return _one_pass(problem, state, solution.penalty)

    inputs, state = [leaves[k] for k in floating], (solution.parameters, solution.sites)
    d_inputs = masked([jax.tree.leaves(tangents[0])[k] for k in floating])
    _, linear = jax.linearize(one_pass, inputs, state)
    _, in_state = jax.linearize(lambda state: one_pass(inputs, state)[0], state)

    pushed, unravel = ravel_pytree(linear(d_inputs, jax.tree.map(jnp.zeros_like, state))[0])

    def operator(vector: Array) -> Array:
        return vector - masked(ravel_pytree(in_state(unravel(masked(vector))))[0])

    d_state = unravel(jax.lax.custom_linear_solve(operator, masked(pushed), _solve_linear, _solve_linear))
    d_assessment = masked(linear(d_inputs, masked(d_state))[1])
    nothing = np.zeros((), jax.dtypes.float0)
    return solution, Solution(*d_state, d_assessment, jnp.zeros_like(solution.penalty), nothing, nothing)  # pyright: ignore
