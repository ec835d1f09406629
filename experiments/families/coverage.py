"""How often the fixed effects' 95% intervals cover the truth. The responses are drawn by SciPy."""

from typing import NamedTuple

import jax
import numpy as np

import mhglm
from mhglm.families.names import as_family
from mhglm.inference.levels import normal_quantile

from .distributions import Response

GROUPS = 100
_STARS = np.array([-2, -0.7, 0.5, 2])
_UNBOUNDED = (0.5, 0.7, 0.4)


class Design(NamedTuple):
    response: Response
    fixed: tuple[float, float, float]  # of the intercept, a row's predictor and a group's
    deviations: tuple[float, ...]  # of a random intercept, and any slope
    rows: int = 10  # of each group


DESIGNS = {
    "known variances": Design(Response("gaussian", "identity"), _UNBOUNDED, (0.7,), 1),
    **{
        f"ordinal {link}": Design(Response("ordinal", link, _STARS * scale), (0, 0.7, 0.4), deviations)
        for link, scale, deviations in (("logit", 1, (1.0, 0.5)), ("probit", 0.6, (0.6,)), ("cloglog", 0.6, (0.6,)))
    },
    "beta": Design(Response("beta", "logit", shape=8), _UNBOUNDED, (0.5, 0.3)),
    "zero-inflated Poisson": Design(Response("zero_inflated_poisson", "log", None, 0.25), _UNBOUNDED, (0.6, 0.3)),
    "zero-inflated negative binomial": Design(
        Response("zero_inflated_negative_binomial", "log", None, 0.25, 3), (1, 0.7, 0.4), (0.6,)
    ),
    "Gaussian log": Design(Response("gaussian", "log", dispersion=0.5), _UNBOUNDED, (0.3,)),
    "binomial log": Design(Response("binomial", "log"), (-1.8, 0.3, 0.2), (0.25,), 20),
    "gamma identity": Design(Response("gamma", "identity", dispersion=0.1), (6, 0.7, 0.4), (0.7,)),
    "Poisson sqrt": Design(Response("poisson", "sqrt"), (3, 0.5, 0.4), (0.4,)),
    "Poisson identity": Design(Response("poisson", "identity"), (8, 1, 1), (1.0,)),
}


def replicate(design: Design, rng: np.random.Generator) -> list[float]:
    """The status, and whether each interval covers. An ordinal model's lowest threshold stands for the intercept."""
    response, truth, q = design.response, np.array(design.fixed), len(design.deviations)
    groups, options, weights = np.arange(GROUPS).repeat(design.rows), {"link": response.link}, None
    x = np.column_stack([np.ones(len(groups)), rng.uniform(-1, 1, len(groups)), rng.uniform(-1, 1, GROUPS)[groups]])
    eta = x @ truth + np.sum(x[:, :q] * rng.normal(0, design.deviations, (GROUPS, q))[groups], axis=1)
    if design.rows == 1:
        weights, options = rng.gamma(4, 1, GROUPS), options | {"dispersion": 1}
        response = response._replace(dispersion=1 / weights)
    is_ordinal, y = response.family == "ordinal", response.draw(eta, rng)
    data = mhglm.group(x[:, int(is_ordinal) :], x[:, :q], y, groups, num_groups=GROUPS, weights=weights)
    fit = jax.device_get(mhglm.estimate(data, as_family(response.family, **options), throw=False))
    misses, errors = fit.fixed - truth[int(is_ordinal) :], np.sqrt(np.diag(fit.fixed_cov))
    if is_ordinal:
        misses, errors = (
            np.r_[fit.thresholds[0] - response.thresholds[0], misses],
            np.r_[fit.joint_cov[2, 2] ** 0.5, errors],
        )
    return [int(fit.status), *(np.abs(misses) <= normal_quantile(0.95) * errors).astype(float)]
