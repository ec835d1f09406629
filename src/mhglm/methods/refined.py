"""The refined method: the choice between sites and quadrature, and a fit on sites from its solution to its result."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from mhglm.data.structure import Structure
from mhglm.errors import InputError
from mhglm.families.base import Family
from mhglm.families.composite import Composite
from mhglm.families.custom import may_be_convex
from mhglm.families.names import is_categorical, is_log_concave
from mhglm.linalg.dense import dot
from mhglm.lmm.model import OutlinedModel, Parameters, WorkingModel
from mhglm.lmm.precision import may_be_large, suits_single
from mhglm.lmm.solver import Fitted, Outcome, Solver, covariance_of_parameters
from mhglm.lmm.solvers import solver_for
from mhglm.methods import driver
from mhglm.methods.base import Method, require_choice, require_counts, require_tolerance
from mhglm.methods.driver import Solution
from mhglm.methods.information import with_observed_information
from mhglm.methods.pooling import pooled_outcome
from mhglm.methods.propagation import MomentStep, Options, Propagation
from mhglm.methods.quadrature import maximize, without_effects
from mhglm.pickling import stable_pickle
from mhglm.runtime import compilation
from mhglm.runtime.engines import Engine

# A rule's nodes grow as a power of its dimensions.
_MOST_EFFECTS, _MOST_NESTED_INTERCEPTS = 3, 4
_MOST_NESTED_EFFECTS = 7  # where there is no other way: two rules then still fit
_POOLED_NODES = 3  # With no variance, all nodes fall on one point.


@stable_pickle
@dataclass(frozen=True)
class Refined(Method):
    """The default method: maximum likelihood, or REML.

    It is exact for Gaussian data, and by adaptive quadrature for one factor with one random column. Otherwise it is
    expectation propagation with a correction for pairs of rows, which is close even in small groups; see `exact`.

    Args:
        reml: whether to integrate the fixed effects out when estimating the covariance and dispersion. With None,
            `fit` does so for a Gaussian model, but reports the maximum-likelihood fit's `loglik`; `estimate` does not.
        tolerance: the iteration stops when its step is under this many standard errors. By default it runs from
            1e-9 for a thousand rows to 1e-2 for a million; in expectation propagation from 1e-4, unless under `grad`.
        max_steps: the most passes before the fit counts as not converged.
        nodes: Gauss-Hermite nodes for each row in expectation propagation; at least 3. Narrow posteriors get fewer,
            unless `tolerance` is set, and very wide ones up to four times as many.
        exact: True asks for quadrature, which takes up to 3 random columns over all levels, or 4 nested intercepts.
            False never uses it. None uses it for one random column; and, on up to 30,000 rows or 13,000 with three
            random columns, for a likelihood that may not be log-concave, or nested groups of under two binary rows.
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
        if family._is_joint:
            _require_quadrature(self, levels)
            return Exact(levels, self.tolerance, self.max_steps)
        if family.is_linear:
            return self
        if self.exact and (reason := obstacle(self, family, levels)):
            raise InputError(f"`exact=True` {reason}. Leave it out.")
        return Exact(levels, self.tolerance, self.max_steps) if takes_quadrature(self, family, levels) else self

    def _for_shapes(self, family: Family, structure: Structure) -> Method:
        """Sites know a row only near its posterior, so they miss a second mode or a heavy tail. And a group of one
        categorical row has a posterior as wide and lopsided as half its prior, which is more than the pairs mend.
        """
        is_open = self.exact is None and sum(structure.sizes) > 1 and not obstacle(self, family, structure)
        if family._is_joint or not (is_open and structure.few_rows):
            return self
        is_lone = structure.lone_rows and is_categorical(family)
        return replace(self, exact=True) if is_lone or may_be_convex(family) else self

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        options = Options(bool(self.reml), self.nodes, self.tolerance)
        return refine(solver_for(engine, model, self.solver, self.probes), options, self.max_steps)


@dataclass(frozen=True)
class Exact(Method):
    """The fit by quadrature, which `Refined` hands its work to."""

    levels: Structure  # the random part, without spare columns
    tolerance: float | None
    max_steps: int
    name: ClassVar = "refined"

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        return maximize(engine, model, self.levels, self.tolerance, self.max_steps)


