"""From a circuit to the net that `grid.circuit` describes, checked against OpenDSS."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from voltvar.config import GridParams
from voltvar.config.feeder_names import IEEE_FEEDERS
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid import make_power_flow
from voltvar.grid.circuit import DRAWING, Circuit, circuit_of, commands_of, controlled_elements, engine_of
from voltvar.grid.net_json import empty_net
from voltvar.grid.solver.load_laws import CONSTANT
from voltvar.opendss import elements
from voltvar.opendss.engine import Engine
from voltvar.readers.circuits.controls import control_warnings
from voltvar.readers.circuits.freezing import frozen
from voltvar.readers.circuits.inverters import plants_at, store_limits
from voltvar.readers.circuits.laws import law_of
from voltvar.readers.circuits.line_to_line import line_to_line_rows, not_among
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.circuits.topology import Place, places
from voltvar.readers.circuits.wiring import Wiring, wirings
from voltvar.readers.grids.capability import contradictions, with_capabilities
from voltvar.readers.grids.devices import add_devices, find_devices
from voltvar.readers.grids.limits import set_limits
from voltvar.readers.grids.model import MAX_DEVICES, Model
from voltvar.runtime.types import Net

MAX_NODES = 30_000
_TOLERANCE = 1e-6  # in p.u., and as a share of the power that flows
_Row = dict[str, Any]


def circuit_model(
    grid: SourceCircuit,
    name: str,
    params: GridParams,
    is_read: Callable[[str], bool] = lambda bus: False,
    is_new: bool = False,
) -> Model:
    """A bus whose voltage `is_read` gets rows, as one does that the parameters name.

    In a study that `is_new`, the devices get the capability that the script states, or else that of IEEE 1547.
    """
    if params.transformer or any(bank.bus is not None for bank in params.banks if not isinstance(bank, str)):
        raise InputError(f"params.yaml: `grid` adds a transformer or a bank. For {grid.source}, add it to the script.")
    commands, plants, devices, inverters, notes = frozen(grid, params)
    net = empty_net(add_stdtypes=False)
    net.name, net["circuit"] = name, pd.DataFrame({"command": commands})
    circuit, engine = circuit_of(commands_of(net)), engine_of(commands)
    if len(circuit.bases_kv) > MAX_NODES:
        raise InputError(
            f"{grid.source} has {len(circuit.bases_kv):,} nodes, and the limit is {MAX_NODES:,}. Cut out a feeder."
        )
    engine.rebuild()
    found = places(circuit, elements.lengths_km(engine))
    rows = _drawing(grid, engine, dict(zip(plants.element, plants.name, strict=True)), found, notes)
    named = [meter.bus for meter in params.meters or ()] + [bus for entry in params.limits for bus in entry.buses]
    named += [bus for bus in {node.rpartition(".")[0] for node in found} if is_read(bus)]
    labels, sources = {str(label).lower() for label in named}, list(_sources(circuit))
    between = list(line_to_line_rows(circuit, found, rows + sources, lambda name: name in labels or is_read(name)))
    named += [row["name"] for row in between]
    wiring = wirings(circuit, found, [elements.Shunt(row["name"], row["pairs"], row["base_kv"]) for row in rows])
    rows += _nodes(circuit, wiring, rows, {str(label).lower().partition(".")[0] for label in named})
    rows += [*sources, *_steppers(engine, circuit, found)]
    rows += not_among(rows, between)
    table = _add_buses(net, rows, found)
    _add_network(net, table, circuit, found, params)

    loads = table[table.kind == "load"].assign(
        bus=lambda own: own.index, name=lambda own: own.name.str.removeprefix("load.")
    )
    sgens = _sgens(plants, table)
    devices, remarks = (devices, []) if devices else find_devices(sgens, params.max_devices)
    if len(devices) > MAX_DEVICES:
        raise InputError(f"{grid.source} has {len(devices)} devices, and the limit is {MAX_DEVICES}. List fewer.")
    devices = [
        each.changed({"bus": str(table.name[each.bus])}) if isinstance(each.bus, int) else each for each in devices
    ]
    plant_names = [str(each.bus).strip().lower() for each in devices]
    own_plants = [plants_at(each, sgens, table, inverters) for each in plant_names]
    if is_new:
        devices, assumed = with_capabilities(devices, own_plants)
        remarks += assumed
    sgens = add_devices(net, sgens, devices, table.index[table.kind == "plant"])
    remarks += contradictions(devices, own_plants, plant_names)
    remarks += store_limits(net, inverters)
    remarks += control_warnings(grid.script, engine, set(table.name[table.kind == "sensor"]))
    if to_neutral := [site for site in table.site[table.kind == "node"].unique() if wiring[site].neutral]:
        notes.append(f"The voltage is judged from phase to neutral, not to earth, at {listed(to_neutral)}.")
    notes = [*grid.notes, *notes, *remarks, *_checked(grid, net, table, plants, wiring)]
    return Model(
        net,
        loads,
        sgens.assign(p_mw=sgens.peak_p_mw),
        devices,
        notes,
        grid.source in IEEE_FEEDERS and not params.devices,
    )


def _drawing(
    grid: SourceCircuit, engine: Engine, names: dict[str, str], found: dict[str, Place], notes: list[str]
) -> list[_Row]:
    """The loads in the script's order, and then the plants."""
    rows, dead = list[_Row](), []
    for kind, own in (("load", "load"), ("plant", "generator")):
        for shunt, element in elements.shunts(engine, own):
            name, live = (
                names.get(shunt.name, shunt.name),
                [node in found for pair in shunt.pairs for node in pair if node],
            )
            if not any(live):
                dead.append(name)
            elif not all(live) or shunt.base_kv <= 0:
                raise InputError(
                    f"{grid.script.place_of(name)}: voltvar cannot model {name}, as one of its nodes has no supply and "
                    "no ground, or its kV is 0. Mend its bus1, phases and kV."
                )
            else:
                p_mw, q_mvar = (float(element.Properties(key).Val) / 1e3 * (kind == "load") for key in ("kw", "kvar"))
                rows.append({"name": name, "kind": kind, "element": shunt.name, "pairs": shunt.pairs})
                rows[-1] |= {
                    "base_kv": shunt.base_kv,
                    "p_mw": p_mw,
                    "q_mvar": q_mvar,
                    "law": law_of(element, kind == "load"),
                }
    if not any(row["kind"] == "load" for row in rows):
        raise InputError(f"{grid.source} has no load with supply. Add some.")
    notes += [f"These have no supply, and are left out: {listed(dead)}."] * bool(dead)
    return rows


