"""From a grid as it stands to the model that the stages work on: a network, one load a bus, and idle devices."""

import copy
from dataclasses import dataclass

import pandapower as pp
import pandas as pd
from pandapower.topology import unsupplied_buses

from voltvar.config import Device, GridParams
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid import Feeder
from voltvar.grid.circuit import is_circuit
from voltvar.grid.net_json import empty_net
from voltvar.grid.solver.balanced import can_model
from voltvar.grid.steppers import Steppers
from voltvar.readers.grids.capability import contradictions, with_capabilities
from voltvar.readers.grids.devices import add_devices, find_devices, own_plants
from voltvar.readers.grids.elements import added_notes, loads_of, sgens_of
from voltvar.readers.grids.limits import set_limits
from voltvar.readers.grids.source import SourceGrid
from voltvar.readers.grids.steppers import add_hardware, start_steppers
from voltvar.runtime.types import Net

MAX_BUSES, MAX_DEVICES = 5000, 500
_EMPTIED = (
    *("load", "sgen", "gen", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
    *("controller", "group", "measurement", "poly_cost", "pwl_cost"),
)


@dataclass(frozen=True, eq=False)
class Model:
    """`loads` and `sgens` are the grid's own, in service, with their `name`, `bus`, and peak `p_mw` and `q_mvar`."""

    net: Net
    loads: pd.DataFrame
    sgens: pd.DataFrame
    devices: list[Device]
    notes: list[str]
    is_benchmark: bool = False

    @property
    def buses(self) -> pd.DataFrame:
        return self.net.bus

    @property
    def n_devices(self) -> int:
        return len(self.net.sgen)

    @property
    def place_names(self) -> pd.Series:
        """By bus: the name that a series of its loads may have."""
        return self.net.bus.site if is_circuit(self.net) else self.net.bus.name

    @property
    def stepped_elements(self) -> list[tuple[str, int | str]]:
        """Each one's table and label."""
        rows = Steppers.of(self.net).members.itertuples()
        return [(r.table, self.net[r.table].name[r.element] if is_circuit(self.net) else int(r.element)) for r in rows]

    @property
    def reach(self) -> str:
        if not self.n_devices and self.stepped_elements:
            return "No generator can be a device, so the taps and banks do all the work."
        least, most = self.net.sgen.reindex(columns=["min_q_mvar", "max_q_mvar"]).sum()
        return f"{len(self.net.sgen)} devices, with {least:.4g} to {most:.4g} MVAr in all."


def build_model(grid: SourceGrid, name: str, params: GridParams, is_new: bool = False) -> Model:
    """In a study that `is_new`, the devices get the capability that the file states, or else that of IEEE 1547."""
    if len(grid.net.bus) > MAX_BUSES:
        raise InputError(
            f"{grid.source} has {len(grid.net.bus):,} buses, and the limit is {MAX_BUSES:,}. Cut out a feeder."
        )
    net, notes = network_of(grid, params), list(grid.notes)
    net.name = name
    if not grid.solve(copy.deepcopy(net)):
        raise InputError(f"{grid.source}: its power flow diverges without any load. Check its impedances and units.")
    live = supplied_buses(net)
    if dead := net.bus.index.difference(live).tolist():
        notes.append(f"Buses without supply are not controlled or scored: {listed(dead)}.")
    loads, sgens = loads_of(grid.net), sgens_of(grid.net)
    notes += added_notes(loads, "load") + added_notes(sgens, "sgen")
    loads, sgens = loads[loads.bus.isin(live)], sgens[sgens.bus.isin(live)]
    usable = live.difference(net.ext_grid.bus)
    devices, remarks = (
        (params.devices, []) if params.devices else find_devices(sgens[sgens.bus.isin(usable)], params.max_devices)
    )
    if len(devices) > MAX_DEVICES:
        raise InputError(
            f"{grid.source} has {len(devices)} devices, and the limit is {MAX_DEVICES}. List fewer in `grid.devices`."
        )
    plants = own_plants(sgens, devices)
    if is_new:
        devices, assumed = with_capabilities(devices, plants)
        remarks += assumed
    sgens = add_devices(net, sgens, devices, usable)
    remarks += contradictions(devices, plants, net.sgen.name.tolist())
    if len(held := sgens.origin[sgens.holds_voltage.astype(bool) & sgens.bus.isin(usable)]):
        # Their active power is demand, like any other plant's.
        net.gen = grid.net.gen.loc[held].assign(p_mw=0.0).drop(columns=["min_p_mw", "max_p_mw"], errors="ignore")
        notes.append(f"Its {len(held)} of `gen` that are no device hold their voltage.")
    if fixed := [name for name in ("load_dc", "source_dc") if net[name].in_service.any()]:
        notes.append(f"Warning: the power of {listed(fixed)} follows no history, and counts with the loss.")
    if not can_model(net):
        notes.append(
            "It has elements or options that only pandapower's own solver models. Training will take days, not minutes."
        )
    nominal = loads.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0.0)
    pp.create_loads(net, net.bus.index, nominal.p_mw.to_numpy(float), nominal.q_mvar.to_numpy(float))
    set_limits(net, params)
    return Model(net, loads, sgens.assign(p_mw=sgens.peak_p_mw), devices, notes + remarks)


