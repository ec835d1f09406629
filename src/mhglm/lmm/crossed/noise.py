"""How many probes the iterative solver needs, from the noise that they left in a fit."""

import math
from typing import NamedTuple

from mhglm.data.structure import Structure


class Noise(NamedTuple):
    covariance: float  # in its standard errors
    effects: float  # as a share of their standard errors

    @property
    def misleads(self) -> bool:
        return self.covariance > _NOISY.covariance or self.effects > _NOISY.effects


# What `fit` aims under, and what it warns of. An error of 0.2 standard errors is taken to mislead.
_QUIET, _NOISY = Noise(0.05, 0.015), Noise(0.1, 0.05)
_SPARE_PROBES = 1.5  # as a factor, since the noise is itself estimated from the probes
# The most rows times probes: for that aim, about the usual work on a million rows; and to get a third under the noise
# that it warns of, five times as much.
_PROBED_ROWS = 2e7, 1e8


def more_probes(structure: Structure, taken: int | None, noise: Noise | None, rows: int) -> int | None:
    """None if there are enough, or no more can be borne. With a probe for each effect there is no noise.

    A fit that did not converge has no known `noise`, which may be what kept it from that.
    """
    crossing = structure.crossing
    assert crossing is not None
    probes = taken or crossing.probes

    def for_goal(of_effects: float, most_work: float) -> int:
        """The noise's variance falls as 1 / probes. Doublings keep the programs few."""
        excess = 2 if noise is None else max(noise.covariance / _QUIET.covariance, noise.effects / of_effects)
        doublings = math.ceil(math.log2(_SPARE_PROBES * excess**2)) if excess > 1 else 0
        return min(probes * 2**doublings, crossing.size, int(most_work / rows))

    wanted = for_goal(_QUIET.effects, _PROBED_ROWS[0])
    if noise is not None and noise.misleads:
        wanted = max(wanted, for_goal(_NOISY.effects * 2 / 3, _PROBED_ROWS[1]))
    return wanted if wanted >= min(2 * probes, crossing.size) and wanted > probes else None
