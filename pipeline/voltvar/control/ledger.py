"""The account of the steppers' moves: against the budget, against each one's cap, and whether they were made.

It is one vector that starts at zero. `export.tracing` makes ONNX of this too.
"""

import numpy as np

from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.arrays import pick, within
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array

LEDGER, STEPPER_LEDGER = ("is_open", "clock_hour", "surplus_moves"), ("moves_today", "last_position", "steps_missed")
MISSED_STEPS, _RETRY_STEPS = 2, 16
_DAYS_AN_E_FOLD, _MOST_E_FOLDS = 6.0, 1.0  # of the price, for a surplus of so many days' budget
_RESERVE = 3  # one in so many moves of a cap is kept for the limits
_STEP_HOURS = 24 / STEPS_PER_DAY


def new_ledger(feeder: Feeder) -> Array:
    return np.zeros(len(LEDGER) + len(STEPPER_LEDGER) * len(feeder.steppers))


def rules_of(feeder: Feeder) -> tuple[Array, float, float]:
    steppers = feeder.steppers
    cap = np.minimum(steppers.max_moves_per_day, 1e6)
    rows = steppers.lowest, steppers.highest, steppers.start, steppers.wear, cap - cap // _RESERVE, cap
    return np.stack(rows), feeder.aimed_moves_per_day, _DAYS_AN_E_FOLD * feeder.moves_per_day


@compiled
def opened(reported: Array, hour: Array, ledger: Array, rules: tuple) -> tuple[Array, Array, float, Array]:
    """The position, the ranges that are open, the factor on the price, and the ledger.

    The first two ranges are the lowest and highest position for any move, and the others for one that the limits
    need. Without an `hour` the ledger counts the steps. A stepper that misses its commands is left alone for a while.
    """
    table, size = rules[0], len(reported)
    today, last, missed = ledger[3 : 3 + size], ledger[3 + size : 3 + 2 * size], ledger[3 + 2 * size :]
    known = (table[0] <= reported) & (reported <= table[1])
    position = np.rint(pick(known, reported, last if ledger[0] > 0 else table[2]))
    clock = hour[0] if (hour[0] >= 0) & (hour[0] < 24) else ledger[1] + ledger[0] * _STEP_HOURS
    clock = clock - (24.0 if clock >= 24 else 0.0)
    today = today * (0.0 if clock < ledger[1] - 1.5 else 1.0)  # the end of summer time is no new day
    waiting = (missed >= MISSED_STEPS) & (missed < _RETRY_STEPS)
    missed = (missed + 1) * (waiting | ((position != last) & (missed < _RETRY_STEPS))) * ledger[0]
    free, most = (
        np.maximum(table[4] - today, 0.0) * (missed < MISSED_STEPS),
        (table[5] - today) * (missed < MISSED_STEPS),
    )
    lowest, highest = table[0], table[1]
    ranges = np.concatenate(
        (
            within(position - free, lowest, highest),
            within(position + free, lowest, highest),
            within(position - most, lowest, highest),
            within(position + most, lowest, highest),
        )
    )
    ledger = np.concatenate((np.ones(1), clock * np.ones(1), ledger[2:3], today, position, missed))
    return position, ranges.reshape((4, -1)), np.exp(ledger[2] / rules[2]), ledger


@compiled
def booked(chosen: Array, ledger: Array, rules: tuple) -> Array:
    """Moves above the budget raise the price of the next ones, and moves that were saved lower it."""
    size, most = len(chosen), _MOST_E_FOLDS * rules[2]
    moved = np.abs(chosen - ledger[3 + size : 3 + 2 * size])
    surplus = np.minimum(np.maximum(ledger[2:3] + moved @ rules[0][3] - rules[1] / STEPS_PER_DAY, -most), most)
    return np.concatenate((ledger[:2], surplus, ledger[3 : 3 + size] + moved, chosen, ledger[3 + 2 * size :]))
