"""A feeder, as the holder of its parts. Outside `grid` and `readers`, nothing reaches into its net."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import unsupplied_buses

from voltvar.config.params import Solver
from voltvar.files.stored import reading, write_text
from voltvar.grid.capability import Capability
from voltvar.grid.circuit import is_reduced
from voltvar.grid.devices import DeviceSet, device_rows
from voltvar.grid.goal import Goal
from voltvar.grid.groups import Groups, has_groups, spread_of
from voltvar.grid.limits import Limits
from voltvar.grid.metering import Metering
from voltvar.grid.meters import MeterErrors, Meters, MeterSet, MetersEverywhere
from voltvar.grid.names import CircuitNames, Names
from voltvar.grid.net_json import net_from_json, net_to_json
from voltvar.grid.network import FeederNetwork, network_for
from voltvar.grid.solver.power_flow import PowerFlow, Solution
from voltvar.grid.steppers import Steppers
from voltvar.grid.values import ValuePlaces, Values
from voltvar.runtime.types import Array, Net

_Member = TypeVar("_Member")


class _Alias(Generic[_Member]):
    """An attribute of a feeder that stands for a member of one of its parts, with that member's type."""

    def __init__(self, path: str) -> None:
        self._member_of = attrgetter(path)

    def __get__(self, feeder: object, owner: type) -> _Member:
        member: _Member = self if feeder is None else self._member_of(feeder)  # type: ignore[assignment]
        return member


