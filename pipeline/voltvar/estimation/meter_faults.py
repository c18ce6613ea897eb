"""Voltage meters that have frozen or read wrong, and an estimate that leaves them out.

Each detector is a function of what is remembered and of this step's readings. All arrays have a row for each decision.
The thresholds were set on the stress benchmark: a meter that reads 3% high is named within four steps, and a sound
feeder raises no alert.
"""

from typing import NamedTuple, Self

import numpy as np

from voltvar.estimation.estimator import Estimate, Estimator
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.rows import any_of, on_rows, total
from voltvar.runtime.types import Array

FROZEN_STEPS = 3
# A sound meter that is rounded to 0.001 p.u. repeats itself at one step in seven, but hardly ever twelve times.
_ROUNDED_STEP = 0.25
_FINEST_ROUNDING_PU = 1e-4
_FAR_PU = 0.008  # a move that no rounding hides
# A *score* is a reading's distance from what all the others say, in standard deviations.
_OFF_PU, _GROSSLY_OFF_PU, _GROSS_SCORE = 0.005, 0.01, 12.0
_SCORE_TO_LEAVE_OUT, _SCORE_TO_TAKE_BACK = 3.5, 2.0
_SCORE_OF_A_CHANGED_GRID = 3.0
_AGREEING_MISFIT = 3  # the misfit for each reading, below which meters agree. Sound ones have about 1


class MeterMemory(NamedTuple):
    """A number for each reading, but for the last field. An export's card lists the fields by these names."""

    last_reading: Array
    steps_unchanged: Array
    own_score: Array  # a running mean of its score, over the steps at which it alone was to blame
    is_off: Array
    shared_score: Array  # a slower running mean, over all steps
    steps_changed: Array  # for which the grid still counts as changed

    @classmethod
    def blank(cls, n_readings: int, rows: int = 1) -> Self:
        each = np.zeros((rows, n_readings))
        return cls(each, each, each, each, each, steps_changed=np.zeros((rows, 1)))

    @property
    def is_frozen(self) -> Array:
        return self.steps_unchanged >= FROZEN_STEPS

    @property
    def is_left_out(self) -> Array:
        return self.is_frozen | (self.is_off > 0)


def screened(estimator: Estimator, values: Array, memory: MeterMemory) -> tuple[Estimate, MeterMemory]:
    """The estimate without the voltage meters that are faulty, and what to remember for the next step."""
    readings = values[:, estimator.reading_at]
    unchanged = steps_unchanged(memory, readings, estimator.is_voltage)
    left_out = (unchanged >= FROZEN_STEPS) | (memory.is_off > 0)
    estimate = estimator.estimate(values, left_out)

    is_checked = estimator.is_voltage & ~estimate.is_missing
    is_blamed = blamed_meter(estimate, is_checked)
    own = own_score(memory, estimate.score, is_blamed)
    off = is_off(memory, own)
    shared = shared_score(memory, estimate.score, is_checked)
    remembered = MeterMemory(
        last_reading=np.where(np.isfinite(readings), readings, memory.last_reading),
        steps_unchanged=unchanged,
        own_score=own,
        is_off=1.0 * off,
        shared_score=shared,
        steps_changed=steps_changed(memory, shared, off),
    )

    # A gross error cannot wait for the running mean.
    at_once = any_of(is_blamed & is_grossly_off(estimate))
    estimate = on_rows(at_once, estimator.estimate, values, left_out | is_blamed, otherwise=estimate)
    return estimate, remembered


def steps_unchanged(memory: MeterMemory, readings: Array, is_voltage: Array) -> Array:
    """For how many steps each voltage has read the very same.

    A step counts only if most other voltages moved. Otherwise the feeder is quiet, or the whole link has stalled.
    For a rounded reading it counts as a quarter, unless they moved far.
    """
    stands = is_voltage & (readings == memory.last_reading)
    n_read = total(is_voltage & np.isfinite(readings))
    others_move = 2 * total(stands) < n_read
    others_move_far = 2 * total(is_voltage & (abs(readings - memory.last_reading) > _FAR_PU)) > n_read
    weight = np.where(is_rounded(readings) & ~others_move_far, _ROUNDED_STEP, 1.0)
    return np.where(stands, memory.steps_unchanged + weight * others_move, 0.0)


def is_rounded(vm_pu: Array) -> Array:
    """Whether each voltage has at most four decimals, give or take the error of single precision."""
    units = vm_pu / _FINEST_ROUNDING_PU
    return abs(units - np.rint(units)) < 1e-3


def blamed_meter(estimate: Estimate, is_checked: Array) -> Array:
    """True for at most one meter: the one that is furthest off, if all the others agree without it."""
    n_readings = is_checked.shape[-1]
    suspicion = np.where(is_checked, abs(estimate.score), 0.0)
    is_worst = np.arange(n_readings) == suspicion.argmax(axis=-1, keepdims=True)
    others_agree = estimate.misfit - estimate.score * estimate.score < _AGREEING_MISFIT * n_readings
    return is_checked & is_worst & others_agree & (abs(estimate.distance) > _OFF_PU)


def is_grossly_off(estimate: Estimate) -> Array:
    return (abs(estimate.score) > _GROSS_SCORE) & (abs(estimate.distance) > _GROSSLY_OFF_PU)


def own_score(memory: MeterMemory, score: Array, is_blamed: Array) -> Array:
    """The running mean over about four steps. The clip makes it take three steps to leave a meter out."""
    evidence = np.where(is_blamed | (memory.is_off > 0), score.clip(-8.0, 8.0), 0.0)
    return 0.75 * memory.own_score + 0.25 * evidence


def is_off(memory: MeterMemory, own_score: Array) -> Array:
    """Whether each meter reads wrong. It takes more to leave one out than to keep it out, so that none flickers."""
    return abs(own_score) > np.where(memory.is_off > 0, _SCORE_TO_TAKE_BACK, _SCORE_TO_LEAVE_OUT)


def shared_score(memory: MeterMemory, score: Array, is_checked: Array) -> Array:
    """The running mean over about ten steps, whoever is to blame."""
    evidence = np.where(is_checked, score.clip(-4.0, 4.0), 0.0)
    return 0.9 * memory.shared_score + 0.1 * evidence


def steps_changed(memory: MeterMemory, shared_score: Array, is_off: Array) -> Array:
    """If two or more meters keep disagreeing with the model, the grid has changed. That holds for a day after."""
    disagreeing = total(is_off | (abs(shared_score) > _SCORE_OF_A_CHANGED_GRID))
    return np.where(disagreeing > 1, float(STEPS_PER_DAY), np.maximum(memory.steps_changed - 1, 0.0))