def _site(row: _Row) -> str:
    return str(max(row["pairs"][0]).rpartition(".")[0])


def _nodes(circuit: Circuit, wiring: dict[str, Wiring], rows: list[_Row], named: set[str]) -> Iterator[_Row]:
    """Each phase of each bus that has a load, or that a meter or a limit names, as its customers see it."""
    loaded = dict.fromkeys(_site(row) for row in rows if row["kind"] == "load")
    for site in [*loaded, *sorted(named & wiring.keys() - loaded.keys())]:
        line_to_line = wiring[site].floats
        for node, other in wiring[site].pairs:
            yield {
                "name": node + other.removeprefix(site) if line_to_line else node,
                "kind": "node" if site in loaded else "sensor",
                "pairs": [(node, other)],
                "base_kv": circuit.bases_kv[node] * (3**0.5 if line_to_line else 1),
            }


def _sources(circuit: Circuit) -> Iterator[_Row]:
    for own, volts, pu in circuit.sources:
        impedance = np.linalg.inv(own.admittance[: own.phases, : own.phases])
        for phase, (node, behind) in enumerate(zip(own.nodes, volts, strict=False)):
            base_kv = abs(behind) / 1e3
            own_pu = (impedance @ volts)[phase] / behind / base_kv**2
            pairs = [(node, own.nodes[own.phases + phase])]
            row = {"name": f"{own.name}.{phase + 1}", "kind": "source", "element": own.name, "pairs": pairs}
            yield row | {"base_kv": base_kv, "vm_pu": pu, "own_r_pu": own_pu.real, "own_x_pu": own_pu.imag}


def _steppers(engine: Engine, circuit: Circuit, found: dict[str, Place]) -> Iterator[_Row]:
    """Each transformer or autotransformer that a `RegControl` moves, and each shunt capacitor, reads its voltage."""
    api, controlled = engine.circuit, controlled_elements(engine)
    regulated = {controlled[f"regcontrol.{each.Name}"]: (each.Winding, each.TapWinding) for each in api.RegControls}
    for each in circuit.branches.values():
        if each.name in regulated:
            sensed, tapped = regulated[each.name]
            changer = elements.tap_changer(engine, each.name, tapped)
            middle = (changer.highest + changer.lowest) / 2
            step = (changer.highest - changer.lowest) / max(changer.steps, 1)
            taps = {
                "opendss_class": each.name.partition(".")[0],
                "winding": tapped,
                "middle_tap": middle,
                "tap_step_percent": 100 * step,
                "tap_max": changer.steps // 2,
                "tap_pos": round((changer.tap - middle) / (step or 1), 6),
                "tap_side": "lv" if sensed == tapped else "hv",
            }
            first = (sensed - 1) * len(each.nodes) // each.terminals
            yield from _sensor(each.name, each.nodes[first : first + each.phases], circuit, found, {"tap": taps})
    for bank in api.Capacitors:
        each = circuit.branches[f"capacitor.{bank.Name}"]
        if len({node.rpartition(".")[0] for node in each.nodes if node}) == 1:
            steps = {
                "q_mvar": -bank.kvar / 1e3 / bank.NumSteps,
                "step": int(np.sum(bank.States)),
                "max_step": bank.NumSteps,
            }
            yield from _sensor(each.name, each.nodes[: each.phases], circuit, found, {"bank": steps})


