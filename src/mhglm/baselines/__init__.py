"""The methods that the paper compares with. They run on the same tiles and give the same `Estimate`."""

from .glms import global_glm, per_group_glm
from .laplace import Laplace
from .pql import PQL
from .sgd import SGD, choose_penalty
from .split import Split

__all__ = ["PQL", "SGD", "Laplace", "Split", "choose_penalty", "global_glm", "per_group_glm"]
