"""Columns whose type hides what the user meant: numbers or dates held as text, and ids held as floats."""

import warnings

import numpy as np

from mhglm.errors import FitWarning, InputError
from mhglm.io import dates
from mhglm.io.columns import EXACT_INTEGERS, Column
from mhglm.io.labels import Factor, spell
from mhglm.io.table import Table

_NUMBER_LIKE = r"[-+−(]?\s?[$€£¥]?\s?[-+]?[.,]?\d[\d.,'’\s" "\u00a0\u202f" r"/:-]*(?:[eE][-+]?\d+)?\s?[%$€£¥)]?"
_MANY_NUMBERS = 10  # So many distinct numbers among words are measurements, whatever their share of the rows.
_STRAY_SHARE = 0.1  # Words in so few of the rows are slips, not categories.
_MOST_CODES = 20  # Text that is all numbers may be codes of categories, but seldom of more than these.


def refuse_numbers_as_text(factor: Factor, name: str, table: Table) -> None:
    """Text that is nearly all numbers is a numeric column gone wrong, not a factor."""
    if factor.declared:
        return
    is_date = dates.look_like_dates(factor.levels)
    numeric = is_date | np.asarray(factor.levels.str.strip().str.fullmatch(f"(?:{_NUMBER_LIKE})"), dtype=bool)
    words = ~numeric[factor.codes]
    many_numbers = numeric.sum() >= _MANY_NUMBERS and numeric.mean() > 0.5
    remedy = f"If its values are categories, write `factor({name})`."
    if words.any() and numeric.sum() > 1 and (many_numbers or words.sum() <= max(1, _STRAY_SHARE * len(words))):
        first = words.argmax()
        raise InputError(
            f"`{name}` looks numeric, but {table.row(first)} holds {factor.levels[factor.codes[first]]!r}. "
            f"Correct that value, or make it missing. {remedy}"
        )
    if not words.any() and (numeric.sum() > _MOST_CODES or factor.levels.str.contains(r"\d[.,]\d|[%$€£¥]").all()):
        raise InputError(
            f"`{name}` holds numbers or dates as text, such as {spell(factor.levels)[-1]!r}. Convert it to "
            f"plain numbers or dates. {remedy}"
        )
    if is_date.all():
        message = f"`{name}` holds dates as text, so each is a category. For a trend, convert it to dates. {remedy}"
        warnings.warn(message, FitWarning, stacklevel=2)


def has_rounded_ids(column: Column) -> bool:
    """Whether floats are too large to tell neighbouring ids apart. pandas makes floats of integers that have a gap."""
    if isinstance(column, Factor) or column.dtype.kind != "f" or not len(column):
        return False
    return bool(EXACT_INTEGERS <= float(max(column.max(), -column.min())) <= 2**64)
