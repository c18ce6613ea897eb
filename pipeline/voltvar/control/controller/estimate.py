"""The second step of a decision: the state of the grid, and the limits that the controller can count on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voltvar.control.controller.check import Findings
from voltvar.control.controller.readings import Readings
from voltvar.estimation.estimator import Estimate
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.runtime.rows import any_of
from voltvar.runtime.types import Array

# Once a device is out or the grid is switched, the whole margin would cost far more loss.
MARGIN_SHARE_IN_FAULT = 0.5
_LATE_STDS = 2.5  # late readings add so many standard deviations of a step's change of voltage to the margins
_WIDEST_MARGIN = 0.4  # of a bus's band, so that some of it is always left
_DEAD_BUS_PU = 0.1  # a bus without supply has a lower limit of about zero, and needs no margin


class Situation(NamedTuple):
    """What the position and the set points are chosen for."""

    observation: Array  # P, Q and V at every bus, as measured or estimated
    setpoint_mvar: Array  # what each device injects now
    device_p_mw: Array
    range_mvar: Limits  # a device that is out is pinned where it stands
    vm_limits_pu: Limits  # less the margins


class State(NamedTuple):
    observation: Array
    std_pu: Array  # of each voltage


class Margins(NamedTuple):
    vm_limits_pu: Limits
    stds: float  # how many of the estimate's standard deviations to keep clear of them
    drift_pu: Array  # the standard deviation of each voltage's change in one step


def estimate(
    state_of: Callable[[Readings, Estimate], State], margins: Margins, readings: Readings, findings: Findings
) -> Situation:
    assert findings.estimate is not None
    state = state_of(readings, findings.estimate)
    now_mvar = readings.setpoint_mvar
    range_mvar = Limits(
        np.where(findings.is_out, now_mvar, readings.range_mvar.lowest),
        np.where(findings.is_out, now_mvar, readings.range_mvar.highest),
    )
    vm_limits_pu = margins.vm_limits_pu.narrowed(margin_pu(margins, state.std_pu, findings))
    return Situation(state.observation, now_mvar, readings.device_p_mw, range_mvar, vm_limits_pu)


def as_measured(vm_limits_pu: Limits, readings: Readings, findings: Findings) -> Situation:
    """For a controller without an estimator."""
    return Situation(
        readings.observation, readings.setpoint_mvar, readings.device_p_mw, readings.range_mvar, vm_limits_pu
    )


def from_few_meters(feeder: Feeder, readings: Readings, found: Estimate) -> State:
    """The whole state is estimated, also where there is a meter."""
    return State(feeder.split_values(found.mean).observation, np.sqrt(found.variance))


def from_every_bus(feeder: Feeder, readings: Readings, found: Estimate) -> State:
    """The readings stand as they are. Only a voltage that is missing is estimated."""
    measured = feeder.metering.split(readings.observation)
    vm_pu = np.where(found.is_missing, found.mean, measured.vm_pu)
    return State(feeder.metering.read(measured._replace(vm_pu=vm_pu)), found.is_missing * np.sqrt(found.variance))


def margin_pu(margins: Margins, std_pu: Array, findings: Findings) -> Array:
    """How far inside its limits each bus is kept, for what the controller does not know."""
    stds = np.where(any_of(findings.is_out), MARGIN_SHARE_IN_FAULT * margins.stds, margins.stds)
    wanted_pu = stds * std_pu + _LATE_STDS * findings.readings_are_late * margins.drift_pu
    limits = margins.vm_limits_pu
    return np.minimum(wanted_pu, _WIDEST_MARGIN * limits.span) * (limits.lowest > _DEAD_BUS_PU)
