"""Which columns a caller wants, and how they are found among a table's names."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mhglm.errors import InputError

HEADER_LINES = 50  # Titles and notes above a header are seldom longer.


def clean(name: Any) -> str:
    """A name without what cannot be seen: the form of its accents, padding, and line breaks."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str]
    labels: Collection[str] = ()  # in a file that has no types, these are never merged by reading them as numbers
    optional: Collection[str] = ()  # those of the names that the table need not have

    def positions(self, available: Iterable[Any]) -> dict[str, int]:
        spelled = [unicodedata.normalize("NFC", str(name)) for name in available]
        cleaned = list(map(clean, spelled))
        names = (name for name in self.names if name not in self.optional or clean(name) in cleaned)
        return {name: _find(unicodedata.normalize("NFC", name), spelled, cleaned) for name in names}

    def count_in(self, header: Iterable[Any]) -> int:
        """How many of the required names are among these."""
        return len(self.required & set(map(clean, header)))

    @property
    def required(self) -> set[str]:
        return {clean(name) for name in self.names if name not in self.optional}


def _find(name: str, spelled: list[str], cleaned: list[str]) -> int:
    key, available = (name, spelled) if name in spelled else (clean(name), cleaned)
    if available.count(key) == 1:
        return available.index(key)
    if key in available:
        raise InputError(f"The table has {available.count(key)} columns named `{name}`. Rename all but one.")
    folded = {other.casefold(): other for other in available}
    nearest = [folded[other] for other in difflib.get_close_matches(name.casefold(), folded)]
    listed = ", ".join(f"`{other[:60]}`" for other in nearest or available[:12])
    advice = f"Did you mean {listed}?" if nearest else f"Its columns are {listed}{' ...' * (len(available) > 12)}."
    raise InputError(f"The table has no column `{name}`. {advice if available else 'It has no columns.'}")
