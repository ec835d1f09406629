"""A design with more or fewer groups of one factor, made by repeating its own."""

from dataclasses import replace

import numpy as np

from mhglm.formula.nesting import parents_of
from mhglm.formula.new_groups import renumbered
from mhglm.model.batches import Plan

_MOST_ARMS = 12  # A numeric term with more values among the groups is a covariate, and is cut at its quantiles.
_QUANTILES = 4
# How much an imbalance counts: in a term's arms or an outer factor, in the cells of all those, and in a covariate.
_OF_ARMS, _OF_CELLS, _OF_COVARIATES = 1.0, 1e-2, 1e-4
_DIGITS = 9  # to which the means of two groups in one arm agree


def resized(plan: Plan, level: int, size: int) -> Plan:
    """Each group comes equally often, but for a balanced few that come once more. Those within it go along."""
    training, count = plan.training, len(plan.hierarchy[level])
    codes = training.codes[level]
    chosen = np.concatenate([np.tile(np.arange(count), size // count), _balanced(_strata(plan, level), size % count)])
    rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=count))[:-1])
    rows = np.concatenate([rows_of[group] for group in chosen])
    copy = np.repeat(np.arange(size), [len(rows_of[group]) for group in chosen])

    def of_copies(k: int) -> np.ndarray:
        own, groups = training.codes[k], len(plan.hierarchy[k])
        # Of two factors that divide the rows alike, the earlier is the outer one.
        is_within = (k >= level or groups > count) and parents_of(codes, own, groups) is not None
        return own[rows] + is_within * copy * groups

    hierarchy, numbers = renumbered(plan.hierarchy, [of_copies(k) for k in range(len(plan.hierarchy))])
    training = replace(training.take(rows), codes=numbers, positions=None, table_size=len(rows))
    return replace(plan, hierarchy=hierarchy, training=training)


def _strata(plan: Plan, level: int) -> list[tuple[np.ndarray, float]]:
    """Ways to divide the groups, each with the weight of its balance."""
    training, count, by_term = plan.training, len(plan.hierarchy[level]), {}
    codes = training.codes[level]
    sizes = np.bincount(codes, minlength=count)
    for column, x in zip(plan.design.estimated, training.rows.x.T, strict=True):
        means = np.bincount(codes, x, count) / sizes / np.abs(x).max()
        by_term.setdefault(frozenset(key for key, *_ in column.parts), []).append(np.round(means, _DIGITS))
    arms = [own for outer in training.codes[:level] if (own := parents_of(outer, codes, count)) is not None]
    covariates = [sizes]
    for columns in by_term.values():
        labels = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
        if labels.max() < max(min(_MOST_ARMS, count // 2), len(columns) + 1):
            arms.append(labels)
        else:
            covariates.append(columns[0])
    cells = np.unique(np.column_stack([sizes * 0, *arms]), axis=0, return_inverse=True)[1].ravel()
    bins = [np.searchsorted(np.sort(own), own) * _QUANTILES // count for own in covariates]
    return [*((own, _OF_ARMS) for own in arms), (cells, _OF_CELLS), *((own, _OF_COVARIATES) for own in bins)]


def _balanced(strata: list[tuple[np.ndarray, float]], count: int) -> np.ndarray:
    """So many different groups. Each in turn is the one whose strata are furthest behind their shares."""
    size = len(strata[0][0])
    ahead, chosen = np.zeros(size), []
    drift = sum(weight * np.bincount(labels)[labels] / size for labels, weight in strata)
    for _ in range(count):
        ahead -= drift
        chosen.append(group := int(ahead.argmin()))
        ahead += sum(weight * (labels == labels[group]) for labels, weight in strata)
        ahead[group] = np.inf
    return np.sort(np.array(chosen, int))
