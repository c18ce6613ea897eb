"""From samples to means over quarter-hours.

A sample holds until the next one, but not for ever. In a historian's compressed archive, a line leads to the next one.
"""

from collections.abc import Sequence

import numpy as np

from voltvar.readers.logs.clock import QUARTER_SECONDS, usual_step
from voltvar.runtime.types import Array

_HOUR, _LONGEST_HOLD, _LEAST_COVER = 3600.0, 6 * 3600.0, 0.3
_REGULAR_SHARE, _REPEATS = 0.8, 0.002
_LONGEST_LINE = 12 * _HOUR  # by default, historians store a value every 8 hours, however straight the line
_FEWEST_CHANGES = 8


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


def is_scanned(seconds: Array) -> bool:
    """Whether it has a fixed step. Means over ten minutes or more have one even if a third of them are lost."""
    step = usual_step(seconds)
    on_step = np.abs(np.diff(seconds, append=np.inf) - step) <= 0.005 * step
    return is_regular(seconds) or bool(step >= 600 and on_step.mean() > 0.6)


def is_compressed(seconds: Array, values: Array) -> bool:
    """Whether a series at uneven times shows that it kept moving between its samples, as in a swinging-door archive.

    One that is stored on change does not. It is stored as soon as it has left its deadband, so its changes are all
    of about that size, or they are jumps, which have nothing to do with the silence before them or with each other.
    """
    known = ~np.isnan(values) & (np.diff(seconds, prepend=-np.inf) > 0)
    gaps, changes = np.diff(seconds[known]), np.diff(values[known].astype(float))
    moves = changes != 0
    stands_at_zero = ~moves & (values[known][1:] == 0)
    if moves.sum() < max(_FEWEST_CHANGES, 0.7 * (~stands_at_zero).sum()):
        return False  # it is polled, and a value that has not changed is stored again
    sizes, is_long = np.abs(changes[moves]), gaps[moves] > np.median(gaps[moves])
    if not is_long.any() or np.quantile(sizes[is_long], 0.75) < 3 * np.quantile(sizes, 0.05):
        return False  # a deadband
    grows_with_silence = is_long.sum() >= 30 and np.median(sizes[is_long]) > 1.5 * np.median(sizes[~is_long])
    # How far each sample is from the line between its neighbours, against how far it is from the one before. That is
    # about 0.7 for a random walk, and 0.9 for values that have nothing to do with each other.
    off_line = changes[:-1] - (changes[:-1] + changes[1:]) * gaps[:-1] / (gaps[:-1] + gaps[1:])
    return bool(grows_with_silence or np.abs(off_line).mean() < 0.6 * np.abs(changes[:-1]).mean())


def longest_line(seconds: Array) -> float:
    """The longest silence of a compressed series that is no outage: well beyond its usual and its nightly ones."""
    gaps = np.sort(np.diff(seconds, append=seconds[-1]))
    days = (seconds[-1] - seconds[0]) / (24 * _HOUR)
    every_other_day = gaps[-min(int(days / 2) + 1, len(gaps))]
    return float(np.clip(max(3 * np.quantile(gaps, 0.95), 2 * every_other_day), _HOUR, _LONGEST_LINE))


def quarter_means(seconds: Array, values: Array, hold: Array | float, edges: Array, line: float = 0.0) -> Array:
    """Between the `edges`, and NaN where too little is covered. Samples up to `line` seconds apart are joined."""
    known, following = ~np.isnan(values), np.append(seconds[1:], np.inf)
    length = np.where(following - seconds <= 1.2 * hold, following - seconds, hold)  # a clock may jitter
    if line:
        gaps, rises = following - seconds, np.diff(values, append=np.nan)
        joined = (gaps > 0) & (gaps <= line) & ~np.isnan(rises)
        length = np.where(joined, gaps, length)
        slopes = np.divide(rises, gaps, out=np.zeros(len(gaps)), where=joined)
    length = np.minimum(length, edges[-1] - seconds).clip(0) * known
    last = (np.searchsorted(seconds, edges, "right") - 1).clip(0)
    part = (edges - seconds[last]).clip(0, length[last])
    area, covered = (
        np.diff(np.append(0, np.cumsum(length * each))[last] + part * each[last])
        for each in (np.nan_to_num(values).astype(float), np.ones(len(values)))
    )
    if line:
        area += np.diff(np.append(0, np.cumsum(slopes * length**2 / 2))[last] + slopes[last] * part**2 / 2)
    means = np.divide(area, covered, out=np.full(len(area), np.nan), where=covered >= _LEAST_COVER * QUARTER_SECONDS)
    return means.astype(np.float32).astype(float)  # the sums' rounding would part equal values


def running(series: Sequence[Array], edges: Array, compressed: bool = False) -> tuple[Array, float]:
    """The quarter-hours in which anything was being logged, and the usual time between two stamps."""
    stamps, polled = np.zeros(0), np.zeros(len(edges) - 1, bool)
    for seconds in series:
        if np.array_equal(stamps, seconds):
            continue
        stamps = np.union1d(stamps, seconds)
        if is_regular(seconds):  # a slow series may go on after a fast one has ended
            polled |= ~np.isnan(quarter_means(seconds, np.ones(len(seconds)), usual_step(seconds), edges))
    line = longest_line(stamps) if compressed else 0.0
    covered = quarter_means(stamps, np.ones(len(stamps)), hold_seconds(stamps), edges, line)
    return polled | ~np.isnan(covered), usual_step(stamps)
