"""Dates and times in their usual spellings. A column is read as a whole, and nothing is guessed."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from mhglm.errors import InputError

pc: Any = pyarrow.compute  # Its functions are generated, so a type checker cannot see them.

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(_MONTHS.split(), 1)}
_MONTH = "|".join([*_MONTHS.split(), "sept", *_MONTH_NUMBERS])
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_IN_DOUBT = r"(?P<day>\d\d?)[-/.] ?(?P<month>\d\d?)[-/.] ?" + _YEAR  # The day and the month may be the other way round.
_DATES = (
    rf"(?P<year>\d{{4}})[-/.] ?(?P<month>\d\d?|{_MONTH})[-/.] ?{_DAY}",
    rf"(?P<year>\d{{4}}) ?(?P<month>{_MONTH}) ?{_DAY}",
    rf"{_DAY}[-/. ]*(?P<month>{_MONTH})[-/., ]*{_YEAR}",
    rf"(?P<month>{_MONTH})[-/. ]*{_DAY}[-/., ]+{_YEAR}",
    _IN_DOUBT,
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_TIME = (
    r"(?:(?:t|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?:\pZ?(?P<half>[ap])\.?m\.?)? ?(?P<zone>(?:utc|gmt)?[-+]\d\d(?::?\d\d)?|z|[a-z]{3,5})?)?"
)
_FIELDS = ["year", "month", "day", "hour", "minute", "second", "half", "zone"]
# A year of two digits is in this century up to the first, and in the last from the second. Between, tools disagree.
_LAST_OF_2000S, _FIRST_OF_1900S = 49, 69


def _lower(texts: pd.Index) -> Any:
    return pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(texts, pa.large_string())))


def _pattern(date: str) -> str:
    return rf"^{_WEEKDAY}{date}\.?{_TIME}$"


def look_like_dates(texts: pd.Index) -> np.ndarray:
    any_date = re.sub(r"\?P<\w+>", "?:", _pattern(f"(?:{'|'.join(_DATES)})"))
    return np.asarray(pc.match_substring_regex(_lower(texts), any_date).fill_null(False))


def read_dates(texts: pd.Index, name: str, row_of: Callable[[int], str] | None = None) -> pd.DatetimeIndex:
    """The times, with NaT for text that is not spelt like one. They are in UTC if the text gives offsets.

    `row_of` names a row that holds the text at a position, for errors.
    """
    fields, out = _fields(_lower(texts)), pd.DatetimeIndex(np.full(len(texts), "NaT", "datetime64[us]"))
    if fields.empty:
        return out

    def refuse(rows: Any, reason: str) -> None:
        if np.any(rows):
            position = int(fields.index.to_numpy()[np.argmax(rows)])
            raise InputError(
                f"`{name}` holds the date {texts[position]!r}{f' in {row_of(position)}' if row_of else ''}, {reason}. "
                f"Write dates like 2024-03-30. If its values are categories, write `factor({name})`."
            )

    year, month, day = (_numbers(fields[key]) for key in ("year", "month", "day"))
    short, doubt = np.asarray(fields["year"].str.len() == 2, bool), fields["doubt"].to_numpy()
    full_year = np.where(short, _with_century(year), year)
    day_first = _days(full_year, month, day)
    month_first = np.where(doubt, _days(full_year, day, month), day_first)
    days = min(day_first, month_first, key=lambda reading: np.isnat(reading).sum())
    refuse(np.isnat(day_first) & np.isnat(month_first), "which is not in the calendar")
    refuse(np.isnat(days), "whose day and month are in another order than the other dates'")
    if not np.isnat(day_first).any() and not np.isnat(month_first).any():
        refuse(day_first != month_first, "whose day and month cannot be told apart")
    # Real dates lie close together, so 24/03/15 has its year first if that reading draws them closer.
    year_first = _days(_with_century(day), month, year)
    if (doubt & short).all() and not np.isnat(year_first).any():
        refuse(np.ptp(year_first) < np.ptp(days), "whose day and year cannot be told apart")
    refuse(short & (year > _LAST_OF_2000S) & (year < _FIRST_OF_1900S), "whose century is not known")

    hour, minute, second = (_numbers(fields[key]) for key in ("hour", "minute", "second"))
    half = fields["half"].to_numpy()
    refuse((hour > np.where(half == "", 24, 12)) | (minute > 59) | (second >= 61), "whose time is not on the clock")
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    codes, zones = pd.factorize(fields["zone"])
    offsets = np.array([_minutes_ahead(zone) for zone in zones])[codes]
    refuse(np.isnan(offsets) & (len(zones) > 1), "whose time zone cannot be compared with the other dates'")
    seconds = 3600 * hour + 60 * (minute - np.nan_to_num(offsets)) + second
    times = out.to_numpy(copy=True)
    times[fields.index] = days + np.rint(1e6 * seconds).astype("timedelta64[us]")
    return pd.DatetimeIndex(times, tz=None if np.isnan(offsets).any() else "UTC")


def _fields(texts: Any) -> pd.DataFrame:
    """The parts of each text that is spelt like a date, indexed by its position."""
    parts, rest = [], np.arange(len(texts))
    for date in _DATES:
        found = pc.extract_regex(texts.take(rest), _pattern(date))
        matched = np.asarray(found.is_valid())
        columns = {key: pc.struct_field(found, key).filter(matched).to_pandas() for key in _FIELDS}
        parts.append(pd.DataFrame(columns).set_axis(rest[matched]).assign(doubt=date is _IN_DOUBT))
        rest = rest[~matched]
    return pd.concat([part for part in parts if len(part)] or parts[:1]).sort_index()


def _numbers(field: Any) -> np.ndarray:
    """A month's name is its number, and an absent field is zero."""
    codes, texts = pd.factorize(field)
    return np.array([_MONTH_NUMBERS.get(t[:3]) or float(t.replace(",", ".") or 0) for t in texts], float)[codes]


def _with_century(year: np.ndarray) -> np.ndarray:
    return year + np.where(year < _FIRST_OF_1900S, 2000, 1900)


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaT where the calendar has no such day."""
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    days = months + (day - 1).astype(np.int64).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(exists, days, np.datetime64("NaT", "D"))


def _minutes_ahead(zone: str) -> float:
    """Of UTC. NaN for no zone, and for a name such as CST, which several zones share."""
    offset = zone.removeprefix("utc").removeprefix("gmt").removeprefix("z").replace(":", "")
    if offset.startswith(("+", "-")):
        return int(offset[0] + "1") * (60 * int(offset[1:3]) + int(offset[3:] or 0))
    return 0 if zone and not offset else np.nan
