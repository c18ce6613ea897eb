"""The sixth step of a decision: it overrules the set points where the actor has no grounds for them."""

from typing import NamedTuple

import numpy as np

from voltvar.control.controller.check import Findings
from voltvar.control.controller.local_rule import LocalRule
from voltvar.control.controller.memory import FaultMemory
from voltvar.control.controller.proposal import Proposal
from voltvar.control.controller.readings import Readings
from voltvar.runtime.rows import any_of, on_rows
from voltvar.runtime.types import Array

HELD_STEPS = 2  # without readings, before the local rule takes over
_NUDGE_SHARE = 0.015  # of a device's range: well above what counts as following, and too little to matter


class Wanted(NamedTuple):
    """What is commanded, unless the interlock objects."""

    setpoint_mvar: Array  # within what each device can give now
    fell_back: Array
    memory: FaultMemory | None


def fall_back(rule: LocalRule, readings: Readings, findings: Findings, proposal: Proposal, safe_mvar: Array) -> Wanted:
    """Without readings the set points are held. If that lasts, or the grid has changed, the local rule takes over."""
    memory = findings.memory
    assert memory is not None
    lacks_readings = proposal.fell_back | findings.is_blind
    steps_lost = np.where(lacks_readings, memory.steps_lost + 1, 0.0)
    needs_local_rule = (steps_lost > HELD_STEPS) | findings.grid_has_changed

    setpoint_mvar = np.where(findings.is_blind, readings.setpoint_mvar, safe_mvar)
    setpoint_mvar = on_rows(needs_local_rule, rule.setpoints, readings, otherwise=setpoint_mvar)
    is_stuck = memory.devices.is_stuck
    setpoint_mvar = on_rows(any_of(is_stuck), _nudged, readings, is_stuck, setpoint_mvar, otherwise=setpoint_mvar)
    setpoint_mvar = readings.range_mvar.clip(setpoint_mvar)

    remembered = FaultMemory(memory.meters, memory.devices.after_command(setpoint_mvar), steps_lost)
    return Wanted(setpoint_mvar, lacks_readings | needs_local_rule, remembered)


def no_fallback(readings: Readings, findings: Findings, proposal: Proposal, safe_mvar: Array) -> Wanted:
    """For a controller without an estimator."""
    return Wanted(readings.range_mvar.clip(safe_mvar), proposal.fell_back, None)


def _nudged(readings: Readings, is_stuck: Array, setpoint_mvar: Array) -> Array:
    """A stuck device is asked for a small move towards the middle of its range, which shows when it is back."""
    now_mvar, range_mvar = readings.setpoint_mvar, readings.range_mvar
    is_low = 2 * now_mvar < range_mvar.lowest + range_mvar.highest
    nudged_mvar = now_mvar + range_mvar.span * np.where(is_low, _NUDGE_SHARE, -_NUDGE_SHARE)
    return np.where(is_stuck, nudged_mvar, setpoint_mvar)
