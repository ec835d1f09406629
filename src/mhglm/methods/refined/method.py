"""The refined method: the moment step, repeated to its fixed point on sites from expectation propagation."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp

from mhglm.errors import Status
from mhglm.linalg.factorizations import inverse
from mhglm.lmm import precision
from mhglm.lmm.model import OutlinedModel, WorkingModel
from mhglm.lmm.results import Outcome, covariance_of_parameters
from mhglm.lmm.solvers import linear_information, site_information
from mhglm.methods.base import Fitted, Method, as_is, require_choice, require_counts, require_tolerance
from mhglm.methods.refined import iteration, observed_information
from mhglm.methods.refined.derivative import differentiable_solve
from mhglm.methods.refined.iteration import Solution
from mhglm.methods.refined.problem import Options, Problem
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Traced


@stable_pickle
@dataclass(frozen=True)
class Refined(Method):
    """The default method: maximum likelihood for Gaussian data, and a close approximation to it for other families.

    Args:
        reml: whether to integrate the fixed effects out when estimating the covariance and dispersion.
        tolerance: the iteration stops when its step is under this many standard errors. By default it
            runs from 1e-9 for a thousand rows to 1e-2 for a million.
        max_steps: the most passes before the fit counts as not converged.
        nodes: Gauss-Hermite nodes for each row; at least 3.

    Raises:
        InputError: for a value out of range.

    Example:
        >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy, method=mhglm.Refined(reml=True))
        >>> round(model.loglik, 2)
        -871.81
    """

    reml: bool = False
    tolerance: float | None = None
    max_steps: int = 500
    nodes: int = 12
    name: ClassVar = "refined"
    takes_padding: ClassVar = True

    def __post_init__(self) -> None:
        require_choice(self, "reml", False, True)
        require_counts(self, "max_steps")
        require_counts(self, "nodes", least=3)
        require_tolerance(self.tolerance)

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        return refine(engine, model, Options(bool(self.reml), self.nodes, self.tolerance, self.max_steps))


def refine(engine: Engine, model: WorkingModel, options: Options) -> Fitted:
    problem, solution = _solve(engine, model, options)
    outcome = _outcome(solution._replace(sites=None), model.outline)
    if model.family.is_linear:
        return Fitted(outcome, as_is, [problem.data])
    fixed_cov, cov_cov = observed_information.corrected(problem, solution, (outcome.fixed_cov, outcome.cov_cov))
    return Fitted(
        outcome._replace(fixed_cov=fixed_cov, cov_cov=cov_cov), site_information, [problem.data, solution.sites]
    )


def _solve(engine: Engine, model: WorkingModel, options: Options) -> tuple[Problem, Solution]:
    if options.nodes and options.tolerance is None and precision.allows_single(engine, model):
        narrowed, _ = engine.map(precision.narrowed, [engine.shards], model)
        problem = Problem(engine, narrowed, model, replace(options, single_precision=True))
        if int((solution := iteration.solve(problem)).status) != Status.NOT_CONVERGED:
            return problem, solution
    data = engine.shards
    if model.family.is_linear:
        data, _ = engine.map(linear_information, [data], model)
    problem = Problem(engine, data, model, options)
    return problem, (differentiable_solve if isinstance(engine, Traced) else iteration.solve)(problem)


@compilation.jit_light
def _outcome(solution: Solution, model: OutlinedModel) -> Outcome:
    (fixed, cov, log_dispersion, theta, _), found = solution.parameters, solution.evaluation
    dispersion = jnp.exp(log_dispersion)
    cov_cov = covariance_of_parameters(found.sums, found.coordinates, cov, dispersion, model.nobs, model.traits)
    fixed_cov = inverse(found.omega)
    return Outcome(fixed, fixed_cov, cov, cov_cov, dispersion, theta, found.loglik, solution.status, solution.steps)
