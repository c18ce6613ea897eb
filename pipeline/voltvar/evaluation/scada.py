"""The log that a plant's meters would keep under the controls that it has."""

import numpy as np
import pandas as pd

from voltvar.control.loop import ControlLoop
from voltvar.control.rivals.baselines import Droop
from voltvar.errors import InputError
from voltvar.evaluation.rivals import own_controls
from voltvar.evaluation.scoring import acting_instants
from voltvar.readers.logs.places import Places
from voltvar.runtime.process import progress
from voltvar.runtime.types import Array
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid

_STREAM = 3  # of the meters' noise, which no other run has


def logged_days(setting: Setting, count: int, first: int = 0) -> Array:
    """So many in the calendar's order, from the history's `first`, but none for validation or the test."""
    days = np.vstack([setting.history.days("pretrain"), setting.history.days("finetune")])
    days = (days := np.sort(days, axis=0))[days[:, 0] >= first * days.shape[1]]
    if count > len(days):
        raise InputError(
            f"--days is {count}, but the history has {len(days)} left beside its validation and test days."
        )
    return days[:count]


def plant_log(grid: TrueGrid, setting: Setting, method: str, days: Array) -> pd.DataFrame:
    """A row a step, once the controls have come to rest. A failed step has no values.

    Where the plant moves on, the controls act at every moment, and the row has the readings of the first.
    """
    feeder = setting.feeder
    controls = {"droop": (Droop(feeder, setting.model), None)} | own_controls(grid, setting)
    if method not in controls:
        raise InputError(f"This study has no {method}, which needs tap changers or banks that may move. Take droop.")
    controller, exact = controls[method]
    loop = ControlLoop(feeder, grid.with_device_sensors(exact) if exact else grid.plant(_STREAM))
    metered = ControlLoop(feeder, grid.plant(_STREAM)) if exact else None
    readings = feeder.meter_set.position
    if feeder.reads_device_power and not feeder.meters:
        readings = np.append(readings, feeder.places.device_p_mw)
    places = np.append(readings, feeder.places.controls)
    rows = []
    for number in progress(days.ravel(), f"log {method}"):
        first, *later = acting_instants(grid, controller, number)
        step = loop.step(controller, first)
        if metered:
            step = metered.step(_Following(step.after.setpoint_mvar, step.after.position), first)
        rows.append(step.after.values[places] * (np.nan if step.error else 1))
        for instant in later:
            loop.step(controller, instant)
    headings = Places(feeder).headings
    return pd.DataFrame(rows, setting.history.times(days.ravel()).rename("time"), [headings[at] for at in places])


class _Following:
    def __init__(self, setpoint_mvar: Array, position: Array | None) -> None:
        self._setpoint_mvar, self.position = setpoint_mvar, position

    def decide(self, measurement: object) -> Array:
        return self._setpoint_mvar
