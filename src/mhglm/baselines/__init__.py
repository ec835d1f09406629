"""The methods that the paper compares with. They run on the same tiles and give the same `Estimate`."""

from mhglm.baselines.glms import global_glm, per_group_glm
from mhglm.baselines.laplace import Laplace
from mhglm.baselines.pql import PQL
from mhglm.baselines.sgd import SGD, choose_penalty
from mhglm.baselines.split import Split

__all__ = ["PQL", "SGD", "Laplace", "Split", "choose_penalty", "global_glm", "per_group_glm"]
