"""The null model: the refinement with the covariance held at zero, which is Newton's method for a plain GLM."""

from dataclasses import dataclass
from typing import ClassVar

from mhglm.lmm.model import WorkingModel
from mhglm.methods.base import Fitted, Method
from mhglm.methods.refined.method import Refined, refine
from mhglm.methods.refined.problem import Options
from mhglm.runtime.engines import Engine

_NODES = 3  # With no variance, all nodes fall on one point.


@dataclass(frozen=True)
class Pooled(Method):
    """The rows may be in any groups, which serve only to tile them."""

    like: Refined
    name: ClassVar = "refined"

    def fit(self, engine: Engine, model: WorkingModel) -> Fitted:
        like = self.like
        return refine(engine, model, Options(bool(like.reml), _NODES, like.tolerance, like.max_steps, is_pooled=True))
