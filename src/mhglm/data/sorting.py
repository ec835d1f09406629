"""Number the rows within their groups, on all cores."""

import itertools

import numpy as np

from mhglm.runtime.threads import cores, in_threads

_PART_BITS = 15  # A part of so many rows is sorted within the cache.


def rank_rows(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how many earlier ones have its code; and the count of each code below `size`."""
    ranks = np.empty(len(codes), np.int32 if len(codes) < 1 << 31 else np.int64)
    threads = max(min(cores(), len(codes) // max(size, 1 << _PART_BITS)), 1)  # Each keeps a count of every code.
    spans = list(itertools.starmap(slice, itertools.pairwise(np.arange(threads + 1) * len(codes) // threads)))
    seen = np.cumsum(in_threads(lambda span: _rank(codes[span], size, ranks[span]), spans), axis=0, dtype=ranks.dtype)

    def add_earlier(k: int) -> None:
        ranks[spans[k]] += seen[k - 1].take(codes[spans[k]].astype(np.intp), mode="clip")

    in_threads(add_earlier, range(1, threads))
    return ranks, seen[-1].astype(np.int64)


def _rank(codes: np.ndarray, size: int, ranks: np.ndarray) -> np.ndarray:
    """Code and row are sorted as one integer, which is far quicker than a stable sort, above all in 32 bits."""
    key_type = np.uint32 if size <= 1 << (32 - _PART_BITS) else np.int64
    rows, seen = np.arange(1 << _PART_BITS, dtype=np.uint16), np.zeros(size, ranks.dtype)
    for start in range(0, len(codes), len(rows)):
        keys = codes[start : start + len(rows)].astype(key_type)
        positions = rows[: len(keys)]
        keys <<= _PART_BITS
        keys |= positions
        keys.sort()
        rising = (keys >> _PART_BITS).astype(np.intp, copy=False)
        found = seen.take(rising, mode="clip")
        begins = rising[1:] != rising[:-1]
        found[1:] += positions[1:] - np.maximum.accumulate(positions[1:] * begins)
        lasts = np.flatnonzero(np.append(begins, True))
        seen[rising[lasts]] = found[lasts] + 1
        ranks[start:][(keys & (len(rows) - 1)).astype(np.intp, copy=False)] = found
    return seen
