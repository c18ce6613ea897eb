"""From a series' readings to mean power in MW over each interval."""

import numpy as np

from voltvar.errors import InputError
from voltvar.readers.histories import units
from voltvar.readers.histories.clock import Clock
from voltvar.readers.histories.codes import find_codes
from voltvar.readers.histories.counters import Counter
from voltvar.readers.histories.findings import OVERRULE, Findings
from voltvar.readers.histories.series import Series
from voltvar.runtime.types import Array

_LEAST_STRETCH_MINUTES = 12 * 60


def to_power_mw(readings: Array, series: Series, clock: Clock, keep: bool, findings: Findings) -> tuple[Array, bool]:
    """The power, and whether it was mostly read at a longer interval than the clock's. A shape stays as it is."""
    if not keep:
        codes = find_codes(readings)
        findings.add(series.name, codes, "has {}", f"That code is taken as a missing value ({OVERRULE}).", readings)
        readings = np.where(codes, np.nan, readings)
    is_energy, is_declared = units.is_energy(series.unit), series.unit.endswith("counter")
    n_read = np.isfinite(readings).sum()
    counter = Counter.of(readings, clock.step_minutes)
    if is_declared and not counter:
        fall = np.flatnonzero(readings < np.fmax.accumulate(readings))[0]
        raise InputError(
            f"{findings.source}: {series.name!r} falls at {findings.place(fall)} and often after, so it is no counter. "
            f"For energy per interval, give --unit 'NAME={series.unit.removesuffix('-counter')}'. "
            "Of a meter that runs both ways, export each direction's register."
        )
    if counter and (is_declared or counter.is_meant(series, findings)):
        readings = counter.rises(series.name, clock.ending, findings)
    elif np.isnan(readings).any():
        readings = _spread(readings, clock.step_minutes, clock.ending, is_energy)
    power_mw = readings / units.per_mw(series.unit) * (60 / clock.step_minutes if is_energy else 1)
    return power_mw, bool(np.isfinite(power_mw).sum() > 1.5 * n_read)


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
