"""From a grid as it stands to the model that the stages work on: a network, one load a bus, and idle devices."""

import copy
from dataclasses import dataclass

import pandapower as pp
import pandas as pd
from pandapower.topology import unsupplied_buses

from voltvar._text import listed
from voltvar._types import Net
from voltvar.config import Device, GridParams
from voltvar.errors import InputError
from voltvar.grid.batched import can_model
from voltvar.grid.reference import voltage_dependence
from voltvar.grid_files.devices import add_devices, find_devices
from voltvar.grid_files.limits import set_limits
from voltvar.grid_files.source import SourceGrid

MAX_BUSES, MAX_DEVICES = 5000, 200
_PHASES = {"p_mw": ["p_a_mw", "p_b_mw", "p_c_mw"], "q_mvar": ["q_a_mvar", "q_b_mvar", "q_c_mvar"]}
_EMPTIED = (
    *("load", "sgen", "gen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"),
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


def build_model(grid: SourceGrid, name: str, params: GridParams) -> Model:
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
    if grid.net.ext_grid.vm_pu.ne(params.substation_vm_pu or grid.net.ext_grid.vm_pu).any():
        notes.append(f"Its substations are set to {params.substation_vm_pu} p.u. (grid.substation_vm_pu).")
    if not can_model(net):
        notes.append("It has elements that only pandapower's own solver models. Training will take days, not minutes.")
    loads, sgens = _loads(grid.net, notes), _sgens(grid.net, notes)
    loads, sgens = loads[loads.bus.isin(live)], sgens[sgens.bus.isin(live)]
    usable = live.difference(net.ext_grid.bus)
    devices, remarks = (
        (params.devices, []) if params.devices else find_devices(sgens[sgens.bus.isin(usable)], params.max_devices)
    )
    if len(devices) > MAX_DEVICES:
        raise InputError(
            f"{grid.source} has {len(devices)} devices, and the limit is {MAX_DEVICES}. List fewer in `grid.devices`."
        )
    sgens = add_devices(net, sgens, devices, usable)
    nominal = loads.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0.0)
    pp.create_loads(net, net.bus.index, nominal.p_mw.to_numpy(float), nominal.q_mvar.to_numpy(float))
    set_limits(net, params)
    return Model(net, loads, sgens.assign(p_mw=sgens.peak_p_mw), devices, notes + remarks)


def benchmark_model(net: Net, params: GridParams) -> Model:
    """A benchmark feeder has the model's form already."""
    set_limits(net, params)
    plants = net.sgen[net.sgen.peak_p_mw > 0]
    return Model(net, net.load.copy(), plants.assign(p_mw=plants.peak_p_mw), [], [])


def true_net(grid: SourceGrid, model: Net, params: GridParams) -> Net:
    """The network of a second file, with the model's demand, devices and limits."""
    net = network_of(grid, params)
    if odd := net.bus.index.symmetric_difference(model.bus.index).tolist():
        raise InputError(f"{grid.source} must have the model's buses, but only one of them has {listed(odd)}. Mend it.")
    net.bus = net.bus.loc[model.bus.index].assign(min_vm_pu=model.bus.min_vm_pu, max_vm_pu=model.bus.max_vm_pu)
    if odd := supplied_buses(net).symmetric_difference(supplied_buses(model)).tolist():
        raise InputError(
            f"{grid.source} must supply the same buses as the model, but differs at {listed(odd)}. Mend it."
        )
    if not grid.solve(copy.deepcopy(net)):
        raise InputError(f"{grid.source}: its power flow diverges without any load. Check its impedances and units.")
    net.update({name: copy.deepcopy(model[name]) for name in ("name", "load", "sgen", "demand") if name in model})
    return net


def supplied_buses(net: Net) -> pd.Index:
    return net.bus.index[net.bus.in_service].difference(list(unsupplied_buses(net)))


def network_of(grid: SourceGrid, params: GridParams) -> Net:
    """The buses, branches, switches, shunts and substations alone."""
    source, net = grid.net, pp.create_empty_network(f_hz=grid.net.f_hz, sn_mva=grid.net.sn_mva, add_stdtypes=False)
    for name, table in source.items():
        wanted = name in net or name.endswith("characteristic_table")
        if isinstance(table, pd.DataFrame) and wanted and name not in _EMPTIED and not name.startswith(("res_", "_")):
            net[name] = table.assign(geo=None) if "geo" in table else table.copy()
    for gen in source.gen[source.gen.slack.astype(bool) & source.gen.in_service].itertuples():
        pp.create_ext_grid(net, gen.bus, gen.vm_pu)
    net.ext_grid = net.ext_grid[net.ext_grid.in_service].drop_duplicates("bus")
    net.ext_grid["vm_pu"] = params.substation_vm_pu or net.ext_grid.vm_pu
    return net


def _in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)]


def _joined(own: pd.DataFrame, others: dict[str, pd.DataFrame], kind: str, notes: list[str]) -> pd.DataFrame:
    """Other kinds of element follow the table's own rows, under new indices."""
    table = own.assign(added=False)
    for name, rows in others.items():
        if len(rows := _in_service(rows)):
            first = max(table.index, default=-1) + 1
            notes.append(
                f"Its {len(rows)} of `{name}` count as balanced {kind}s of constant power, from index {first} on."
            )
            table = pd.concat([table, rows.set_axis(range(first, first + len(rows))).assign(added=True)])
    return _in_service(table).assign(scaling=lambda rows: rows.scaling.astype(float).fillna(1.0))


def _balanced(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: table[phases].sum(axis=1) for name, phases in _PHASES.items()})


def _loads(net: Net, notes: list[str]) -> pd.DataFrame:
    motor_mw = net.motor.pn_mech_mw * net.motor.loading_percent / net.motor.efficiency_percent
    others = {
        "asymmetric_load": _balanced(net.asymmetric_load),
        "motor": net.motor.assign(p_mw=motor_mw, q_mvar=motor_mw * (net.motor.cos_phi**-2 - 1) ** 0.5),
        **{
            name: net[name].assign(p_mw=net[name].ps_mw + net[name].pz_mw, q_mvar=net[name].qs_mvar + net[name].qz_mvar)
            for name in ("ward", "xward")
        },
    }
    if voltage_dependence(net):
        notes.append("Its loads count as constant power, as a history gives them, whatever their const_z and const_i.")
    if len(storage := _in_service(net.storage)):
        notes.append(f"Its {len(storage)} storage units stay idle.")
    loads = _joined(net.load, others, "load", notes)
    return loads.assign(p_mw=loads.p_mw * loads.scaling, q_mvar=loads.q_mvar * loads.scaling)


def _sgens(net: Net, notes: list[str]) -> pd.DataFrame:
    others = {
        "asymmetric_sgen": _balanced(net.asymmetric_sgen),
        "gen": net.gen[~net.gen.slack.astype(bool)].assign(q_mvar=0.0, type=lambda gens: gens.type.fillna("gen")),
    }
    sgens = _joined(net.sgen, others, "sgen", notes)
    if len(sgens) and not sgens.scaling.any():
        notes.append("All its generators have a scaling of 0. Their p_mw is taken as their peak all the same.")
        sgens["scaling"] = 1.0
    peak_p_mw = sgens.reindex(columns=["peak_p_mw"]).peak_p_mw.astype(float).fillna(sgens.p_mw * sgens.scaling)
    return sgens.assign(peak_p_mw=peak_p_mw, q_mvar=sgens.q_mvar * sgens.scaling)
