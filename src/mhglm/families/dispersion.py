"""The base of the families with a dispersion, which a fit estimates unless it is known."""

from dataclasses import dataclass, field
from typing import ClassVar

from mhglm.families.base import Family, require_positive


@dataclass(frozen=True)
class Dispersed(Family):
    # By keyword alone, so that the fields of a user's subclass keep their places.
    dispersion: float | None = field(default=None, kw_only=True)
    has_dispersion: ClassVar = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self.dispersion, "dispersion")

    @property
    def known_dispersion(self) -> float | None:
        return super().known_dispersion if self.dispersion is None else float(self.dispersion)
