"""An environment's usual step in one compiled call. Taken through the plant's methods, it is mostly Python."""

import math
from typing import Self

import numba
import numpy as np

from voltvar.grid import Feeder
from voltvar.grid.solver import kernels
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.runtime.arrays import within
from voltvar.runtime.bound import Bound, Held
from voltvar.runtime.compiled import compiled
from voltvar.runtime.types import Array
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.plant import Plant, SimulatedPlant


@compiled
def _advance(row: int, action: Array, setpoint_mvar: Array, observation: Array, held: Held) -> tuple[float, float]:
    """The objective in MW, or NaN, and the cost. This step and the next share their set points, so also one solve."""
    (p_mw, q_mvar, source, position), (bus, limits), (vm_limits, draws), no_nodes, system = held.value
    n_buses, rows, objective_mw, cost_pu = len(draws), min(2, len(source) - row), 0.0, 0.0
    size, own = rows * n_buses, slice(row * n_buses, (row + rows) * n_buses)
    net_mvar, results = q_mvar[own].copy(), np.empty(3 * size)
    for at in range(len(bus)):
        if not np.isfinite(action[at]):
            return np.nan, np.nan
        wanted = limits[0, at] + (action[at] + 1) * (limits[1, at] - limits[0, at]) / 2
        setpoint_mvar[at] = within(wanted, limits[0, at], limits[1, at])
        for first in range(0, size, n_buses):
            net_mvar[first + bus[at]] -= setpoint_mvar[at]
    kernels.solve(p_mw[own], net_mvar, n_buses, source[row : row + rows], position, results, no_nodes, Held(system))
    for at in range(n_buses):
        vm_pu = results[2 * size + at]
        objective_mw += results[at] + draws[at] * max(-results[at], 0.0)
        cost_pu += max(vm_limits[0, at] - vm_pu, vm_pu - vm_limits[1, at], 0.0)
        for quantity in range(3):
            observation[quantity * n_buses + at] = results[(quantity + 1) * size - n_buses + at]
    return np.nan if np.isnan(results[size - 1]) else objective_mw, cost_pu


class CompiledDay:
    """It moves a `SimulatedPlant` as `apply` and `measure` would, and leaves to those whatever is unusual."""

    def __init__(self, plant: SimulatedPlant, flow: BatchedFlow, demand: ProfileDemand, steps_a_day: int) -> None:
        feeder, self._plant, self._demand, self._steps = plant._feeder, plant, demand, list[int]()
        self._sizes, self._position = (feeder.n_devices, len(feeder.metering)), plant._position
        flat, steppers = steps_a_day * feeder.n_buses, len(flow.network.changes) if feeder.steppers else 0
        self._day = np.empty(flat), np.empty(flat), np.empty(steps_a_day), np.empty((1, steppers))
        draws = np.full(feeder.n_buses, float(feeder.saves_energy))
        draws[feeder.substations] = 0.0
        devices = feeder.device_bus.astype(np.int64), feeder.device_set.limits
        scoring = np.stack([feeder.min_vm_pu, feeder.max_vm_pu]), draws
        self._advance = Bound(_advance, (self._day, devices, scoring, np.zeros((0, 0), complex), flow._system))

    @classmethod
    def of(cls, feeder: Feeder, plant: Plant, steps_a_day: int) -> Self | None:
        """Not for a subclass of any part, which may do more than it is known to."""
        if type(plant) is not SimulatedPlant or plant._feeder is not feeder or numba.config.DISABLE_JIT:
            return None
        flow, demand = plant._power_flow, plant._demand
        if type(flow) is not BatchedFlow or type(demand) is not ProfileDemand:
            return None
        fits = flow.network.n_buses == feeder.n_buses == demand.p_mw.shape[1]
        unusual = flow.fused_slacks or feeder.device_set.step.any()
        return cls(plant, flow, demand, steps_a_day) if fits and not unusual else None

    def start(self, steps: Array) -> None:
        p_mw, q_mvar, source, position = self._day
        self._steps, self._position = steps.tolist(), self._plant._position
        p_mw[:], q_mvar[:] = (each.ravel() for each in self._demand.at(steps))
        source[:], position[:] = self._demand.source(steps), () if self._position is None else self._position

    def step(self, row: int, action: Array) -> tuple[Array, float, float] | None:
        """The next observation, the objective and the cost. After `None`, the plant is as it was."""
        plant, steps = self._plant, self._steps
        if plant._step != steps[row] or plant._position is not self._position:  # its owner has moved it
            return None
        setpoint_mvar, observation = np.empty(self._sizes[0]), np.empty(self._sizes[1], np.float32)
        objective_mw, cost_pu = self._advance(row, np.array(action, float), setpoint_mvar, observation)
        if math.isnan(objective_mw):
            return None
        plant._setpoint_mvar, plant._conditions = setpoint_mvar, None
        plant._step = steps[row + 1] if row + 1 < len(steps) else steps[row]
        return observation, objective_mw, cost_pu
