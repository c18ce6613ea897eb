"""The first step of a decision: which readings and devices can be relied on?"""

from typing import NamedTuple

import numpy as np

from voltvar.control.controller.memory import FaultMemory
from voltvar.control.controller.readings import Readings
from voltvar.estimation.estimator import Estimate, Estimator
from voltvar.estimation.meter_faults import screened
from voltvar.runtime.rows import all_of
from voltvar.runtime.types import Array

_NO = np.zeros(1, bool)


class Findings(NamedTuple):
    """What is wrong at this step. By default nothing is."""

    estimate: Estimate | None = None  # from the meters that can be believed. Judging them takes it, so it is made here
    is_blind: Array = _NO  # no reading is left
    grid_has_changed: Array = _NO  # as the plant reports, or as the readings show
    is_out: Array = _NO  # for each device: it is stuck, or reported out
    readings_are_late: Array = _NO
    memory: FaultMemory | None = None


def check(estimator: Estimator, span_mvar: Array, readings: Readings, memory: FaultMemory | None) -> Findings:
    """Run the detectors of faulty meters and devices. `span_mvar` is the width of each device's rated range."""
    assert memory is not None
    estimate, meters = screened(estimator, readings.values, memory.meters)
    devices = memory.devices.within(readings.range_mvar, readings.setpoint_mvar)
    devices = devices.after_report(readings.setpoint_mvar, span_mvar)
    return Findings(
        estimate=estimate,
        is_blind=all_of(estimate.is_missing),
        grid_has_changed=readings.is_reported_switched | (meters.steps_changed > 0),
        is_out=readings.is_reported_out | devices.is_stuck,
        readings_are_late=devices.is_late,
        memory=FaultMemory(meters, devices, memory.steps_lost),
    )


def no_check(readings: Readings, memory: FaultMemory | None) -> Findings:
    """For a controller without an estimator, such as local actors, of which none sees the whole feeder."""
    return Findings()
