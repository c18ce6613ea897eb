"""What the clock makes of each decision: whether it begins a quarter-hour or a day."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from voltvar.control.controller.clocked import Occasion
from voltvar.live.clock import STEP_S
from voltvar.runtime.types import Array

_SETTLING_S = 30.0  # after a move of a tap or bank, like a regulator's own time delay
_NEARLY_A_STEP_S = 0.9 * STEP_S  # decisions so far apart are each a step, even if both fall into one quarter-hour


@dataclass
class Pace:
    """The service keeps it across a restart. Times are Unix times."""

    decided_s: float = 0.0
    moved_s: float = 0.0
    day: int = 0  # the ordinal of the date
    latest_day: int = 0  # the one that was begun last. It differs after the clock has been set back

    def occasion(self, now: datetime, is_left_alone: Array, was_commanded: Array) -> Occasion:
        """A clock that is set back begins no day, and neither does its return to the day that it had."""
        now_s, day = now.timestamp(), now.toordinal()
        is_other_quarter = now_s // STEP_S != self.decided_s // STEP_S
        occasion = Occasion(
            begins_step=is_other_quarter or now_s - self.decided_s >= _NEARLY_A_STEP_S,
            begins_day=day > self.day and day != self.latest_day,
            steppers_have_settled=bool(np.abs(now_s - self.moved_s) >= _SETTLING_S),
            is_left_alone=is_left_alone,
            was_commanded=was_commanded,
        )
        self.decided_s, self.day = now_s, day
        self.latest_day = day if occasion.begins_day else self.latest_day
        return occasion
