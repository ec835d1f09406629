"""The derivative of the maximum, from a pass there. The score stays zero, so information·dψ = ∂score/∂data·d(data)."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mhglm.linalg.dense import dot
from mhglm.methods.base import split_floats, zeros_if_failed
from mhglm.methods.exact import newton, passes, search
from mhglm.methods.exact.passes import PassSums
from mhglm.methods.exact.point import Point
from mhglm.methods.exact.problem import Problem
from mhglm.methods.exact.search import Solution
from mhglm.runtime.engines import Local

differentiable_solve = jax.custom_jvp(search.solve)


@differentiable_solve.defjvp
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    solution, (*_, model, options) = differentiable_solve(*primals), primals[0]
    inputs, d_inputs, rest = split_floats(primals[0], tangents[0])
    point, prior = solution.point, (solution.caveat > 0).astype(model.dtype)
    masked = partial(zeros_if_failed, solution.status)

    def one_pass(inputs: Problem, point: Point) -> tuple[Local, PassSums]:
        engine, data, model, _ = eqx.combine(inputs, rest)
        shared = point, solution.rung, options.levels, model
        return engine.map(passes.settled_pass, [data, solution.groups], *shared)

    def tangent_of_pass(d_point: Point) -> tuple[Local, PassSums]:
        return masked(jax.jvp(one_pass, (inputs, point), (masked(d_inputs), d_point))[1])

    d_score: Array = tangent_of_pass(jax.tree.map(jnp.zeros_like, point))[1].score
    cov = masked(newton.covariance(newton.objective(point, solution.sums, prior, options.levels, model.outline)))
    d_point = point.like(dot(cov, d_score))
    none: Any = np.zeros((), jax.dtypes.float0)
    return solution, Solution(d_point, *tangent_of_pass(d_point), none, none, none, none, jnp.zeros_like(prior))
