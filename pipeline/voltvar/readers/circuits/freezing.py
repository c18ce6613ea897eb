"""The model's script: the user's, with nothing left that moves by itself, and a plain generator for each plant."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from voltvar.config import Device, GridParams
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid.circuit import circuit_in, engine_of
from voltvar.opendss import elements
from voltvar.opendss.engine import Engine
from voltvar.opendss.inverters import InverterLimits, inverter_limits
from voltvar.opendss.script import PLANTS
from voltvar.opendss.syntax import command
from voltvar.readers.circuits.inverters import stated_range_kvar
from voltvar.readers.circuits.source import SourceCircuit
from voltvar.readers.circuits.topology import places
from voltvar.readers.circuits.wiring import Wiring, has_loose_star, wirings
from voltvar.readers.grids.devices import REACTIVE_SHARE

_PLANTS_OF = {"ieee13": 4, "ieee34": 6, "ieee123": 24}
_WIDE = {"vminpu": "0.7", "vmaxpu": "1.3"}
_JUMPING_MODELS, _FIXED_Q_MODELS = (3, 4, 6, 7), (6, 7)
_COLUMNS = ["name", "bus1", "phases", "conn", "kv", "vminpu", "vmaxpu", "p_kw", "q_kvar", "kva", "peak_kw"]


class Frozen(NamedTuple):
    commands: list[str]
    plants: pd.DataFrame  # with each one's `element`
    devices: list[Device] | None  # those that the parameters list, each at its plant's bus
    inverters: dict[str, InverterLimits]  # by the plant's name
    notes: list[str]


def frozen(grid: SourceCircuit, params: GridParams) -> Frozen:
    found, notes = grid.surveyed, list[str]()
    if unmodelled := found["unmodelled"]:
        raise InputError(
            f"{grid.script.place_of(unmodelled[0])}: voltvar cannot model {unmodelled[0]}"
            f"{f', nor {listed(unmodelled[1:])}' * (len(unmodelled) > 1)}. Make it a Load, or remove it."
        )
    commands = ["set controlmode=off" if each.text == "solve" else each.text for each in grid.script.commands]
    engine = engine_of([*commands, "makebuslist"])
    inverters = inverter_limits(engine)
    shunts = [shunt for kind in ("load", *PLANTS) for shunt, _ in elements.shunts(engine, kind)]
    replaced = (*found["other_controls"], *(plant["name"] for plant in found["plants"]))
    stilling = [command("disable", [("", name)]) for name in replaced]
    stilling += ["set controlmode=off", *found["freeze"], "makebuslist"]
    engine.run(*stilling)
    commands += stilling
    if controls := found["other_controls"]:
        notes.append(f"Changed: {listed(controls)} no longer act. Switches stay as they have left them.")

    factor, jumping, plants = engine.circuit.Solution.LoadMult, [], [dict(plant) for plant in found["plants"]]
    for plant in plants:
        if plant["name"].startswith("pvsystem."):
            plant |= stated_range_kvar(inverters[plant["name"]])
    for load in engine.circuit.Loads:
        own_factor = factor if load.Status == 0 else 1.0
        kw, kvar = repr(own_factor * load.kW), repr((1.0 if load.Model in _FIXED_Q_MODELS else own_factor) * load.kvar)
        jumping += [load.Name] * (load.Model in _JUMPING_MODELS)
        wide = _WIDE if grid.source in _PLANTS_OF or load.Model in _JUMPING_MODELS else {}
        given = {"kw": kw, "kvar": kvar, "status": "variable"} | wide
        commands.append(command("edit", [("", f"load.{load.Name}"), *given.items()]))
    if jumping and grid.source not in _PLANTS_OF:
        notes.append(
            f"Changed: {len(jumping)} loads whose power would jump at a bound keep their model from 0.7 to 1.3."
        )
    if grid.source in _PLANTS_OF and not params.devices:
        plants += _benchmark_plants(engine, _PLANTS_OF[grid.source])
    circuit = circuit_in(engine)
    wiring = wirings(circuit, places(circuit, {}), shunts)
    if loose := [shunt for shunt in shunts if shunt.bus in wiring and has_loose_star(shunt, wiring[shunt.bus])]:
        commands += _put_in_delta(loose, plants)
        notes.append(
            f"Changed: {listed([shunt.name for shunt in loose])} are connected in delta, as no current can return "
            "from their star point."
        )
    devices = params.devices and [
        _placed(each, number, engine, wiring, plants) for number, each in enumerate(params.devices)
    ]
    table = pd.DataFrame(plants).reindex(columns=[*_COLUMNS, "min_kvar", "max_kvar"])
    table["element"] = [f"generator.{name.replace('.', '_')}_plant" for name in table.name]
    for row in table.to_dict("records"):
        given = {key: str(row[key]) for key in ("phases", "bus1", "conn", "kv", "vminpu", "vmaxpu")}
        given |= {"model": "1", "kw": repr(row["p_kw"]), "kvar": repr(row["q_kvar"])}
        commands.append(command("new", [("", row["element"]), *given.items()]))
    commands += _redirected_sensors(engine, dict(zip(table.name, table.element, strict=True)))
    commands += ["set loadmult=1", "set genmult=1", "set loadmodel=powerflow", "set maxcontroliter=100", "makebuslist"]
    return Frozen(commands, table, devices, inverters, notes)


def _put_in_delta(shunts: list[elements.Shunt], plants: list[dict]) -> list[str]:
    """Reconnect those that are among `plants`, and return the commands that reconnect the loads.

    At balanced voltages both connections draw the same currents. In wye, nothing but the element itself would hold
    the voltage of its star point, and voltvar's solver would diverge.
    """
    by_name, commands = {plant["name"]: plant for plant in plants}, []
    for shunt in shunts:
        connection = {"conn": "delta", "bus1": _terminal([phase for phase, _ in shunt.pairs])}
        if shunt.name in by_name:
            by_name[shunt.name] |= connection
        else:
            commands.append(command("edit", [("", shunt.name), *connection.items()]))
    return commands


def _terminal(nodes: list[str]) -> str:
    """Some nodes of one bus, as in `675.1.2`."""
    return ".".join([elements.bus_of(nodes[0]), *(node.rpartition(".")[2] for node in nodes)])


def _redirected_sensors(engine: Engine, generators: dict[str, str]) -> list[str]:
    """The commands that make each `CapControl` that measures at a plant measure at the generator in its place."""
    commands = []
    for control in engine.circuit.CapControls:
        if generator := generators.get(control.MonitoredObj.lower()):
            commands.append(command("edit", [("", f"capcontrol.{control.Name}"), ("element", generator)]))
            commands.append(command("close", [("", f"capacitor.{control.Capacitor}"), ("", "1")]))  # an edit opens it
    return commands


def _benchmark_plants(engine: Engine, count: int) -> list[dict]:
    """One on the connection of each of the largest loads, and as large."""
    plants = list[dict]()
    for name, element in engine.each("load"):
        own = {key: element.Properties(key).Val for key in ("bus1", "phases", "conn", "kv")}
        kw = float(element.Properties("kw").Val)
        own |= {"name": f"pv.{name}", "p_kw": 0.0, "q_kvar": 0.0, "peak_kw": kw, "kva": kw}
        plants.append(own | _WIDE | {"min_kvar": -REACTIVE_SHARE * kw, "max_kvar": REACTIVE_SHARE * kw})
    return sorted(plants, key=lambda plant: -plant["peak_kw"])[:count]


def _placed(device: Device, number: int, engine: Engine, wiring: dict[str, Wiring], plants: list[dict]) -> Device:
    """A device at a bus, or at some of its phases as in `675.1`, gets a plant of its own.

    That is connected in wye, to the neutral if the bus has one. On a bus that floats it is connected in delta.
    """
    label = str(device.bus).strip().lower()
    if any(plant["name"] == label for plant in plants):
        return device
    (site, *phases), setting = label.split("."), f"params.yaml: `grid.devices.{number}.bus` is {device.bus!r}"
    if site in PLANTS or site not in engine.circuit.AllBusNames:
        raise InputError(
            f"{setting}, which is no bus or plant of the circuit. Name one as in 675, 675.1 or pvsystem.a."
        )
    if site not in wiring:
        raise InputError(f"{setting}, which has no supply. Choose a bus behind the substation.")
    present = [node.rpartition(".")[2] for node in wiring[site].phases]
    if not set(phases) <= set(present) or len(set(phases)) < len(phases) or not present:
        raise InputError(f"{setting}, but that bus has the phases {', '.join(present)}. Choose among them.")
    phases, name = phases or present, f"device.{number}"
    nodes, line_kv = [f"{site}.{phase}" for phase in phases], engine.circuit.Buses[site].kVBase * 3**0.5
    if not wiring[site].floats:
        terminal = _terminal([*nodes, wiring[site].neutral] if wiring[site].neutral else nodes)
        kv = line_kv if len(nodes) > 1 else engine.circuit.Buses[site].kVBase
        own = {"bus1": terminal, "phases": len(nodes), "conn": "wye", "kv": repr(kv)}
    elif len(nodes) > 1:
        own = {"bus1": _terminal(nodes), "phases": 1 if len(nodes) == 2 else 3, "conn": "delta", "kv": repr(line_kv)}
    else:
        raise InputError(f"{setting}, but that bus has no neutral and no path to earth. Name two phases, or the bus.")
    own |= {"name": name, "kva": np.nan, "p_kw": 0.0, "q_kvar": 0.0, "peak_kw": 0.0}
    plants.append(own | _WIDE)
    return device.changed({"bus": name, "name": device.name or f"{'inverter' if device.peak_p_mw else 'svc'}_{label}"})
