"""A fitted model's groups, with those that a later table adds. Known groups keep their codes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups, find_groups, parents_of
from mhglm.io.labels import Factor, extend


def with_new_groups(
    design: Design, hierarchy: Sequence[Groups], labels: Mapping[str, Factor]
) -> tuple[tuple[Groups, ...], tuple[np.ndarray, ...]]:
    """The longer hierarchy, and the rows' codes in it. No label may be missing."""
    known = find_groups(design, [replace(groups, parent=None) for groups in hierarchy], labels)
    longer, codes = zip(*(_extended(design, groups, known[groups.name], labels) for groups in hierarchy), strict=True)
    with_parents = [longer[0]]
    for k in range(1, len(longer)):
        with_parents.append(_with_parents(longer[k], codes[k], longer[k - 1], codes[k - 1]))
    return tuple(with_parents), codes


def _extended(
    design: Design, groups: Groups, codes: np.ndarray, labels: Mapping[str, Factor]
) -> tuple[Groups, np.ndarray]:
    if not (new := codes < 0).any():
        return groups, codes
    levels, positions = [], []
    for key, known in zip(design.random[groups.name].variables, groups.levels, strict=True):
        factor = replace(labels[key], codes=labels[key].codes[new]).without_unused()
        longer, places = extend(known, factor.levels, design.formula.title(key))
        levels.append(longer)
        positions.append(places[factor.codes])
    members, numbers = np.unique(np.column_stack(positions), axis=0, return_inverse=True)
    codes = codes.copy()
    codes[new] = len(groups) + numbers.ravel()
    return replace(groups, levels=tuple(levels), members=np.concatenate([groups.members, members])), codes


def _with_parents(groups: Groups, codes: np.ndarray, outer: Groups, outer_codes: np.ndarray) -> Groups:
    if groups.parent is None:
        return groups
    parent, new = np.resize(groups.parent, len(groups)), codes >= len(groups.parent)
    parent[codes[new]] = outer_codes[new]
    if (moved := parent[codes] != outer_codes).any():
        row = moved.argmax()
        first, second = outer.spell(np.array([parent[codes[row]], outer_codes[row]]))
        raise InputError(
            f"The group {groups.spell(codes[row : row + 1])[0]!r} of `{groups.name}` is in both {first!r} and "
            f"{second!r} of `{outer.name}`, but the model has these factors nested. Give it a label of its own in each."
        )
    return replace(groups, parent=parent)


def numbered_groups(design: Design, hierarchy: Sequence[Groups], labels: Mapping[str, Factor]) -> dict[str, np.ndarray]:
    """As `find_groups`, but the new groups have the codes after the known ones. A row with no label is one alone."""
    found = find_groups(design, hierarchy, labels)
    for outer, groups in zip([None, *hierarchy], hierarchy, strict=False):
        keys = np.array([labels[key].codes for key in design.random[groups.name].variables], np.int64)
        keys = np.where(keys < 0, -1 - np.arange(keys.shape[1]), keys)
        keys = keys if outer is None or groups.parent is None else np.vstack([keys, found[outer.name]])
        new = found[groups.name] < 0
        found[groups.name][new] = len(groups) + np.unique(keys[:, new], axis=1, return_inverse=True)[1].ravel()
    return found


def renumbered(
    hierarchy: Sequence[Groups], codes: Sequence[np.ndarray]
) -> tuple[tuple[Groups, ...], tuple[np.ndarray, ...]]:
    """The same factors, with just the groups that these codes tell apart, and with numbers for labels."""
    factors, numbers = [], []
    for groups, own in zip(hierarchy, codes, strict=True):
        distinct, numbered = np.unique(own, return_inverse=True)
        parent = None if groups.parent is None else parents_of(numbers[-1], numbered, len(distinct))
        factors.append(Groups(groups.name, (pd.RangeIndex(len(distinct)),), np.arange(len(distinct))[:, None], parent))
        numbers.append(numbered.astype(np.int32))
    return tuple(factors), tuple(numbers)
