"""All that the steps on the sums may know of a family: nothing of its likelihood."""

from dataclasses import dataclass

from mhglm.families.base import Family
from mhglm.families.parameters import OwnParameters


@dataclass(frozen=True)
class Traits:
    """Each is as in `Family`."""

    is_linear: bool
    has_dispersion: bool
    known_dispersion: float | None
    can_separate: bool
    has_units: bool
    own_parameters: OwnParameters
    is_bounded: bool  # whether the link takes only half the line
    has_edge: bool

    @property
    def estimates_dispersion(self) -> bool:
        return self.known_dispersion is None


def traits_of(family: Family) -> Traits:
    dispersion = family.has_dispersion, family.known_dispersion
    link = bool(family.functions.sign), family.edge is not None
    return Traits(family.is_linear, *dispersion, family.can_separate, family.has_units, family.own_parameters, *link)
