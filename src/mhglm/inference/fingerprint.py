"""Sums over a fit's rows, by which `compare` tells whether two fits had the same data.

They do not depend on the order of the rows, they add up over partitions, and a saved model can keep them
without keeping a row. Each is an inner product a·b, and two agree if they differ by a tiny share of |a| |b|.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mhglm.pickling import stable_pickle

_TOLERANCE = 1e-10  # Far above the rounding of a sum or of a CSV file, and below a change to one row of millions.
_BLOCK_ROWS = 1 << 13


@stable_pickle
class Fingerprint(NamedTuple):
    """With the probes b = (1, y, y², weights) of each row."""

    probes: Any  # (4, 4): Σ b b'
    fixed: dict[str, Any]  # for each fixed column x: Σ x², then Σ x b
    groups: dict[str, Any]  # for each grouping factor: Σ n² and Σ (Σ y)² over its groups


def fingerprint(
    y: np.ndarray, weights: np.ndarray | None, fixed: Mapping[str, np.ndarray], codes: Mapping[str, np.ndarray]
) -> Fingerprint:
    probes, sums = np.zeros((4, 4)), np.zeros((len(fixed), 5))
    with np.errstate(all="ignore"):
        for block in (slice(start, start + _BLOCK_ROWS) for start in range(0, len(y), _BLOCK_ROWS)):
            ones = np.ones(len(y[block]))
            b = np.stack([ones, y[block], y[block] ** 2, ones if weights is None else weights[block]])
            x = np.array([column[block] for column in fixed.values()]).reshape(len(fixed), len(ones))
            probes += b @ b.T
            sums += np.column_stack([np.einsum("jn,jn->j", x, x), x @ b.T])
        groups = {name: [np.sum(np.bincount(own, v) ** 2.0) for v in (None, y)] for name, own in codes.items()}
    return Fingerprint(probes, dict(zip(fixed, sums, strict=True)), groups)


def add_up(parts: Sequence[Fingerprint]) -> Fingerprint:
    """Of partitions that share no group."""
    fixed = {name: np.sum([part.fixed[name] for part in parts], axis=0) for name in parts[0].fixed}
    groups = {name: np.sum([part.groups[name] for part in parts], axis=0) for name in parts[0].groups}
    return Fingerprint(np.sum([part.probes for part in parts], axis=0), fixed, groups)


def _agree(first: Any, second: Any, scale: Any) -> np.ndarray:
    """A sum that overflowed tells nothing."""
    with np.errstate(all="ignore"):
        return ~(np.abs(np.subtract(first, second)) > _TOLERANCE * scale)


def _columns_agree(probes: Any, first: Any, second: Any) -> np.ndarray:
    return _agree(first, second, np.sqrt(first[0]) * np.sqrt([first[0], *np.diag(probes)]))


def difference(first: Fingerprint, second: Fingerprint) -> str | None:
    """What the two fits' data differ in, if anything."""
    norms = np.sqrt(np.diag(first.probes))
    same = _agree(first.probes, second.probes, np.outer(norms, norms))
    if not same[:3, :3].all():
        return "responses"
    if not same.all():
        return "weights or trials"
    # The same responses may still be on other rows. A column or a factor that is otherwise the same shows it.
    for name in first.fixed.keys() & second.fixed.keys():
        same = _columns_agree(first.probes, first.fixed[name], second.fixed[name])
        if same[:2].all() and not same.all():
            return f"responses or weights for the same `{name}`"
    for name in first.groups.keys() & second.groups.keys():
        (sizes, totals), (other_sizes, other_totals) = first.groups[name], second.groups[name]
        if sizes == other_sizes and not _agree(totals, other_totals, np.sqrt(sizes * first.probes[2][2])):
            return f"responses in the groups of `{name}`"
    return None


def namesakes_differ(first: Fingerprint, second: Fingerprint) -> bool:
    """Whether two fixed columns have one name, and not the same values."""
    names = first.fixed.keys() & second.fixed.keys()
    return not all(_columns_agree(first.probes, first.fixed[name], second.fixed[name]).all() for name in names)


def same_fixed_columns(first: Fingerprint, second: Fingerprint) -> bool:
    """In value, whatever their names and their order."""
    unmatched = list(second.fixed.values())
    for column in first.fixed.values():
        twin = next((k for k, own in enumerate(unmatched) if _columns_agree(first.probes, column, own).all()), None)
        if twin is None:
            return False
        del unmatched[twin]
    return not unmatched
