"""Devices that ignore their commands, and readings that come a step late.

Each detector is a function of what is remembered and of what the devices report now.
"""

from typing import NamedTuple, Self

import numpy as np

from voltvar.grid.limits import Limits
from voltvar.runtime.rows import total
from voltvar.runtime.types import Array

STUCK_STEPS = 2
_LATE_SHARE = 0.3  # of the recent steps. Two late ones in a row are enough
# These are shares of a device's range.
_FOLLOWING_SHARE, _STILL_SHARE, _SAME_SHARE = 0.0025, 1e-6, 1e-9


class DeviceMemory(NamedTuple):
    """A number for each device, but for the last field. An export's card lists the fields by these names."""

    last_command: Array  # in MVAr, like the next two
    command_before: Array
    last_report: Array
    steps_stuck: Array
    lateness: Array  # the share of the last four steps or so whose readings came late

    @classmethod
    def blank(cls, n_devices: int, rows: int = 1) -> Self:
        each = np.zeros((rows, n_devices))
        return cls(each, each, each, each, lateness=np.zeros((rows, 1)))

    @property
    def is_stuck(self) -> Array:
        return self.steps_stuck >= STUCK_STEPS

    @property
    def is_late(self) -> Array:
        return self.lateness > _LATE_SHARE

    def within(self, range_mvar: Limits, reported_mvar: Array) -> Self:
        """With the commands cut to what each device can give now, which is at least what it reports.

        So an inverter that has fallen asleep, or lost range to the sun, still follows its commands.
        """
        lowest_mvar = np.minimum(range_mvar.lowest, reported_mvar)
        reach_mvar = Limits(lowest_mvar, np.maximum(range_mvar.highest, reported_mvar))
        return self._replace(
            last_command=reach_mvar.clip(self.last_command), command_before=reach_mvar.clip(self.command_before)
        )

    def after_report(self, reported_mvar: Array, span_mvar: Array) -> Self:
        return self._replace(
            last_report=reported_mvar,
            steps_stuck=steps_stuck(self, reported_mvar, span_mvar),
            lateness=lateness(self, reported_mvar, span_mvar),
        )

    def after_command(self, command_mvar: Array) -> Self:
        return self._replace(last_command=command_mvar, command_before=self.last_command)


def steps_stuck(memory: DeviceMemory, reported_mvar: Array, span_mvar: Array) -> Array:
    """For how many steps each device has stood still and ignored its commands.

    A step counts only if at least half of the sound devices followed theirs. Otherwise the link is at fault.
    """
    follows = abs(reported_mvar - memory.last_command) < _FOLLOWING_SHARE * span_mvar
    moved = abs(reported_mvar - memory.last_report) > _STILL_SHARE * span_mvar
    link_works = 2 * total(follows & moved) >= total(memory.steps_stuck == 0)
    return np.where(follows | moved, 0.0, memory.steps_stuck + link_works)


def lateness(memory: DeviceMemory, reported_mvar: Array, span_mvar: Array) -> Array:
    """A running mean of whether the readings are a step late, in which case they show the command before the last.

    A step says nothing if the report is the same as both commands.
    """
    from_last = total(abs(reported_mvar - memory.last_command) / span_mvar)
    from_before = total(abs(reported_mvar - memory.command_before) / span_mvar)
    is_late = (from_before < 0.1 * from_last) & (from_before < _FOLLOWING_SHARE)
    is_telling = from_last + from_before > _SAME_SHARE
    return np.where(is_telling, 0.75 * memory.lateness + 0.25 * is_late, memory.lateness)
