"""Columns whose type hides what they hold: numbers, dates or a spreadsheet's errors as text, and ids as floats."""

import re
import warnings

import numpy as np

from mhglm.errors import FitWarning, InputError
from mhglm.io import dates
from mhglm.io.columns import EXACT_INTEGERS, Column
from mhglm.io.labels import Factor, kind_of, spell
from mhglm.io.table import Table

_NUMBER_LIKE = r"[-+−(]?\s?[$€£¥]?\s?[-+]?[.,]?\d[\d.,'’\s" "\u00a0\u202f" r"/:-]*(?:[eE][-+]?\d+)?\s?[%$€£¥)]?"
_MANY_NUMBERS = 10  # So many distinct numbers among words are measurements, whatever their share of the rows.
_STRAY_SHARE = 0.1  # Words in so few of the rows are slips, not categories.
_MOST_CODES = 20  # Text that is all numbers may be codes of categories, but seldom of more than these.
# Spreadsheets translate their errors, but keep their shape. These are matched in capitals only.
_SPREADSHEET_ERROR = re.compile(
    r"#[¡¿]?[^\W\d][\w/. ]*\s?[!?！？]"  # #VALUE!, #¡DIV/0!, #ИМЯ?
    r"|#[^\W\d]+/[^\W\d]|#[^\W\d]+_[^\W\d]+"  # #N/D, #Н/Д, #GETTING_DATA
    r"|#(NV|NB|YOK|HIÁNYZIK|SAKNAS|PUUTTUU|NEDOSTUPNÝ|VALUE|REF|NAME|NUM|DIV/0|ERROR)"
    r"|#{3,}"  # a number too wide for its column
)
_NUMBERED_ERROR = r"(Err|Erro|Errore|Fehler|Fout|Fel|Feil|Fejl|Virhe|Hiba|Chyba|Błąd|Ошибка)\s?:\s?5\d\d"  # of Calc


def refuse_spreadsheet_errors(column: Column, name: str, table: Table) -> None:
    if not isinstance(column, Factor) or kind_of(column.levels) != "text":
        return
    suspects = np.flatnonzero(column.levels.str.contains(r"^\s*#|: ?5\d\d$"))
    errors = [k for k, text in zip(suspects, column.levels[suspects], strict=True) if _is_error(text.strip())]
    if errors and (rows := np.isin(column.codes, errors)).any():
        raise InputError(
            f"In {table.row(rows.argmax())}, `{name}` holds {column.levels[column.codes[rows.argmax()]]!r}, which is "
            "a spreadsheet's error. Correct that cell, or empty it if its value is missing."
        )


def _is_error(text: str) -> bool:
    return bool((text == text.upper() and _SPREADSHEET_ERROR.fullmatch(text)) or re.fullmatch(_NUMBERED_ERROR, text))


def refuse_numbers_as_text(factor: Factor, name: str, table: Table) -> None:
    """Text that is nearly all numbers is a numeric column gone wrong, not a factor."""
    if factor.declared:
        return
    is_date = dates.look_like_dates(factor.levels)
    numeric = is_date | np.asarray(factor.levels.str.strip().str.fullmatch(f"(?:{_NUMBER_LIKE})"), dtype=bool)
    words = ~numeric[factor.codes]
    many_numbers = numeric.sum() >= _MANY_NUMBERS and numeric.mean() > 0.5
    # Text has an order only if it is value labels. Those of a minority of the codes name no set of categories.
    many_numbers |= factor.ordered and numeric.mean() > 0.5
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
