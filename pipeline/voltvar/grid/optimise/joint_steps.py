"""Moves of several tap changers and banks that only pay together.

To lower the substation's tap by one step, the regulators behind it must first go up by two, which alone costs energy.
A search that takes one step at a time never finds that. So each stepper's step is also tried together with the steps
of the taps that undo its effect on their own zones.
"""

import numpy as np

from voltvar.grid.zones import moved_by
from voltvar.runtime.types import Array

_ROUNDING_BIAS = 0.3  # of a step. What is left of the effect may be wanted in either direction, so both are tried


def joint_steps(stepper_slope: Array, is_tap: Array) -> Array:
    """Moves × steppers, from the change of the voltages by one step, as steppers × buses."""
    stepper_slope = np.nan_to_num(stepper_slope)
    is_moved = moved_by(stepper_slope)
    raising = np.sign(stepper_slope.sum(axis=1))
    found = [np.zeros((0, len(is_tap)))]
    for stepper, slope in enumerate(stepper_slope):
        others = _taps_behind(stepper, is_moved, is_tap) if is_tap[stepper] else is_tap
        if not others.any():
            continue
        buses = is_moved[others].any(axis=0)
        move = np.eye(len(is_tap))[stepper]
        move[others] = np.linalg.lstsq(stepper_slope[others][:, buses].T, -slope[buses], rcond=0.01)[0]
        bias = _ROUNDING_BIAS * raising * others
        found.append(np.rint([move + bias, move - bias]))
    moves = np.vstack(found)
    moves = moves[np.count_nonzero(moves, axis=1) > 1]
    return np.unique(np.vstack([moves, -moves]) + 0.0, axis=0)


def _taps_behind(tap: int, is_moved: Array, is_tap: Array) -> Array:
    """Whether each stepper is a tap changer that moves some of the voltages that this one does, and no others."""
    is_within = ~(is_moved & ~is_moved[tap]).any(axis=1)
    return np.asarray(is_tap & is_within & (is_moved.sum(axis=1) < is_moved[tap].sum()))
