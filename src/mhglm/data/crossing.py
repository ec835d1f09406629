"""How crossed factors are held: the rows are tiled by the factor with the most effects, and carry the others' codes."""

from collections.abc import Sequence
from dataclasses import dataclass

from mhglm.pickling import stable_pickle

# With K effects of the other factors, a pass of the direct solver costs about K (N + K² / _DENSE_GAIN) operations on
# rows. The most take a second or two on two cores; from a tenth of that, the iterative solver makes the first passes.
_MOST_DIRECT_WORK, _COSTLY_WORK, _DENSE_GAIN = 5e8, 5e7, 20
# The probes' error falls with the size of the data, as their cost rises.
FEW_PROBES, _MANY_PROBES, _MANY_VALUES = 12, 48, 300_000  # rows times random columns
_MOST_HELD, _MOST_SQUARED = 1 << 21, 400  # values in K columns for every effect; and K, where passes multiply K x K
_MODES = 16  # columns that are kept otherwise


@stable_pickle
@dataclass(frozen=True)
class Crossing:
    """What follows from the sizes of a model with crossed factors."""

    primary: int  # the position of the tiled factor
    levels: tuple[int, ...]  # of each of the others
    size: int  # K, the number of their effects
    modes: int  # columns of the root of their posterior covariance that are kept for every effect
    suits_direct: bool
    is_costly: bool  # for the direct solver
    probes: int  # for the iterative solver

    @property
    def is_small(self) -> bool:
        """Whether the whole root is kept."""
        return self.modes == self.size


def crossing_of(columns: Sequence[int], levels: Sequence[int], rows: int) -> Crossing:
    """For each factor's numbers of random columns and of levels. Of factors with as many effects, the last is tiled."""
    effects = [q * m for q, m in zip(columns, levels, strict=True)]
    primary = max(reversed(range(len(effects))), key=effects.__getitem__)
    size = sum(effects) - effects[primary]
    is_small = size <= _MODES or (size <= _MOST_SQUARED and sum(effects) * size <= _MOST_HELD)
    work = 0 if size <= _MODES else size * (rows + size**2 / _DENSE_GAIN)
    return Crossing(
        primary,
        tuple(m for factor, m in enumerate(levels) if factor != primary),
        size,
        modes=size if is_small else _MODES,
        suits_direct=work <= _MOST_DIRECT_WORK,
        is_costly=work > _COSTLY_WORK,
        probes=FEW_PROBES if rows * sum(columns) > _MANY_VALUES else _MANY_PROBES,
    )
