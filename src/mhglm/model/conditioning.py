"""`Model.condition`: which groups a table's rows decide, and the record that holds their new effects."""

from dataclasses import replace
from typing import Any

import numpy as np

from mhglm.errors import InputError
from mhglm.formula.nesting import Groups
from mhglm.formula.new_groups import with_new_groups
from mhglm.lmm.solver import Effects
from mhglm.model.group_effects import Batch, Computed, effects_of, path_var_of
from mhglm.model.new_rows import read_observed_rows
from mhglm.model.record import Record


def conditioned(record: Record, source: Any, factor: str | None, weights: Any, offset: Any) -> Record:
    if not record.hierarchy:
        raise InputError("The model has no random effects to compute.")
    rows, response, labels = read_observed_rows(record, source, weights, offset)
    hierarchy, codes = with_new_groups(record.design, record.hierarchy, labels)
    is_new = [own >= len(groups) for own, groups in zip(codes, record.hierarchy, strict=True)]
    chosen = _chosen_levels(record, factor, codes, is_new)
    free = np.array([new | (level in chosen) for level, new in enumerate(is_new)])
    batch = Batch(rows, response, np.array(codes), free)
    # Under nesting, rows whose outermost free level differs share no free group, so each kind is a model of its own.
    kinds = np.zeros(len(response.y), int) if record.estimate.crossed else free.argmax(axis=0)
    found = [computed for kind in np.unique(kinds) for computed in effects_of(record, batch.take(kinds == kind))]
    return _with_effects(record, hierarchy, found)


def _chosen_levels(record: Record, factor: str | None, codes: tuple[np.ndarray, ...], is_new: list) -> range:
    """Those whose known groups are computed afresh: one crossed factor, or a nested one and all inside it."""
    names = [groups.name for groups in record.hierarchy]
    if factor is not None and not (isinstance(factor, str) and factor in names):
        raise InputError(f"`factor` is {factor!r:.60}. Use one of {', '.join(map(repr, names))}.")
    if not record.estimate.crossed:
        return range(len(names) - 1 if factor is None else names.index(factor), len(names))
    level = _subject_of(record, codes, is_new) if factor is None else names.index(factor)
    return range(level, level + 1)


def _subject_of(record: Record, codes: tuple[np.ndarray, ...], is_new: list[np.ndarray]) -> int:
    """The crossed factor that a table is about, such as its users and not the items that they rated."""
    shares, counts = [new.mean() for new in is_new], np.array([len(np.unique(own)) for own in codes])
    if max(shares) > 1 / 2:
        return int(np.argmax(shares))
    if np.count_nonzero(counts == 1) == 1:
        return int(counts.argmin())
    raise InputError(
        "The table could be about more than one factor. Pass as `factor` the one whose known groups are to be computed "
        f"afresh from it: {' or '.join(repr(groups.name) for groups in record.hierarchy)}."
    )


def _with_effects(record: Record, hierarchy: tuple[Groups, ...], found: list[Computed]) -> Record:
    effects = [_longer(own, len(groups)) for own, groups in zip(record.effects, hierarchy, strict=True)]
    changed = [np.zeros(len(groups), bool) for groups in hierarchy]
    for level, codes, computed in found:
        changed[level][codes] = True
        for out, values in zip(effects[level], computed, strict=True):
            if out is not None:
                out[codes] = values
    for level, groups in enumerate(record.hierarchy):
        if groups.parent is not None and changed[level - 1].any():
            left = np.flatnonzero(changed[level - 1][groups.parent] & ~changed[level][: len(groups)])
            _follow_parents(record, effects, level, left)
            changed[level][left] = True
    means, variances = (tuple(own[k] for own in effects) for k in range(2))
    estimate = replace(record.estimate, random=means, random_var=variances)
    return replace(record, hierarchy=hierarchy, estimate=estimate, effects=tuple(effects), fitted=record.fitted_groups)


def _longer(effects: Effects, size: int) -> Any:
    """A copy, with room for the new groups."""
    return Effects._make(
        None if own is None else np.concatenate([own, np.zeros((size - len(own), *own.shape[1:]))]) for own in effects
    )


def _follow_parents(record: Record, effects: list[Any], level: int, codes: np.ndarray) -> None:
    """These groups keep their own effects under a parent that changed. Their paths now take the two as independent."""
    own, parents = effects[level], np.asarray(record.hierarchy[level].parent)[codes]
    before = np.asarray(record.effects[level - 1].path_slope)[parents]
    own.path_slope[codes] += effects[level - 1].path_slope[parents] - before
    placing = record.to_path(level)
    own.path_var[codes] = path_var_of(record, effects, level - 1, parents) + placing @ own.var[codes] @ placing.T
