"""Numbers that loggers write in place of a missing value."""

import numpy as np

from voltvar.readers.histories.findings import runs
from voltvar.runtime.types import Array

_DIGITS = [int(digit * count) for digit in "789" for count in range(4, 13)]
_WORD_ENDS = [2**bits - less for bits in (15, 16, 23, 24, 31, 32) for less in (0, 1, 2)]
_SIZES = [number / 10**shift for number in _DIGITS + _WORD_ENDS for shift in range(5) if number > 30 * 10**shift]
_CODES = np.array([*(size for size in _SIZES if size > 900 or f"{size}"[0] in "36"), 999])
_CODES = np.unique([*_CODES, *-_CODES, -1, -99, -99.9, -99.99])
_NO_MEASUREMENT = 1e15  # such as the largest float


def find_codes(readings: Array) -> Array:
    """A reading may also be such a number by chance. It is a code if it has nothing to do with the others."""
    found, suspect = np.abs(readings) >= _NO_MEASUREMENT, np.isin(readings, _CODES)
    rest = readings[~(found | suspect | np.isnan(readings))]
    if not len(rest):
        return found | (suspect & (np.abs(readings) > 900))
    if not suspect.any():
        return found
    low, high = np.quantile(rest, [0.005, 0.995], method="nearest")
    usual_step = np.quantile(np.abs(np.diff(rest, prepend=rest[0])), 0.99)
    known = np.flatnonzero(~np.isnan(readings))
    values = readings[known]
    for code in np.unique(readings[suspect]):
        first, stop = runs(values == code).T
        beside = np.pad(values, 1, constant_values=np.nan)[[first, stop + 1]]
        jump = np.median(np.fmin.reduce(np.abs(beside - code)))
        is_far = max(code - high, low - code) > (high - low) / 2 and np.abs(rest - code).min() > usual_step / 2
        stands_out = jump > usual_step * (0.5 if low < code < high and (stop - first).max() > 2 else 2)
        if abs(code) < 900:  # a small one is a common reading
            is_code = is_far and (code > 100 * high or code < 0 < low or code < -10 * high)
        else:
            is_code = (stands_out and jump > 0.1 * abs(code)) or (is_far and jump > usual_step)
            is_code |= code < 0 <= rest.min()
        found |= (readings == code) & is_code
    return found
