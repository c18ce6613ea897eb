"""Plants: grids that give measurements and take set points."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol

import numpy as np

from voltvar.errors import PowerFlowError
from voltvar.grid import Feeder, PowerFlow, Solution
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array
from voltvar.simulation.demand import Demand


@dataclass(frozen=True, slots=True, eq=False)
class Measurement:
    """What an operator sees at one instant. A reading that was lost is NaN.

    `observation` is P at every bus, then Q, then V. Powers are injections, and include the
    substation's and the devices'. `setpoint_mvar` is what the devices report that they inject.
    """

    observation: Array
    setpoint_mvar: Array

    p_mw, q_mvar = property(attrgetter("state.p_mw")), property(attrgetter("state.q_mvar"))
    vm_pu = property(attrgetter("state.vm_pu"))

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
        self.p_mw, self.q_mvar = demand.at(0)  # the demand now

    def measure(self, step: int) -> Measurement:
        self.p_mw, self.q_mvar = self._demand.at(step)
        return self._solve()

    def apply(self, setpoint_mvar: Array) -> Measurement:
        if not np.isfinite(setpoint_mvar).all():
            raise ValueError(f"Set points must be finite, not {setpoint_mvar}.")
        self._setpoint_mvar = self._feeder.clip(setpoint_mvar)
        return self._solve()

    def _solve(self) -> Measurement:
        solution = self._power_flow.solve(self.p_mw, self.q_mvar - self._feeder.at_buses(self._setpoint_mvar))
        if np.isnan(solution.vm_pu[0]):
            raise PowerFlowError("The power flow did not converge.")
        return Measurement(self._feeder.metering.read(solution), self._setpoint_mvar)


def collapse_violation_pu(feeder: Feeder) -> float:
    """The violation charged for a failed step: that of a grid with no voltage at any bus."""
    return float(feeder.min_vm_pu.sum())