def _sensor(name: str, nodes: list[str], circuit: Circuit, found: dict[str, Place], about: _Row) -> Iterator[_Row]:
    if all(node in found for node in nodes):
        pairs = [(node, "") for node in nodes]
        yield {"name": name, "kind": "sensor", "pairs": pairs, "base_kv": circuit.bases_kv[nodes[0]], **about}


def _add_buses(net: Net, rows: list[_Row], found: dict[str, Place]) -> pd.DataFrame:
    table = pd.DataFrame(rows).assign(site=[*map(_site, rows)])
    nodes = [max(row["pairs"][0]) if not row["pairs"][0][0] else row["pairs"][0][0] for row in rows]
    holder = {node: at for kind in ("node", "source") for at, node in enumerate(nodes) if rows[at]["kind"] == kind}
    above: dict[str, int] = {}
    for node, place in found.items():  # parents come first
        above[node] = holder.get(
            place.parent,
            above.get(place.parent, int(table.index[table.kind == "source"][0]) if not place.parent else 0),
        )
    upstream = [above[node] if holder.get(node, at) == at else holder[node] for at, node in enumerate(nodes)]
    pp.create_buses(net, len(rows), table.base_kv.to_numpy(), name=table.name.to_numpy())
    net.bus[["kind", "site", "element", "base_kv"]] = table[["kind", "site", "element", "base_kv"]].fillna("")
    net.bus["pairs"] = table.pairs.map(json.dumps)
    net.bus[["phase", "distance_km"]] = [found[node][:2] for node in nodes]
    net.bus["upstream"] = np.where(table.kind == "source", table.index, upstream)
    linked = table.index[table.kind != "source"]
    pp.create_switches(net, linked, net.bus.upstream[linked], "b")
    pp.create_loads(net, table.index, table.p_mw.fillna(0).to_numpy(), table.q_mvar.fillna(0).to_numpy())
    laws = [row.get("law", CONSTANT) for row in rows]
    net["load_laws"] = pd.DataFrame(laws, columns=[f"law_{at}" for at in range(len(CONSTANT))])
    return table


def _add_network(net: Net, table: pd.DataFrame, circuit: Circuit, found: dict[str, Place], params: GridParams) -> None:
    for row in table[table.kind == "source"].itertuples():
        own = {"own_r_pu": row.own_r_pu, "own_x_pu": row.own_x_pu}
        pp.create_ext_grid(net, row.Index, params.substation_vm_pu or row.vm_pu, name=row.element, **own)
    net["dead_nodes"] = pd.DataFrame({"name": [node for node in circuit.bases_kv if node not in found]}, dtype=object)
    if lines := [
        name for name, each in circuit.branches.items() if name.startswith("line.") and _is_whole(each, circuit, found)
    ]:
        pp.create_lines_from_parameters(net, [0] * len(lines), [0] * len(lines), 1.0, 1.0, 1.0, 0.0, 1.0, name=lines)
    first_on: dict[str, int] = {}
    for row in table[table.kind == "sensor"].reindex(columns=["name", "pairs", "tap", "bank"]).itertuples():
        name = row.name.partition(".")[2]
        if isinstance(row.tap, dict):
            bus = first_on.setdefault(str(row.pairs), row.Index)  # those in parallel share one
            taps = row.tap | {"tap_min": -row.tap["tap_max"], "tap_neutral": 0, "tap_changer_type": "Ratio"}
            pp.create_transformer_from_parameters(net, bus, bus, 1.0, 1.0, 1.0, 0.1, 1.0, 0.0, 0.0, name=name, **taps)
        elif isinstance(row.bank, dict):
            pp.create_shunt(net, row.Index, name=name, **row.bank)
    set_limits(net, params)


