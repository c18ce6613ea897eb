"""Whether a series of power makes sense: wild values, a meter that sticks, and a constant."""

import numpy as np
from scipy.ndimage import minimum_filter1d

from voltvar.readers.histories.findings import OVERRULE, Findings, run_lengths
from voltvar.runtime.types import Array

_APPLIANCE_MW = 0.03  # a car's charger or a water heater may draw this much, however little the house does otherwise
_FEW = 5
_FLAT_MINUTES, _STUCK_MINUTES = 6 * 60, 12 * 60
_DROPPED = f"That is taken as missing ({OVERRULE})."


def checked(
    power_mw: Array, name: str, is_shape: bool, step_minutes: int, findings: Findings, unit: str = "MW"
) -> Array:
    """The series without what cannot be true. What is only doubtful is noted and stays."""
    known, unit = power_mw[~np.isnan(power_mw)], "" if is_shape else f" {unit}"
    if len(known) < 2:
        return power_mw
    if known.min() == known.max():
        findings.add(name, ~np.isnan(power_mw), f"is a constant {{}}{unit}", "Is it a reading at all?", power_mw)
        return power_mw
    size, excess = np.abs(power_mw), lone_peaks(power_mw, step_minutes)
    is_large = size > (0 if is_shape else _APPLIANCE_MW)
    least = np.where((run_lengths(excess > 0) == 1) & (not is_shape), 3, 20)
    wild = (is_large & (excess > least)) | (excess > 1e4)
    over_usual = size / _usual_peak(np.nan_to_num(size), step_minutes)
    wild |= (over_usual > 1000) & (size > 1)
    doubtful = ~wild & ((excess > 0) | (is_large & (over_usual > 300)))
    findings.add(name, wild, f"has a wild value, {{}}{unit},", _DROPPED, power_mw)
    findings.add(name, doubtful, f"has a rare peak, {{}}{unit},", "It is kept. If it is false, delete it.", power_mw)
    power_mw = np.where(wild, np.nan, power_mw)
    flat, stuck = _flat_stretches(power_mw, step_minutes)
    findings.add(name, stuck, f"is stuck on {{}}{unit}", _DROPPED, power_mw)
    findings.add(name, flat & ~stuck, f"stays on {{}}{unit}", "It is kept. If the meter stuck, delete it.", power_mw)
    return np.where(stuck, np.nan, power_mw)


def lone_peaks(values: Array, step_minutes: int) -> Array:
    """For each short, rare value that a wide gap parts from all others, how many times their peak it is. Else 0."""
    values, excess = np.nan_to_num(values), np.zeros(len(values))
    size = np.abs(values)
    usual, width = _usual_peak(size, step_minutes), max(60 // step_minutes, 3) + 1
    if size.max() <= 1.3 * usual and values.min() >= 0:
        return excess
    middle = np.median(size[size > 0]) if size.any() else 0.0
    for side in (values.clip(0), (-values).clip(0)):
        sustained = minimum_filter1d(np.where(side > 100 * usual, 0, side), width, mode="constant").max()
        own = _usual_peak(side, step_minutes) if np.count_nonzero(side) > len(side) / 20 else 0.0
        ladder = np.append(level := max(own, sustained, usual / 4), np.sort(side[side > level]))
        below = ladder[:-1]
        gaps = np.flatnonzero(ladder[1:] > below + np.maximum(0.3 * below, 2 * (below - middle)))
        is_short = run_lengths(side > level) < width
        for top in below[gaps]:
            lone = (side > top) & is_short
            events = np.count_nonzero(np.diff(lone, prepend=False) & lone)
            if events <= max(2 * _FEW, len(side) * step_minutes / 1440 / 10) or side[lone].min() > 100 * top:
                excess[lone] = side[lone] / top
                break
    return excess


def _usual_peak(size: Array, step_minutes: int) -> float:
    """What it reaches on most of the days on which it runs, and more than a few times. Infinite if it hardly runs."""
    if np.count_nonzero(size) <= 2 * _FEW:
        return np.inf
    daily = np.maximum.reduceat(size, np.arange(0, len(size), 1440 // step_minutes))
    return float(min(np.median(daily[daily > 0]), np.partition(size, -_FEW - 1)[-_FEW - 1]))


def _flat_stretches(values: Array, step_minutes: int) -> tuple[Array, Array]:
    """Where a series holds one value for far longer than is its habit, and where that cannot be a true state.

    Zero, standby and a plant's limit are states that last.
    """
    known = np.flatnonzero(~np.isnan(values))
    starts = np.flatnonzero(np.diff(values[known], prepend=np.nan) != 0)
    lengths, levels = np.diff(starts, append=len(known)), values[known[starts]]
    flat, stuck, size = np.zeros(len(values), bool), np.zeros(len(values), bool), np.abs(levels)
    is_flat = lengths * step_minutes >= _FLAT_MINUTES
    if is_flat.any():
        is_flat &= lengths >= 6 * np.quantile(lengths, 0.9, method="lower")
        for level in np.unique(levels[is_flat]):
            is_flat[levels == level] &= np.count_nonzero((levels == level) & (lengths * step_minutes > 60)) <= 2
        is_flat &= (size > 0) | (np.quantile(size, 0.05) > 0.05 * size.max()) | (lengths * step_minutes > 2 * 1440)
        is_stuck = is_flat & (lengths * step_minutes >= _STUCK_MINUTES) & (len(levels) > 4 * _FEW)
        is_stuck &= (size > 0.02 * size.max()) & (size < 0.98 * size.max())
        flat[known], stuck[known] = np.repeat(is_flat, lengths), np.repeat(is_stuck, lengths)
    return flat, stuck
