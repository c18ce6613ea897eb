"""From the cells of the time columns to what the clock on the wall showed."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from voltvar.errors import InputError
from voltvar.readers.histories import numbers, stamps
from voltvar.readers.histories.block import texts
from voltvar.readers.histories.layout import Layout
from voltvar.readers.histories.stamps import DAY_SECONDS
from voltvar.runtime.types import Array

ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_PERIODS_A_DAY = np.array([24, 48, 72, 96, 120, 144, 240, 288, 480, 720, 1440])
_EXCEL_1970 = 25_569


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
        day, time = np.divmod(np.round(stamps.epoch_seconds(seconds)), DAY_SECONDS)
        day *= DAY_SECONDS
    if yearless:
        day = _in_a_nominal_year(day)
        notes.append("It names no year, so its days are matched to other files' by month and day.")

    for role in ("date", "time"):
        if role in cells:
            if role == "time":
                parts = stamps.split(pc.replace_substring_regex(texts(cells[role]), stamps.DOTTED, r"\1:\2"))
            time, zone = check(_each(parts.time, stamps.read_time), role, "time of day"), parts.zone
            if len(zone.unique()) > 6:  # 00:15-00:30 is an interval, and no offset
                zone, ending = pa.repeat("", len(line)), False
            elif numbers.matches(parts.until, ".").any():
                ending = False
    if "minute" in cells:
        hour = number("hour")
        time = 3600 * (hour - (hour.min() == 1 and hour.max() == 24 and number("minute").min() > 0)) + 60 * number(
            "minute"
        )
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


def likeliest_orders(dates: list[str]) -> list[str]:
    """The names of the readings under which most dates exist, and the days lie closest together.

    There is more than one only if the dates leave the choice open.
    """
    readings = {name: np.array([stamps.read_date(date, order) for date in dates]) for name, order in ORDERS.items()}
    gaps = {name: np.diff(np.unique(days[~np.isnan(days)])) / DAY_SECONDS for name, days in readings.items()}
    rank = {name: (np.isnan(days).sum(), -np.sum(gaps[name] == 1)) for name, days in readings.items()}
    best = [name for name in rank if rank[name] == min(rank.values())]
    if dates and "year-first" in best[1:] and not re.match(r"\d\d-", dates[0]):
        best.remove("year-first")
    alike = all(np.array_equal(readings[name], readings[best[0]], equal_nan=True) for name in best)
    if alike or (best[0] == "day-first" and "." in dates[0]):  # nobody writes month.day.year
        return best[:1]
    return best


def _order(cells: pa.Array, stated: str | None, source: str, notes: list[str]) -> str:
    if stated:
        return ORDERS[stated]
    dates = cells.unique().to_pylist()
    readings = [[stamps.read_date(date, order) for date in dates] for order in ORDERS.values()]
    if all(np.array_equal(days, readings[0], equal_nan=True) for days in readings):
        return "dmy"
    if len(best := likeliest_orders(dates)) > 1:
        raise InputError(
            f"{source}: its dates, such as {dates[-1]!r}, can be read {' or '.join(best)}. "
            f"Say which, with --dates {' or --dates '.join(best)}."
        )
    notes.append(f"The dates are {best[0]}.")
    return ORDERS[best[0]]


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
    if (hundreds % 100 < 60).all() and all(
        len(cell) != len(cell.rstrip("5")) + 1 or cell[-2] not in ".," for cell in cells
    ):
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
    closes[:-1] &= day[2:] != day[1:-1]  # otherwise another series starts on that day
    if closes.any() and closes.sum() >= (time == 0).sum() - 1 and np.median(np.diff(time)) > 0:
        time = np.where(np.append(False, closes), DAY_SECONDS, time)
    return time


def _local_offset(cells: Array, utc: Array, dates: str | None) -> Array | None:
    parts = stamps.split(texts(cells))
    for order in [ORDERS[dates]] if dates else ORDERS.values():
        local = _each(parts.date, lambda date, order=order: stamps.read_date(date, order))  # type: ignore[misc]
        offset = np.round((local + _each(parts.time, stamps.read_time) - utc) / 900) * 900
        if (np.abs(offset) <= 14 * 3600).all() and np.ptp(offset) <= 3600:
            return offset
    return None
