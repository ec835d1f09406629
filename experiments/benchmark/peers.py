"""The Python peers, each by maximum likelihood with the quickest settings that still give standard errors.

Their input is put in the form that they take fastest before the clock starts.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import studies
from .data import Data, read
from .worker import Fit

# Fits one replicate, and returns the fixed effects, their standard errors and whether it converged.
_FitOne = Callable[[int], tuple[Any, Any, bool]]


def prepare(peer: str, folder: Path) -> Fit:
    if peer in studies.PEERS:
        return studies.PEERS[peer](folder)
    data = read(folder)
    fit_one = _PEERS[peer](data)
    replicates = len(data.y)

    def fit() -> dict[str, Any]:
        fixed, se, converged = zip(*map(fit_one, range(replicates)), strict=True)
        return {"fixed": np.asarray(fixed[0]), "se": np.asarray(se[0]), "converged": np.mean(converged)}

    return fit


def _frames(data: Data) -> list[Any]:
    import pandas as pd

    factors = {f"g{level}": "category" for level in range(data.groups.shape[1])}
    return [pd.DataFrame(data.columns(replicate)).astype(factors) for replicate in range(len(data.y))]


def _glmm(data: Data) -> _FitOne:
    import glmm

    frames, formula, family = _frames(data), data.formula, data.family

    def fit(replicate: int) -> tuple[Any, Any, bool]:
        result = glmm.fit(
            frames[replicate], formula, family, reml=False, wald_se="rx", satterthwaite=False, anova_test="Wald"
        )
        return result.beta, result.se, result.converged

    return fit


def _gpboost(data: Data) -> _FitOne:
    """For random intercepts. It is spared its standard errors, which it finds only when asked."""
    import gpboost

    likelihood = {"gaussian": "gaussian", "binomial": "bernoulli_logit"}[data.family]

    def fit(replicate: int) -> tuple[Any, Any, bool]:
        model = gpboost.GPModel(group_data=data.groups[replicate].T, likelihood=likelihood)
        fixed = np.ravel(model.fit(y=data.y[replicate], X=data.x[replicate]).get_coef())
        return fixed, np.full_like(fixed, np.nan), True

    return fit


def _mixedlm(data: Data) -> _FitOne:
    import mixedlm

    frames, formula, family = _frames(data), data.formula, data.family

    def fit(replicate: int) -> tuple[Any, Any, bool]:
        if family == "gaussian":
            control = mixedlm.lmerControl(calc_derivs=False)
            result = mixedlm.lmer(formula, frames[replicate], REML=False, control=control)
        else:
            result = mixedlm.glmer(formula, frames[replicate], nAGQ=0)
        return list(result.fixef().values()), np.sqrt(np.diag(result.vcov())), result.converged

    return fit


def _mixedlm_rs(data: Data) -> _FitOne:
    import mixedlm_rs

    z = np.ascontiguousarray(data.x[..., : data.q])

    def fit(replicate: int) -> tuple[Any, Any, bool]:
        y, x, (groups,) = data.y[replicate], data.x[replicate], data.groups[replicate]
        result = mixedlm_rs.MixedLM(y, x, groups, exog_re=z[replicate]).fit(reml=False)
        return result.fe_params, result.bse_fe, result.converged

    return fit


def _statsmodels(data: Data) -> _FitOne:
    import statsmodels.formula.api as smf

    frames = _frames(data)
    fixed, random = data.formula.removesuffix(" | g0)").split(" + (")

    def fit(replicate: int) -> tuple[Any, Any, bool]:
        result = smf.mixedlm(fixed, frames[replicate], groups="g0", re_formula=random).fit(reml=False)
        return result.fe_params, result.bse_fe, result.converged

    return fit


_PEERS = {
    "glmm": _glmm,
    "gpboost": _gpboost,
    "mixedlm": _mixedlm,
    "mixedlm-rs": _mixedlm_rs,
    "statsmodels": _statsmodels,
}
