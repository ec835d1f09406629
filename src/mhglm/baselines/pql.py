"""Penalised quasi-likelihood."""

from dataclasses import dataclass
from typing import ClassVar

from ..core.basis import Setting
from ..core.engines import Engine
from ..core.methods import Method
from ..core.passes import Options
from ..core.refine import check_tolerance, refine
from ..core.report import Fitted


@dataclass(frozen=True)
class PQL(Method):
    """Linear mixed models fitted by maximum likelihood to the working response, until it stops changing.

    MASS::glmmPQL always estimates a dispersion; to match it, use a quasi-family. There is no log-likelihood.
    `tolerance` and `max_steps` are those of `Refined`.
    """

    tolerance: float | None = None
    max_steps: int = 500
    name: ClassVar = "pql"
    has_likelihood: ClassVar = False

    def __post_init__(self) -> None:
        self.require_counts("max_steps")
        check_tolerance(self.tolerance)

    def fit(self, engine: Engine, setting: Setting) -> Fitted:
        return refine(engine, setting, Options(False, 0, self.tolerance, self.max_steps))