@dataclass(frozen=True)
class Pooled(Method):
    """The null model: with the covariance held at zero, the iteration is Newton's method for a plain GLM.

    The rows may be in any groups, which serve only to tile them.
    """

    like: Refined
    name: ClassVar = "refined"

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        if isinstance(model.family, Composite):
            return without_effects(engine, model, pooled_outcome(engine, model, self.like.tolerance))
        options = Options(bool(self.like.reml), _POOLED_NODES, self.like.tolerance, is_pooled=True)
        return refine(solver_for(engine, model), options, self.like.max_steps)


def refined_like(fitted: Method) -> Refined:
    """What gives a refined fit's own effects at its parameters. REML used no quadrature."""
    if not isinstance(fitted, Refined):
        return Refined()
    return Refined(nodes=fitted.nodes, exact=False if fitted.reml else fitted.exact)


def takes_quadrature(method: Refined, family: Family, levels: Structure) -> bool:
    """For one η, in a model that is not linear."""
    is_wanted = levels.sizes == (1,) if method.exact is None else method.exact
    return is_wanted and not obstacle(method, family, levels)


def obstacle(method: Refined, family: Family, levels: Structure) -> str | None:
    """Why quadrature cannot make the fit, as a clause."""
    if not family.has_likelihood:
        return f"needs a likelihood, and the {family.name} family has none"
    if levels.crossing:
        return "does not go with crossed factors"
    if method.reml:
        return "does not go with REML"
    if sum(levels.sizes) > (_MOST_NESTED_INTERCEPTS if max(levels.sizes) == 1 else _MOST_EFFECTS):
        return "takes at most 3 random columns over all levels, or 4 nested intercepts"
    return None


def _require_quadrature(method: Refined, levels: Structure) -> None:
    what = "Random terms in a nonlinear mean, or in a family's parameter,"
    if levels.crossing:
        raise InputError(f"{what} cannot go with crossed factors. Use one grouping factor, or nested ones.")
    if method.exact is False:
        raise InputError(f"{what} are fitted by quadrature. Leave out `exact=False`.")
    if len(levels.sizes) > 1 and sum(levels.sizes) > _MOST_NESTED_EFFECTS:
        raise InputError(f"{what} allow nested factors {_MOST_NESTED_EFFECTS} random columns in all. Use fewer.")


def refine(solver: Solver, options: Options, max_steps: int) -> Fitted:
    """A fit on sites: the fixed point, its uncertainty, and the way to its effects."""
    model: WorkingModel = solver.model
    few_nodes = (
        options.nodes > 0 and options.tolerance is None and not (model.family.is_linear or model.family.functions.sign)
    )
    has_probes = solver.is_probed or solver.cheaper is not None
    options = replace(
        options, has_probes=has_probes, is_probed=solver.is_probed, may_narrow=few_nodes and suits_single(model)
    )
    options = replace(
        options, may_skip=few_nodes and is_log_concave(model.family) and may_be_large(solver.engine, model)
    )
    scheme = Propagation(MomentStep(model.outline, max_steps, options, few_nodes=np.bool_(few_nodes)), solver)
    solution = driver.solve(scheme)

    outcome = _outcome(solution._replace(state=None, rest=None), model.outline)
    if options.nodes and (model.traits.own_parameters.size or not (model.family.is_linear or options.is_pooled)):
        outcome = with_observed_information(outcome, scheme, solution)
    elif options.nodes:
        outcome = outcome._replace(approximation_error=np.zeros((), model.dtype))

    solver, at = scheme.at_solution(solution)
    return solver.fitted(outcome, at)


@compilation.jit_light
def _outcome(solution: Solution, model: OutlinedModel) -> Outcome:
    """With the expected information."""
    (fixed, cov, log_dispersion, theta), found = Parameters.of(solution.point, model.structure), solution.found
    dispersion = jnp.exp(log_dispersion)
    cov_cov = covariance_of_parameters(found.sums, found.coordinates, cov, dispersion, model.nobs, model.traits)
    fixed_cov = dispersion * dot(found.root, found.root.T)
    return Outcome(fixed, fixed_cov, cov, cov_cov, dispersion, theta, found.loglik, solution.status, solution.steps)
