"""Dates, times of day and zones as exports spell them."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.runtime.types import Array

DATE, TIME = 1, 2
DAY_SECONDS = 86_400
NO_YEAR = 2000  # a leap year, so that every day has a place
# How the months' names begin in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|déc|dic"),
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zà-ÿ]*\.?"
_WEEKDAY = r"[a-zà-ÿ]{2,10}\.?,? "
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
FULL_DATE = "|".join(
    [
        r"(?:\d{4}|\d\d?)(?:-\d\d?-|/\d\d?/|\. ?\d\d?\. ?)(?:\d{4}|\d\d?)\.?",
        r"\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]",
        rf"(?:\d{{4}}|{_DAY})[-/. ]*{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)",
        rf"{_MONTH}[-/ ]*{_DAY}[-/, ]+(?:\d{{4}}|\d\d)",
        r"(?:19|20)\d\d[01]\d[0-3]\d",
    ]
)
_DATE = rf"{FULL_DATE}|\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|{_DAY}[-/. ]*{_MONTH}|{_MONTH}[-/ ]*{_DAY}"
_TIME = r"\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.? ?m\.?)?|\d\d? ?[ap]\.?m\.?"
DOTTED = r"^([0-2]?\d)\.([0-5]\d(?:\.[0-5]\d)?)$"  # on its own, such a time may be a number or a date
_ZONE = r"(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|[a-z]{1,4}|\*"
_STAMP = (
    rf"^(?:(?:{_WEEKDAY})??(?P<date>{_DATE})(?:[ t,_-]+|$|\b)(?:at )?)?(?P<time>{_TIME})?"
    rf" ?\(?(?P<zone>{_ZONE})?\)?(?: utc|\[[\w/]+\])?(?P<until> ?(?:[-–—~/]|to|bis) ?[a-zà-ÿ]*\.? ?\d.*)?$"
)
_ISO = r"^(?P<date>\d{4}-\d\d-\d\d)[ T](?P<time>\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?P<zone>Z|[+-]\d\d:\d\d|)$"
_MANY = 1000  # cells, for which it pays to try that plain form first
_RESPELLING = (
    (r"[ \t\x{a0}\x{2009}\x{202f}]+", " "),
    (r"^'|^=\"|\"$", ""),
    (r"^((?:19|20)\d{6})[:t_ -]?([0-2]\d)([0-5]\d)(?:[0-5]\d)?(\D|$)", r"\1 \2:\3\4"),
    (r"^((?:19|20)\d\d[01]\d[0-3]\d)[t ]?([0-2]\d)$", r"\1 \2:00"),
    (r"(^| )(?:klo?\.?|ore) (\d\d?)[.:](\d\d)", r"\1\2:\3"),
    (rf"^((?:{_WEEKDAY})?(?:{_DATE})(?:,? |[t_-]| at )\d\d?)\.(\d\d(?:\.\d\d(?:\.\d+)?)?(?:$|[^\d.]))", r"\1:\2"),
    (r"^(\d\d?)\.([0-5]\d[.\d]* ?(?:[ap]\.? ?m\b|uhr|(?:[-–]|to|bis) ?\d\d?\.[0-5]\d(?:\.00)?$))", r"\1:\2"),
    (r"^([^:]*\d:\d\d)\.(\d\d)", r"\1:\2"),
    (r"^(\S+[-./]\d+[ t]\d\d?)(z?)$", r"\1:00\2"),
)
_OFFSET_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "jst": 9},
}


class Parts(NamedTuple):
    """Each is empty where a cell has none. `until` is the rest of an interval."""

    date: pa.Array
    time: pa.Array
    zone: pa.Array
    until: pa.Array


def split(cells: pa.Array) -> Parts:
    if len(cells) > _MANY and not (plain := pc.extract_regex(cells, _ISO)).null_count:
        date, time, zone = plain.flatten()
        return Parts(date, time, pc.utf8_lower(zone), pa.repeat("", len(cells)))
    cells = pc.utf8_lower(cells)
    for pattern, replacement in _RESPELLING:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return Parts(*(part.fill_null("") for part in pc.extract_regex(cells, _STAMP).flatten()))


def kinds(cells: pa.Array) -> Array:
    """For each cell `DATE`, `TIME`, their sum, or 0."""
    if len(cells) > _MANY and pc.all(pc.match_substring_regex(cells, _ISO)).as_py():
        return np.full(len(cells), DATE + TIME)
    encoded = cells.dictionary_encode()
    parts = split(encoded.dictionary)
    date, time = (pc.binary_length(part).to_numpy() > 0 for part in (parts.date, parts.time))
    return (DATE * date + TIME * time)[encoded.indices.to_numpy()]


def has_year(date: str) -> bool:
    return len(_fields(date)) == 3


def read_date(date: str, order: str) -> float:
    """Seconds since 1970, or NaN. `order` is `dmy`, `mdy` or `ymd`, for what the spelling leaves open."""
    fields = _fields(date)
    if fields and len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif any(field.isalpha() for field in fields):
        order = "mdy" if fields[0].isalpha() else "dmy"
    if len(fields) == 2:
        order = order.replace("y", "")
    try:
        found = {key: _field_value(field) for key, field in zip(order, fields, strict=True)}
        year = found.get("y", NO_YEAR)
        day = dt.date(year + (0 if year > 99 else 1900 if year > 69 else 2000), found["m"], found["d"])
    except ValueError:
        return float("nan")
    return DAY_SECONDS * float((day - dt.date(1970, 1, 1)).days) if 1900 < day.year < 2200 else float("nan")


def _fields(date: str) -> list[str]:
    if len(date) == 8 and date.isdigit():
        return [date[:4], date[4:6], date[6:]]
    return re.findall(r"\d+|[^\W\d]{3,}", date)


def _field_value(field: str) -> int:
    return next((month for month, start in enumerate(_MONTHS, 1) if re.match(start, field)), 0) or int(field)


def read_time(time: str) -> float:
    """Seconds since midnight, up to 24:00, or NaN. No time is midnight."""
    hour, minute, second = (*map(float, re.findall(r"\d+(?:\.\d+)?", time.replace(",", "."))), 0, 0, 0)[:3]
    if "m" in time and hour <= 12:
        hour = hour % 12 + 12 * ("p" in time)
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 61 and seconds <= DAY_SECONDS else float("nan")


def epoch_seconds(counts: Array) -> Array:
    """Unix times in seconds, whether they count seconds, milliseconds, microseconds or nanoseconds."""
    return counts / np.select([counts > 1e17, counts > 1e14, counts > 1e11], [1e9, 1e6, 1e3], 1.0)


def read_offset(zone: str) -> float:
    """Seconds ahead of UTC, or NaN."""
    if found := re.search(r"([+-])(\d\d?)(?::?(\d\d))?$", zone):
        return (3600 * int(found[2]) + 60 * int(found[3] or 0)) * (1 if found[1] == "+" else -1)
    return 3600 * _OFFSET_HOURS.get(zone, float("nan"))
