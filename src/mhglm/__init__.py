"""Fast hierarchical linear and generalized linear models on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from .core.estimation import estimate
from .core.families import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
)
from .core.family import Family
from .core.grouping import group
from .core.moments import Moments
from .core.refine import Refined
from .core.result import Estimate
from .core.status import ConvergenceError, FitWarning, InputError, Status
from .core.summaries import combine, summarize

if TYPE_CHECKING:
    from . import baselines, simulate
    from .core.resampling import bootstrap
    from .tables.comparison import compare
    from .tables.fitting import fit
    from .tables.model import Model
    from .tables.storage import load

__version__ = "0.1.0"

__all__ = [
    "Binomial",
    "ConvergenceError",
    "Estimate",
    "Family",
    "FitWarning",
    "Gamma",
    "Gaussian",
    "InputError",
    "InverseGaussian",
    "Model",
    "Moments",
    "NegativeBinomial",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
    "Refined",
    "Status",
    "baselines",
    "bootstrap",
    "combine",
    "compare",
    "estimate",
    "fit",
    "group",
    "load",
    "simulate",
    "summarize",
]

# Imported on first use, so that `import mhglm` brings in neither pandas nor Optax.
_LAZY = {
    "Model": "tables.model",
    "baselines": "baselines",
    "bootstrap": "core.resampling",
    "compare": "tables.comparison",
    "fit": "tables.fitting",
    "load": "tables.storage",
    "simulate": "simulate",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'mhglm' has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_LAZY[name]}")
    return module if _LAZY[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
