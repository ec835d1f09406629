"""Seeded models that differ in what can make mhglm compile again, each with data drawn from it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..data import formula

_LINKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta - 0.5))}
FAMILIES = (
    *(("binomial", link) for link in _LINKS),
    *((family, None) for family in ("gaussian", "poisson", "negative_binomial", "gamma")),
)
# Like the published models, most have one factor and few random columns.
_GROUPS, _GROUP_SIZES, _MOST_FIXED = (30, 200), (8, 40), 12
_SHARES_OF_LEVELS, _SHARES_OF_RANDOM = (0.8, 0.2), (0.55, 0.3, 0.15)
_SHARE_WEIGHTED = _SHARE_OFFSET = 0.2
_CHILDREN = 3  # of an outer group
_SHAPE = 5  # of the gamma and the negative binomial: clear noise, but no wild responses


class Varied(NamedTuple):
    family: str
    link: str | None  # a binomial model's
    fixed: int
    random: int
    levels: int
    groups: int  # of the innermost level
    rows: int

    @property
    def formula(self) -> str:
        return formula(self.fixed, self.random, self.levels)


def draw(seed: int, index: int) -> tuple[Varied, dict[str, np.ndarray]]:
    """A model and its table, which has the columns `weights` and `offset` if the model does."""
    rng = np.random.default_rng([seed, index])
    family, link = FAMILIES[rng.integers(len(FAMILIES))]
    levels, random = (1 + int(rng.choice(len(shares), p=shares)) for shares in (_SHARES_OF_LEVELS, _SHARES_OF_RANDOM))
    groups, size = (np.exp(rng.uniform(*np.log(limits))) for limits in (_GROUPS, _GROUP_SIZES))
    fixed = int(rng.integers(random, _MOST_FIXED + 1))
    model = Varied(family, link, fixed, random, levels, round(groups), round(groups * size))
    return model, _table(rng, model)


def _table(rng: np.random.Generator, model: Varied) -> dict[str, np.ndarray]:
    x = np.c_[np.ones(model.rows), rng.uniform(-1.5, 1.5, (model.rows, model.fixed - 1))]
    table = {f"x{j}": x[:, j] for j in range(1, model.fixed)}
    eta = x @ rng.uniform(-0.7, 0.7, model.fixed) / np.sqrt(model.fixed)
    innermost, sd = rng.integers(model.groups, size=model.rows), 0.6 / np.sqrt(model.random * model.levels)
    for level in range(model.levels):
        codes = table[f"g{level}"] = innermost // _CHILDREN ** (model.levels - 1 - level)
        eta += np.sum(x[:, : model.random] * rng.normal(0, sd, (model.groups, model.random))[codes], axis=1)
    if rng.random() < _SHARE_OFFSET:
        table["offset"] = rng.uniform(-0.5, 0.5, model.rows)
    if rng.random() < _SHARE_WEIGHTED:
        table["weights"] = rng.integers(1, 6, model.rows)
    return table | {"y": _response(rng, model, eta + table.get("offset", 0), table.get("weights", 1))}


def _response(rng: np.random.Generator, model: Varied, eta: np.ndarray, weights: np.ndarray | int) -> np.ndarray:
    mean = _LINKS[model.link](eta) if model.link else np.exp(eta)
    match model.family:
        case "gaussian":
            return rng.normal(eta, 1 / np.sqrt(weights))
        case "binomial":
            return rng.binomial(weights, mean) / weights
        case "poisson":
            return rng.poisson(2 * mean)
        case "negative_binomial":
            return rng.negative_binomial(_SHAPE, _SHAPE / (_SHAPE + 4 * mean))
        case _:
            return rng.gamma(_SHAPE * weights, mean / (_SHAPE * weights))
