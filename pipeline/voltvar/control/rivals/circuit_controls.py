"""A circuit's own `RegControl`s and `CapControl`s, as OpenDSS runs them."""

from typing import Literal

import numpy as np

from voltvar.control.rivals.baselines import Droop
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.solver.circuit_flow import OpenDSSFlow
from voltvar.history.series import hour_of
from voltvar.runtime.types import Array
from voltvar.simulation import Measurement, SimulatedPlant

_MOST_SETTLINGS = 4  # in a step, so that the controls and the devices cannot hunt each other
_SAMPLED_DAYS = 10


class CircuitControls:
    """They are part of the `plant`. The devices are at unity power factor, or else follow `droop` and go first."""

    settles: Literal[True] = True

    def __init__(self, plant: SimulatedPlant, droop: Droop | None = None) -> None:
        feeder = plant.conditions.feeder
        self.position = feeder.steppers.start
        self._plant = plant
        self._droop = droop
        self._flow = _opendss(feeder)
        self._settlings = 0
        self._hour: float | None = None
        self._clock_hours = 0.0

    def decide(self, measurement: Measurement) -> Array:
        now, setpoint_mvar = self._plant.conditions, measurement.setpoint_mvar
        if measurement.hour != self._hour:
            self._hour = measurement.hour
            self._settlings = 0
            self._clock_hours = _next_time(self._clock_hours, measurement.hour or 0.0)
        moved_mvar = self._droop.decide(measurement) if self._droop else now.feeder.device_set.idle
        at_rest = self._droop is None or self._droop.is_at_rest(moved_mvar, setpoint_mvar)
        if at_rest and self._settlings < (_MOST_SETTLINGS if self._droop else 1):
            before = self.position
            self.position = _settled(self._flow, now, moved_mvar, self._clock_hours)
            self._settlings += _MOST_SETTLINGS if np.array_equal(before, self.position) else 1
        return moved_mvar


def own_moves_per_day(feeder: Feeder, demand: Demand, days: Array) -> float:
    flow, path = _opendss(feeder), [feeder.steppers.start]
    clock_hours = 0.0
    for step in days.ravel():
        clock_hours = _next_time(clock_hours, hour_of(step))
        path.append(_settled(flow, Conditions.of(feeder, demand, step, path[-1]), feeder.device_set.idle, clock_hours))
    _, first, *later = path  # the way from the start to the first step's position does not count
    return float(feeder.steppers.moves(np.array(later), first).sum() / len(days))


def usual_position(feeder: Feeder, demand: Demand, days: Array) -> Array:
    """Where the circuit's own controls come to rest at the median load of these days."""
    steps = days[:: max(len(days) // _SAMPLED_DAYS, 1)].ravel()
    step = steps[np.argsort(demand.at(steps)[0].sum(axis=1))[len(steps) // 2]]
    now = Conditions.of(feeder, demand, step, feeder.steppers.start)
    return _settled(_opendss(feeder), now, feeder.device_set.idle, hour_of(step))


def _next_time(clock_hours: float, hour_of_day: float) -> float:
    """When a clock that counts the hours since the first midnight next shows that time of day."""
    return clock_hours + (hour_of_day - clock_hours) % 24


def _opendss(feeder: Feeder) -> OpenDSSFlow:
    flow = feeder.power_flow("opendss")
    assert isinstance(flow, OpenDSSFlow)
    return flow


def _settled(flow: OpenDSSFlow, now: Conditions, setpoint_mvar: Array, clock_hours: float) -> Array:
    assert now.position is not None
    return flow.settled(*now.net_demand(setpoint_mvar), float(now.source), now.position, clock_hours)
