"""The programs that this process holds. Beyond a bound, the least recently used are let go."""

import itertools
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from jax.extend.backend import register_backend_cache

Value = TypeVar("Value")

# XLA crashes at Linux's limit of 65,530 memory maps. The larger half is left to the libraries and the user's programs.
MOST_MAPS = 25_000


@dataclass
class _Entry:
    value: Any
    maps: int = 1
    last_use: int = 0


class _Held:
    """Values, weighed in memory maps. A thread that is running a program keeps it alive by its own reference."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._clock = itertools.count()  # Keys are slow to compare, so a use looks one up once and moves nothing.
        self._lock = threading.Lock()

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
            excess = sum(held.maps for held in self._entries.values()) - MOST_MAPS
            if excess <= 0:
                return
            for old_key, old in sorted(self._entries.items(), key=lambda item: item[1].last_use):
                if excess > 0 and old is not entry:
                    excess -= old.maps
                    del self._entries[old_key]

    def cache_clear(self) -> None:
        with self._lock:
            self._entries = {}


programs = _Held()
register_backend_cache(programs, "mhglm's programs")  # so that `jax.clear_caches` frees them
