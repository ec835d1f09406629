"""Walk through a first fit on zeros, so that its programs are compiled side by side and not as each is reached."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import compilation, progress
from .basis import settle
from .engines import State, Threads
from .family import Family
from .methods import Method
from .report import report_by_shard
from .structure import Structure
from .tiles import Shard

_rehearsed: set[Any] = set()


class _Rehearsal(Threads):
    """It goes once round each loop, and leaves out what a fit may not need."""

    def loop(self, proceed: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
        return body(state)

    def when(self, condition: Any, compute: Callable[[], State], otherwise: State) -> State:
        return otherwise


def _counts(stack: Shard) -> tuple[int, int]:
    """Of rows and of outermost groups. They choose between programs."""
    return int(np.asarray(stack.fill).sum()), int(np.sum(np.asarray(stack.tree.codes[0]) >= 0))


def rehearse(
    stacks: Sequence[Shard], structure: Structure, family: Family, method: Method, status: Any, paths: bool
) -> None:
    """It changes no result: a program that it misses is compiled when the fit comes to it."""
    key = compilation.signature((stacks[0], structure, family, method, compilation.Static(paths)))
    if key in _rehearsed:
        return
    engine = _Rehearsal(stacks[:1])
    with compilation.ahead_of_time(), progress.reporting(None):
        setting = settle(engine, structure, family, status, stacks[0].y.dtype)
        nobs, groups = (sum(parts) for parts in zip(*map(_counts, stacks), strict=True))
        survey = setting.survey
        setting = setting._replace(survey=survey._replace(nobs=survey.nobs + nobs, groups=survey.groups + groups))
        report_by_shard(engine, method.fit(engine, setting), setting, family, method, paths)
    _rehearsed.add(key)
