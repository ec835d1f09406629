"""The derivative of the refinement's fixed point, from one pass at that point: memory does not grow with the passes.

If a plain pass T leaves the parameters and sites x unchanged, then (I - ∂T/∂x) dx = ∂T/∂data · d(data).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mhglm.linalg.gmres import solve_by_gmres
from mhglm.lmm.model import Parameters
from mhglm.methods.base import split_floats, zeros_if_failed
from mhglm.methods.refined import crossed_passes, iteration, passes
from mhglm.methods.refined.iteration import Solution
from mhglm.methods.refined.problem import Problem
from mhglm.methods.refined.scoring import Evaluation, propose
from mhglm.runtime.engines import Engine, Local

_NOT_SOLVED = (
    "The linear solve for the fit's derivative did not converge. Use float64, simplify the random effects, or pass "
    "throw=False to get NaN for this derivative."
)

_Point = tuple[Parameters, Local]  # with the sites


@jax.custom_jvp
def differentiable_solve(problem: Problem) -> Solution:
    return iteration.solve(problem)[1]


@differentiable_solve.defjvp
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    solution = differentiable_solve(*primals)
    inputs, d_inputs, rest = split_floats(primals[0], tangents[0])
    point = solution.parameters, solution.sites
    masked = partial(zeros_if_failed, solution.status)

    def one_pass(inputs: Problem, point: _Point) -> tuple[_Point, Evaluation]:
        return _plain_pass(eqx.combine(inputs, rest), point, solution.caveat, solution.warm)

    _, by_both = jax.linearize(one_pass, inputs, point)
    d_point = change_of_fixed_point(by_both, d_inputs, point, solution.status, rest.engine)
    d_evaluation = masked(by_both(masked(d_inputs), masked(d_point))[1])
    d_warm = jax.tree.map(jnp.zeros_like, solution.warm)
    none: Any = np.zeros((), jax.dtypes.float0)
    return solution, Solution(d_point[0], d_point[1], d_evaluation, none, none, none, d_warm, none)


def change_of_fixed_point(by_both: Callable[..., Any], d_inputs: Any, point: Any, status: Array, engine: Engine) -> Any:
    """dx. `by_both` is the pass, linearised in the inputs and in x; its first result is the next x."""
    masked, unmoved = partial(zeros_if_failed, status), jax.tree.map(jnp.zeros_like, d_inputs)
    right, unravel = ravel_pytree(by_both(masked(d_inputs), jax.tree.map(jnp.zeros_like, point))[0])

    def operator(vector: Array) -> Array:
        return vector - masked(ravel_pytree(by_both(unmoved, unravel(masked(vector)))[0])[0])

    def solve(operator: Callable[[Array], Array], right: Array) -> Array:
        found, failed = solve_by_gmres(operator, right)
        return engine.unless(failed, found, _NOT_SOLVED)

    return unravel(jax.lax.custom_linear_solve(operator, masked(right), solve, solve))


def _plain_pass(problem: Problem, point: _Point, caveat: Array, warm: Array | None) -> tuple[_Point, Evaluation]:
    (engine, data, model, options), (parameters, sites) = problem, point
    if model.structure.crossing:
        choice = crossed_passes.profiled(parameters, caveat, model.outline)
        sites, _, sums = crossed_passes.plain_pass(problem, sites, warm, parameters, choice)
    elif sites is None:
        _, sums = engine.map(passes.linear_pass, [data], parameters, model)
    else:
        sites, sums = engine.map(passes.plain_pass, [data, sites], parameters, model, options)
    proposal, evaluation, _ = propose(parameters, sums, caveat > 0, model, options)
    return (proposal, sites), evaluation
