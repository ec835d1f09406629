"""A stable sort of group codes on all cores. Code and row are sorted as one integer, which is far quicker."""

import itertools

import numpy as np

from .threads import cores, in_threads

_PART_BITS = 17
_PART_ROWS = 1 << _PART_BITS  # for one thread at a time


def sort_rows(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of their codes, which are below `size`, and each code's count."""
    parts = [slice(start, min(start + _PART_ROWS, len(codes))) for start in range(0, len(codes), _PART_ROWS)]
    return (_sort_each_part if size < 1 << (32 - _PART_BITS) else _sort_as_one)(codes, size, parts)


def _sort_each_part(codes: np.ndarray, size: int, parts: list[slice]) -> tuple[np.ndarray, np.ndarray]:
    """With few codes, a part's keys fit in 32 bits and sort three times as fast. Then its runs go to their places."""
    rows, order = np.arange(min(len(codes), _PART_ROWS), dtype=np.uint32), np.empty(len(codes), np.int64)

    def sort(part: slice) -> tuple[np.ndarray, np.ndarray]:
        keys = codes[part].astype(np.uint32)
        keys <<= _PART_BITS
        keys |= rows[: len(keys)]
        keys.sort()
        return keys, np.searchsorted(keys, np.arange(size + 1, dtype=np.uint32) << _PART_BITS)

    keys, edges = zip(*in_threads(sort, parts), strict=True)
    runs = np.diff(edges)
    counts = runs.sum(axis=0)
    places = np.cumsum(counts) - counts + np.cumsum(runs, axis=0) - runs

    def deal(k: int) -> None:
        targets = np.repeat(places[k] - edges[k][:-1], runs[k])
        targets += rows[: len(targets)]
        order[targets] = (keys[k] & (_PART_ROWS - 1)) + np.int64(parts[k].start)

    in_threads(deal, range(len(parts)))
    return order, counts


def _sort_as_one(codes: np.ndarray, size: int, parts: list[slice]) -> tuple[np.ndarray, np.ndarray]:
    bits, keys = len(codes).bit_length(), np.empty(len(codes), np.int64)

    def pack(part: slice) -> None:
        keys[part] = codes[part]
        keys[part] <<= bits
        keys[part] |= np.arange(part.start, part.stop)

    def halve(part: np.ndarray) -> list[np.ndarray]:
        part.partition(len(part) // 2)
        return np.split(part, [len(part) // 2])

    in_threads(pack, parts)
    pieces = [keys]
    while len(pieces) < min(len(parts), cores()):
        pieces = list(itertools.chain(*in_threads(halve, pieces)))
    in_threads(np.ndarray.sort, pieces)
    counts = np.diff(np.searchsorted(keys, np.arange(size + 1, dtype=np.int64) << bits))
    in_threads(lambda part: np.bitwise_and(keys[part], (1 << bits) - 1, out=keys[part]), parts)
    return keys, counts
