"""The refined method: the moment step, repeated to its fixed point on sites from expectation propagation."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from mhglm.data.crossing import FEW_PROBES
from mhglm.data.structure import Structure
from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.linalg.factorizations import inverse
from mhglm.lmm.crossed.direct import Direct, require_room
from mhglm.lmm.crossed.effects import crossed_effects
from mhglm.lmm.crossed.iterative import Iterative
from mhglm.lmm.crossed.probing import with_probes
from mhglm.lmm.crossed.views import views_of
from mhglm.lmm.model import OutlinedModel, WorkingModel
from mhglm.lmm.results import Outcome, covariance_of_parameters
from mhglm.lmm.solvers import linear_information
from mhglm.methods.base import (
    CrossedFitted,
    Fitted,
    Method,
    linear_effects,
    require_choice,
    require_counts,
    require_tolerance,
    site_effects,
)
from mhglm.methods.exact.method import Exact, can_integrate
from mhglm.methods.refined import crossed_passes, iteration
from mhglm.methods.refined.accuracy import observed_information, skewness
from mhglm.methods.refined.derivative import differentiable_solve
from mhglm.methods.refined.iteration import Solution
from mhglm.methods.refined.problem import Options, Problem
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine, Local, Traced

_DEAR_PROBES = 4  # times the usual number: from here it pays to go most of the way with those


@stable_pickle
@dataclass(frozen=True)
class Refined(Method):
    """The default method: maximum likelihood, or REML.

    It is exact for Gaussian data, and by adaptive quadrature for one factor with one random column. Otherwise it is
    expectation propagation, which is close unless the groups are small; see `exact`.

    Args:
        reml: whether to integrate the fixed effects out when estimating the covariance and dispersion. With None,
            `fit` does so for a Gaussian model, but reports the maximum-likelihood fit's `loglik`; `estimate` does not.
        tolerance: the iteration stops when its step is under this many standard errors. By default it
            runs from 1e-9 for a thousand rows to 1e-2 for a million.
        max_steps: the most passes before the fit counts as not converged.
        nodes: Gauss-Hermite nodes for each row in expectation propagation; at least 3.
        exact: True asks for quadrature, which takes up to 3 random columns over all levels, or 4 nested intercepts.
            False never uses it. With None, `fit` also uses it where `approximation_error` calls for it and the cost
            is bearable; `estimate` does not, since it goes by shapes alone.
        solver: for crossed factors. "direct" is exact, and suits up to about two thousand effects outside the largest
            factor. "iterative" takes time in proportion to the rows, and finds variances by random probes with a fixed
            seed; `probe_error` says what they cost. By default the sizes decide.
        probes: how many the iterative solver uses; at least 4. The default is 48, or 12 on large data; `fit` then takes
            more if their noise calls for it.

    Raises:
        InputError: for a value out of range. A fit raises it if `exact=True` meets more random columns, a quasi-family,
            crossed factors, or REML for a family other than the Gaussian; or if the direct solver lacks the memory.

    Examples:
        >>> model = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy, method=mhglm.Refined(reml=True))
        >>> round(model.loglik, 2)
        -871.81
    """

    reml: bool | None = None
    tolerance: float | None = None
    max_steps: int = 500
    nodes: int = 12
    exact: bool | None = None
    solver: str | None = None
    probes: int | None = None
    name: ClassVar = "refined"
    takes_crossing: ClassVar = True
    takes_padding: ClassVar = True
    takes_any_family: ClassVar = True
    takes_known_dispersion: ClassVar = True

    def __post_init__(self) -> None:
        require_choice(self, "reml", None, False, True)
        require_choice(self, "exact", None, False, True)
        require_choice(self, "solver", None, "direct", "iterative")
        require_counts(self, "max_steps")
        if self.probes is not None:
            require_counts(self, "probes", least=4)
        require_counts(self, "nodes", least=3)
        require_tolerance(self.tolerance)

    def _suited_to(self, family: Family, levels: Structure) -> Method:
        if family.is_linear or self.exact not in (None, True):
            return self
        reason = obstacle(self, family, levels)
        if self.exact and reason:
            raise InputError(f"`exact=True` {reason}. Leave it out.")
        is_exact = not reason and (self.exact or levels.sizes == (1,))
        return Exact(levels, self.tolerance, self.max_steps) if is_exact else self

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted | CrossedFitted:
        return (_refine_crossed if model.structure.crossing else refine)(engine, model, options_of(self, model))


def refined_like(fitted: Method) -> Refined:
    """What gives a refined fit's own effects at its parameters. REML used no quadrature."""
    if not isinstance(fitted, Refined):
        return Refined()
    return Refined(nodes=fitted.nodes, exact=False if fitted.reml else fitted.exact)


