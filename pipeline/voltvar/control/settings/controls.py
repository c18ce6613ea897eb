"""A feeder's local controls at given settings, on a plant or on many steps side by side."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from voltvar.control.rivals.baselines import Droop
from voltvar.control.rivals.own_controls import raising_directions
from voltvar.control.settings.bands import next_steps
from voltvar.control.settings.settings import LocalSettings
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.grid.sensors import Sensed, Sensors
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement

_MOST_ROUNDS = 2000  # undamped inverters may take a hundred after each step of a regulator
_STILL = 1e-4  # of a device's half range: one that would move less is at rest


class LocalControls:
    """The inverters follow their curves. They are far quicker than the tap changers and banks, which wait for them.

    `sense` gives what the sensors of those read while the plant stands as measured.
    """

    settles: Literal[True] = True

    def __init__(
        self, feeder: Feeder, model: PowerFlow, settings: LocalSettings, sense: Callable[[Measurement], Sensed]
    ) -> None:
        self.position = feeder.steppers.start_or_none
        self._steppers = feeder.steppers
        self._still_mvar = _STILL * feeder.half_range_mvar
        self._bands = settings.bands
        self._sense = sense
        self._droop = Droop(feeder, model, settings.curves)
        self._raising = raising_directions(feeder, model)

    def decide(self, measurement: Measurement) -> Array:
        moved_mvar = self._droop.decide(measurement)
        self.position = position = measurement.position
        if (abs(moved_mvar - measurement.setpoint_mvar) > self._still_mvar).any():
            return moved_mvar
        if position is not None:
            sensed = self._sense(measurement)
            self.position = position + next_steps(self._bands, self._steppers, self._raising, sensed, position)
        return measurement.setpoint_mvar


class Rest(NamedTuple):
    """Where the controls have come to, with a row for each step."""

    setpoint_mvar: Array
    position: Array
    hunts: Array  # whether something still moved in the last round


class Stepping(NamedTuple):
    """What it takes to let the tap changers and banks act in `come_to_rest`."""

    sensors: Sensors
    raising: Array


def come_to_rest(
    settings: LocalSettings,
    now: Conditions,
    flow: PowerFlow,
    setpoint_mvar: Array,
    *,
    stepping: Stepping | None = None,
    meter_factor: Array | float = 1.0,
    damping: float = 1.0,
) -> Rest:
    """Step the controls in time, from these set points and the conditions' positions, with each row on its own.

    In a round each device goes the share `damping` of the way to its curve, and reads its voltage times its
    `meter_factor`. Without `stepping`, the tap changers and banks are held. A row without a power flow stands still.
    """
    feeder = now.feeder
    setpoint_mvar, position = now.executed(setpoint_mvar), now.positions.copy()
    moving = np.arange(len(position))
    for _ in range(_MOST_ROUNDS):
        here = now.select(moving).at(position[moving] if feeder.steppers else None)
        if stepping:
            state, sensed = stepping.sensors.solve(here, flow, setpoint_mvar[moving])
        else:
            state = here.solve(flow, setpoint_mvar[moving])
        wanted_mvar = here.executed(settings.curves.at(meter_factor * state.vm_pu[:, feeder.device_bus]))
        way_mvar = np.nan_to_num(wanted_mvar - setpoint_mvar[moving])
        setpoint_mvar[moving] += damping * way_mvar
        is_still = (abs(way_mvar) <= _STILL * feeder.half_range_mvar).all(axis=1)
        if stepping:
            steps = next_steps(settings.bands, feeder.steppers, stepping.raising, sensed, position[moving])
            position[moving] += steps * is_still[:, None]
            is_still &= ~steps.any(axis=1)
        moving = moving[~is_still]
        if not len(moving):
            break
    return Rest(setpoint_mvar, position, np.isin(np.arange(len(position)), moving))
