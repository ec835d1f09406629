"""The files of Stata, SPSS, SAS and R. Other libraries parse them; here their types become ours."""

import collections
import io
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhglm.errors import InputError
from mhglm.io.columns import Column, as_factor, from_series
from mhglm.io.labels import Factor, factorize, locate, spell
from mhglm.io.names import Wanted
from mhglm.io.table import Table

_MARKS = {
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]@",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_STATA_EPOCH, _R_EPOCH = np.datetime64("1960-01-01"), np.datetime64("1970-01-01")
_R_CLASSES = (
    "ordered",
    "data.frame",
    "factor",
    "Date",
    "POSIXct",
    "POSIXlt",
    "difftime",
    "integer64",
    "haven_labelled",
)
_R_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def kind_of_file(content: bytes) -> str | None:
    return next((kind for kind, mark in _MARKS.items() if re.match(mark, content)), None)


def read_file(kind: str, content: bytes, wanted: Wanted, path: Path | None) -> Table:
    readers: dict[str, Callable[[bytes, Wanted], Table]] = {
        "Stata": _read_stata,
        "SPSS": partial(_read_with_readstat, "read_sav", None),
        "SAS": partial(_read_with_readstat, "read_sas7bdat", path),
        "SAS transport": partial(_read_with_readstat, "read_xport", path),
        "R": _read_r,
    }
    try:
        return readers[kind](content, wanted)
    except InputError:
        raise
    except Exception as error:  # These parsers meet a damaged file with errors of every class.
        reason = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise InputError(f"The {kind} file cannot be read, and may be damaged: {reason}.") from error


def _column(values: Any, name: str, value_labels: Mapping[Any, str] | None = None) -> Column:
    """Labelled values become categories, in the order of their codes, unless they only anchor a scale."""
    series = pd.Series(values).reset_index(drop=True)
    if series.dtype.kind == "O":
        series = series.mask(series.isin([""]))  # These programs have no other way to leave text out.
    column = from_series(series, name)
    if not value_labels:
        return column
    if isinstance(column, pd.Series) and column.dtype.kind in "iuf":
        anchors = _anchors(set(column.dropna().unique().tolist()), value_labels)
        if not (value_labels := {code: text for code, text in value_labels.items() if code not in anchors}):
            return column
    coded, known = as_factor(column), factorize(pd.Series(list(value_labels), dtype=object))
    names = dict(zip(known.codes.tolist(), value_labels.values(), strict=True))
    positions = locate(known.levels, coded.levels, name)
    if len(positions) and (positions < 0).all():
        return column  # Only the codes for missing values have labels.
    is_complete = bool((positions >= 0).all())
    if is_complete:
        coded, positions = (
            Factor(np.append(positions, np.intp(-1))[coded.codes], known.levels),
            np.arange(len(known.levels)),
        )
    codes = spell(coded.levels)
    texts = [str(names.get(position) or code) for position, code in zip(positions, codes, strict=True)]
    counts = collections.Counter(texts)
    texts = [f"{text} ({code})" if counts[text] > 1 else text for text, code in zip(texts, codes, strict=True)]
    # With some codes unlabelled it may be a measurement, such as an age with 99 for "refused".
    return replace(coded, levels=pd.Index(texts), declared=is_complete, ordered=True)


def _anchors(values: set[float], value_labels: Mapping[Any, str]) -> list[float]:
    """If the unlabelled values are the points of a scale, the labelled codes at its two ends and between them."""
    codes = sorted(code for code in value_labels if not isinstance(code, str))  # Stata may label `.a` too.
    if not (plain := values - set(codes)):
        return []
    least, greatest = min(plain), max(plain)
    below, above = [code for code in codes if code < least], [code for code in codes if code > greatest]
    if not below or not above:
        return []
    low, high = below[-1], above[0]
    anchors = [code for code in codes if low <= code <= high]
    # By custom -1, 99 and their like mean "no answer", and so does a 9 that stands apart.
    no_answer = (
        (low < 0 and -low not in codes)
        or re.fullmatch("9+[6-9]|77+|88+", f"{high:.0f}")
        or (high in (8, 9) and high in values and high - greatest > 1)
    )
    # Categories that lack a label or two have more labelled codes than plain ones.
    others = (values | set(anchors)) - plain - {low, high}
    return [] if no_answer or len(plain) <= len(others) else anchors


def _read_stata(content: bytes, wanted: Wanted) -> Table:
    """pandas refuses a repeated label, and has no public way to the codes of a column that it labels."""
    frame, facts, chosen = _chosen_columns("read_dta", content, wanted, disable_datetime_conversion=True)
    columns = {}
    for name, key in chosen.items():
        values = frame[key].infer_objects()  # Integers with gaps come as objects.
        if facts.readstat_variable_types[key] == "float":
            values = values.astype(np.float32)  # as stored, so that codes which it has rounded are noticed
        if time := re.match(r"%-?(t[dcC]|d)", facts.original_variable_types[key]):
            values = _times(values, 86400 if time[1].endswith("d") else 1e-3, _STATA_EPOCH)
        columns[name] = _column(values, name, None if time else facts.variable_value_labels.get(key))
    return Table(columns, len(frame))


