"""Walk through a first fit on zeros, so that its programs are compiled side by side and not as each is reached.

docs/speed.md says what that buys.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mhglm.runtime import compilation, progress
from mhglm.runtime.engines import Engine, InPython, Local, ShardFunction, State
from mhglm.runtime.programs import held, keys
from mhglm.runtime.tracing import taking_both_sides


class _Rehearsal(InPython):
    """It takes an engine's first stack, goes once round each loop, and leaves out what a fit may not need."""

    def __init__(self, engine: InPython) -> None:
        super().__init__(engine.shards[:1])
        self._engine = engine

    def map(self, function: ShardFunction, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        return self._engine.map(function, local, *shared)

    def pieces(self, local: Local) -> Iterable[Any]:
        return self._engine.pieces(local)

    def loop(self, proceed: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
        return body(state)

    def search(
        self, urgency: Callable[[State], Any], body: Callable[[State], State], state: State, width: Callable[[], int]
    ) -> State:
        return body(state)

    def when(self, condition: Any, compute: Callable[[], State], otherwise: State) -> State:
        return otherwise


def rehearse(fit: Callable[[Engine], object], engine: InPython, choices: Any) -> None:
    """Once for each shape of stack and value of `choices`, and again if their programs have been let go.

    It changes no result: a program that it misses is compiled when the fit comes to it.
    """
    # Held among the programs, and used just before them, so it goes when they begin to.
    key = compilation.signature((engine.shards[0], choices)), keys.settings()
    rehearsed = held.programs.get(key, lambda key: threading.Event())
    if not rehearsed.is_set():
        with compilation.ahead_of_time(), progress.reporting(None), taking_both_sides():
            fit(_Rehearsal(engine))
        rehearsed.set()
