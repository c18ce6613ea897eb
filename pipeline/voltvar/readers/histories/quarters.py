"""Readings as whole days of quarter-hours on one calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.history.series import STEPS_PER_DAY
from voltvar.readers.histories.cells import MAX_VALUES, TOO_MANY
from voltvar.readers.histories.findings import runs
from voltvar.readers.histories.reader import Reading
from voltvar.runtime.types import Array

STEP_MINUTES = 24 * 60 // STEPS_PER_DAY
_DARK_SHARE, _LONGEST_NIGHT = 0.05, 20 * 60 // STEP_MINUTES


@dataclass(frozen=True, eq=False)
class Quarters:
    """Each series in MW over `days`, with NaN where no reading covers a quarter-hour.

    Reactive power, in Mvar, is kept apart in `reactive`.
    """

    days: pd.DatetimeIndex
    series: dict[str, Array]
    files: dict[str, list[str]]  # each file's series
    shapes: set[str]  # the series without a unit
    keep: set[str]  # those that the user vouches for
    reactive: dict[str, Array] = field(default_factory=dict)
    reactive_files: dict[str, str] = field(default_factory=dict)  # the first file of each of those

    @classmethod
    def of(cls, readings: Mapping[str, Reading], any_year: set[str]) -> Self:
        """A series that goes on in another file is joined. Two of one name that differ are named `file:name`."""
        if not (active := [file for file, each in readings.items() if each.power_mw]):
            raise InputError(
                f"{listed(list(readings))} has only reactive power. Give the active power too, with another --history."
            )
        dated = {file: each for file, each in readings.items() if not (each.yearless or file in any_year)}
        dated = dated if dated.keys() & active else {active[0]: readings[active[0]]}
        zones = [each.start.tz for each in dated.values()]
        if None in zones and any(zones):
            raise InputError(
                f"{list(dated)[zones.index(None)]} has local times, and {next(f for f in dated if dated[f].start.tz)} "
                "has times with an offset from UTC. Name the local zone with --timezone, as in Europe/Berlin."
            )
        zone = next((zone for zone in zones if zone and zone.utcoffset(None)), zones[0])

        def start(reading: Reading) -> pd.Timestamp:
            return (
                reading.start.tz_convert(zone)
                if zone and reading.start.tz
                else reading.start.tz_localize(None).tz_localize(zone)
            )

        def span(reading: Reading) -> tuple[pd.Timestamp, pd.Timestamp]:
            last = start(reading) + pd.Timedelta(minutes=reading.steps * reading.step_minutes - 1)
            return start(reading).normalize(), last.normalize()

        firsts, lasts = zip(*(span(each) for each in dated.values() if each.power_mw), strict=True)
        days = pd.date_range(min(firsts), max(lasts))
        if len(days) * STEPS_PER_DAY * sum(len(each.units) for each in readings.values()) > MAX_VALUES:
            raise InputError(f"From {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}, the history has {TOO_MANY}")
        found: dict[tuple[str, bool], dict[str, Array]] = {}
        for file, reading in readings.items():
            own = days if file in dated else pd.date_range(*span(reading))
            lead_minutes = (start(reading) - own[0]) / pd.Timedelta(minutes=1)
            for name, power_mw in (reading.power_mw | reading.reactive_mvar).items():
                values = resample(power_mw, reading.step_minutes, lead_minutes, len(own) * STEPS_PER_DAY)
                parts = found.setdefault((name, name in reading.reactive_mvar), {})
                parts[file] = values if file in dated else by_day_of_year(values, own, days)

        quarters = cls(days, {}, {file: [] for file in readings}, set(), set())
        for (name, is_reactive), parts in found.items():
            joined = np.fmax.reduce(list(parts.values()))
            is_one = (joined > np.fmin.reduce(list(parts.values()))).sum() <= len(parts)  # they may share an edge
            for file, values in parts.items():
                key = name if is_one else f"{file}:{name}"
                if is_reactive:
                    quarters.reactive[key] = joined if is_one else values
                    quarters.reactive_files.setdefault(key, file)
                    continue
                quarters.series[key] = joined if is_one else values
                quarters.files[file].append(key)
                quarters.shapes.update([key] * (readings[file].units[name] == "pu"))
                quarters.keep.update([key] * (name in readings[file].keep))
        return quarters


def resample(power_mw: Array, step_minutes: int, lead_minutes: float, count: int) -> Array:
    """The mean over each quarter-hour, so that the energy is kept. One that is partly covered gets that part's mean."""
    known = ~np.isnan(power_mw)
    edges, wanted = lead_minutes + step_minutes * np.arange(len(known) + 1), STEP_MINUTES * np.arange(count + 1)
    energy, covered = (
        np.diff(np.interp(wanted, edges, np.append(0, np.cumsum(values))))
        for values in (np.nan_to_num(power_mw), known)
    )
    return np.divide(energy, covered, out=np.full(count, np.nan), where=covered > 1e-6).astype(np.float32)


def by_day_of_year(values: Array, own: pd.DatetimeIndex, days: pd.DatetimeIndex) -> Array:
    """For each of `days`, the most complete of `own` with its month and day. 28 February stands in for the 29th."""
    rows = np.vstack([values.reshape(len(own), STEPS_PER_DAY), np.full(STEPS_PER_DAY, np.nan, values.dtype)])
    worst_first = np.argsort(-np.isnan(rows[:-1]).sum(axis=1), kind="stable")
    best = dict(zip((100 * own.month + own.day)[worst_first], worst_first, strict=True))
    best.setdefault(229, best.get(228, -1))
    return rows[[best.get(day, -1) for day in 100 * days.month + days.day]].ravel()


def fill_gaps(values: Array, max_gap_minutes: int, is_generation: bool) -> Array:
    """Short gaps by a straight line. A plant that fell silent at dusk and woke at dawn made nothing in between."""
    missing = np.isnan(values)
    if missing.all() or not missing.any():
        return values
    filled, known = values.copy(), np.flatnonzero(~missing)
    line = np.interp(np.arange(len(values)), known, values[known])
    dark = _DARK_SHARE * np.abs(values[known]).max()
    for first, stop in runs(missing):
        over_midnight = (first - 1) // STEPS_PER_DAY != stop // STEPS_PER_DAY
        if (
            is_generation
            and over_midnight
            and stop - first <= _LONGEST_NIGHT
            and np.abs(line[first:stop]).max() <= dark
        ):
            filled[first:stop] = 0.0
        elif (stop - first) * STEP_MINUTES <= max_gap_minutes:
            filled[first:stop] = line[first:stop]
    return filled
