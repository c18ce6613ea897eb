"""From a series' readings to mean power in MW over each interval."""

import re

import numpy as np

from voltvar._types import Array
from voltvar.errors import InputError
from voltvar.history_files import units
from voltvar.history_files.series import Series

_COUNTER = r"(?i)counter|cumul|kumul|total|gesamt|stand\b|register|reading|index|lifetime"
_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -9999.9)
_LEAST_STRETCH_MINUTES = 12 * 60


def to_power_mw(
    readings: Array, series: Series, step_minutes: int, ending: bool, source: str
) -> tuple[Array, list[str]]:
    """The power, and notes. A shape stays as it is."""
    notes, sentinel = [], np.isin(readings, _SENTINELS)
    if sentinel.any() and not (readings[~sentinel] < 0).any():
        notes.append(f"In {series.name!r}, {readings[sentinel][0]:g} is taken as a missing value.")
        readings = np.where(sentinel, np.nan, readings)
    is_energy = "Wh" in series.unit
    if series.unit.endswith("counter") or (is_energy and not series.by_user and _is_counter(readings, series, source)):
        notes.append(f"{series.name!r} is a counter, so its differences are taken.")
        rises = np.diff(readings, prepend=np.nan) if ending else np.diff(readings, append=np.nan)
        readings = np.where(rises < 0, np.nan, rises)  # it was reset
    elif np.isnan(readings).any():
        readings = _spread(readings, step_minutes, ending, is_energy)
    return readings / units.per_mw(series.unit) * (60 / step_minutes if is_energy else 1), notes


def _is_counter(readings: Array, series: Series, source: str) -> bool:
    known = readings[~np.isnan(readings)]
    rises = np.diff(known)
    if (rises > 0).sum() < 12 or (rises < 0).sum() > len(rises) / 2000:
        return False
    if re.search(_COUNTER, series.heading):
        return True
    if known[0] > 200 * rises.max() or len(set(rises.round(9))) > 10:
        raise InputError(
            f"{source}: {series.name!r} only ever rises, like a meter's counter. Say what it is, with "
            f"--unit {series.unit}-counter, or --unit 'NAME={series.unit}' for energy per interval."
        )
    return False


def _spread(readings: Array, step_minutes: int, ending: bool, is_energy: bool) -> Array:
    """Where a series is read at a longer interval for half a day or more, a reading covers several steps."""
    readings = readings[::-1].copy() if ending else readings.copy()
    known = np.flatnonzero(~np.isnan(readings))
    distances = np.diff(known)
    starts = np.flatnonzero(np.diff(distances, prepend=0))
    for start, stop in zip(starts, [*starts[1:], len(distances)], strict=False):
        steps = int(distances[start])
        if 1 < steps <= 60 / step_minutes and (stop - start) * steps * step_minutes >= _LEAST_STRETCH_MINUTES:
            rows = known[start : stop + (stop == len(distances) or distances[stop] > steps)]
            covered = readings[rows[0] : rows[-1] + steps]
            covered[:] = np.repeat(readings[rows] / (steps if is_energy else 1), steps)[: len(covered)]
    return readings[::-1] if ending else readings
