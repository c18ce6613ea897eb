"""What the interlock remembers: why it has tripped, and for how long that still holds."""

from functools import partial, reduce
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
# takes a day. Some cannot show at all while nothing is commanded, so they hold until a reset.
_UNTIL_RESET = 0
_STEPS_TO_CLEAR = {
    "wrong_voltages": 4,
    "wrong_device_p": STEPS_PER_DAY,
    "wrong_device_q": _UNTIL_RESET,
    "wrong_position": _UNTIL_RESET,
    "wrong_substation_power": STEPS_PER_DAY,
    "makes_it_worse": _UNTIL_RESET,
}


class Trip(NamedTuple):
    """An export's card lists the fields by these names, with those of `Causes` in place of the last."""

    is_tripped: Array
    is_holding: Array  # a cause has shown for the first time, and the last commands are repeated
    causes: Causes  # for each, the steps that are left until it clears. One that needs a reset stays at 1

    @property
    def is_stopped(self) -> Array:
        return self.is_tripped + self.is_holding > 0

    def after(self, found: Causes) -> "Trip":
        """One bad step may be a glitch, and only holds the commands. A second, of any cause, trips the interlock."""
        steps_to_clear = tuple(_STEPS_TO_CLEAR[name] for name in Causes._fields)
        old_causes = mapped(_steps_left, self.causes, found, steps_to_clear)
        new_causes = mapped(_steps_at_first, found, steps_to_clear)
        stays_tripped = (self.is_tripped > 0) & mapped(lambda steps: steps > 0, old_causes).is_any
        is_tripped = stays_tripped | (found.is_any & (self.is_holding > 0))
        causes = mapped(partial(np.where, stays_tripped), old_causes, new_causes)
        return Trip(1.0 * is_tripped, 1.0 * (found.is_any & ~is_tripped), causes)


def _steps_at_first(is_found: Array, steps_to_clear: int) -> Array:
    return float(max(steps_to_clear, 1)) * is_found


def _steps_left(before: Array, is_found: Array, steps_to_clear: int) -> Array:
    """Of a cause of the trip. It starts afresh whenever it shows again."""
    counted_down = before if steps_to_clear == _UNTIL_RESET else np.maximum(before - 1, 0.0)
    return np.where(is_found & (before > 0), _steps_at_first(is_found, steps_to_clear), counted_down)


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