def benchmark_model(net: Net, params: GridParams) -> Model:
    """A benchmark feeder has the model's form already."""
    set_limits(net, params)
    plants = net.sgen[net.sgen.peak_p_mw > 0]
    return Model(net, net.load.copy(), plants.assign(p_mw=plants.peak_p_mw), [], [], True)


def true_feeder(grid: SourceGrid, feeder: Feeder, params: GridParams) -> Feeder:
    """The network of a second file, with the model's demand, devices and limits."""
    net, model = network_of(grid, params), feeder.net
    add_hardware(net, params)
    if odd := net.bus.index.symmetric_difference(model.bus.index).tolist():
        raise InputError(f"{grid.source} must have the model's buses, but only one of them has {listed(odd)}. Mend it.")
    net.bus = net.bus.loc[model.bus.index].assign(min_vm_pu=model.bus.min_vm_pu, max_vm_pu=model.bus.max_vm_pu)
    if odd := supplied_buses(net).symmetric_difference(supplied_buses(model)).tolist():
        raise InputError(
            f"{grid.source} must supply the same buses as the model, but differs at {listed(odd)}. Mend it."
        )
    if not grid.solve(copy.deepcopy(net)):
        raise InputError(f"{grid.source}: its power flow diverges without any load. Check its impedances and units.")
    return with_demand_of(feeder, net, grid.source)


def with_demand_of(feeder: Feeder, net: Net, source: str) -> Feeder:
    model = feeder.net
    net.update(
        {
            name: copy.deepcopy(model[name])
            for name in ("name", "load", "sgen", "gen", "demand", "meters", "steppers", "goal")
            if name in model
        }
    )
    members = feeder.steppers.members
    if odd := [f"{t} {e}" for t, e in zip(members.table, members.element, strict=True) if e not in net[t].index]:
        raise InputError(f"{source} must have the model's taps and banks, but lacks {listed(odd)}. Mend it.")
    start_steppers(net)
    return Feeder.from_net(net)


def supplied_buses(net: Net) -> pd.Index:
    return net.bus.index[net.bus.in_service].difference(list(unsupplied_buses(net)))


def network_of(grid: SourceGrid, params: GridParams) -> Net:
    """All but the loads and generators, and the constant power of wards."""
    source, net = grid.net, empty_net(f_hz=grid.net.f_hz, sn_mva=grid.net.sn_mva, add_stdtypes=False)
    for name, table in source.items():
        wanted = name in net or name.endswith("characteristic_table")
        if isinstance(table, pd.DataFrame) and wanted and name not in _EMPTIED and not name.startswith(("res_", "_")):
            net[name] = table.assign(geo=None) if "geo" in table else table.copy()
    for gen in source.gen[source.gen.slack.astype(bool) & source.gen.in_service].itertuples():
        pp.create_ext_grid(net, gen.bus, gen.vm_pu, slack_weight=gen.slack_weight)
    net.ext_grid = net.ext_grid[net.ext_grid.in_service].copy()
    net.ward[["ps_mw", "qs_mvar"]] = net.xward[["ps_mw", "qs_mvar"]] = 0.0
    net.user_pf_options = dict(source.get("user_pf_options") or {})
    net.user_pf_options.pop("enforce_p_lims", None)  # the plants' peaks keep to them
    if not net.user_pf_options.get("distributed_slack"):
        net.ext_grid["slack_weight"] = 1.0  # so that those at one node share its supply evenly
    elif net.xward.slack_weight[net.xward.in_service].any():
        raise InputError(f"{grid.source}: no xward can share the slack's power here. Set their slack_weight to 0.")
    net.ext_grid["vm_pu"] = params.substation_vm_pu or net.ext_grid.vm_pu
    return net