@dataclass(frozen=True, eq=False)
class Feeder:
    """A pandapower net with its limits and devices as arrays.

    Its parts are the `network`, the devices (`device_set` and `steppers`), the meters (`meter_set`) and the `goal`.
    `places` has the order of a measurement's values, and `names` the words for users.

    Per-bus arrays follow `net.bus`, and per-device arrays the controllable rows of `net.sgen`.
    `device_bus` holds positions in `net.bus`, not its index labels.
    """

    net: Net
    min_vm_pu: Array
    max_vm_pu: Array
    device_bus: Array
    min_q_mvar: Array
    max_q_mvar: Array

    @classmethod
    def from_net(cls, net: Net) -> Self:
        """Read the arrays off a net. A bus without limits gets 0.95 and 1.05 p.u."""
        limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
        dead = net.bus.index.isin(unsupplied_buses(net)) | ~net.bus.in_service.to_numpy(bool)
        devices = device_rows(net).reindex(columns=["bus", "min_q_mvar", "max_q_mvar"])
        return cls(
            net=net,
            min_vm_pu=np.where(dead, 0.0, limits.min_vm_pu.fillna(0.95)),
            max_vm_pu=limits.max_vm_pu.fillna(1.05).to_numpy(),
            device_bus=net.bus.index.get_indexer(devices.bus),
            min_q_mvar=devices.min_q_mvar.to_numpy(float),
            max_q_mvar=devices.max_q_mvar.to_numpy(float),
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a net that `save` wrote."""
        with reading(path, "grid file"):
            return cls.from_net(net_from_json(path.read_text(encoding="utf-8"))[0])

    def save(self, path: Path) -> None:
        """Write the net as pandapower JSON."""
        write_text(path, net_to_json(self.net))

    # The parts. Where one has several forms, its form is chosen here.

    @cached_property
    def network(self) -> FeederNetwork:
        return network_for(self.net)

    @cached_property
    def device_set(self) -> DeviceSet:
        step = np.zeros(self.n_devices)
        capability = Capability.of(self.devices)
        spread = spread_of(self.net)
        return DeviceSet(self.device_bus, self.min_q_mvar, self.max_q_mvar, step, self.n_buses, capability, spread)

    @cached_property
    def groups(self) -> Groups:
        """The inverters that each device stands for."""
        return Groups.of(self.net, self.n_devices)

    @cached_property
    def steppers(self) -> Steppers:
        return Steppers.of(self.net)

    @cached_property
    def metering(self) -> Metering:
        return Metering.everywhere(self.n_buses)

    @cached_property
    def meters(self) -> Meters | None:
        """The few meters of the net's table `meters`. Without one, every bus has meters for P, Q and V."""
        table = self.net.get("meters")
        if table is None:
            return None
        rows = zip(self.net.bus.index.get_indexer(table.bus), table.quantity, table.accuracy, strict=True)
        return Meters.of(rows, self.metering, self.places, self.device_bus)

    @cached_property
    def meter_set(self) -> MeterSet:
        return self.meters or MetersEverywhere(self.places)

    @cached_property
    def goal(self) -> Goal:
        return Goal.of(self.network, Limits(self.min_vm_pu, self.max_vm_pu))

    @cached_property
    def places(self) -> ValuePlaces:
        return ValuePlaces(len(self.metering), self.n_devices, len(self.steppers))

    @cached_property
    def names(self) -> Names:
        form = CircuitNames if self.is_unbalanced else Names
        return form(self.net, self.metering, self.steppers)

    # What takes more than one part.

    @property
    def n_buses(self) -> int:
        return len(self.min_vm_pu)

    @property
    def n_devices(self) -> int:
        return len(self.device_bus)

    @property
    def is_regulated_circuit(self) -> bool:
        return self.is_unbalanced and bool(self.steppers)

    @property
    def reads_device_power(self) -> bool:
        """Whether measurements hold the devices' active power. An estimator needs it, and so does a varying range."""
        return bool(self.meters) or self.device_set.has_varying_range

    @property
    def generation_share(self) -> Array:
        """Each device's share of what the plants at its bus make. Where ranges vary, that goes by their size."""
        weight = np.ones(self.n_devices)
        if self.device_set.has_varying_range:
            weight = self.devices.peak_p_mw.abs().to_numpy(float) + 1e-12
        return weight / self.at_buses(weight)[self.device_bus]

    @property
    def device_vm_limits(self) -> Array:
        """The lowest and the highest voltages at the devices' buses, as two rows."""
        return np.stack(self.goal.limits_at(self.device_bus))

    @property
    def value_bus(self) -> Array:
        """For each of a measurement's values, the bus that it belongs to."""
        return self.places.join(self.metering.bus, self.device_bus, self.device_bus, self.steppers.bus).astype(int)

    def identity(self) -> dict[str, Any]:
        """What a dataset or checkpoint must share with this feeder to be used on it."""
        identity: dict[str, Any] = {
            "name": str(self.net.name),
            "buses": self.n_buses,
            "device_bus": self.device_bus.tolist(),
            "min_q_mvar": self.min_q_mvar.tolist(),
            "max_q_mvar": self.max_q_mvar.tolist(),
        }
        if capability := self.device_set.capability:
            identity["capability"] = capability.identity()
        if self.meters and len(self.meters.position):
            identity["meters"] = [self.names.values[place] for place in self.meters.position]
        if steppers := self.steppers:
            ranges = zip(steppers.names, steppers.lowest.tolist(), steppers.highest.tolist(), strict=True)
            identity["steppers"] = [list(stepper) for stepper in ranges]
        if self.goal.saves_energy:
            identity["objective"] = "energy"
        return identity

    # Views of the net's tables.

    @cached_property
    def devices(self) -> pd.DataFrame:
        """The devices' rows of `net.sgen`."""
        return device_rows(self.net)

    @property
    def bus_names(self) -> pd.Series:
        """Indexed by the buses' labels."""
        return self.net.bus.name

    @property
    def sites(self) -> Array:
        """Of an unbalanced feeder: the circuit's bus that each row belongs to."""
        return self.net.bus.site.to_numpy()

    @property
    def is_reduced(self) -> bool:
        return is_reduced(self.net)

    @property
    def has_groups(self) -> bool:
        return has_groups(self.net)

    @property
    def group_members(self) -> pd.DataFrame:
        """Of a feeder with groups: each inverter's `name`, `element`, range, `device` and `share`."""
        return self.net.group_members

    @property
    def group_generation(self) -> pd.DataFrame:
        """Of a feeder with groups: the `p_mw` that each `device`'s inverters make under each `profile`."""
        return self.net.device_generation

    @property
    def stray_share(self) -> Array | None:
        """Of a reduced circuit: how far each row's load strays, as a share of how far a single customer's does."""
        return self.net.bus.stray_share.to_numpy(float) if self.is_reduced else None

    @property
    def phase_layout(self) -> pd.DataFrame:
        """Of an unbalanced feeder: each bus's `phase`, its `distance_km` from the source, and the bus `upstream`."""
        return self.net.bus[["phase", "distance_km", "upstream"]]

    # Short names for members of the parts, which are documented there.

    is_unbalanced = _Alias[bool]("network.is_unbalanced")
    reference_tool = _Alias[str]("network.reference_tool")
    n_lines = _Alias[int]("network.n_lines")
    nominal_load_mw = _Alias[float]("network.nominal_load_mw")
    load_laws = _Alias[Array | None]("network.load_laws")
    substations = _Alias[Array]("network.substations")
    source_vm_pu = _Alias[float]("network.source_vm_pu")

    half_range_mvar = _Alias[Array]("device_set.half_range")
    at_buses = _Alias[Callable[[Array], Array]]("device_set.at_buses")
    clip = _Alias[Callable[[Array], Array]]("device_set.clip")
    to_unit = _Alias[Callable[[Array], Array]]("device_set.to_unit")
    from_unit = _Alias[Callable[[Array], Array]]("device_set.from_unit")

    control_places = _Alias[Array]("places.controls")

    saves_energy = _Alias[bool]("goal.saves_energy")
    moves_per_day = _Alias[float]("goal.moves_per_day")
    aimed_moves_per_day = _Alias[float]("goal.aimed_moves_per_day")
    limited = _Alias[Array]("goal.limited")

    value_names = _Alias[list[str]]("names.values")
    control_names = _Alias[list[str]]("names.controls")
    line_names = _Alias[list[str]]("names.lines")

    def graph(self) -> tuple[nx.Graph, Array]:
        """The network's graph, and its substations."""
        return self.network.graph(), self.network.substations

    def source_factor(self, state: Solution) -> Array:
        return self.network.source_factor(state)

    def power_flow(self, solver: Solver = "auto") -> PowerFlow:
        return self.network.power_flow(solver)

    def demand_terms(self) -> pd.DataFrame:
        return self.network.demand_terms()

    def metered(self, values: Array, noise: Array | float = 0.0, errors: MeterErrors | None = None) -> Array:
        return self.meter_set.metered(values, noise, errors)

    def split_values(self, values: Array) -> Values:
        return self.places.split(values)

    def excursion_pu(self, vm_pu: Array) -> Array:
        return self.goal.excursion_pu(vm_pu)

    def violation_pu(self, vm_pu: Array) -> Array:
        return self.goal.violation_pu(vm_pu)

    def drawn_mw(self, p_mw: Array) -> Array:
        return self.goal.drawn_mw(p_mw)

    def objective_mw(self, state: Solution) -> Array:
        return self.goal.objective_mw(state)

    def value_text(self, place: int) -> str:
        return self.names.value(place)

    def bus_text(self, label: int) -> str:
        return self.names.bus(label)
