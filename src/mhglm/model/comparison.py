"""The likelihood-ratio test of each of several fits against the next smaller."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd

from mhglm.errors import FitWarning, InputError, Status, raise_for
from mhglm.families.base import Family
from mhglm.families.likelihood import Likelihood
from mhglm.formula.response import COUNTS, HURDLES
from mhglm.inference import fingerprint
from mhglm.inference.reports import Report
from mhglm.methods import exactness
from mhglm.model import containment, refitting
from mhglm.model.containment import Containment
from mhglm.model.model import Model
from mhglm.model.record import Training

_WITH_THEIR_LIMITS = {"student_t", "gaussian"}, {"beta_binomial", "binomial"}, set(HURDLES)
# Of the statistic, whose critical values start at 2.7:
_NEGLIGIBLE_NOISE = 0.2
_LOSS = 0.05  # more than the tolerances of two fits explain
_NO_GAIN = 1e-6  # what rounding leaves when the added variance is estimated at zero


def compare(first: Model, second: Model, *more: Model, boundary: bool | None = None) -> pd.DataFrame:
    """Likelihood-ratio tests: each model against the one with the next fewer parameters, if it contains that.

    Default fits compare by maximum likelihood. Those with `reml=True` compare by REML if all have the same fixed
    columns, and are otherwise fitted again by ML.

    Args:
        first, second, more: fits by "refined" or "laplace" to the same data, in any order.
        boundary: False for the plain chi-square's p-value, which is up to twice too large where a variance is tested,
            since zero lies on the boundary. By default it is then the mean of those on `df` and on `df` - 1: right
            for one added variance, and an upper bound for more.

    Returns:
        A row for each model, the smallest first, with `num_parameters`, `aic`, `bic` and `loglik`; and from the second
        row on, `statistic`, `df` and `p_value`. The last is NaN where the models are not nested.

    Raises:
        InputError: if a fit has no maximised likelihood; if they differ in rows, responses, weights or family; or if
            one must be fitted again and holds no rows.

    Warns:
        FitWarning: of models that were fitted again, or are not nested; and if a likelihood is approximate, noisy or
            under a prior, or the larger model's is the lower.

    Examples:
        >>> intercepts = mhglm.fit("Reaction ~ Days + (1 | Subject)", sleepstudy)
        >>> slopes = mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)
        >>> round(float(mhglm.compare(intercepts, slopes)["statistic"].iloc[1]), 1)
        42.1
    """
    for model in (first, second, *more):
        if not isinstance(model, Model):
            raise InputError(f"`compare` takes models from `mhglm.fit`, not a {type(model).__name__}.")
        if model.loglik is None or model.method.name not in ("refined", "laplace"):
            raise InputError(
                f'`{model.formula}` has no maximised likelihood. Fit it by "refined" or "laplace", with a '
                "family that is not a quasi-family."
            )
    if boundary not in (None, False, True):
        raise InputError(f"`boundary` is {boundary!r:.60}. Use True, False or None.")
    models = sorted((first, second, *more), key=lambda model: model.num_parameters)
    for small, large in itertools.pairwise(models):
        _require_comparable(small, large)
    models = _on_one_footing(models)
    tests = [(np.nan,) * 3, *(_test(small, large, boundary) for small, large in itertools.pairwise(models))]
    for caution in _cautions(models, [chance for *_, chance in tests[1:]]):
        warnings.warn(caution, FitWarning, stacklevel=2)
    columns = {name: [getattr(model, name) for model in models] for name in ("num_parameters", "aic", "bic", "loglik")}
    columns |= zip(("statistic", "df", "p_value"), np.transpose(tests).tolist(), strict=True)
    return Report(columns, index=pd.Index([model.formula for model in models], name="formula"))


def _gain(small: Model, large: Model) -> float:
    return 2 * ((large.loglik or 0) - (small.loglik or 0))


def _test(small: Model, large: Model, boundary: bool | None) -> tuple[float, float, float]:
    from scipy.special import chdtrc

    statistic, free = max(_gain(small, large), 0), large.num_parameters - small.num_parameters
    if not free:
        return statistic, free, np.nan
    if not (found := _containment(small, large)).holds:
        message = f"`{large.formula}` does not contain `{small.formula}`, so there is no p-value. Compare their `aic`."
        has_rows = isinstance(small._rows, Training) and isinstance(large._rows, Training)
        warnings.warn(message + " Without their rows, only the formulas could tell." * (not has_rows), FitWarning, 4)
        return statistic, free, np.nan
    if boundary is False or not found.on_the_boundary:
        return statistic, free, float(chdtrc(free, statistic))
    # On no degrees of freedom, a chi-square is zero.
    fewer = chdtrc(free - 1, statistic) if free > 1 else statistic < _NO_GAIN
    return statistic, free, float(chdtrc(free, statistic if statistic >= _NO_GAIN else 0) + fewer) / 2


def _containment(small: Model, large: Model) -> Containment:
    """A parameter that only the larger family has is on its boundary in the smaller, as an overdispersion of 0 is."""
    first, second = small.family, large.family

    def is_held_alike(name: str) -> bool:
        return name in first._parameters.keys() - first._free_parameters and getattr(first, name) == getattr(
            second, name
        )

    is_free = (name in second._free_parameters or is_held_alike(name) for name in second._parameters)
    if not (first._parameters.keys() <= second._parameters.keys() and all(is_free)):
        return Containment(False)
    found, sums = None, (small._digest.fingerprint, large._digest.fingerprint)
    if isinstance(small._rows, Training) and isinstance(large._rows, Training):
        found = containment.on_fitted_rows(small._record, large._record, (small._rows, large._rows))
    if found is None:
        if sums[0] and sums[1] and fingerprint.namesakes_differ(sums[0], sums[1]):
            return Containment(False)
        found = containment.by_formulas(small._record.design, large._record.design)
    is_added = len(second._parameters) > len(first._parameters)
    return found._replace(on_the_boundary=found.on_the_boundary or is_added)


def _cautions(models: list[Model], chances: list[float]) -> list[str]:
    pairs = list(itertools.pairwise(models))
    noise = max(2 * math.hypot(*(model.loglik_error or 0 for model in pair)) for pair in pairs)
    error = max((model.approximation_error or 0) - (model.probe_error or 0) for model in models)
    cautions = {
        "The larger model has the lower likelihood, so its fit is not at the maximum.": any(
            _gain(*pair) < -_LOSS and not math.isnan(chance) for pair, chance in zip(pairs, chances, strict=True)
        ),
        "A fit needed a prior, so its likelihood is not a maximum and the test is rough.": any(
            model.status > Status.OK for model in models
        ),
        f"The iterative solver's probes may move the statistic by about {noise:.2g}. See `loglik_error`.": (
            noise > _NEGLIGIBLE_NOISE
        ),
        "A fit's likelihood is approximate, so the test is rough. See `approximation_error`.": (
            error > exactness.NEGLIGIBLE
        ),
    }
    return [caution for caution, due in cautions.items() if due]


def _on_one_footing(models: list[Model]) -> list[Model]:
    """All by REML for the same fixed columns, or else all by ML."""
    by_reml = (model for model in models if getattr(model.method, "reml", False))
    restricted = [model for model in by_reml if not model._record.reml_by_default]
    alike = len(restricted) == len(models) and all(_same_fixed_columns(*pair) for pair in itertools.pairwise(models))
    if alike or not restricted:
        return models
    reason = (
        "REML likelihoods compare only with each other, for the same fixed effects, whose columns have the same values."
    )
    refitted = []
    for model in models:
        if model in restricted:
            if not isinstance(model._rows, Training):
                raise InputError(f"{reason} `{model.formula}` holds no rows to fit again. Fit it without REML.")
            model = Model(refitting.by_maximum_likelihood(model._fit._record, model._rows), model._rows)
            raise_for(model.status)
        refitted.append(model)
    warnings.warn(f"The REML models were refitted by maximum likelihood (ML). {reason}", FitWarning, stacklevel=3)
    return refitted


def _require_comparable(small: Model, large: Model) -> None:
    means = small._digest.mean_response, large._digest.mean_response
    first, second = small._digest.fingerprint, large._digest.fingerprint
    same_mean = bool(first and second) or math.isclose(*means, rel_tol=1e-9, abs_tol=1e-12)  # all that old files keep
    if small.nobs != large.nobs or not same_mean:
        raise InputError(
            f"The models were fitted to different rows or responses ({small.nobs:,} and {large.nobs:,} rows). "
            "Drop the rows that either lacks, and fit both again."
        )
    if bool(small._record.design.formula.upper) != bool(large._record.design.formula.upper):
        raise InputError("Only one of the models has a censored response. Fit both to the same data.")
    if first and second and (what := fingerprint.difference(first, second)):
        raise InputError(f"The models were fitted to different {what}. Fit both to the same data.")
    if not _are_related(small.family, large.family):
        raise InputError(
            "The models have different families or links, so neither contains the other. Compare their `aic`."
        )


def _are_related(first: Family, second: Family) -> bool:
    """Whether one is the other with a parameter held, or at its limit."""
    names = {first.name, second.name}
    if names <= set(COUNTS):
        return first.link == second.link and names != {"negative_binomial", "zero_inflated_poisson"}
    if names in _WITH_THEIR_LIMITS or (
        first._free_parameters.keys() != second._free_parameters.keys()
        and type(first) is type(second)
        and not isinstance(first, Likelihood)
    ):
        return first.link == second.link
    return first == second


def _same_fixed_columns(small: Model, large: Model) -> bool:
    first, second = small._digest.fingerprint, large._digest.fingerprint
    if first and second:
        return fingerprint.same_fixed_columns(first, second)
    return set(small.fixef().index) == set(large.fixef().index)
