"""From the time columns to what the clock on the wall showed, and on to even intervals without daylight saving."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from itertools import chain, permutations
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.errors import InputError
from voltvar.readers.histories import numbers, stamps
from voltvar.readers.histories.block import NoSeriesError, texts
from voltvar.readers.histories.layout import Layout
from voltvar.readers.histories.stamps import DAY_SECONDS
from voltvar.runtime.types import Array

_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_PERIODS_A_DAY = np.array([24, 48, 72, 96, 120, 144, 240, 288, 480, 720, 1440])
_EXCEL_1970 = 25_569
# One zone for each rule of daylight saving. They tell when a clock jumps, but not where it hangs.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Mexico_City", "America/Sao_Paulo", "Asia/Jerusalem"),
)
_STRAY_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class WallClock:
    """In seconds, for each row. Numbered periods count the time that has passed since midnight."""

    day: Array
    time: Array
    offset: Array | None  # ahead of UTC
    local_offset: Array | None  # of a column with the local time, beside one in UTC
    numbered: bool
    ending: bool | None  # whether a stamp is its interval's end, if the file says
    yearless: bool
    notes: list[str]
    standard: bool = False  # the file says that it has no daylight saving


def read_wall_clock(
    cells: Mapping[str, Array], line: Array, layout: Layout, has_data: Array, source: str, dates: str | None
) -> WallClock:
    """With a row a day, the result has a row for each day and column. `has_data` has the result's rows."""

    def check(values: Array, role: str, what: str) -> Array:
        if np.isnan(values).any():
            row = np.isnan(values).argmax()
            raise InputError(f"{source}, line {line[row]}: {cells[role][row][:40]!r} is no {what}. Mend that row.")
        return values

    def number(role: str) -> Array:
        return check(numbers.parse_time(texts(cells[role])), role, "number")

    notes, ending, yearless = list[str](), layout.ending, False
    time, zone = np.zeros(len(line)), pa.repeat("", len(line))
    if "date" in cells:
        parts = stamps.split(texts(cells["date"]))
        order = _order(parts.date, dates, source, notes)
        day = check(_each(parts.date, lambda date: stamps.read_date(date, order)), "date", "date that exists")
        yearless = not stamps.has_year(parts.date[0].as_py())
    elif "month" in cells:
        yearless = "year" not in cells
        fields = {role: number(role) if role in cells else stamps.NO_YEAR for role in ("year", "month", "day")}
        days = pd.to_datetime(pd.DataFrame(fields), errors="coerce") - pd.Timestamp(0)
        day = check(days.dt.total_seconds().to_numpy(), "day", "day of that month")
    else:
        seconds = DAY_SECONDS * (number("serial") - _EXCEL_1970) if "serial" in cells else number("epoch")
        day, time = np.divmod(np.round(np.where(seconds > 1e11, seconds / 1e3, seconds)), DAY_SECONDS)
        day *= DAY_SECONDS
    if yearless:
        day = _in_a_nominal_year(day)
        notes.append("It names no year, so its days are matched to other files' by month and day.")

    for role in ("date", "time"):
        if role in cells:
            own = texts(cells[role])
            parts = stamps.split(pc.replace_substring_regex(own, stamps.DOTTED, r"\1:\2") if role == "time" else own)
            time, zone = check(_each(parts.time, stamps.read_time), role, "time of day"), parts.zone
            if len(zone.unique()) > 6:  # 00:15-00:30 is an interval, and no offset
                zone, ending = pa.repeat("", len(line)), False
            elif numbers.matches(parts.until, ".").any():
                ending = False
    if "minute" in cells:
        hour, minute = number("hour"), number("minute")
        time = 3600 * (hour - (hour.min() == 1 and hour.max() == 24 and minute.min() > 0)) + 60 * minute
    if "clock" in cells:
        time = _clock_seconds(number("clock"), cells["clock"])
    if "half" in cells:
        time = time % (DAY_SECONDS / 2) + DAY_SECONDS / 2 * numbers.matches(texts(cells["half"]), "^[pP]")
    if "zone" in cells:
        zone = pa.array([cell.lower() for cell in cells["zone"]])
    offset = _each(zone, stamps.read_offset)
    if np.isnan(offset).any() and numbers.matches(zone, r"\d").any():
        check(offset, "time" if "time" in cells else "date", "time with an offset from UTC, as the others are")
    known = np.zeros(len(line)) if np.isnan(offset).any() else offset
    local_offset = _local_offset(cells["local"], day + time - known, dates) if "local" in cells else None

    if "period" in cells:
        time = number("period")
    has_offset = layout.utc or "epoch" in cells or not np.isnan(offset).any()
    if layout.across is not None:
        day, known, time = *np.repeat([day, known], len(layout.across), axis=1), np.tile(layout.across, len(day))
    if numbered := layout.numbered or "period" in cells:
        time, ending = _period_seconds(day, time, has_data, source, notes), False
    elif layout.across is None:
        time = _midnight_as_24(day, time)
    if ending is None and (time == DAY_SECONDS).any():
        ending = True
    ahead = known if has_offset else None
    return WallClock(day, time, ahead, local_offset, numbered, ending, yearless, notes, layout.standard)


