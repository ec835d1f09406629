"""The solver for crossed factors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from jaxtyping import Array

from mhglm.data.tiles import Shard
from mhglm.lmm.crossed.effects import crossed_effects
from mhglm.lmm.crossed.inverse import Inverter
from mhglm.lmm.crossed.iterative import Iterative, probe_again
from mhglm.lmm.crossed.probing import with_probes
from mhglm.lmm.crossed.system import System, substituted, system_at
from mhglm.lmm.model import whiten
from mhglm.lmm.solver import At, Fitted, Outcome, RowWork, Sites, Solved, Solver, prior_square
from mhglm.runtime.engines import Local


class CrossedSolver(Solver):
    views: Local
    inverter: Inverter
    starter: Iterative | None  # a cheaper one
    held: Local = None  # the sites that it is `holding`

    def solve(self, at: At, work: RowWork | None = None, local: Sequence[Local] = ()) -> Solved:
        """It ties all shards together, so there is just one: under the old sites, and with the marginals at its own β."""
        system = (self.holding(work, local) if work else self)._system(at)
        sums, fit, marginals = substituted(system, at, self.inverter, work is not None, self.model.outline)
        kept = rows = prior = None
        if work:
            kept, rows = self.engine.map(_update, [self.rows, system.sites, marginals, *local], work, self.model)
            prior = prior_square(at.cov, sums, at.coordinates), sums.logdet
        return Solved(sums, fit, system.sums.gram, system.inverted.warm, kept, rows, prior)

    def holding(self, work: RowWork, local: Sequence[Local] = ()) -> "CrossedSolver":
        return replace(self, held=self.engine.map(_sites, [self.rows, *local], work, self.model)[0])

    def fitted(self, outcome: Outcome, at: At) -> Fitted:
        system, model = self._system(at), self.model.linear
        return Fitted(
            with_probes(outcome, system, at.coordinates, model), partial(crossed_effects, system, self.inverter, model)
        )

    def in_parts(self, function: Callable[..., Any], local: Sequence[Local], *shared: Any) -> Any:
        return function(self, *local, *shared)

    def cold(self) -> Array | None:
        structure = self.model.structure
        return self.inverter.cold(structure.crossing.size, structure.width + 1, self.model.dtype)

    def left_out(self, at: At) -> Any:
        if not isinstance(self.inverter, Iterative):
            return super().left_out(at)
        return probe_again(self._system(at).schur, self.inverter.probes, at.tolerance)[1]

    @property
    def is_probed(self) -> bool:
        return isinstance(self.inverter, Iterative)

    @property
    def is_costly(self) -> bool:
        return not self.model.structure.crossing.is_small

    @property
    def cheaper(self) -> "CrossedSolver | None":
        return self.starter and replace(self, inverter=self.starter, starter=None)

    def _system(self, at: At) -> System:
        return system_at(self.engine, self.views, self.held, at, self.inverter, self.model.linear)


def _sites(shard: Shard, *arguments: Any) -> tuple[Sites, None]:
    *local, work, model = arguments
    return work.sites(whiten(shard, model), model, *local), None


def _update(shard: Shard, *arguments: Any) -> tuple[Any, Any]:
    sites, marginals, *local, work, model = arguments
    return work.update(whiten(shard, model), sites, marginals, model, *local)
