"""From samples to means over quarter-hours. A sample holds until the next one, but not for ever."""

from collections.abc import Sequence

import numpy as np

from voltvar.readers.logs.clock import QUARTER_SECONDS, usual_step
from voltvar.runtime.types import Array

_HOUR, _LONGEST_HOLD, _LEAST_COVER = 3600.0, 6 * 3600.0, 0.3
_REGULAR_SHARE, _REPEATS = 0.8, 0.002


def repeats(values: Array) -> bool:
    """Whether it stores a value that has not changed."""
    return bool(len(values) > 1 and np.mean(values[1:] == values[:-1]) > _REPEATS)


def is_regular(seconds: Array) -> bool:
    gaps, step = np.diff(seconds), usual_step(seconds)
    return bool(len(gaps) and step <= _HOUR and np.mean(np.abs(gaps[gaps > 0] - step) <= 0.2 * step) >= _REGULAR_SHARE)


def hold_seconds(seconds: Array, on_change: bool = False) -> float:
    """For a quantity that never stands still: its step, or else well beyond its usual silences."""
    if is_regular(seconds) and not on_change:
        return usual_step(seconds)
    return float(np.clip(3 * np.quantile(np.diff(seconds, append=seconds[-1]), 0.95), _HOUR, _LONGEST_HOLD))


def quarter_means(seconds: Array, values: Array, hold: Array | float, edges: Array) -> Array:
    """Between the `edges`, and NaN where too little is covered."""
    known, following = ~np.isnan(values), np.append(seconds[1:], np.inf)
    length = np.where(following - seconds <= 1.2 * hold, following - seconds, hold)  # a clock may jitter
    length = np.minimum(length, edges[-1] - seconds).clip(0) * known
    last = (np.searchsorted(seconds, edges, "right") - 1).clip(0)
    part = (edges - seconds[last]).clip(0, length[last])
    area, covered = (
        np.diff(np.append(0, np.cumsum(length * each))[last] + part * each[last])
        for each in (np.nan_to_num(values).astype(float), np.ones(len(values)))
    )
    means = np.divide(area, covered, out=np.full(len(area), np.nan), where=covered >= _LEAST_COVER * QUARTER_SECONDS)
    return means.astype(np.float32).astype(float)  # the sums' rounding would part equal values


def running(series: Sequence[Array], edges: Array) -> tuple[Array, float]:
    """The quarter-hours in which anything was being logged, and the usual time between two stamps."""
    stamps = np.zeros(0)
    for seconds in series:
        stamps = stamps if np.array_equal(stamps, seconds) else np.union1d(stamps, seconds)
    return ~np.isnan(quarter_means(stamps, np.ones(len(stamps)), hold_seconds(stamps), edges)), usual_step(stamps)