def _each(cells: pa.Array, read: Callable[[str], float]) -> Array:
    encoded = cells.dictionary_encode()
    return np.array([read(cell) for cell in encoded.dictionary.to_pylist()], float)[encoded.indices.to_numpy()]


def _order(cells: pa.Array, stated: str | None, source: str, notes: list[str]) -> str:
    """The reading under which every date exists, and the days lie closest together."""
    if stated:
        return _ORDERS[stated]
    dates = cells.unique().to_pylist()
    readings = {name: np.array([stamps.read_date(date, order) for date in dates]) for name, order in _ORDERS.items()}
    if all(np.array_equal(days, readings["day-first"], equal_nan=True) for days in readings.values()):
        return "dmy"
    gaps = {name: np.diff(np.unique(days[~np.isnan(days)])) / DAY_SECONDS for name, days in readings.items()}
    rank = {name: (np.isnan(days).sum(), -np.sum(gaps[name] == 1)) for name, days in readings.items()}
    best = [name for name in rank if rank[name] == min(rank.values())]
    if "year-first" in best[1:] and not re.match(r"\d\d-", dates[0]):
        best.remove("year-first")
    alike = all(np.array_equal(readings[name], readings[best[0]], equal_nan=True) for name in best)
    if not alike and not (best[0] == "day-first" and "." in dates[0]):  # nobody writes month.day.year
        raise InputError(
            f"{source}: its dates, such as {dates[-1]!r}, can be read {' or '.join(best)}. "
            f"Say which, with --dates {' or --dates '.join(best)}."
        )
    notes.append(f"The dates are {best[0]}.")
    return _ORDERS[best[0]]


def _in_a_nominal_year(day: Array) -> Array:
    """From the leap year that they were read in to 2001 and on, unless February has 29 days."""
    dates = pd.to_datetime(day, unit="s")
    later = np.cumsum(np.diff(dates.month, prepend=dates.month[0]) == -11).clip(max=1)
    later = later if len(set(zip(later, day, strict=True))) == len(set(day)) else 0 * later
    leap = (dates.month == 2) & (dates.day == 29)
    year = later + (stamps.NO_YEAR - later[leap][0] if leap.any() else stamps.NO_YEAR + 1)
    moved = pd.to_datetime(pd.DataFrame({"year": year, "month": dates.month, "day": dates.day}))
    return (moved - pd.Timestamp(0)).dt.total_seconds().to_numpy()


