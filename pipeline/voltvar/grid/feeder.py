"""A network with its limits, devices and meters. Outside `grid` and `readers`, nothing reaches into its net."""

from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph, unsupplied_buses

from voltvar.config.params import Solver
from voltvar.files.stored import reading, write_text
from voltvar.grid.circuit import is_circuit
from voltvar.grid.devices import DeviceSet
from voltvar.grid.metering import DEVICE_P, Metering, Meters, Values
from voltvar.grid.net_json import net_from_json, net_to_json
from voltvar.grid.solver.balanced import SHARES
from voltvar.grid.solver.load_laws import zip_laws
from voltvar.grid.solver.power_flow import PowerFlow, Solution
from voltvar.grid.solver.solvers import make_power_flow
from voltvar.grid.steppers import Steppers
from voltvar.runtime.types import Array, Net

NO_LIMITS_PU = (0.5, 1.5)


@dataclass(frozen=True, eq=False)
class Feeder:
    """A pandapower net with its limits and devices as arrays.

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
        devices = _device_rows(net).reindex(columns=["bus", "min_q_mvar", "max_q_mvar"])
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

    @property
    def n_buses(self) -> int:
        return len(self.min_vm_pu)

    @property
    def is_unbalanced(self) -> bool:
        """Then a *bus* is one phase of a bus, or a whole load or plant, as `circuit` says."""
        return is_circuit(self.net)

    @property
    def is_regulated_circuit(self) -> bool:
        return self.is_unbalanced and bool(self.steppers)

    @property
    def reference_tool(self) -> str:
        return "OpenDSS" if self.is_unbalanced else "pandapower"

    @property
    def phase_layout(self) -> pd.DataFrame:
        """Of an unbalanced feeder: each bus's `phase`, its `distance_km` from the source, and the bus `upstream`."""
        return self.net.bus[["phase", "distance_km", "upstream"]]

    @property
    def device_vm_limits(self) -> Array:
        """The limits at the devices' buses. Where those have none, the tightest of the others."""
        limits, own = np.stack([self.min_vm_pu, self.max_vm_pu]), np.isin(self.device_bus, self.limited)
        tightest = [[limits[0, self.limited].max()], [limits[1, self.limited].min()]]
        return np.where(own, limits[:, self.device_bus], tightest)

    @property
    def n_devices(self) -> int:
        return len(self.device_bus)

    @cached_property
    def devices(self) -> pd.DataFrame:
        """The devices' rows of `net.sgen`."""
        return _device_rows(self.net)

    @cached_property
    def device_set(self) -> DeviceSet:
        return DeviceSet(self.device_bus, self.min_q_mvar, self.max_q_mvar, np.zeros(self.n_devices), self.n_buses)

    half_range_mvar = property(attrgetter("device_set.half_range"))
    at_buses, clip = property(attrgetter("device_set.at_buses")), property(attrgetter("device_set.clip"))
    to_unit, from_unit = property(attrgetter("device_set.to_unit")), property(attrgetter("device_set.from_unit"))

    @cached_property
    def metering(self) -> Metering:
        return Metering.everywhere(self.n_buses)

    @cached_property
    def meters(self) -> Meters | None:
        """Those of the net's table `meters`. Without one, every bus has meters for P, Q and V."""
        if (table := self.net.get("meters")) is None:
            return None
        rows = zip(self.net.bus.index.get_indexer(table.bus), table.quantity, table.accuracy, strict=True)
        return Meters.of(rows, self.n_buses, self.device_bus)

    @cached_property
    def value_names(self) -> list[str]:
        """Of a measurement's values."""
        own = [f"{quantity}[{sgen}]" for quantity in ("setpoint_mvar", DEVICE_P) for sgen in self.devices.index]
        return self.metering.names(self.bus_names.index) + own + [f"position[{name}]" for name in self.steppers.names]

    def value_text(self, place: int) -> str:
        """For a user: its name, which in a circuit has the bus's in place of its row."""
        if place >= len(self.metering):
            return self.value_names[place]
        return f"{self.metering.quantity[place]}[{self.bus_text(self.bus_names.index[self.metering.bus[place]])}]"

    @property
    def control_names(self) -> list[str]:
        """The devices', and then the steppers'."""
        return [*map(str, self.devices.name), *self.steppers.names]

    @cached_property
    def control_places(self) -> Array:
        """Of their set points and positions, among a measurement's values."""
        at = self.split_values(np.arange(len(self.value_names)))
        return np.append(at.setpoint_mvar, [] if at.position is None else at.position).astype(int)

    def split_values(self, values: Array) -> Values:
        first, size = len(self.metering), self.n_devices
        position = values[..., first + 2 * size :] if self.steppers else None
        own = values[..., first : first + size], values[..., first + size : first + 2 * size]
        return Values(values[..., :first], *own, position)

    def metered(self, values: Array, noise: Array | float = 0.0) -> Array:
        """What its few meters leave of some values: NaN but for their readings, set points and positions."""
        assert self.meters is not None
        seen = values.copy()
        parts = self.split_values(seen)
        parts.observation[:] = parts.device_p_mw[:] = np.nan
        seen[..., self.meters.position] = self.meters.read(values, noise)
        return seen

    @cached_property
    def steppers(self) -> Steppers:
        return Steppers.of(self.net)

    @cached_property
    def moves_per_day(self) -> float:
        """The steppers' budget."""
        return float(self.net.goal.moves_per_day.iloc[0])

    @cached_property
    def aimed_moves_per_day(self) -> float:
        return self.moves_per_day * float(self.net.goal.budget_share.iloc[0])

    @cached_property
    def saves_energy(self) -> bool:
        """Whether the objective has what the loads draw, beside the loss."""
        return "goal" in self.net and bool(self.net.goal.objective.iloc[0] == "energy")

    @cached_property
    def load_laws(self) -> Array | None:
        """By bus, or `None` if all demand has constant power."""
        if self.is_unbalanced:
            return np.array(self.net.load_laws, float, order="C")
        shares = self.net.load.reindex(columns=["bus", *SHARES]).groupby("bus").mean().reindex(self.net.bus.index)
        return zip_laws(shares.fillna(0).to_numpy(float) / 100) if shares.any(axis=None) else None

    @cached_property
    def limited(self) -> Array:
        """The buses whose voltage has limits to meet."""
        return np.flatnonzero(
            (self.min_vm_pu > 0) & ((self.min_vm_pu > NO_LIMITS_PU[0]) | (self.max_vm_pu < NO_LIMITS_PU[1]))
        )

    def drawn_mw(self, p_mw: Array) -> Array:
        """What injections show of the loads' part in the objective. A bus's own generation hides some of it."""
        if not self.saves_energy:
            return np.zeros(p_mw.shape[:-1])
        return np.maximum(-np.delete(p_mw, self.substations, axis=-1), 0).sum(axis=-1, dtype=float)

    def objective_mw(self, state: Solution) -> Array:
        """As far as measurements show it."""
        return state.loss_mw + self.drawn_mw(state.p_mw) if self.saves_energy else state.loss_mw

    @property
    def bus_names(self) -> pd.Series:
        """Indexed by the buses' labels."""
        return self.net.bus.name

    def bus_text(self, label: int) -> str:
        """What a user calls that bus: its index, or in a circuit its name."""
        return str(self.bus_names[label] if self.is_unbalanced else label)

    @property
    def n_lines(self) -> int:
        return len(self.net.line)

    @property
    def line_names(self) -> list[str]:
        """For a user."""
        lines = self.net.line
        if self.is_unbalanced:
            return [str(name).capitalize() for name in lines.name]
        names = ("" if pd.isna(name) else f" {str(name)!r}" for name in lines.name)
        return [
            f"Line {at}{name} (bus {lines.from_bus[at]} to {lines.to_bus[at]})"
            for at, name in zip(lines.index, names, strict=True)
        ]

    @property
    def nominal_load_mw(self) -> float:
        return float(self.net.load.p_mw.sum())

    def power_flow(self, solver: Solver = "auto") -> PowerFlow:
        return make_power_flow(self.net, solver)

    def graph(self) -> tuple[nx.Graph, Array]:
        """The buses in service and their closed branches, and the substations' buses, all as positions."""
        graph = nx.relabel_nodes(create_nxgraph(self.net, multi=False), self.net.bus.index.get_loc)
        graph.remove_edges_from(list(nx.selfloop_edges(graph)))
        return graph, self.substations

    @property
    def source_vm_pu(self) -> float:
        """The first substation's set voltage."""
        return float(self.net.ext_grid.vm_pu[self.net.ext_grid.in_service].iloc[0])

    def source_factor(self, state: Solution) -> Array:
        """The factor on the sources' set voltages that a state shows."""
        (p_mw, q_mvar, vm_pu), (set_pu, r_pu, x_pu) = (each[..., self.substations] for each in state), self._sources
        return np.asarray(
            ((vm_pu + (r_pu * p_mw + x_pu * q_mvar) / set_pu) if r_pu.any() or x_pu.any() else vm_pu)
            @ (1 / set_pu / len(set_pu))
        )

    @cached_property
    def _sources(self) -> Array:
        """Each one's set voltage, and its own resistance and reactance in p.u. of 1 MVA."""
        rows = self.net.ext_grid[self.net.ext_grid.in_service].reindex(columns=["vm_pu", "own_r_pu", "own_x_pu"])
        return np.nan_to_num(rows.to_numpy(float).T)

    @cached_property
    def substations(self) -> Array:
        return self.net.bus.index.get_indexer(self.net.ext_grid.bus[self.net.ext_grid.in_service])

    def demand_terms(self) -> pd.DataFrame:
        """A row for each load and plant: its `bus`, that bus's `position`, `table`, `profile`, `p_mw` and `q_mvar`.

        Generation is negative. A net with a table `demand` has all of it there.
        """
        if (terms := self.net.get("demand")) is None:
            plants = self.net.sgen.assign(p_mw=-self.net.sgen.peak_p_mw, q_mvar=0.0, table="sgen")
            terms = pd.concat([self.net.load.assign(table="load"), plants])
            terms[["p_mw", "q_mvar"]] = terms[["p_mw", "q_mvar"]].mul(terms.scaling * terms.in_service, axis=0)
        terms = terms.reindex(columns=["bus", "table", "profile", "p_mw", "q_mvar"])[
            (terms.p_mw != 0) | (terms.q_mvar != 0)
        ]
        return terms.assign(position=self.net.bus.index.get_indexer(terms.bus))

    def identity(self) -> dict[str, Any]:
        """What a dataset or checkpoint must share with this feeder to be used on it."""
        steppers = zip(self.steppers.names, self.steppers.lowest.tolist(), self.steppers.highest.tolist(), strict=True)
        some = {
            "meters": self.meters and [self.value_names[at] for at in self.meters.position],
            "steppers": [list(stepper) for stepper in steppers],
            "objective": self.saves_energy and "energy",
        }
        return {
            "name": str(self.net.name),
            "buses": self.n_buses,
            "device_bus": self.device_bus.tolist(),
            "min_q_mvar": self.min_q_mvar.tolist(),
            "max_q_mvar": self.max_q_mvar.tolist(),
        } | {name: value for name, value in some.items() if value}

    def excursion_pu(self, vm_pu: Array) -> Array:
        """How far each bus lies outside its limits. NaN stays NaN."""
        return np.maximum(np.maximum(self.min_vm_pu - vm_pu, vm_pu - self.max_vm_pu), 0.0)

    def violation_pu(self, vm_pu: Array) -> Array:
        """The cost: the excursions summed over the buses."""
        return self.excursion_pu(vm_pu).sum(axis=-1)


def _device_rows(net: Net) -> pd.DataFrame:
    if "controllable" not in net.sgen:
        return net.sgen.iloc[:0]
    return net.sgen[net.sgen.controllable.eq(True).fillna(False).astype(bool)]
