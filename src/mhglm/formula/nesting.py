"""Turn group labels into a hierarchy of integer codes, and find new rows' groups in it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.design import Design
from mhglm.io.labels import Factor, locate, spell
from mhglm.pickling import stable_pickle


@stable_pickle
@dataclass(frozen=True)
class Groups:
    """The groups of one grouping factor. `a:b` has two variables, and a group for each pair that occurs."""

    name: str
    levels: tuple[pd.Index, ...]  # the labels of each variable
    members: np.ndarray  # (groups, variables): each group's position in those labels
    parent: np.ndarray | None = None  # each group's code in the next factor out

    def __len__(self) -> int:
        return len(self.members)

    def index(self, names: Sequence[str]) -> pd.Index:
        if len(self.levels) == 1:
            return self.levels[0][self.members[:, 0]].rename(names[0])
        return pd.MultiIndex(list(self.levels), list(self.members.T), names=list(names))

    def spell(self, codes: np.ndarray) -> list[str]:
        parts = [spell(levels[self.members[codes, k]]) for k, levels in enumerate(self.levels)]
        return [":".join(labels) for labels in zip(*parts, strict=True)]


def nest(design: Design, labels: Mapping[str, Factor]) -> tuple[tuple[Groups, ...], tuple[np.ndarray, ...]]:
    """The grouping factors from the outermost in, and the rows' codes in each."""
    used = {key: factor.without_unused() for key, factor in labels.items()}
    found = [_combine(name, [used[key] for key in part.variables]) for name, part in design.random.items()]
    found.sort(key=lambda pair: (len(pair[0]), len(pair[0].levels)))
    hierarchy, codes = [groups for groups, _ in found], tuple(codes for _, codes in found)
    if len(hierarchy[0]) < 2:
        raise InputError(
            f"`{hierarchy[0].name}` has only one group, {hierarchy[0].spell(np.array([0]))[0]!r}, among the usable "
            "rows. Random effects need at least two groups."
        )
    for inner in range(1, len(found)):
        parent = _parents(hierarchy[inner - 1], codes[inner - 1], hierarchy[inner], codes[inner])
        hierarchy[inner] = replace(hierarchy[inner], parent=parent)
    for outer, inner in itertools.combinations(hierarchy, 2):
        shared = [name for name in design.random[inner.name].names if name in design.random[outer.name].names]
        if shared and len(outer) == len(inner):
            raise InputError(
                f"`{outer.name}` and `{inner.name}` divide the rows into the same groups, so their variances of "
                f"`{shared[0]}` cannot be told apart. Remove one of the two terms."
            )
    return tuple(hierarchy), codes


def _combine(name: str, factors: list[Factor]) -> tuple[Groups, np.ndarray]:
    codes = factors[0].codes
    members = np.arange(len(factors[0].levels))[:, None]
    for factor in factors[1:]:
        width = len(factor.levels)
        codes, pairs = pd.factorize(codes.astype(np.int64) * width + factor.codes, sort=True)
        members = np.column_stack([members[pairs // width], pairs % width])
    return Groups(name, tuple(factor.levels for factor in factors), members), codes.astype(np.int32, copy=False)


def _parents(outer: Groups, outer_codes: np.ndarray, inner: Groups, inner_codes: np.ndarray) -> np.ndarray:
    parent = np.empty(len(inner), np.int32)
    parent[inner_codes] = outer_codes
    if (strays := parent[inner_codes] != outer_codes).any():
        row = strays.argmax()
        first, second = outer.spell(np.array([outer_codes[row], parent[inner_codes[row]]]))
        raise InputError(
            f"`{outer.name}` and `{inner.name}` are crossed: {inner.name} {inner.spell(inner_codes[[row]])[0]!r} "
            f"occurs with {outer.name} {first!r} and {second!r}. Crossed grouping factors are not supported yet. "
            "If the labels of one only repeat within the other, write `(1 | outer/inner)`; otherwise make one "
            "of them a fixed effect."
        )
    return parent


def find_groups(design: Design, hierarchy: Sequence[Groups], labels: Mapping[str, Factor]) -> tuple[np.ndarray, ...]:
    """The rows' codes in each factor, -1 for a new group. A known label under another parent is new."""
    found: list[np.ndarray] = []
    for groups in hierarchy:
        positions = [
            np.append(locate(levels, labels[key].levels, design.formula.title(key)), -1)[labels[key].codes]
            for key, levels in zip(design.random[groups.name].variables, groups.levels, strict=True)
        ]
        if len(positions) == 1:
            codes = pd.Index(groups.members[:, 0]).get_indexer(positions[0])
        else:
            known = pd.MultiIndex.from_arrays(list(groups.members.T))
            codes = known.get_indexer(pd.MultiIndex.from_arrays(positions))
        if groups.parent is not None:
            codes = np.where(groups.parent[codes] == found[-1], codes, -1)
        found.append(codes)
    return tuple(found)
