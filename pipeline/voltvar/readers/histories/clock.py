"""From the clock on the wall, with its daylight saving, to evenly spaced intervals."""

from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from itertools import chain, permutations
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from voltvar.errors import InputError
from voltvar.readers.histories.calendar import WallClock
from voltvar.readers.histories.sheet import NoSeriesError
from voltvar.readers.histories.stamps import DAY_SECONDS
from voltvar.runtime.types import Array

# One zone for each rule of daylight saving. They tell when a clock jumps, but not where it hangs.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Mexico_City", "America/Sao_Paulo", "Asia/Jerusalem"),
)
_STRAY_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Clock:
    slot: Array  # each row's interval, or -1
    start: pd.Timestamp  # on standard time, with its offset from UTC if that is known
    step_minutes: int
    ending: bool
    shown: tuple[str, str]  # the start and the end, as the file's own clock shows them
    notes: list[str]


def read_clock(
    wall: WallClock, values: Array, source: str, zone_name: str | None, edge: str | None, step: int = 0
) -> Clock:
    """`values` has a row for each of `wall`. `edge` is `start` or `end`, if the user says what a stamp marks."""
    seconds, notes = np.round((wall.day + wall.time) / 60) * 60, list[str]()
    has_data = np.asarray(~np.isnan(values).all(axis=1))
    step = step or _step_seconds(seconds[has_data] if has_data.sum() > 2 else seconds, source)
    rule, offsets = None, None
    zone: timezone | None
    if wall.offset is not None:
        offsets = wall.offset if wall.local_offset is None else wall.local_offset
        ahead = _standard_offset(zone_name, seconds) if zone_name else offsets.min()
        standard, zone = seconds - wall.offset + ahead, timezone(timedelta(seconds=float(ahead)))
    else:
        rule, standard = _without_daylight_saving(
            wall, seconds, has_data, np.count_nonzero(np.nan_to_num(values), axis=1) > 0, step, zone_name
        )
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
