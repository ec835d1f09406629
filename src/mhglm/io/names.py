"""Which columns a caller wants, and how they are found among a table's names."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mhglm.errors import InputError

HEADER_LINES = 50  # Titles and notes above a header are seldom longer.
HEADLESS = "`no heading` "  # With its number, the name of such a column among the `rest`. No formula can spell it.


def clean(name: Any) -> str:
    """A name without what cannot be seen: the form of its accents, padding, and line breaks."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str]
    labels: Collection[str] = ()  # in a file that has no types, these are never merged by reading them as numbers
    optional: Collection[str] = ()  # those of the names that the table need not have
    rest: bool = False  # whether all its other columns are wanted too

    def positions(self, available: Iterable[Any]) -> dict[str, int]:
        spelled = [unicodedata.normalize("NFC", str(name)) for name in available]
        indexes = _index(spelled), _index(map(clean, spelled))
        names = (name for name in self.names if name not in self.optional or clean(name) in indexes[1])
        found = {name: _find(unicodedata.normalize("NFC", name), *indexes) for name in names}
        if not self.rest:
            return found
        taken, others = set(found.values()), ((k, clean(name)) for k, name in enumerate(spelled))
        for k, name in others:
            if k not in taken:
                # A first column without a name holds those of the rows.
                found[f"{HEADLESS}{k + 1}" if k and not name else name] = _find(name, {}, indexes[1]) if name else k
        return dict(sorted(found.items(), key=lambda pair: pair[1]))

    def count_in(self, header: Iterable[Any]) -> int:
        """How many of the required names are among these."""
        return len(self.required & set(map(clean, header)))

    def optional_in(self, header: Iterable[Any]) -> int:
        """The same of the others. It only tells apart lines that are otherwise as likely to be the header."""
        return len(set(map(clean, self.optional)) & set(map(clean, header)))

    @property
    def required(self) -> set[str]:
        return {clean(name) for name in self.names if name not in self.optional}


def _index(names: Iterable[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        places.setdefault(name, []).append(k)
    return places


def _find(name: str, spelled: dict[str, list[int]], cleaned: dict[str, list[int]]) -> int:
    if len(places := spelled.get(name) or cleaned.get(clean(name), [])) == 1:
        return places[0]
    if places:
        raise InputError(f"The table has {len(places)} columns named `{name}`. Rename all but one.")
    available = list(cleaned)
    folded = {other.casefold(): other for other in available}
    nearest = [folded[other] for other in difflib.get_close_matches(name.casefold(), folded)]
    listed = ", ".join(f"`{other[:60]}`" for other in nearest or available[:12])
    advice = f"Did you mean {listed}?" if nearest else f"Its columns are {listed}{' ...' * (len(available) > 12)}."
    raise InputError(f"The table has no column `{name}`. {advice if available else 'It has no columns.'}")