def options_of(method: Refined, model: WorkingModel) -> Options:
    """With the solver for any crossed factors."""
    options = Options(bool(method.reml), method.nodes, method.tolerance, method.max_steps)
    if (crossing := model.structure.crossing) is None:
        return options
    if method.solver == "iterative" or (method.solver is None and not crossing.suits_direct):
        probes = int(method.probes or crossing.probes)
        is_dear = crossing.is_costly and probes >= _DEAR_PROBES * crossing.probes
        return replace(options, inverter=Iterative(probes), starter=Iterative(crossing.probes) if is_dear else None)
    require_room(crossing.size, model.dtype)
    return replace(options, inverter=Direct(), starter=Iterative(FEW_PROBES) if crossing.is_costly else None)


def obstacle(method: Refined, family: Family, levels: Structure) -> str | None:
    """Why quadrature cannot make the fit, as a clause."""
    if not family.has_likelihood:
        return f"needs a likelihood, and the {family.name} family has none"
    if levels.crossing:
        return "does not go with crossed factors"
    if method.reml:
        return "does not go with REML"
    if not can_integrate(levels):
        return "takes at most 3 random columns over all levels, or 4 nested intercepts"
    return None


def refine(engine: Engine, model: WorkingModel, options: Options) -> Fitted:
    problem, solution = _solve(engine, model, options)
    if model.family.is_linear:
        return Fitted(_conclusion(problem, solution), linear_effects, [problem.data])
    return Fitted(_conclusion(problem, solution), site_effects, [problem.data, solution.sites])


def _refine_crossed(engine: Engine, model: WorkingModel, options: Options) -> CrossedFitted:
    problem, solution = _solve(engine, model, options)
    outcome = _conclusion(problem, solution)
    system = crossed_passes.system_at(problem, solution.sites, outcome.cov, solution.warm)
    outcome = with_probes(outcome, system, solution.evaluation.coordinates, model.linear)
    return CrossedFitted(outcome, partial(crossed_effects, crossed_passes.solver_of(problem), system))


def _conclusion(problem: Problem, solution: Solution) -> Outcome:
    """With the standard errors, and the error of the approximation."""
    model, options = problem.model, problem.options
    outcome = _outcome(solution.shared, model.outline)
    if not options.nodes:
        return outcome
    error = bound = np.zeros((), model.dtype)
    if not (model.family.is_linear or options.is_pooled):
        error, bound = skewness.consequences(solution.shared, model.outline)
    elif not model.traits.own_parameters.size:
        return outcome._replace(approximation_error=error)
    return observed_information.corrected(problem, solution, outcome._replace(approximation_error=error), bound)


def prepared(engine: Engine, model: WorkingModel) -> Local:
    """The `data` of a `Problem`."""
    if model.structure.crossing:
        return engine.map(views_of, [engine.shards], model)[0]
    return engine.map(linear_information, [engine.shards], model)[0] if model.family.is_linear else engine.shards


def _solve(engine: Engine, model: WorkingModel, options: Options) -> tuple[Problem, Solution]:
    problem = Problem(engine, prepared(engine, model), model, options)
    return (problem, differentiable_solve(problem)) if isinstance(engine, Traced) else iteration.solve(problem)


@compilation.jit_light
def _outcome(solution: Solution, model: OutlinedModel) -> Outcome:
    (fixed, cov, log_dispersion, theta, _), found = solution.parameters, solution.evaluation
    dispersion = jnp.exp(log_dispersion)
    cov_cov = covariance_of_parameters(found.sums, found.coordinates, cov, dispersion, model.nobs, model.traits)
    fixed_cov = inverse(found.omega)
    return Outcome(fixed, fixed_cov, cov, cov_cov, dispersion, theta, found.loglik, solution.status, solution.steps)
