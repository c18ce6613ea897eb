"""What a grid stands under, beside its devices' set points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from voltvar.grid.feeder import Feeder
from voltvar.grid.limits import Limits
from voltvar.grid.solver.load_laws import load_factors
from voltvar.grid.solver.operated import operated
from voltvar.grid.solver.power_flow import Linearisation, PowerFlow, Solution
from voltvar.runtime.types import Array


class Demand(Protocol):
    """It may also give, by step, `source` (a factor on the substation's voltage), `device_p_mw` and `load_mw`."""

    def at(self, steps: Array | int) -> tuple[Array, Array]:
        """Load less PV per bus at 1 p.u., in MW and MVAr, without the devices' set points."""


@dataclass(eq=False)
class Conditions:
    """At one step, or with a row for each of several. Nothing changes one, but a frozen one is slow to make."""

    feeder: Feeder
    p_mw: Array
    q_mvar: Array
    source: Array | float = 1.0
    device_p_mw: Array | None = None  # before any curtailment, on a feeder that `reads_device_power`
    position: Array | None = None  # without one, the steppers are where they start
    load_mw: Array | None = None  # the loads' part of `p_mw`, where that is known

    @classmethod
    def of(cls, feeder: Feeder, demand: Demand, steps: Array | int, position: Array | None = None) -> Self:
        source = demand.source(steps) if hasattr(demand, "source") else 1.0
        own = demand.device_p_mw(steps) if feeder.reads_device_power and hasattr(demand, "device_p_mw") else None
        wanted = feeder.saves_energy or isinstance(steps, np.ndarray)
        load_mw = demand.load_mw(steps) if wanted and hasattr(demand, "load_mw") else None
        return cls(feeder, *demand.at(steps), source, own, position, load_mw)

    @classmethod
    def seen(cls, feeder: Feeder, values: Array, source_moves: bool = True) -> Self:
        """From measurements' values, with P, Q and V at every bus. Unless the `source_moves`, its reading is noise."""
        parts = feeder.places.split(values.astype(float))
        state = feeder.metering.split(parts.observation)
        p_mw, q_mvar, vm_pu = state
        if feeder.load_laws is not None:
            on_p, on_q = load_factors(np.where(vm_pu > 0, vm_pu, 1.0), feeder.load_laws)
            p_mw, q_mvar = p_mw / on_p, q_mvar / on_q
        source = feeder.source_factor(state) if source_moves else 1.0
        own = parts.device_p_mw if feeder.reads_device_power else None
        if feeder.device_set.has_varying_range:  # `solve` takes the curtailed power off again
            p_mw = p_mw + feeder.at_buses(feeder.device_set.curtailed_mw(parts.setpoint_mvar, own))
        return cls(feeder, -p_mw, feeder.at_buses(parts.setpoint_mvar) - q_mvar, source, own, parts.position)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The rows of several, one after the other. What is no array is taken from the first."""
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        fields: list[Any] = [np.concatenate(each) if isinstance(each[0], np.ndarray) else each[0] for each in by_field]
        return cls(*fields)

    def select(self, rows: Any) -> Self:
        parts: list[Any] = [each[rows] if isinstance(each, np.ndarray) else each for each in vars(self).values()]
        return type(self)(*parts)

    def at(self, position: Array | None) -> Self:
        return type(self)(self.feeder, self.p_mw, self.q_mvar, self.source, self.device_p_mw, position, self.load_mw)

    def towards(self, later: Self, way: float) -> Self:
        """The conditions a share of the `way` along a straight line to `later` ones. Taps and banks stand still."""

        def between(name: str) -> Any:
            first, last = getattr(self, name), getattr(later, name)
            return None if first is None else first + way * (last - first)

        moving = ("p_mw", "q_mvar", "source", "device_p_mw", "load_mw")
        return replace(self, **{name: between(name) for name in moving})

    @property
    def positions(self) -> Array:
        """One for each row."""
        start = self.feeder.steppers.start
        return np.broadcast_to(start if self.position is None else self.position, (len(self.p_mw), len(start)))

    @property
    def range_mvar(self) -> Limits:
        """What each device can give without curtailing its active power."""
        return self.feeder.device_set.range_at(self.device_p_mw)

    def executed(self, setpoint_mvar: Array) -> Array:
        """What the devices give when they are told these set points."""
        return self.feeder.device_set.executed(setpoint_mvar, self.device_p_mw)

    def curtailed_mw(self, setpoint_mvar: Array) -> Array:
        """The active power that the inverters give up for these set points, in all. It counts as loss."""
        devices = self.feeder.device_set
        if not devices.has_varying_range:
            return np.zeros(self.p_mw.shape[:-1])
        return np.asarray(devices.curtailed_mw(setpoint_mvar, self.device_p_mw).sum(axis=-1))

    def net_demand(self, setpoint_mvar: Array) -> tuple[Array, Array]:
        """Each bus's demand in MW and MVAr, while the devices give these set points and curtail what that takes."""
        devices, p_mw = self.feeder.device_set, self.p_mw
        if devices.has_varying_range:
            p_mw = p_mw + devices.at_buses(devices.curtailed_mw(setpoint_mvar, self.device_p_mw))
        return p_mw, self.q_mvar - devices.at_buses(setpoint_mvar)

    def operated(self, flow: PowerFlow) -> PowerFlow:
        return operated(flow, self.source, self.position)

    def solve(self, flow: PowerFlow, setpoint_mvar: Array) -> Solution:
        return self.operated(flow).solve(*self.net_demand(setpoint_mvar))

    def linearise(self, flow: PowerFlow, setpoint_mvar: Array) -> Linearisation:
        return self.operated(flow).linearise(*self.net_demand(setpoint_mvar), self.feeder.device_bus)

    def values(self, flow: PowerFlow, setpoint_mvar: Array) -> Array:
        """As those of a measurement, for each row."""
        observation = self.feeder.metering.read(self.solve(flow, setpoint_mvar))
        return self.feeder.places.join(observation, setpoint_mvar, self.device_p_mw, self.positions)

    def energy_mw(self, solution: Solution) -> Array:
        """The loss, and what the loads draw."""
        feeder, shown_mw, net_mw = self.feeder, np.maximum(-solution.p_mw, 0), np.maximum(self.p_mw, 0)
        shown_mw[..., feeder.substations] = net_mw[..., feeder.substations] = 0
        if self.load_mw is not None:  # the part that generation at the same bus hides
            factor = 1.0 if feeder.load_laws is None else load_factors(solution.vm_pu, feeder.load_laws)[0]
            shown_mw += (self.load_mw - net_mw) * factor * (solution.vm_pu != 0)
        return solution.loss_mw + shown_mw.sum(axis=-1)

    def objective_mw(self, solution: Solution) -> Array:
        return self.energy_mw(solution) if self.feeder.saves_energy else solution.loss_mw
