"""Penalised quasi-likelihood."""

from dataclasses import dataclass
from typing import ClassVar

from mhglm.lmm.model import WorkingModel
from mhglm.lmm.solver import Fitted
from mhglm.lmm.solvers import solver_for
from mhglm.methods.base import Method, require_counts, require_tolerance
from mhglm.methods.propagation import Options
from mhglm.methods.refined import refine
from mhglm.pickling import stable_pickle
from mhglm.runtime.engines import Engine


@stable_pickle
@dataclass(frozen=True)
class PQL(Method):
    """Linear mixed models fitted by maximum likelihood to the working response, until it stops changing.

    MASS::glmmPQL always estimates a dispersion; to match it, use a quasi-family. There is no log-likelihood.

    Args:
        tolerance, max_steps: those of `Refined`.

    Raises:
        InputError: for a value out of range.
    """

    tolerance: float | None = None
    max_steps: int = 500
    name: ClassVar = "pql"
    has_likelihood: ClassVar = False
    takes_known_dispersion: ClassVar = True
    takes_padding: ClassVar = True

    def __post_init__(self) -> None:
        require_counts(self, "max_steps")
        require_tolerance(self.tolerance)

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        return refine(solver_for(engine, model), Options(reml=False, nodes=0, tolerance=self.tolerance), self.max_steps)
