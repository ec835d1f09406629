"""What one exact fit is given."""

from typing import NamedTuple

import equinox as eqx

from mhglm.data.structure import Structure
from mhglm.lmm.model import WorkingModel
from mhglm.runtime.engines import Engine, Local


class Options(eqx.Module):
    levels: Structure = eqx.field(static=True)  # the random part, without spare columns
    tolerance: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    @property
    def dimensions(self) -> int:
        return len(self.levels.free)


class Problem(NamedTuple):
    engine: Engine
    data: Local  # the shards, perhaps narrowed
    model: WorkingModel
    options: Options
