"""A controller in closed loop on a day of a log, on one grid or on many side by side."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.loop import Controller, ControlLoop
from voltvar.estimation.instants import Instants
from voltvar.grid import PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.runtime.types import Array
from voltvar.simulation import SimulatedPlant
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.family import Posterior
from voltvar.simulation.meters import ShiftedPlant, behind_meters


class ReplayedDay(NamedTuple):
    """A day on one grid. Its readings are shifted by the `error`, to be the log's own under the log's controls."""

    model: PowerFlow
    now: Conditions
    error: Array

    @classmethod
    def of(cls, day: Instants, grid: Posterior, hidden: Array) -> Self:
        places = day.setting.feeder.places
        error = np.full((len(day), places.size), np.nan)  # what the log does not have is not read
        error[:, places.controls] = 0.0
        error[:, day.places] = day.read - day.predicted(grid, hidden) / grid.meter_factors(day.places)
        return cls(day.model(grid), day.conditions(grid, hidden), error)

    def played(self, controller: Controller, hours: Array, start: Array) -> Array:
        """The controls of each step: what the devices give, and then the position."""
        feeder, now = self.now.feeder, self.now
        demand = RecordedDemand(now.p_mw, now.q_mvar, now.source, now.device_p_mw)
        plant = ShiftedPlant(SimulatedPlant(feeder, self.model, demand), self.error)
        loop = ControlLoop(feeder, behind_meters(plant, feeder, None))
        loop.restore(*np.split(start, [feeder.n_devices]))
        ends = (loop.step(controller, row, hour).after for row, hour in enumerate(hours))
        return np.array([np.append(end.setpoint_mvar, [] if end.position is None else end.position) for end in ends])


# From one day on each grid, its hours and the controls at its start, to the controls as grids × steps × controls.
Player = Callable[[Sequence[ReplayedDay], Array, Array], Array]


def player(new_controller: Callable[[], Controller], n_grids: int) -> Player:
    """On each grid, the controller keeps a memory of its own from day to day."""
    first = new_controller()
    if isinstance(first, LearnedController):
        return _SideBySide(first, n_grids)
    controllers = [first, *(new_controller() for _ in range(n_grids - 1))]

    def one_by_one(days: Sequence[ReplayedDay], hours: Array, start: Array) -> Array:
        return np.stack([day.played(own, hours, start) for day, own in zip(days, controllers, strict=True)])

    return one_by_one


class _SideBySide:
    """A learned controller decides for all grids at once, which costs little more than a single decision."""

    def __init__(self, controller: LearnedController, n_grids: int) -> None:
        self._controller = controller
        self._memory = controller.blank_memory(n_grids)

    def __call__(self, days: Sequence[ReplayedDay], hours: Array, start: Array) -> Array:
        feeder = days[0].now.feeder
        command_mvar, position = np.hsplit(np.tile(start, (len(days), 1)), [feeder.n_devices])
        controls = np.empty((len(days), len(hours), len(start)))
        for step, hour in enumerate(hours):
            nows = [day.now.select([step]) for day in days]
            values = np.empty((len(days), feeder.places.size))
            for grid, (day, now) in enumerate(zip(days, nows, strict=True)):
                standing = now.at(position[[grid]] if feeder.steppers else None)
                values[grid] = standing.values(day.model, now.executed(command_mvar[[grid]])) + day.error[step]

            decision = self._controller.decide_rows(feeder.metered(values), np.full(len(days), hour), self._memory)
            self._memory = decision.memory
            command_mvar = feeder.clip(decision.setpoint_mvar)
            position = position if decision.position is None else decision.position
            given_mvar = np.vstack([now.executed(told) for now, told in zip(nows, command_mvar, strict=True)])
            controls[:, step] = np.hstack([given_mvar, position])
        return controls
