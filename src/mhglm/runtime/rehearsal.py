"""Walk through a first fit on zeros, so that its programs are compiled side by side and not as each is reached.

docs/speed.md says what that buys.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mhglm.runtime import compilation, progress
from mhglm.runtime.engines import Engine, Local, ShardFunction, State, Threads

_rehearsed: set[Any] = set()


class _Rehearsal(Threads):
    """It takes one stack, goes once round each loop, and leaves out what a fit may not need."""

    def map(self, function: ShardFunction, local: Sequence[Local], *shared: Any) -> tuple[Local, Any]:
        return super().map(function, [stacks[:1] for stacks in local], *shared)

    def loop(self, proceed: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
        return body(state)

    def when(self, condition: Any, compute: Callable[[], State], otherwise: State) -> State:
        return otherwise


def rehearse(fit: Callable[[Engine], object], stacks: Sequence[Any], choices: Any) -> None:
    """Once for each shape of stack and value of `choices`.

    It changes no result: a program that it misses is compiled when the fit comes to it.
    """
    key = compilation.signature((stacks[0], choices))
    if key not in _rehearsed:
        with compilation.ahead_of_time(), progress.reporting(None):
            fit(_Rehearsal(stacks))
        _rehearsed.add(key)