def _is_whole(line: elements.Branch, circuit: Circuit, found: dict[str, Place]) -> bool:
    """Whether it has supply, no open conductor and one voltage. Any other keeps its admittances."""
    size, bases = len(line.nodes) // 2, {circuit.bases_kv[node] for node in line.nodes if node}
    closed = (np.abs(np.diag(line.admittance[:size, size:])) > 1e-11).all()
    return bool(closed and len(bases) == 1 and all(node in found for node in line.nodes if node))


def _sgens(plants: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    bus = plants.element.map(pd.Series(table.index, table.element)[lambda own: own.index.isin(plants.element)])
    kinds = plants.name.astype(str).str.partition(".", expand=False).str[0]
    sgens = pd.DataFrame(
        {"name": plants.name.map(lambda name: name.partition(".")[2]), "bus": bus, "origin": plants.index}
    )
    powers = {
        "peak_p_mw": "peak_kw",
        "q_mvar": "q_kvar",
        "sn_mva": "kva",
        "min_q_mvar": "min_kvar",
        "max_q_mvar": "max_kvar",
    }
    sgens = sgens.assign(**{name: plants[own].astype(float) / 1e3 for name, own in powers.items()})
    sgens["type"] = kinds.map({"generator": "gen", "storage": "battery"}).fillna("PV")
    sgens = sgens.assign(
        kind=np.where(kinds == "storage", "storage", "sgen"), holds_voltage=False, controllable=kinds == "pv"
    )
    return sgens[bus.notna() & (kinds != "device")].astype({"bus": int})


def _checked(
    grid: SourceCircuit, net: Net, table: pd.DataFrame, plants: pd.DataFrame, wiring: dict[str, Wiring]
) -> list[str]:
    """Our solver against OpenDSS on the model's script, and that against the user's."""
    made = (
        plants.set_index("element").reindex(table.element)[["p_kw", "q_kvar"]].astype(float).fillna(0).to_numpy().T
        / 1e3
    )
    demand = np.array([1.0, 0.3])[:, None] * (table[["p_mw", "q_mvar"]].fillna(0).to_numpy().T - made)[:, None]
    ours, theirs = (make_power_flow(net, solver).solve(*demand) for solver in ("auto", "opendss"))
    if not (solved := np.isfinite(theirs.loss_mw)).any():
        _refuse_loose_ends(grid, table, wiring)
        raise InputError(
            f"{grid.source}: its power flow diverges in OpenDSS, even at 30% of its load. Check its units."
        )
    apart_pu, apart_mw = (
        np.abs(ours.vm_pu - theirs.vm_pu)[solved].max(axis=0),
        np.abs(ours.loss_mw - theirs.loss_mw)[solved].max(),
    )
    if not (
        apart_pu.max() < 10 * _TOLERANCE and apart_mw < 10 * _TOLERANCE * np.nanmax(np.abs(theirs.p_mw).sum(axis=1))
    ):
        _refuse_loose_ends(grid, table, wiring)
        if np.isnan(apart_pu).any():
            raise InputError(
                f"{grid.source}: voltvar's solver diverges where OpenDSS does not. Look for a load near voltage "
                "collapse or a part of the circuit without a path to earth, and report this as a bug."
            )
        name = table.name[apart_pu.argmax()]
        raise InputError(
            f"{grid.script.place_of(name)}: voltvar's solver is not OpenDSS's at {name}, "
            f"by {apart_pu.max():.2g} p.u. Look for an unusual connection or load model, and report this as a bug."
        )
    least_mw, least_pu = max(apart_mw, 1e-12), max(apart_pu.max(), 1e-12)
    notes = [f"Checked against OpenDSS: the model agrees to {least_mw:.0e} MW of loss and {least_pu:.0e} p.u."]
    if (stated_mw := grid.surveyed["summary"]["loss_mw"]) is not None and solved[0] and grid.source not in IEEE_FEEDERS:
        notes.append(
            f"At the file's powers the model loses {theirs.loss_mw[0]:.6g} MW, and the file {stated_mw:.6g} MW."
        )
    return notes


def _refuse_loose_ends(grid: SourceCircuit, table: pd.DataFrame, wiring: dict[str, Wiring]) -> None:
    """Name a load or plant that is connected to earth where no current can return from there."""
    for row in table[table.kind.isin(DRAWING)].itertuples():
        if wiring[row.site].floats and any("" in pair for pair in row.pairs):
            raise InputError(
                f"{grid.script.place_of(row.name)}: {row.name} is connected to earth, but bus {row.site} lies behind a "
                "delta winding and has no path to earth. Connect it between two phases, or earth the winding."
            )
