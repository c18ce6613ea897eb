"""The site of stage two on the field: the service takes the steps, and they are read from its journal."""

from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import chain, islice

import numpy as np
import pandas as pd

from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import Step
from voltvar.estimation.move_calibration import LEAST_ROWS
from voltvar.grid import Feeder
from voltvar.history import History
from voltvar.history.series import STEPS_PER_DAY
from voltvar.live.clock import hour_of_day, zone_of
from voltvar.live.files import is_emulated
from voltvar.live.journal import Bookmark
from voltvar.live.learning.folder import RunFolder
from voltvar.live.learning.quarters import Quarter, quarters
from voltvar.simulation import Measurement
from voltvar.simulation.setting import Setting
from voltvar.training.operation import Progress, Site, Taken

_STEPS_AN_OFFER = 24  # six hours. The service takes four decisions to blend a new actor in, and each one is a file
_DAYS_A_YEAR = 365


class JournalSite(Site):
    """A day is a run of quarter-hours with one date. It counts if enough of them were the controller's.

    What should be in charge is handed to `offer`, along with whether it is to explore.
    """

    def __init__(
        self,
        setting: Setting,
        folder: RunFolder,
        offer: Callable[[ControllerParts, bool], None],
        wait: Callable[[], None],
    ) -> None:
        self.kind = "emulator" if is_emulated(folder.live.points) else "own_plant"
        self._setting, self._folder, self._offer, self._wait = setting, folder, offer, wait

    def start(self, progress: Progress) -> None:
        self._progress = progress
        self._bookmark = Bookmark(**progress.bookmark) if progress.bookmark else self._folder.start()
        self._quarters = quarters(self._folder.live.journal, self._bookmark, self._wait)

    def learning_day(
        self, day: int, in_charge: Callable[[], ControllerParts], rng: np.random.Generator
    ) -> Iterator[Taken]:
        self._offer(in_charge(), True)
        for count, taken in enumerate(self._next_day(), 1):
            yield taken
            if count % _STEPS_AN_OFFER == 0:
                self._offer(in_charge(), True)
        self._progress.bookmark = self._bookmark._asdict()
        self.figures = {"steps": count, "fallback_steps": self._steps_handed_back}

    def validation_days(self, parts: ControllerParts) -> Iterator[list[Taken]]:
        self._offer(parts, False)
        for _ in range(self._setting.params.history.validation_days):
            yield list(self._next_day())

    def _next_day(self) -> Iterator[Taken]:
        """Its first steps are held back until it is sure to count."""
        while True:
            steps = self._steps_of_a_date()
            first = list(islice(steps, LEAST_ROWS))
            if len(first) == LEAST_ROWS:
                return chain(first, steps)
            if first:
                note = f"this day does not count, since only {len(first)} of its quarter-hours can be learned from"
                self._progress.events.append(f"{first[0].time.isoformat()}: {note}")

    def _steps_of_a_date(self) -> Iterator[Taken]:
        """A quarter-hour that comes again, because the clock was set back, is left out."""
        latest, self._steps_handed_back = -1, 0
        for quarter in self._quarters:
            self._bookmark = quarter.end
            self._steps_handed_back += not quarter.records[0].in_control
            if (taken := self._taken(quarter)) and taken.step.step > latest:
                latest = taken.step.step
                yield taken
            if quarter.ends_day:
                return

    def _taken(self, quarter: Quarter) -> Taken | None:
        feeder, first = self._setting.feeder, quarter.records[0]
        time = datetime.fromtimestamp(first.time_s, zone_of(self._setting.history))
        if (values_after := quarter.values_after) is None:
            return None
        before = Measurement.of(feeder.metered(first.values), feeder, hour_of_day(time))
        after = Measurement.of(feeder.metered(values_after), feeder, hour_of_day(time))
        if not (_shows_controls(feeder, before) and _shows_controls(feeder, after)):
            return None
        step = Step(nearest_step(self._setting.history, time), before, after, error=None, decision_us=np.nan)
        return Taken(step, pd.Timestamp(time), first.alarms)


def nearest_step(history: History, time: datetime) -> int:
    """The history's step with this time of day, on its day that is nearest to this date in any year."""
    midnights = history.times(np.arange(0, len(history.profiles), STEPS_PER_DAY))
    days_apart = np.abs(midnights.dayofyear.to_numpy() - time.timetuple().tm_yday)
    day = np.minimum(days_apart, np.abs(_DAYS_A_YEAR - days_apart)).argmin()
    return int(day) * STEPS_PER_DAY + int(hour_of_day(time) * STEPS_PER_DAY / 24)


def _shows_controls(feeder: Feeder, measurement: Measurement) -> bool:
    """Whether each set point and position is reported and can be right. Otherwise nobody knows what the move was."""
    setpoint_mvar, position = measurement.setpoint_mvar, measurement.position
    beyond_range_mvar = np.abs(setpoint_mvar - feeder.clip(setpoint_mvar))
    has_positions = position is None or (feeder.steppers.clip(position) == position).all()
    return bool(has_positions and (beyond_range_mvar <= feeder.device_set.half_range).all())
