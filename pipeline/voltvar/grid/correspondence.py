"""How a reduced circuit corresponds to the whole one.

Both have the same tap changers and banks, in the same order. So it is with the devices, unless the reduced circuit has
`groups` of them. The reduced net says the rest:

- `bus.whole_row` has the whole circuit's row for each of its own, and −1 for a lumped load.
- `folded_loads` has the complex share of each whole row's power that each of its rows draws.
- `merged_lines` has the whole circuit's lines that each of its lines stands for, with their shares of its r and x.
- `zones` has the zone of each of the whole circuit's rows.

Its voltage limits are narrower than the whole circuit's, by what it may miss of each zone's worst voltage.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from voltvar.grid.conditions import Conditions
from voltvar.grid.feeder import Feeder
from voltvar.grid.solver.power_flow import PowerFlow
from voltvar.grid.zones import Zones
from voltvar.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Correspondence:
    reduced: Feeder
    whole: Feeder

    @cached_property
    def whole_row(self) -> Array:
        return self.reduced.net.bus.whole_row.to_numpy(int)

    @cached_property
    def zones(self) -> Zones:
        return Zones(self.reduced.net.zones.zone.to_numpy(int))

    @cached_property
    def kept_zones(self) -> Zones:
        """The same zones, by the reduced circuit's rows."""
        return Zones(np.where(self.whole_row >= 0, self.zones.of_bus[self.whole_row], -1))

    def observation(self, of_whole: Array) -> Array:
        """P, Q and V of the rows that were kept. Nothing measures a lumped load, so it has NaN."""
        return np.where(self._is_measured, of_whole[..., self._places], np.nan)

    def conditions(self, of_whole: Conditions) -> Conditions:
        p_mw, q_mvar = self.demand(of_whole.p_mw, of_whole.q_mvar)
        load_mw = None
        if of_whole.load_mw is not None:  # the net demand, and what generation hides
            load_mw = p_mw + (of_whole.load_mw - of_whole.p_mw) @ self._shares.real
        device_p_mw = self.device_p_mw(of_whole.device_p_mw)
        return Conditions(self.alike, p_mw, q_mvar, of_whole.source, device_p_mw, of_whole.position, load_mw)

    def device_p_mw(self, of_whole: Array | None) -> Array | None:
        return None if of_whole is None else self.reduced.groups.totals(of_whole)

    def given_mvar(self, of_whole: Conditions, setpoint_mvar: Array) -> Array:
        """What each inverter of the whole circuit gives when the reduced one's devices are told these set points."""
        return of_whole.executed(self.reduced.groups.shared(setpoint_mvar))

    def demand(self, p_mw: Array, q_mvar: Array) -> tuple[Array, Array]:
        power_mva = (p_mw + 1j * q_mvar) @ self._shares
        return np.ascontiguousarray(power_mva.real), np.ascontiguousarray(power_mva.imag)

    @cached_property
    def alike(self) -> Feeder:
        """The reduced circuit with what the whole one has of its own: the factors on its lines, and its source."""
        net, whole = copy.deepcopy(self.reduced.net), self.whole.net
        parts, factors = net.merged_lines, ["r_ohm_per_km", "x_ohm_per_km"]
        by_part = parts[["r_share", "x_share"]] * whole.line[factors].to_numpy(float)[parts.whole_line]
        net.line[factors] = by_part.groupby(parts.line).sum().to_numpy()
        net.ext_grid["vm_pu"] = whole.ext_grid.vm_pu
        net.sgen["min_q_mvar"] = self.reduced.groups.totals(self.whole.min_q_mvar)
        net.sgen["max_q_mvar"] = self.reduced.groups.totals(self.whole.max_q_mvar)
        return Feeder.from_net(net)

    @cached_property
    def power_flow(self) -> PowerFlow:
        return self.alike.power_flow()

    @cached_property
    def _shares(self) -> sparse.csr_array:
        table, shape = self.reduced.net.folded_loads, (self.whole.n_buses, self.reduced.n_buses)
        return sparse.csr_array((table["real"] + 1j * table["imag"], (table.whole_row, table.row)), shape)

    @cached_property
    def _places(self) -> Array:
        rows = self.whole.metering.split(np.arange(len(self.whole.metering)))
        return self.reduced.metering.read(type(rows)(*(places[self.whole_row] for places in rows)))

    @cached_property
    def _is_measured(self) -> Array:
        return self.whole_row[self.reduced.metering.bus] >= 0
