"""How a Dask worker holds a partition's arrays: in memory, or in files that are read a stack at a time."""

import contextlib
import os
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mhglm.runtime.host import aligned_array

_SMALLEST_FILE = 1 << 14  # bytes


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.remove(path)


def _narrowest(values: np.ndarray) -> np.ndarray:
    """The same numbers in fewer bytes, if that loses nothing: indicators and counts fit in one."""
    if values.dtype.kind == "f":
        first = values.flat[:64]
        with np.errstate(all="ignore"):
            for dtype in (np.int8, np.float32)[: 1 + (values.itemsize > 4)]:
                if (first.astype(dtype) == first).all() and ((narrow := values.astype(dtype)) == values).all():
                    return narrow
    return values


def _parts(array: np.ndarray) -> list[np.ndarray]:
    """Views that may each have a type of their own: the columns of a stack of tiles, or else the whole."""
    return list(array.swapaxes(0, 1)) if array.ndim == 4 else [array]


class _InFile:
    """An array that is written once. Its file lasts as long as this object."""

    def __init__(self, array: np.ndarray, folder: str) -> None:
        self.path, self.shape, self.dtype = os.path.join(folder, uuid.uuid4().hex), array.shape, array.dtype
        self.types: list[np.dtype] = []
        weakref.finalize(self, _remove, self.path)
        with open(self.path, "wb") as file:
            for part in map(_narrowest, _parts(array)):
                self.types.append(part.dtype)
                file.write(np.ascontiguousarray(part).data)

    def read(self) -> np.ndarray:
        array = aligned_array(self.shape, self.dtype)
        with open(self.path, "rb") as file:
            for part, dtype in zip(_parts(array), self.types, strict=True):
                part[...] = np.fromfile(file, dtype, part.size).reshape(part.shape)
        return array

    def prefetch(self) -> None:
        if hasattr(os, "posix_fadvise"):
            with open(self.path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def _read(leaf: np.ndarray | _InFile) -> np.ndarray:
    return leaf.read() if isinstance(leaf, _InFile) else leaf


def _hold(stack: Any, folder: str | None, held: dict[int, Any]) -> Any:
    """`held` gives, by identity, the arrays that are held already."""

    def hold(leaf: Any) -> np.ndarray | _InFile:
        if id(leaf) not in held:
            array = np.asarray(leaf)
            held[id(leaf)] = _InFile(array, folder) if folder and array.nbytes >= _SMALLEST_FILE else array
        return held[id(leaf)]

    return jax.tree.map(hold, stack)


class Stored:
    """A partition's stacks of shards, and a small result for the client.

    With a `folder`, it must stay in the process that made it.
    """

    def __init__(self, stacks: Sequence[Any], result: Any, folder: str | None) -> None:
        self.stacks, self.result, self.folder = [_hold(stack, folder, {}) for stack in stacks], result, folder

    def __iter__(self) -> Iterator[Any]:
        return (jax.tree.map(_read, stack) for stack in self.stacks)

    def select(self, part: Callable[[Any], Any]) -> "Stored":
        found = Stored([], None, self.folder)
        found.stacks = list(map(part, self.stacks))
        return found

    def __sizeof__(self) -> int:
        return 1000 + sum(leaf.nbytes for leaf in jax.tree.leaves(self.stacks) if isinstance(leaf, np.ndarray))


def map_stacks(function: Callable[[Any], tuple[Any, Any]], parts: Sequence[Stored]) -> Stored:
    """`function` takes a stack of each part, and gives a new stack and an entry of the result.

    An array that it only passes on is shared, not written again.
    """
    found = Stored([], [], parts[0].folder)
    for leaf in jax.tree.leaves(list(zip(*(part.stacks for part in parts), strict=True))):
        if isinstance(leaf, _InFile):
            leaf.prefetch()
    for stacks in zip(*(part.stacks for part in parts), strict=True):
        arrays = jax.tree.map(_read, stacks)
        kept, entry = function(arrays)
        held = dict(zip(map(id, jax.tree.leaves(arrays)), jax.tree.leaves(stacks), strict=True))
        found.stacks.append(_hold(kept, found.folder, held))
        found.result.append(entry)
    return found
