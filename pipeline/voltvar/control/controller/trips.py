"""What the interlock remembers: why it has tripped, and for how long that still holds."""

from functools import reduce
from operator import or_
from typing import NamedTuple, Self

import numpy as np

from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array


class Causes(NamedTuple):
    """A column for each reason to trip. Local actors trip one by one, so they have a column for each device."""

    wrong_voltages: Array
    wrong_device_p: Array
    wrong_device_q: Array
    wrong_position: Array
    wrong_substation_power: Array
    makes_it_worse: Array

    @property
    def is_any(self) -> Array:
        return reduce(or_, self)


# For how many steps a cause must stay away before it counts as gone. A wrong power hides while it is near zero, so it
# takes a day. Those with 0 cannot show at all while nothing is commanded, so they hold until a reset.
_STEPS_TO_CLEAR = {
    "wrong_voltages": 4,
    "wrong_device_p": STEPS_PER_DAY,
    "wrong_device_q": 0,
    "wrong_position": 0,
    "wrong_substation_power": STEPS_PER_DAY,
    "makes_it_worse": 0,
}


class Trip(NamedTuple):
    """An export's card lists the fields by these names, with those of `Causes` in place of the last."""

    is_tripped: Array
    is_holding: Array  # a cause has shown for the first time, and the last commands are repeated
    causes: Causes  # above zero for each one that holds

    @property
    def is_stopped(self) -> Array:
        return self.is_tripped + self.is_holding > 0

    def after(self, found: Causes) -> "Trip":
        """One bad step may be a glitch, and only holds the commands. The second in a row trips the interlock."""
        was_tripped = self.is_tripped > 0
        trips_now = found.is_any & (self.is_holding > 0)

        def steps_left(before: Array, is_found: Array, steps_to_clear: int) -> Array:
            afresh = float(max(steps_to_clear, 1))
            counted_down = np.maximum(before - 1, 0.0) if steps_to_clear else before
            while_tripped = np.where(is_found & (before > 0), afresh, counted_down)
            return np.where(was_tripped, while_tripped, afresh * is_found)

        causes = mapped(steps_left, self.causes, found, tuple(_STEPS_TO_CLEAR[name] for name in Causes._fields))
        has_cause = mapped(lambda steps: steps > 0, causes).is_any
        is_tripped = has_cause & (was_tripped | trips_now)
        return Trip(1.0 * is_tripped, 1.0 * (has_cause & ~is_tripped), causes)


TRIP_FIELDS = ("is_tripped", "is_holding", *Causes._fields)  # a reset puts these elements of a state to zero


class InterlockMemory(NamedTuple):
    """An export's card lists the fields by these names, with those of `Trip` in place of the first."""

    trip: Trip
    sent_mvar: Array  # the last command to each device
    seen_mvar: Array  # and its last report
    seen_position: Array | None  # the last report of each tap changer and bank, if the controller moves them
    steps_astray: Array | None  # for how many steps each has moved away from its command: upwards if positive
    state_was_damaged: Array  # whether this decision found numbers in the memory that were not finite

    @classmethod
    def blank(cls, n_devices: int, n_steppers: int, is_local: bool, rows: int = 1) -> Self:
        flag = np.zeros((rows, n_devices if is_local else 1))
        each_device = np.zeros((rows, n_devices))
        each_stepper = np.zeros((rows, n_steppers)) if n_steppers else None
        trip = Trip(flag, flag, Causes._make(flag for _ in Causes._fields))
        return cls(trip, each_device, each_device, each_stepper, each_stepper, np.zeros((rows, 1)))
