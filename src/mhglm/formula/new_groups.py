"""A fitted model's groups, with those that a later table adds. Known groups keep their codes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mhglm.errors import InputError
from mhglm.formula.design import Design
from mhglm.formula.nesting import Groups, find_groups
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
