"""The two clocks of the service: the time of day, which may jump, and a steady one for periods and timers."""

import threading
import time
from datetime import datetime, timedelta, timezone, tzinfo

import pandas as pd

from voltvar.history import History
from voltvar.history.series import STEPS_PER_DAY

STEP_S = 86_400 // STEPS_PER_DAY


class Clock:
    """This machine's clocks. A test puts a simulated one in its place."""

    def time_s(self) -> float:
        return time.time()

    def steady_s(self) -> float:
        return time.monotonic()

    def wait(self, seconds: float, stop: threading.Event | None = None) -> None:
        """It ends early once `stop` is set."""
        (stop or threading.Event()).wait(max(seconds, 0.0))


def zone_of(history: History) -> tzinfo:
    """The zone in which the controller has learned the time of day. Without one, that is the local standard time."""
    return pd.DatetimeIndex(history.profiles.index).tz or timezone(timedelta(seconds=-time.timezone))


def hour_of_day(moment: datetime) -> float:
    return moment.hour + moment.minute / 60 + moment.second / 3600
