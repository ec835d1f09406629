"""What `fit` tries where a method's first answer will not do, and what it says of one that may be far from exact."""

from collections.abc import Callable, Iterable, Sized
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mhglm.data.structure import USUAL_NODES, Structure
from mhglm.errors import MISLEADING, Status
from mhglm.families.base import Family
from mhglm.lmm.crossed.noise import Noise, more_probes
from mhglm.lmm.solver import Effects
from mhglm.methods.base import Method
from mhglm.methods.estimate import Estimate
from mhglm.methods.moments.bias import GaugedMoments
from mhglm.methods.moments.method import Moments
from mhglm.methods.refined import Refined, obstacle, takes_quadrature

NEGLIGIBLE = 0.1  # standard errors: the log-likelihood is then within about 1, and its differences far closer
_BEARABLE = 3e7  # rows times nodes, which take some ten seconds on two cores
_BEYOND_SITES = Status.APPROXIMATE, Status.PARTLY_IDENTIFIED, Status.NOT_CONVERGED
_BIASED = 1.0  # standard errors: an interval of 95% that is so far off covers 83% of the time

Found = tuple[Estimate, list[Effects], Structure]
Fit = Callable[[Method], Found]


def levels_of(columns: Iterable[Sized]) -> Structure:
    """For each nested level's columns, or its covariance."""
    return Structure((), tuple(tuple(range(len(own))) for own in columns))


def is_by_quadrature(estimate: Estimate) -> bool:
    """The first release used none, and gave no `approximation_error`."""
    if estimate.crossed or not estimate.blocks:
        return False
    if estimate.predictors is not None and estimate.predictors.is_joint:
        return True
    method, levels = estimate.method, levels_of(estimate.random_cov)
    if not isinstance(method, Refined) or estimate._is_linear or estimate.approximation_error is None:
        return False
    return takes_quadrature(method, estimate.family, levels)


def fit_as_needed(fit: Fit, method: Method, family: Family, levels: Structure | None) -> Found:
    """By the method, and again in another way, if the user left that open and the first gave no usable maximum.

    `levels` are those that quadrature would integrate over, if it can.
    """
    if isinstance(method, Moments) and not family.is_linear:
        estimate, effects, structure = fit(GaugedMoments(**asdict(method)))
        gauged = replace(estimate, method=method, bias=estimate.approximation_error, approximation_error=None)
        return gauged, effects, structure
    if not isinstance(method, Refined):
        return fit(method)
    found, last = fit(method), method
    while next_way := another_way(found[0], found[2], method, last, levels):
        if int((again := fit(next_way))[0].status) > Status.REGULARIZED:
            break
        found, last = again, next_way
    return found


def may_need_another_way(estimate: Estimate) -> Any:
    """For each fit of a batch."""
    return np.isin(estimate.status, _BEYOND_SITES) | (estimate.probe_error is not None)


def another_way(
    estimate: Estimate, structure: Structure, chosen: Refined, last: Refined, levels: Structure | None
) -> Refined | None:
    """After a fit by the `last` method: with more probes, or by quadrature, if the `chosen` one leaves that open."""
    status, rows, family = int(estimate.status), int(estimate.nobs), estimate.family
    if estimate.probe_error is not None:
        if chosen.probes is not None or status > Status.NOT_CONVERGED:
            return None
        probes = more_probes(structure, last.probes, None if status == Status.NOT_CONVERGED else _noise(estimate), rows)
        return None if probes is None else replace(last, probes=probes)
    if levels is None or status not in _BEYOND_SITES or last.exact is not None or estimate._is_linear:
        return None
    if is_by_quadrature(estimate) or obstacle(last, family, levels):
        return None
    return replace(last, exact=True) if rows * USUAL_NODES ** sum(levels.sizes) <= _BEARABLE else None


def _noise(estimate: Estimate) -> Noise:
    return Noise(float(estimate.probe_error or 0), float(estimate.ranef_error or 0))


def caution(estimate: Estimate) -> str | None:
    """For a fit that may be far from the exact one."""
    method, error = estimate.method, estimate.approximation_error
    if _noise(estimate).misleads:
        noise = f"{float(estimate.probe_error or 0):.2g} standard errors to the covariances"
        if estimate.ranef_error is not None:
            noise += f", and {float(estimate.ranef_error):.1%} to the random effects' standard errors"
        probes = max(200, 4 * (getattr(method, "probes", None) or 0))
        return (
            f"The iterative solver's probes add noise of about {noise}. "
            f'Pass method=mhglm.Refined(probes={probes}), or solver="direct".'
        )
    if estimate.bias is not None and float(estimate.bias) > _BIASED:
        return (
            f"The moment estimates are biased here: they lie about {float(estimate.bias):.1f} standard errors from the "
            'maximum of the likelihood, since a group alone says too little. Use method="refined", the default.'
        )
    if not isinstance(method, Refined) or error is None or not float(error) > MISLEADING:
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
        f"exact maximum. {remedy}"
    )
