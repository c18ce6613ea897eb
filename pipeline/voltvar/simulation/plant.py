"""Plants: grids that give measurements and take set points."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol, Self

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.metering import Metering
from voltvar.grid.switching import PlantReport
from voltvar.runtime.types import Array
from voltvar.simulation.demand import Conditions, Demand


@dataclass(frozen=True, slots=True, eq=False)
class Measurement:
    """What an operator sees at one instant. A reading that was lost is NaN.

    `observation` is P at every bus, then Q, then V. Powers are injections, and include the
    substation's and the devices'. `setpoint_mvar` is what the devices report that they inject.
    Where there is no meter, a reading is NaN as well. A plant may add the devices' own active power, and a `report`
    of its switches and devices.
    """

    observation: Array
    setpoint_mvar: Array
    device_p_mw: Array | None = None
    report: PlantReport | None = None

    p_mw, q_mvar = property(attrgetter("state.p_mw")), property(attrgetter("state.q_mvar"))
    vm_pu = property(attrgetter("state.vm_pu"))

    @classmethod
    def of(cls, values: Array, n_devices: int, report: PlantReport | None = None) -> Self:
        return cls(values[: -2 * n_devices], values[-2 * n_devices : -n_devices], values[-n_devices:], report)

    @property
    def values(self) -> Array:
        """The observation, the set points and the devices' active power, in one vector."""
        own = np.full(len(self.setpoint_mvar), np.nan) if self.device_p_mw is None else self.device_p_mw
        return np.concatenate([self.observation, self.setpoint_mvar, own], dtype=float)

    @property
    def state(self) -> Solution:
        return Metering.of(self.observation).split(self.observation)

    @property
    def loss_mw(self) -> float:
        return float(self.state.loss_mw)


class Plant(Protocol):
    """A grid under control. Either method may raise an error, which makes the step a failed one."""

    def measure(self, step: int) -> Measurement:
        """Move to a step of the history, and measure under the previous set points."""

    def apply(self, setpoint_mvar: Array) -> Measurement:
        """Take new set points, and measure again at the same load and PV."""


class SimulatedPlant:
    """A power flow under a demand, measured exactly. Its devices start idle."""

    def __init__(self, feeder: Feeder, power_flow: PowerFlow, demand: Demand) -> None:
        self._feeder, self._power_flow, self._demand = feeder, power_flow, demand
        self._setpoint_mvar = feeder.device_set.idle
        self.conditions = Conditions.of(feeder, demand, 0)

    p_mw, q_mvar = property(attrgetter("conditions.p_mw")), property(attrgetter("conditions.q_mvar"))  # the demand now

    def measure(self, step: int) -> Measurement:
        self.conditions = Conditions.of(self._feeder, self._demand, step)
        return self._solve()

    def apply(self, setpoint_mvar: Array) -> Measurement:
        if not np.isfinite(setpoint_mvar).all():
            raise ValueError(f"Set points must be finite, not {setpoint_mvar}.")
        self._setpoint_mvar = self._feeder.clip(setpoint_mvar)
        return self._solve()

    def _solve(self) -> Measurement:
        solution = self.conditions.solve(self._power_flow, self._setpoint_mvar)
        if np.isnan(solution.vm_pu[0]):
            raise PowerFlowError("The power flow did not converge.")
        return Measurement(self._feeder.metering.read(solution), self._setpoint_mvar, self.conditions.device_p_mw)


def collapse_violation_pu(feeder: Feeder) -> float:
    """The violation charged for a failed step: that of a grid with no voltage at any bus."""
    return float(feeder.min_vm_pu.sum())
