"""The interlock's detectors of feedback that cannot be right, and of commands that do harm.

Each is a function of a few arrays, with a row for each decision. None of them objects to a report merely because it
differs from the command: a device may be stuck, an operator may move a tap, and a controller may only be watching.
"""

import numpy as np

from voltvar.estimation.estimator import Estimate
from voltvar.grid.limits import Limits
from voltvar.runtime.rows import any_of, total
from voltvar.runtime.types import Array

ASTRAY_STEPS = 2  # an operator's move, or a late report, leads away from the command only once
HARM_PU = 0.018  # beyond what meters that err by 1% can feign, and short of the 0.02 p.u. that must not be reached
_TELLING_MISFIT = 36.0  # six standard deviations, squared
_WHOLE_STEP = 0.25  # a position further than this from a whole number is none
_BETTER_FIT = 5.0  # so many times. A switched feeder or an unusual load fits badly under every explanation
_TELLING_SHARE = 0.02  # of a device's range. A smaller command or difference says nothing
_MIRROR_SHARE = 0.05  # of the command: how exactly a report must mirror it


def is_impossible(values: Array, possible: Limits) -> Array:
    """For each value, whether it has come and cannot be true. One that is lost is not impossible."""
    return np.isfinite(values) & ~possible.hold(values)


def most_are_impossible(values: Array, possible: Limits) -> Array:
    """One impossible voltage is a broken meter, which is left out. Most of them are a wrong unit."""
    return 2 * total(is_impossible(values, possible)) > total(np.isfinite(values))


def is_no_position(position: Array, ends: Limits) -> Array:
    """For each tap changer and bank, whether its report lies beyond its ends or between two steps."""
    return is_impossible(np.rint(position), ends) | (abs(position - np.rint(position)) > _WHOLE_STEP)


def commands_arrive(reported_mvar: Array, sent_mvar: Array, span_mvar: Array) -> Array:
    """Whether at least half of the devices report the size of their last command, whatever its sign."""
    has_its_size = abs(abs(reported_mvar) - abs(sent_mvar)) <= _TELLING_SHARE * span_mvar
    return 2 * total(has_its_size) >= has_its_size.shape[-1]


def is_mirrored(reported: Array, sent: Array, span: Array) -> Array:
    """For each device or tap changer, whether it reports its command with the opposite sign."""
    is_telling = abs(sent) > _TELLING_SHARE * span
    return is_telling & (abs(reported + sent) < _MIRROR_SHARE * abs(sent))


def steps_astray(before: Array, reported: Array, last_reported: Array, sent: Array) -> Array:
    """For how many steps in a row each position has moved away from its command in one direction, which is the sign.

    A report with an offset does that: each command to stay where it seems to be moves it further.
    """
    direction = np.sign(reported - sent)
    moves_away = direction * (reported - last_reported) > 0
    so_far = np.where(before * direction > 0, before, 0.0)
    return np.where(moves_away, so_far + direction, 0.0)


def fits_badly(estimate: Estimate, left_out: Array) -> Array:
    """Whether the readings contradict each other, or one does all others that was not `left_out` already."""
    is_far_off = estimate.score * estimate.score > _TELLING_MISFIT
    return (estimate.misfit > _TELLING_MISFIT + left_out.shape[-1]) | any_of(is_far_off & ~left_out)


def explains(misfit: Array, misfit_if_corrected: Array) -> Array:
    """Whether the readings contradict each other as they came, and no longer do once an input is corrected."""
    return (misfit - misfit_if_corrected > _TELLING_MISFIT) & (misfit > _BETTER_FIT * misfit_if_corrected)


def excursion_pu(vm_pu: Array, limits_pu: Limits) -> Array:
    """How far each voltage is out of its limits. It is 0 for one that is NaN."""
    beyond_pu = np.maximum(limits_pu.lowest - vm_pu, vm_pu - limits_pu.highest)
    return np.where(beyond_pu > 0, beyond_pu, 0.0)


def does_harm(commanded_pu: Array, left_alone_pu: Array, is_believed: Array) -> Array:
    """Whether the commands leave a meter much further out of limits than any would be without control.

    The first two arguments are excursions. One meter that is believed is enough, or two that were left out.
    """
    is_worst = np.arange(left_alone_pu.shape[-1]) == (left_alone_pu * is_believed).argmax(axis=-1, keepdims=True)
    worst_pu = total(left_alone_pu * (is_worst & is_believed))
    is_harmed = commanded_pu > np.maximum(worst_pu, left_alone_pu) + HARM_PU
    return any_of(is_harmed & is_believed) | (total(is_harmed) > 1)
