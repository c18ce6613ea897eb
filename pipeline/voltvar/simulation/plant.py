"""Plants: grids that give measurements and take set points."""

import math
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any, Protocol, Self

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.metering import Metering
from voltvar.grid.switching import PlantReport
from voltvar.grid.values import ValuePlaces
from voltvar.runtime.types import Array
from voltvar.simulation.held import MOMENTS, Instant, way_of


@dataclass(frozen=True, slots=True, eq=False)
class Measurement:
    """What an operator sees at one instant. A reading that was lost is NaN.

    `observation` is P at every bus, then Q, then V. Powers are injections, and include the
    substation's and the devices'. `setpoint_mvar` is what the devices report that they inject.
    Where there is no meter, a reading is NaN as well. A plant may add the devices' own active power, and a `report`
    of its switches and devices. `position` is that of each tap changer and bank that may move, and `hour` the time of
    day, from 0 up to 24.
    """

    observation: Array
    setpoint_mvar: Array
    device_p_mw: Array | None = None
    report: PlantReport | None = None
    position: Array | None = None
    hour: float | None = None

    p_mw, q_mvar = property(attrgetter("state.p_mw")), property(attrgetter("state.q_mvar"))
    vm_pu = property(attrgetter("state.vm_pu"))

    @classmethod
    def of(cls, values: Array, feeder: Feeder, hour: float | None = None) -> Self:
        parts = feeder.places.split(values)
        return cls(parts.observation, parts.setpoint_mvar, parts.device_p_mw, position=parts.position, hour=hour)

    @classmethod
    def given(cls, answer: Any, feeder: Feeder, hour: float | None = None) -> Self:
        """A copy of what a user's plant gave, which may be any object with the first two fields."""
        observation, reported = np.array(answer.observation, float), np.array(answer.setpoint_mvar, float)
        if observation.shape != (len(feeder.metering),) or reported.shape != (feeder.n_devices,):
            raise ValueError(f"it gave {observation.size} readings and {reported.size} set points")
        own, position = getattr(answer, "device_p_mw", None), None
        own = None if own is None else np.array(own, float).reshape(reported.shape)
        if size := len(feeder.steppers):
            position = getattr(answer, "position", None)
            position = np.full(size, np.nan) if position is None else np.array(position, float)
            if position.shape != (size,):
                raise ValueError(f"it gave {position.size} positions, for {size} tap changers and banks")
        return cls(observation, reported, own, getattr(answer, "report", None), position, hour)

    def with_values(self, values: Array) -> Self:
        """The same measurement with other `values`."""
        n_steppers = 0 if self.position is None else len(self.position)
        parts = ValuePlaces(len(self.observation), len(self.setpoint_mvar), n_steppers).split(values)
        return type(self)(
            parts.observation, parts.setpoint_mvar, parts.device_p_mw, self.report, parts.position, self.hour
        )

    @property
    def values(self) -> Array:
        """The observation, the set points, the devices' active power and the position, in one vector."""
        own = _unknown(len(self.setpoint_mvar)) if self.device_p_mw is None else self.device_p_mw
        stepped = () if self.position is None else (self.position,)
        return np.concatenate([self.observation, self.setpoint_mvar, own, *stepped], dtype=float)

    @property
    def state(self) -> Solution:
        return Metering.of(self.observation).split(self.observation)

    @property
    def loss_mw(self) -> float:
        return float(self.state.loss_mw)


@cache
def _unknown(size: int) -> Array:
    return np.full(size, np.nan)


class Plant(Protocol):
    """A grid under control. Either method may raise an error, which makes the step a failed one."""

    def measure(self, step: int) -> Measurement:
        """Move to a step of the history, and measure under the previous set points."""

    def apply(self, setpoint_mvar: Array) -> Measurement:
        """Take new set points, and measure again before the next step.

        In a study whose taps or banks may move, it gets their new position as a second argument.
        """


