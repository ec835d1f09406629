"""When `fit` makes an approximate fit exact, and what it says when it cannot."""

from collections.abc import Callable, Iterable, Sized
from dataclasses import replace

from mhglm.data.structure import Structure
from mhglm.errors import Status
from mhglm.families.base import Family
from mhglm.families.zero_inflated import ZeroInflated
from mhglm.lmm.results import Effects
from mhglm.methods.base import Method
from mhglm.methods.estimate import Estimate
from mhglm.methods.exact.method import Exact
from mhglm.methods.refined.method import Refined, obstacle

# In standard errors. Under the first, the log-likelihood is also within a few tenths, as `compare` needs.
NEGLIGIBLE, _MISLEADING = 0.02, 0.2
_NEGLIGIBLE_WITH_ZEROS = 0.002  # A group of zeros can have two modes, which the estimate of the error does not see.
_USUAL_NODES, _BEARABLE = 9, 3e7  # in each dimension; and rows times nodes, which take some ten seconds on two cores
_PATIENCE = 30  # passes of expectation propagation: twice what it takes where it is accurate

Found = tuple[Estimate, list[Effects], Structure]
Fit = Callable[[Method], Found]


def levels_of(columns: Iterable[Sized]) -> Structure:
    """For each nested level's columns, or its covariance."""
    return Structure((), tuple(tuple(range(len(own))) for own in columns))


def is_by_quadrature(estimate: Estimate) -> bool:
    """The first release used none, and gave no `approximation_error`."""
    if estimate.crossed or not estimate.blocks:
        return False
    fitter = estimate.method._suited_to(estimate.family, levels_of(estimate.random_cov))
    return isinstance(fitter, Exact) and estimate.approximation_error is not None


def fit_as_needed(fit: Fit, method: Method, family: Family, levels: Structure) -> Found:
    """By the method, and then by quadrature if the user left that open, and it is both needed and bearable."""
    if not isinstance(method, Refined) or method.exact is not None or family.is_linear:
        return fit(method)
    if levels.sizes == (1,) or obstacle(method, family, levels):
        return fit(method)
    first, effects, structure = fit(replace(method, max_steps=min(method.max_steps, _PATIENCE)))
    status, error = Status(int(first.status)), float(first.approximation_error or 0)
    unsettled = status in (Status.PARTLY_IDENTIFIED, Status.NOT_CONVERGED)
    negligible = _NEGLIGIBLE_WITH_ZEROS if isinstance(family, ZeroInflated) else NEGLIGIBLE
    needed = unsettled or (status <= Status.REGULARIZED and error > negligible)
    if needed and int(first.nobs) * _USUAL_NODES ** sum(levels.sizes) <= _BEARABLE:
        exact = fit(replace(method, exact=True))
        if int(exact[0].status) <= Status.REGULARIZED:
            return exact
    return fit(method) if status == Status.NOT_CONVERGED else (replace(first, method=method), effects, structure)


def caution(estimate: Estimate) -> str | None:
    """For a fit that may be far from the exact one."""
    method, error = estimate.method, estimate.approximation_error
    if estimate.probe_error is not None and float(estimate.probe_error) > _MISLEADING / 2:
        return (
            f"The iterative solver's probes add noise of about {float(estimate.probe_error):.2g} standard errors to "
            'the covariances. Pass method=mhglm.Refined(probes=200), or solver="direct".'
        )
    if not isinstance(method, Refined) or error is None or not float(error) > _MISLEADING:
        return None
    simplify = "Use fewer random columns or levels"
    if estimate.crossed:
        remedy = "With crossed factors no method here is exact. Larger groups, or fewer random terms, lessen the error."
    elif is_by_quadrature(estimate):
        remedy = f"Even the finest quadrature was too coarse for variances so large. {simplify}."
    elif reason := obstacle(method, estimate.family, levels_of(estimate.random_cov)):
        remedy = f"Quadrature would be exact, but it {reason}. {'Fit without REML' if method.reml else simplify}."
    else:
        remedy = "Pass method=mhglm.Refined(exact=True), or --exact on the command line. It takes longer."
    return (
        f"The likelihood is approximate, and the estimates may be up to {float(error):.2g} standard errors from its "
        f"exact maximum. The variances are then usually too small. {remedy}"
    )
