"""The likelihood-ratio test of two fits."""

import math
import warnings

import numpy as np
import pandas as pd

from mhglm.errors import FitWarning, InputError, Status
from mhglm.inference import fingerprint
from mhglm.methods import exactness
from mhglm.model.model import Model

_NEGLIGIBLE_NOISE = 0.2  # of the statistic, whose critical values start at 3.8


def compare(first: Model, second: Model) -> pd.DataFrame:
    """The likelihood-ratio test of the model with fewer parameters against the other, which must contain it.

    When they differ by a variance, whose null value lies on the boundary, the p-value is conservative: about twice
    the true one for a single variance.

    Args:
        first, second: fits by "refined" or "laplace" to the same data, in either order.

    Returns:
        A row for each model, the smaller first, with `num_parameters`, `aic`, `bic` and `loglik`; and in the second
        row `statistic`, `df` and `p_value`.

    Raises:
        InputError: if a fit has no maximised likelihood; or the two differ in rows, responses, weights or family, or
            under REML in their fixed columns.

    Warns:
        FitWarning: if a likelihood is approximate, noisy or under a prior, or the larger model's is the lower.

    Example:
        >>> intercepts = mhglm.fit("Reaction ~ Days + (1 | Subject)", sleepstudy)
        >>> slopes = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
        >>> round(float(mhglm.compare(intercepts, slopes)["statistic"].iloc[1]), 1)
        42.1
    """
    for model in (first, second):
        if not isinstance(model, Model):
            raise InputError(f"`compare` takes two models from `mhglm.fit`, not a {type(model).__name__}.")
        if model.loglik is None or model.method.name not in ("refined", "laplace"):
            raise InputError(
                f'`{model.formula}` has no maximised likelihood. Fit it by "refined" or "laplace", with a '
                "family that is not a quasi-family."
            )
    small, large = models = sorted((first, second), key=lambda model: model.num_parameters)
    _require_comparable(small, large)
    from scipy.special import chdtrc

    table = pd.DataFrame(
        {name: [getattr(model, name) for model in models] for name in ("num_parameters", "aic", "bic", "loglik")},
        index=pd.Index([model.formula for model in models], name="formula"),
    )
    statistic, free = 2 * float(np.diff(table["loglik"])[0]), large.num_parameters - small.num_parameters
    if free and statistic < -0.05:
        warnings.warn(
            "The larger model has the lower likelihood, so it does not contain the other.", FitWarning, stacklevel=2
        )
    if max(small.status, large.status) != Status.OK:
        warnings.warn(
            "A fit needed a prior, so its likelihood is not a maximum and the test is rough.", FitWarning, stacklevel=2
        )
    if (noise := 2 * math.hypot(*(model.loglik_error or 0 for model in models))) > _NEGLIGIBLE_NOISE:
        message = f"The iterative solver's probes may move the statistic by about {noise:.2g}. See `loglik_error`."
        warnings.warn(message, FitWarning, stacklevel=2)
    if max((model.approximation_error or 0) - (model.probe_error or 0) for model in models) > exactness.NEGLIGIBLE:
        warnings.warn(
            "A fit's likelihood is approximate and may be too low, so the test is rough. See `approximation_error`.",
            FitWarning,
            stacklevel=2,
        )
    statistic = max(statistic, 0)
    return table.assign(
        statistic=[np.nan, statistic], df=[np.nan, free], p_value=[np.nan, chdtrc(free, statistic) if free else np.nan]
    )


def _require_comparable(small: Model, large: Model) -> None:
    means = small._digest.mean_response, large._digest.mean_response
    first, second = small._digest.fingerprint, large._digest.fingerprint
    same_mean = bool(first and second) or math.isclose(*means, rel_tol=1e-9, abs_tol=1e-12)  # all that old files keep
    if small.nobs != large.nobs or not same_mean:
        raise InputError(
            f"The models were fitted to different rows or responses ({small.nobs:,} and {large.nobs:,} rows). "
            "Drop the rows that either lacks, and fit both again."
        )
    if first and second and (what := fingerprint.difference(first, second)):
        raise InputError(f"The models were fitted to different {what}. Fit both to the same data.")
    if small.family != large.family and {small.family.name, large.family.name} - {"poisson", "negative_binomial"}:
        raise InputError(
            "The models have different families or links, so neither contains the other. Compare their `aic`."
        )
    restricted = [getattr(model.method, "reml", False) for model in (small, large)]
    if any(restricted) and not (all(restricted) and _same_fixed_columns(small, large)):
        raise InputError(
            "REML likelihoods compare only with each other, for the same fixed effects, whose columns have the "
            "same values. Fit both without REML."
        )


def _same_fixed_columns(small: Model, large: Model) -> bool:
    first, second = small._digest.fingerprint, large._digest.fingerprint
    if first and second:
        return fingerprint.same_fixed_columns(first, second)
    return set(small.fixef().index) == set(large.fixef().index)
