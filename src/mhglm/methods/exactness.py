"""When `fit` makes an approximate fit exact, and what it says when it cannot."""

from dataclasses import replace

from mhglm.data.structure import Structure
from mhglm.errors import Status
from mhglm.methods.base import Method
from mhglm.methods.estimate import Estimate
from mhglm.methods.exact.method import Exact
from mhglm.methods.refined.method import Refined, obstacle

# In standard errors. Under the first, the log-likelihood is also within a few tenths, as `compare` needs.
_NEGLIGIBLE, _MISLEADING = 0.02, 0.2
_USUAL_NODES, _BEARABLE = 9, 3e7  # in each dimension; and rows times nodes, which take some ten seconds on two cores


def levels_of(estimate: Estimate) -> Structure:
    """The random part of a fit from a table."""
    return Structure((), tuple(tuple(range(len(cov))) for cov in estimate.random_cov), blocks=estimate.blocks)


def is_by_quadrature(estimate: Estimate) -> bool:
    """The first release used none, and gave no `approximation_error`."""
    fitter = estimate.method._suited_to(estimate.family, levels_of(estimate))
    return isinstance(fitter, Exact) and estimate.approximation_error is not None


def exact_method(estimate: Estimate) -> Method | None:
    """The method with which to fit again, if the user left that open, and it is both needed and bearable."""
    method, error, levels = estimate.method, estimate.approximation_error, levels_of(estimate)
    if not isinstance(method, Refined) or method.exact is not None or error is None or estimate.family.is_linear:
        return None
    if is_by_quadrature(estimate) or obstacle(method, estimate.family, levels):
        return None
    status = Status(int(estimate.status))
    unsettled = status in (Status.PARTLY_IDENTIFIED, Status.NOT_CONVERGED)
    needed = unsettled or (status <= Status.REGULARIZED and float(error) > _NEGLIGIBLE)
    bearable = int(estimate.nobs) * _USUAL_NODES ** sum(levels.sizes) <= _BEARABLE
    return replace(method, exact=True) if needed and bearable else None


def caution(estimate: Estimate) -> str | None:
    """For a fit that may be far from the exact one."""
    method, error = estimate.method, estimate.approximation_error
    if not isinstance(method, Refined) or error is None or not float(error) > _MISLEADING:
        return None
    simplify = "Use fewer random columns or levels"
    if is_by_quadrature(estimate):
        remedy = f"Even the finest quadrature was too coarse for variances so large. {simplify}."
    elif reason := obstacle(method, estimate.family, levels_of(estimate)):
        remedy = f"Quadrature would be exact, but it {reason}. {'Fit without REML' if method.reml else simplify}."
    else:
        remedy = "Pass method=mhglm.Refined(exact=True), or --exact on the command line. It takes longer."
    return (
        f"The likelihood is approximate, and the estimates may be up to {float(error):.2g} standard errors from its "
        f"exact maximum. The variances are then usually too small. {remedy}"
    )
