"""How much of an accelerator's memory a fit takes, and so how the rows and the replicates are cut up.

These are bounds for planning. What a program takes is known once it is compiled, and is checked before it runs.
"""

import math
from typing import NamedTuple

from mhglm.runtime.devices import free_memory

# Values for each place of a tile. Compiled for an H100, fits of 2 to 50 columns took 35% to 85% of their sum.
_KEPT, _KEPT_A_COLUMN = 16, 2  # for a whole fit: the tiles, their copies, and the sites with their last changes
_SCRATCH, _SCRATCH_A_COLUMN = 40, 8  # while its shard is worked on
_SCRATCH_A_PRODUCT = 6  # for each group or tile, and each pair of columns
_MOST_USED = 0.8  # of the free memory: an allocator leaves gaps
_MOST_KEPT = 0.75  # of that, which leaves the scratch for a sixteenth of the rows


class Size(NamedTuple):
    """Of a data set."""

    places: float  # for rows, with the padding
    tiles: float
    width: int
    itemsize: int
    is_crossed: bool = False  # Then the rows are also kept in the order of the other factors.

    @property
    def kept(self) -> float:
        return self.itemsize * self.places * (_KEPT + _KEPT_A_COLUMN * self.width) * (1 + self.is_crossed)

    @property
    def scratch(self) -> float:
        by_place = self.places * (_SCRATCH + _SCRATCH_A_COLUMN * self.width)
        return self.itemsize * (by_place + self.tiles * _SCRATCH_A_PRODUCT * self.width**2)


class Cut(NamedTuple):
    shards: int  # a power of two, so that a little more or less free memory changes no program and no bit
    is_streamed: bool  # whether they stay on the host between their turns


def cut_for(size: Size) -> Cut:
    """As few shards as the default device has room for. If they cannot all stay there, they are streamed."""
    room = _MOST_USED * free_memory()
    if size.kept <= _MOST_KEPT * room:
        return Cut(_power_of_two(size.scratch / (room - size.kept)), False)
    return Cut(max(_power_of_two((size.kept + size.scratch) / max(room, 1)), 2), True)


def replicates_in_memory(size: Size) -> int:
    """How many such data sets are fitted side by side: a power of two, likewise. Half is left for the inputs."""
    room = _MOST_USED * min(free_memory(), 2**60) / 2
    return max(_power_of_two(room / (size.kept + size.scratch)) // 2, 1)


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(max(least, 1)))
