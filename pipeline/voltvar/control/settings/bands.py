"""The voltage controls of tap changers and capacitor banks: their settings, and the rule that they follow."""

from typing import NamedTuple, Self

import numpy as np

from voltvar.control.rivals.own_controls import wanted_steps
from voltvar.grid.limits import Limits
from voltvar.grid.sensors import Sensed
from voltvar.grid.steppers import Steppers
from voltvar.runtime.types import Array


class Bands(NamedTuple):
    """An entry for each tap changer and bank. Each steps while its voltage is outside a band around its set point.

    So a bank switches on below the band, and off above it. A tap changer goes by its voltage less the drop over a
    model of the line, which is *line-drop compensation*.
    """

    setpoint_pu: Array
    bandwidth_pu: Array  # from one end of the band to the other
    r_pu: Array  # the model's drop at rated active current
    x_pu: Array  # and at rated reactive current
    delay_s: Array  # the one with the shortest delay acts first

    @classmethod
    def none(cls) -> Self:
        """For a feeder without tap changers and banks."""
        return cls(*np.zeros((len(cls._fields), 0)))

    @property
    def limits_pu(self) -> Limits:
        return Limits(self.setpoint_pu - self.bandwidth_pu / 2, self.setpoint_pu + self.bandwidth_pu / 2)

    def compensated_pu(self, sensed: Sensed) -> Array:
        """The magnitude of V − (R + jX) I."""
        along_pu = sensed.vm_pu - self.drop_pu(sensed)
        across_pu = self.x_pu * sensed.active_pu - self.r_pu * sensed.reactive_pu
        return np.sqrt(along_pu * along_pu + across_pu * across_pu)

    def drop_pu(self, sensed: Sensed) -> Array:
        """The part of (R + jX) I that is in phase with the voltage. The rest hardly changes the magnitude."""
        return self.r_pu * sensed.active_pu + self.x_pu * sensed.reactive_pu


def next_steps(bands: Bands, steppers: Steppers, raising: Array, sensed: Sensed, position: Array) -> Array:
    """The step that each control takes next: 1, −1 or 0. All but `steppers` and `raising` may have rows.

    Of those that want to move, the ones with the shortest delay do. The others then look at their voltage again.
    """
    wanted = wanted_steps(steppers, raising, bands.limits_pu, bands.compensated_pu(sensed), position)
    delay_s = np.where(wanted != 0, bands.delay_s, np.inf)
    return wanted * (delay_s == delay_s.min(axis=-1, keepdims=True, initial=np.inf))
