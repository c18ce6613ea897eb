"""What the devices do where the model is of no use: each follows a steep Volt/VAR curve at its own bus."""

from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.readings import Readings
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.runtime.types import Array

# The curve's corners, as shares of the way from the middle of a bus's band to one of its limits.
_DEAD_BAND, _FULL_OUTPUT = 0.25, 0.85
_PLAUSIBLE_PU = 0.3  # a voltage further than this from the middle of its band counts as lost


class LocalRule(NamedTuple):
    """A number for each device."""

    voltage_at: Array  # the place of its own bus's voltage in an observation
    middle_pu: Array
    half_band_pu: Array
    idle_mvar: Array
    damping: Array  # the share of the way to the curve that it moves, so that one move about meets the curve
    resting_mvar: Array  # where it goes if its own voltage is lost too

    @classmethod
    def of(cls, feeder: Feeder, slope: Array, resting_mvar: Array) -> Self:
        """`slope` has the sensitivities, as devices × buses."""
        devices, band_pu = feeder.device_set, Limits(*feeder.device_vm_limits)
        half_band_pu = band_pu.span / 2
        reach_mvar = np.maximum(devices.highest - devices.idle, devices.idle - devices.lowest)
        steepness = reach_mvar / ((_FULL_OUTPUT - _DEAD_BAND) * half_band_pu)
        coupling = np.abs(slope[:, feeder.device_bus]).sum(axis=0)
        return cls(
            voltage_at=feeder.metering.positions("vm_pu")[feeder.device_bus],
            middle_pu=band_pu.lowest + half_band_pu,
            half_band_pu=half_band_pu,
            idle_mvar=devices.idle,
            damping=1 / (1 + steepness * coupling),
            resting_mvar=resting_mvar,
        )

    def setpoints(self, readings: Readings) -> Array:
        below_middle_pu = self.middle_pu - readings.observation[:, self.voltage_at]
        away = abs(below_middle_pu) / self.half_band_pu
        output = ((away - _DEAD_BAND) / (_FULL_OUTPUT - _DEAD_BAND)).clip(0.0, 1.0)
        full_mvar = np.where(below_middle_pu > 0, readings.range_mvar.highest, readings.range_mvar.lowest)
        curve_mvar = self.idle_mvar + output * (full_mvar - self.idle_mvar)
        moved_mvar = readings.setpoint_mvar + self.damping * (curve_mvar - readings.setpoint_mvar)
        return np.where(abs(below_middle_pu) < _PLAUSIBLE_PU, moved_mvar, self.resting_mvar)
