"""The programs that this process holds. Beyond a bound, the least recently used are let go."""

import contextlib
import ctypes
import itertools
import sys
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from jax.extend.backend import register_backend_cache

Value = TypeVar("Value")

# XLA crashes at Linux's limit of 65,530 memory maps. The larger half is left to the libraries and the user's programs.
MOST_MAPS = 25_000
_MAPS_PER_TRIM = 2_500  # Programs with so many maps free about 100 MB, which repays a walk of the whole heap.


@dataclass
class _Entry:
    value: Any
    maps: int = 1
    last_use: int = 0


def _trim_heap() -> None:
    """glibc keeps the pages that are freed between live ones, and a process that goes through programs has many."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # Other C libraries have no such function.
            ctypes.CDLL(None).malloc_trim(0)


class _Held:
    """Values, weighed in memory maps. A thread that is running a program keeps it alive by its own reference."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._clock = itertools.count()  # Keys are slow to compare, so a use looks one up once and moves nothing.
        self._lock = threading.Lock()
        self._untrimmed_maps = 0  # let go since the last trim

    def get(self, key: Hashable, make: Callable[[Any], Value]) -> Value:
        """`make(key)` must be quick. Its value has the least weight until `weigh` is called."""
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                entry = self._entries[key] = _Entry(make(key))
            entry.last_use = next(self._clock)
            return entry.value

    def weigh(self, key: Hashable, maps: int) -> None:
        """Makes room for this value, which stays however heavy it is."""
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                return
            entry.maps = maps
            self._untrimmed_maps += self._make_room(entry)
            if self._untrimmed_maps >= _MAPS_PER_TRIM:
                self._untrimmed_maps = 0
                _trim_heap()

    def _make_room(self, kept: _Entry) -> int:
        """The maps that were let go. Their programs are freed when this returns."""
        excess, freed = sum(held.maps for held in self._entries.values()) - MOST_MAPS, 0
        if excess > 0:
            for key, old in sorted(self._entries.items(), key=lambda item: item[1].last_use):
                if freed < excess and old is not kept:
                    freed += old.maps
                    del self._entries[key]
        return freed

    def cache_clear(self) -> None:
        with self._lock:
            self._entries = {}


programs = _Held()
register_backend_cache(programs, "mhglm's programs")  # so that `jax.clear_caches` frees them