def _times(counts: Any, seconds: float, epoch: np.datetime64 | None = None) -> pd.Series:
    """From counts of so many seconds. Without an epoch they are durations."""
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
        spans = np.rint(np.asarray(counts, float) * (1e6 * seconds)).astype("timedelta64[us]")
    return pd.Series(spans if epoch is None else epoch + spans)


def _chosen_columns(function: str, content: bytes, wanted: Wanted, **options: Any) -> tuple[Any, Any, dict[str, str]]:
    """Their frame, what the file says of them, and their names in it."""
    import pyreadstat

    read = getattr(pyreadstat, function)
    available = read(io.BytesIO(content), metadataonly=True)[1].column_names
    chosen = {name: available[k] for name, k in wanted.positions(available).items()}
    return *read(io.BytesIO(content), usecols=list(chosen.values()) or available[:1], **options), chosen


def _read_with_readstat(function: str, sas_path: Path | None, content: bytes, wanted: Wanted) -> Table:
    frame, facts, chosen = _chosen_columns(function, content, wanted, dates_as_pandas_datetime=True)
    value_labels = facts.variable_value_labels
    if catalog := _sas_catalog(sas_path):
        from pyreadstat import read_sas7bcat

        formats = read_sas7bcat(str(catalog))[1].value_labels
        value_labels = {key: formats.get(re.sub(r"\d*\.?\d*$", "", f)) for key, f in facts.variable_to_label.items()}
    return Table({name: _column(frame[key], name, value_labels.get(key)) for name, key in chosen.items()}, len(frame))


def _sas_catalog(path: Path | None) -> Path | None:
    """SAS keeps value labels in a second file."""
    beside = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if path else []
    return next((catalog for catalog in beside if catalog.is_file()), None)


class _RObject(NamedTuple):
    kind: str
    value: Any
    attributes: Mapping[str, Any]


def _read_r(content: bytes, wanted: Wanted) -> Table:
    try:
        import rdata
    except ModuleNotFoundError as error:
        raise InputError(f"Reading this file needs {error.name}. Install mhglm[files].") from error
    is_workspace = content.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of classes that it passes over, such as tibbles'
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        constructors: Any = {kind: partial(_RObject, kind) for kind in _R_CLASSES}
        found = rdata.conversion.convert(parsed, constructors, default_encoding=parsed.extra.encoding or "utf-8")
    objects = found.values() if is_workspace else [found]
    frames = [value for value in objects if isinstance(value, _RObject) and value.kind == "data.frame"]
    if len(frames) > 1:
        frames = [frame for frame in frames if wanted.required <= set(frame.value)] or frames
    if len(frames) != 1:
        raise InputError(f"The R file holds {len(frames) or 'no'} data frames. Save one with `saveRDS`.")
    (frame,) = frames
    names, row_names = frame.attributes["names"], frame.attributes["row.names"]
    columns = {name: _from_r(frame.value[names[k]], name) for name, k in wanted.positions(names).items()}
    is_counted = len(row_names) == 2 and np.ma.is_masked(row_names)  # R stores the names 1 to n as (NA, -n).
    return Table(columns, abs(int(row_names[1])) if is_counted else len(row_names))


def _from_r(vector: Any, name: str) -> Column:
    kind, values, attributes = vector if isinstance(vector, _RObject) else ("", vector, {})
    if not hasattr(values, "shape") or values.size != len(values):
        raise InputError(f"`{name}` is a list, a matrix or a POSIXlt time in R. Make it a plain vector.")
    series = _plain_vector(values)
    if kind in ("factor", "ordered"):
        levels = factorize(np.asarray(attributes["levels"], dtype=object))
        levels = levels.reorder(pd.unique(levels.codes[levels.codes >= 0]))
        codes = np.append(np.intp(-1), levels.codes)[series.fillna(0).to_numpy(int)]
        return replace(levels, codes=codes, ordered=kind == "ordered")
    if kind == "integer64":
        integers = np.array(series, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    if kind in ("Date", "POSIXct", "difftime"):
        return _r_times(kind, series.to_numpy(float, na_value=np.nan), attributes)
    if kind == "haven_labelled" and (labelled := attributes.get("labels")) is not None and hasattr(labelled, "coords"):
        pairs = zip(labelled.values.tolist(), labelled.coords[labelled.dims[0]].values.tolist(), strict=True)
        return _column(series, name, {code: text for code, text in pairs if code == code})
    return from_series(series, name)


def _plain_vector(values: Any) -> pd.Series:
    values = np.ravel(values if isinstance(values, np.ndarray) else values.values)
    if not np.ma.isMaskedArray(values):
        return pd.Series(values)
    return pd.Series(pd.array(np.ma.getdata(values))).mask(np.ma.getmaskarray(values))


def _r_times(kind: str, counts: np.ndarray, attributes: Mapping[str, Any]) -> pd.Series:
    if kind == "difftime":
        return _times(counts, _R_SECONDS[attributes["units"][0]])
    times = _times(counts, 86400 if kind == "Date" else 1, _R_EPOCH)
    zone = str(attributes.get("tzone", [""])[0])
    return times.dt.tz_localize("UTC").dt.tz_convert(zone) if kind == "POSIXct" and zone else times