class SimulatedPlant:
    """A power flow under a demand, measured exactly. Its devices start idle, and give what they can of a set point."""

    def __init__(self, feeder: Feeder, power_flow: PowerFlow, demand: Demand) -> None:
        self._feeder, self._power_flow, self._demand = feeder, power_flow, demand
        self._setpoint_mvar = feeder.device_set.idle
        self._step = 0
        self._position = feeder.steppers.start_or_none
        self._conditions: Conditions | None = Conditions.of(feeder, demand, 0, self._position)

    @property
    def conditions(self) -> Conditions:
        if self._conditions is None:
            self._conditions = Conditions.of(self._feeder, self._demand, self._step, self._position)
        return self._conditions

    @property
    def p_mw(self) -> Array:
        """The net demand at each bus now. What is assigned to it, or to `q_mvar`, holds until the next `measure`."""
        return self.conditions.p_mw

    @p_mw.setter
    def p_mw(self, p_mw: Array) -> None:
        self._conditions = replace(self.conditions, p_mw=p_mw, load_mw=None)

    @property
    def q_mvar(self) -> Array:
        return self.conditions.q_mvar

    @q_mvar.setter
    def q_mvar(self, q_mvar: Array) -> None:
        self._conditions = replace(self.conditions, q_mvar=q_mvar)

    def measure(self, step: int) -> Measurement:
        self._conditions, self._step = Conditions.of(self._feeder, self._demand, step, self._position), step
        return self._solve()

    def apply(self, setpoint_mvar: Array, position: Array | None = None) -> Measurement:
        if position is not None:
            self._position = self._feeder.steppers.checked(position)
            self._conditions = self.conditions.at(self._position)
        if not all_finite(setpoint_mvar):
            raise ValueError(f"Set points must be finite, not {setpoint_mvar}.")
        self._setpoint_mvar = self._feeder.clip(setpoint_mvar)
        return self._solve()

    def _solve(self) -> Measurement:
        now = self.conditions
        given_mvar = now.executed(self._setpoint_mvar)
        solution = now.solve(self._power_flow, given_mvar)
        if math.isnan(solution.vm_pu[0]):
            raise PowerFlowError("The power flow did not converge.")
        return Measurement(self._feeder.metering.read(solution), given_mvar, now.device_p_mw, None, now.position)


class MovingPlant(SimulatedPlant):
    """Its load, PV and source go in a straight line from each step to the one that `next_step` has for it.

    A step is measured at its start, and the reading after a move comes at its first moment. An `Instant` stops the
    clock instead, so that a fast controller can come to rest there.
    """

    def __init__(self, feeder: Feeder, power_flow: PowerFlow, demand: Demand, next_step: Array) -> None:
        super().__init__(feeder, power_flow, demand)
        self._next_step = next_step
        self._is_running = False

    def measure(self, step: int) -> Measurement:
        self._step = int(step)
        self._is_running = not isinstance(step, Instant)
        self._move_to(way_of(step))
        return self._solve()

    def apply(self, setpoint_mvar: Array, position: Array | None = None) -> Measurement:
        if self._is_running:
            self._is_running = False
            self._move_to(MOMENTS[0])
        return super().apply(setpoint_mvar, position)

    def _move_to(self, way: float) -> None:
        self._conditions = Conditions.of(self._feeder, self._demand, self._step, self._position)
        if way:
            then = Conditions.of(self._feeder, self._demand, int(self._next_step[self._step]))
            self._conditions = self._conditions.towards(then, way)


def all_finite(values: Array) -> bool:
    """For a few numbers, several times as quick as NumPy."""
    return all(map(math.isfinite, np.asarray(values).ravel().tolist()))


def collapse_violation_pu(feeder: Feeder) -> float:
    """The violation charged for a failed step: that of a grid with no voltage at any bus."""
    return float(feeder.min_vm_pu.sum())
