"""Samples at any times, put on standard time by the clock of a history."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from voltvar.config.inputs import LogFile
from voltvar.errors import InputError
from voltvar.readers.histories.calendar import WallClock
from voltvar.readers.histories.clock import read_clock
from voltvar.runtime.types import Array

QUARTER_SECONDS, _HOUR, _LONGEST_SECONDS = 900, 3600, 20 * 366 * 86_400


def on_standard_time(
    wall: WallClock, series: list[Array], source: str, options: LogFile, timezone: str | None, notes: list[str]
) -> tuple[Iterator[Array], float | None]:
    """For each series, given as rows of `wall`, its seconds; and how far that time is ahead of UTC.

    The clock is read on the quarter-hours that have samples. One comes twice if a series goes back to it.
    """
    seconds = wall.day + wall.time - (0 if wall.offset is None else wall.offset)
    if np.nanmax(seconds) - np.nanmin(seconds) > _LONGEST_SECONDS:
        raise InputError(f"{source} spans more than 20 years. Mend its dates, or export a shorter time.")
    known = np.isfinite(seconds)
    quarters, firsts, quarter_of = np.unique(np.where(known, seconds, seconds[known][0]) // QUARTER_SECONDS, True, True)
    again = [_comes_again(seconds[rows]) & (wall.offset is None) for rows in series]
    twice = np.unique(np.concatenate([quarter_of[rows[second]] for rows, second in zip(series, again, strict=True)]))
    starts = QUARTER_SECONDS * np.append(quarters, quarters[twice])
    if wall.offset is None:
        filled = np.append(starts, [] if timezone else _long_gaps(quarters))
        coarse = replace(wall, day=filled // 86_400 * 86_400, time=filled % 86_400)
    else:
        local = None if wall.local_offset is None else wall.local_offset[firsts]
        coarse = replace(
            wall, day=starts + wall.offset[firsts], time=0 * starts, offset=wall.offset[firsts], local_offset=local
        )
    clock = read_clock(
        replace(coarse, ending=False), np.ones((len(coarse.day), 1)), source, timezone, None, QUARTER_SECONDS
    )
    notes += clock.notes
    standard = clock.start.tz_localize(None).timestamp() + QUARTER_SECONDS * clock.slot[: len(starts)]
    shift = np.tile(
        (ahead := np.where(clock.slot[: len(starts)] < 0, np.nan, standard - starts))[: len(quarters)], (2, 1)
    )
    shift[1, twice] = ahead[len(quarters) :]
    ending = options.stamps == "end" if options.stamps else bool(wall.ending)
    notes += ["A stamp is the end of its interval."] * ending

    def placed() -> Iterator[Array]:
        for rows, second in zip(series, again, strict=True):
            own = seconds[rows] + shift[1 * second, quarter_of[rows]] + 60 * options.shift_minutes
            yield own - (usual_step(np.sort(own)) if ending else 0)

    zone = clock.start.utcoffset()
    return placed(), None if zone is None else zone.total_seconds()


def usual_step(seconds: Array) -> float:
    gaps = np.diff(seconds)
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else QUARTER_SECONDS


def _comes_again(seconds: Array) -> Array:
    """Whether the clock had shown that time or a later one within the hour. The newest may come first."""
    way = -1 if len(seconds) and seconds[0] > seconds[-1] else 1
    behind = np.append(-np.inf, np.fmax.accumulate(seconds[::way]))[:-1] - seconds[::way]
    return ((behind >= 0) & (behind < _HOUR))[::way]


def _long_gaps(quarters: Array) -> Array:
    """Their quarter-hours, in seconds. A spring's missing hour shows daylight saving only if the log runs around it."""
    missing = np.setdiff1d(np.arange(quarters[0], quarters[-1]), quarters)
    after = np.searchsorted(quarters, missing)
    return QUARTER_SECONDS * missing[QUARTER_SECONDS * (quarters[after] - quarters[after - 1]) > 3 * _HOUR]
