"""Turn group labels into integer codes, find whether the factors are nested, and find new rows' groups."""

import itertools
from collections.abc import Collection, Mapping, Sequence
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
    parent: np.ndarray | None = None  # each group's code in the next factor out, if all are nested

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
    """The grouping factors from the fewest groups to the most, and the rows' codes in each."""
    used = {key: factor.without_unused() for key, factor in labels.items()}
    found = [_combine(name, [used[key] for key in part.variables]) for name, part in design.random.items()]
    found.sort(key=lambda pair: (len(pair[0]), len(pair[0].levels)))
    hierarchy, codes = [groups for groups, _ in found], tuple(codes for _, codes in found)
    if hierarchy and len(hierarchy[0]) < 2:
        raise InputError(
            f"`{hierarchy[0].name}` has only one group, {hierarchy[0].spell(np.array([0]))[0]!r}, among the usable "
            "rows. Random effects need at least two groups."
        )
    for (outer, outer_codes), (inner, inner_codes) in itertools.combinations(found, 2):
        shared = [name for name in design.random[inner.name].names if name in design.random[outer.name].names]
        if shared and len(outer) == len(inner) and parents_of(outer_codes, inner_codes, len(inner)) is not None:
            raise InputError(
                f"`{outer.name}` and `{inner.name}` divide the rows into the same groups, so their variances of "
                f"`{shared[0]}` cannot be told apart. Remove one of the two terms."
            )
    parents = [parents_of(codes[k - 1], codes[k], len(hierarchy[k])) for k in range(1, len(found))]
    if all(parent is not None for parent in parents):
        hierarchy[1:] = (replace(groups, parent=parent) for groups, parent in zip(hierarchy[1:], parents, strict=True))
    return tuple(hierarchy), codes


def is_crossed(hierarchy: Sequence[Groups]) -> bool:
    """Whether the factors are anything but one chain of nested ones."""
    return len(hierarchy) > 1 and hierarchy[-1].parent is None


def _combine(name: str, factors: list[Factor]) -> tuple[Groups, np.ndarray]:
    codes = factors[0].codes
    members = np.arange(len(factors[0].levels))[:, None]
    for factor in factors[1:]:
        width = len(factor.levels)
        codes, pairs = pd.factorize(codes.astype(np.int64) * width + factor.codes, sort=True)
        members = np.column_stack([members[pairs // width], pairs % width])
    return Groups(name, tuple(factor.levels for factor in factors), members), codes.astype(np.int32, copy=False)


def parents_of(outer_codes: np.ndarray, inner_codes: np.ndarray, size: int) -> np.ndarray | None:
    """None if some inner group has rows in two outer ones."""
    parent = np.empty(size, np.int32)
    parent[inner_codes] = outer_codes
    return parent if np.array_equal(parent[inner_codes], outer_codes) else None


def find_groups(design: Design, hierarchy: Sequence[Groups], labels: Mapping[str, Factor]) -> dict[str, np.ndarray]:
    """The rows' codes in these factors, -1 for a new group. A known label under another parent is new."""
    found: dict[str, np.ndarray] = {}
    for outer, groups in zip([None, *hierarchy], hierarchy, strict=False):
        positions = [
            np.append(locate(levels, labels[key].levels, design.formula.title(key)), np.intp(-1))[labels[key].codes]
            for key, levels in zip(design.random[groups.name].variables, groups.levels, strict=True)
        ]
        if len(positions) == 1:
            codes = pd.Index(groups.members[:, 0]).get_indexer(positions[0])
        else:
            known = pd.MultiIndex.from_arrays(list(groups.members.T))
            codes = known.get_indexer(pd.MultiIndex.from_arrays(positions))
        if outer is not None and groups.parent is not None:
            codes = np.where(groups.parent[codes] == found[outer.name], codes, -1)
        found[groups.name] = codes
    return found


def some_factors(hierarchy: Sequence[Groups], names: Collection[str]) -> list[Groups]:
    """Those named, with no parent where that is left out."""
    with_outer = zip([None, *hierarchy], hierarchy, strict=False)
    return [
        groups if outer is None or outer.name in names else replace(groups, parent=None)
        for outer, groups in with_outer
        if groups.name in names
    ]
