"""All that the steps on the sums may know of a family: nothing of its likelihood."""

from dataclasses import dataclass

from mhglm.families.base import Family
from mhglm.families.parameters import OwnParameters


@dataclass(frozen=True)
class Traits:
    """Each is as in `Family`, or in its `Link`."""

    is_linear: bool
    has_dispersion: bool
    can_separate: bool
    positive: bool
    own_parameters: OwnParameters


def traits_of(family: Family) -> Traits:
    return Traits(
        family.is_linear, family.has_dispersion, family.can_separate, family.functions.positive, family.own_parameters
    )
