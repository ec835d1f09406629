"""The refined method: the moment step, repeated to its fixed point on sites from expectation propagation."""

import numbers
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from . import compilation, curvature, implicit, logistic, search
from .basis import Setting
from .condensing import condensed
from .engines import Engine, Traced
from .factorizations import inverse
from .methods import Method
from .passes import Options, Problem, linear_information, site_information
from .report import Fitted, Outcome, as_is, covariance_of_parameters
from .search import Solution
from .status import InputError, Status


@dataclass(frozen=True)
class Refined(Method):
    """Maximum likelihood for Gaussian data, and a close approximation to it for other families.

    Attributes:
        reml: whether to integrate the fixed effects out when estimating the covariance and dispersion.
        tolerance: the iteration stops when its step is under this many standard errors. By default it
            runs from 1e-9 for a thousand rows to 1e-2 for a million.
        max_steps: the most passes before the fit counts as not converged.
        nodes: Gauss-Hermite nodes for each row.
    """

    reml: bool = False
    tolerance: float | None = None
    max_steps: int = 500
    nodes: int = 12
    name: ClassVar = "refined"

    def __post_init__(self) -> None:
        self.require_choice("reml", False, True)
        self.require_counts("max_steps")
        self.require_counts("nodes", least=3)
        check_tolerance(self.tolerance)

    def fit(self, engine: Engine, setting: Setting) -> Fitted:
        return refine(engine, setting, Options(bool(self.reml), self.nodes, self.tolerance, self.max_steps))


def check_tolerance(tolerance: object) -> None:
    if tolerance is not None and not (isinstance(tolerance, numbers.Real) and 0 < float(tolerance) <= 1):
        raise InputError(f"`tolerance` is {tolerance!r}. Use a number of standard errors in (0, 1], or None.")


@compilation.step
def _outcome(solution: Solution, setting: Setting) -> Outcome:
    parameters, assessment = solution.parameters, solution.assessment
    dispersion: Array = jnp.exp(parameters.log_dispersion)
    return Outcome(
        parameters.fixed,
        inverse(assessment.omega),
        parameters.cov,
        covariance_of_parameters(
            assessment.sums, assessment.frame, parameters.cov, dispersion, setting.nobs, setting.family
        ),
        dispersion,
        parameters.overdispersion,
        assessment.loglik,
        solution.status,
        solution.steps,
    )


def _solve(engine: Engine, setting: Setting, options: Options) -> tuple[Problem, Solution]:
    if options.nodes and options.tolerance is None and logistic.may_be_coarse(engine, setting):
        narrowed, _ = engine.map(logistic.narrowed, [engine.shards], setting)
        problem = Problem(engine, narrowed, setting, replace(options, coarse=True))
        if int((solution := search.solve(problem)).status) != Status.NOT_CONVERGED:
            return problem, solution
    data = engine.shards
    if setting.family.is_linear:
        data = condensed(engine, engine.map(linear_information, [data], setting)[0], setting)
    problem = Problem(engine, data, setting, options)
    return problem, (implicit.solve if isinstance(engine, Traced) else search.solve)(problem)


def refine(engine: Engine, setting: Setting, options: Options) -> Fitted:
    problem, solution = _solve(engine, setting, options)
    outcome = _outcome(solution._replace(sites=None), setting)
    if setting.family.is_linear:
        return Fitted(outcome, as_is, [problem.data])
    fixed_cov, cov_cov = curvature.correct(problem, solution, (outcome.fixed_cov, outcome.cov_cov))
    return Fitted(
        outcome._replace(fixed_cov=fixed_cov, cov_cov=cov_cov), site_information, [problem.data, solution.sites]
    )