def _clock_seconds(values: Array, cells: Array) -> Array:
    """A time of day as a number: a share of the day, 13.45, 13.75, or 1345."""
    if values.max() <= 1:
        return np.round(values * DAY_SECONDS)
    hundreds = values if values.max() > 25 else np.round(100 * values)
    has_tenths = any(len(cell) == len(cell.rstrip("5")) + 1 and cell[-2:-1] in (".", ",") for cell in cells)
    if (hundreds % 100 < 60).all() and not has_tenths:
        return 3600 * (hundreds // 100) + 60 * (hundreds % 100)
    return values * (60 if values.max() > 25 else 3600)


def _period_seconds(day: Array, period: Array, has_data: Array, source: str, notes: list[str]) -> Array:
    """NaN for the empty places that a file keeps for the long day in autumn."""
    first = 0 if period.min() == 0 else 1
    most = pd.Series(period[has_data] - first + 1).groupby(day[has_data]).max().max()
    fitting = _PERIODS_A_DAY[(most <= _PERIODS_A_DAY * 25 / 24) & (most >= _PERIODS_A_DAY * 23 / 24)]
    if not len(fitting):
        raise InputError(
            f"{source}: its periods run up to {most:g} a day, which does not show how long one is. "
            "Export at least one whole day, or add a column with the time of day."
        )
    notes.append(f"A day has {fitting[0]} periods, counted from {first}.")
    seconds = (period - first) * DAY_SECONDS / fitting[0]
    return np.where((seconds >= DAY_SECONDS) & ~has_data, np.nan, seconds)


def _midnight_as_24(day: Array, time: Array) -> Array:
    """Some end each day with 00:00 under that day's date."""
    closes = (time[1:] == 0) & (day[1:] == day[:-1]) & (time[:-1] >= 23 * 3600)
    if closes.any() and closes.sum() >= (time == 0).sum() - 1 and np.median(np.diff(time)) > 0:
        time = np.where(np.append(False, closes), DAY_SECONDS, time)
    return time


def _local_offset(cells: Array, utc: Array, dates: str | None) -> Array | None:
    parts = stamps.split(texts(cells))
    for order in [_ORDERS[dates]] if dates else _ORDERS.values():
        local = _each(parts.date, lambda date, order=order: stamps.read_date(date, order))  # type: ignore[misc]
        offset = np.round((local + _each(parts.time, stamps.read_time) - utc) / 900) * 900
        if (np.abs(offset) <= 14 * 3600).all() and np.ptp(offset) <= 3600:
            return offset
    return None


@dataclass(frozen=True, eq=False)
class Clock:
    slot: Array  # each row's interval, or -1
    start: pd.Timestamp  # on standard time, with its offset from UTC if that is known
    step_minutes: int
    ending: bool
    shown: tuple[str, str]  # the start and the end, as the file's own clock shows them
    notes: list[str]


def read_clock(wall: WallClock, values: Array, source: str, zone_name: str | None, edge: str | None) -> Clock:
    """`values` has a row for each of `wall`. `edge` is `start` or `end`, if the user says what a stamp marks."""
    seconds, notes = np.round((wall.day + wall.time) / 60) * 60, list[str]()
    has_data = np.asarray(~np.isnan(values).all(axis=1))
    step = _step_seconds(seconds[has_data] if has_data.sum() > 2 else seconds, source)
    rule, offsets = None, None
    zone: timezone | None
    if wall.offset is not None:
        offsets = wall.offset if wall.local_offset is None else wall.local_offset
        ahead = _standard_offset(zone_name, seconds) if zone_name else offsets.min()
        standard, zone = seconds - wall.offset + ahead, timezone(timedelta(seconds=float(ahead)))
    else:
        not_zero = np.count_nonzero(np.nan_to_num(values), axis=1) > 0
        rule, standard = _without_daylight_saving(wall, seconds, has_data, not_zero, step, zone_name)
        zone = timezone(timedelta(seconds=_standard_offset(zone_name, seconds))) if zone_name else None
        if rule and (standard != seconds)[has_data].any():
            notes.append("Its clock follows daylight saving. Training runs on standard time.")
        elif zone_name and not rule and not wall.yearless:
            notes.append(f"Its clock does not jump as that of {zone_name} does, so it is taken as standard time.")

    first, last = np.nanmin(seconds), np.nanmax(seconds)
    ending = edge == "end" if edge and not wall.numbered else wall.ending
    if ending is None:
        ending = bool(first % DAY_SECONDS == step and last % DAY_SECONDS == 0)
        notes.append(f"A stamp is taken as the {'end' if ending else 'start'} of its interval (--stamps).")
    elif ending:
        notes.append("A stamp is the end of its interval.")

    placed = ~np.isnan(standard)
    phase = pd.Series(standard[placed] % step).mode()[0]
    position = (standard - phase) / step
    placed &= np.abs(position - np.round(position)) <= 0.2
    if stray := int((has_data & ~placed & ~np.isnan(standard)).sum()):
        if stray > _STRAY_SHARE * has_data.sum():
            raise InputError(
                f"{source}: most rows are {step // 60} minutes apart, but {stray:,} lie between those times. "
                "Export it at a fixed interval."
            )
        notes.append(f"{stray:,} rows between the regular times are left out.")
    lowest = np.round(position[placed].min())
    slot = np.where(placed, np.round(np.nan_to_num(position)) - lowest, -1).astype(np.int64)
    start = pd.Timestamp(phase + (lowest - ending) * step, unit="s", tz=None).tz_localize(zone)

    def shown(moment: pd.Timestamp, row: int) -> str:
        if offsets is not None:
            return moment.tz_convert(timezone(timedelta(seconds=float(offsets[row])))).isoformat()
        if rule:
            ahead = timezone(timedelta(seconds=_standard_offset(rule, seconds)))
            moment = moment.tz_localize(None).tz_localize(ahead).tz_convert(rule)
        return (moment if zone else moment.tz_localize(None)).isoformat()

    end = start + pd.Timedelta(seconds=step * (int(slot.max()) + 1))
    edges = shown(start, int((slot == 0).argmax())), shown(end, int(slot.argmax()))
    return Clock(slot, start, step // 60, ending, edges, notes)


def _step_seconds(seconds: Array, source: str) -> int:
    """The usual distance between two rows, or a shorter one that a good part of the file has."""
    distances = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    if not len(distances):
        raise NoSeriesError(f"{source} has readings of one time only, which shows no interval. Export a longer time.")
    usual = pd.Series(distances).mode()[0]
    steady = pd.Series(distances[2:][(distances[2:] == distances[1:-1]) & (distances[2:] == distances[:-2])])
    counts = steady.value_counts()
    step = min([usual, *(each for each in counts.index[counts > 0.01 * len(distances)] if usual % each == 0)])
    if step > 3600:
        raise NoSeriesError(f"{source}: its readings are {step / 60:g} minutes apart. Export them at 1 to 60 minutes.")
    return int(step)


def _standard_offset(zone_name: str, seconds: Array) -> float:
    zone: tzinfo = ZoneInfo(zone_name)
    year = pd.Timestamp(np.nanmax(seconds), unit="s").year
    return min(pd.Timestamp(year, month, 1, tz=zone).utcoffset().total_seconds() for month in (1, 7))


def _without_daylight_saving(
    wall: WallClock, seconds: Array, has_data: Array, not_zero: Array, step: int, zone_name: str | None
) -> tuple[str | None, Array]:
    """The rule that leaves the fewest holes and repeats, or none, and the standard times under it."""

    def flaws(standard: Array) -> float:
        lost = np.isnan(standard) & has_data
        kept = standard[has_data & ~lost]
        if (lost & not_zero).any() or not len(kept):
            return np.inf
        distinct = len(np.unique(kept))
        return lost.sum() / 2 + (len(kept) - distinct) + (np.ptp(kept) / step + 1 - distinct)

    best: tuple[str | None, Array] = None, seconds
    fewest = flaws(seconds) + (0.25 + 3600 / step if zone_name else 0)
    if not fewest or wall.yearless or wall.standard:
        return best
    turn = pd.Series(seconds).groupby(seconds, dropna=False).cumcount().to_numpy()
    backwards = np.nanmedian(np.diff(seconds)) < 0
    summer = turn > 0 if backwards else turn == 0
    # What follows the wall clock is a stamp, the other edge of its interval, or the midnight before numbered periods.
    # Spring and autumn may differ in that: hours that end at 01:00 and 03:00, but at 02:00 twice.
    anchors = [seconds, seconds - step, *([wall.day, seconds + step] if wall.numbered else [])]
    early = pd.to_datetime(seconds, unit="s").month <= 6
    for rule in [zone_name] if zone_name else _RULES:
        readings = []
        for anchor in anchors:
            local = pd.to_datetime(anchor, unit="s").tz_localize(rule, ambiguous=summer, nonexistent="NaT")
            utc = (local - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()
            readings.append(utc + _standard_offset(rule, seconds) + (seconds - anchor))
        mixed = (np.where(early, one, other) for one, other in permutations(readings, 2))
        for standard in chain(readings, mixed):
            if (count := flaws(standard)) < fewest:
                best, fewest = (rule, standard), count
            if not fewest:
                return best
    return best
