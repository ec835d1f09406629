"""The linear mixed model of some sites, solved at given parameters, whether its factors are nested or crossed."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.lmm.crossed.solver import FixedChoice, System
from mhglm.lmm.interface import Sites
from mhglm.lmm.model import Parameters, WorkingModel
from mhglm.lmm.solvers import information_of, solver_for
from mhglm.lmm.whitening import whiten
from mhglm.methods.refined import crossed_passes, passes
from mhglm.methods.refined.passes import PassSums
from mhglm.methods.refined.problem import Problem
from mhglm.runtime.engines import Local


class Solved(NamedTuple):
    marginals: Local  # the mean and the variance of each row's η; None for a linear model
    sums: PassSums
    system: System | None  # for crossed factors

    @property
    def warm(self) -> Array | None:
        return None if self.system is None else self.system.inverted.warm


def solve(problem: Problem, point: Parameters, sites: Local, warm: Array | None, last_step: Any = 0.0) -> Solved:
    """A linear model has no `sites` but its likelihood."""
    engine, data, model, _ = problem
    if model.structure.crossing:
        choice = FixedChoice(point.fixed, profiled=False, ridge=1)  # The ridge keeps the unused estimate finite.
        marginals, system, sums = crossed_passes.solve(problem, sites, warm, point.cov, choice, last_step)
        return Solved(marginals, sums, system)
    if sites is None:
        return Solved(*engine.map(passes.linear_pass, [data], point, model), None)
    return Solved(*engine.map(_nested, [data, sites], point, model), None)


def _nested(shard: Shard, sites: Sites, point: Parameters, model: WorkingModel) -> tuple[tuple[Array, Array], PassSums]:
    rows = whiten(shard, model)
    mean, variance, *prior = solver_for(model).posterior(rows, sites, point.fixed, point.cov)
    # The moment sums serve only to estimate the approximation's error.
    rows, sites, point, model = jax.lax.stop_gradient((rows, sites, point, model))
    _, sums = passes.linear_pass(information_of(rows, sites, model), point, model)
    return (mean, variance), sums._replace(prior=(prior[0], prior[1]))
