"""The model's script: the user's, with nothing left that moves by itself, and a plain generator for each plant."""

import numpy as np
import pandas as pd

from voltvar.config import Device, GridParams
from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.grid.circuit import engine_of
from voltvar.opendss.engine import Engine
from voltvar.opendss.script import PLANTS
from voltvar.opendss.syntax import command
from voltvar.readers.circuits.source import SourceCircuit

_PLANTS_OF = {"ieee13": 4, "ieee34": 6, "ieee123": 24}
_WIDE = {"vminpu": "0.7", "vmaxpu": "1.3"}
_JUMPING_MODELS, _FIXED_Q_MODELS, _REACTIVE_SHARE = (3, 4, 6, 7), (6, 7), 0.44
_COLUMNS = ["name", "bus1", "phases", "conn", "kv", "vminpu", "vmaxpu", "p_kw", "q_kvar", "kva", "peak_kw"]


def frozen(grid: SourceCircuit, params: GridParams) -> tuple[list[str], pd.DataFrame, list[Device] | None, list[str]]:
    """The commands; the plants, with each one's `element`; the listed devices, each at its plant's bus; and notes."""
    found, notes = grid.surveyed, list[str]()
    if unmodelled := found["unmodelled"]:
        raise InputError(
            f"{grid.script.place_of(unmodelled[0])}: voltvar cannot model {unmodelled[0]}"
            f"{f', nor {listed(unmodelled[1:])}' * (len(unmodelled) > 1)}. Make it a Load, or remove it."
        )
    commands = ["set controlmode=off" if each.text == "solve" else each.text for each in grid.script.commands]
    commands += [
        command("disable", [("", name)]) for name in (*found["other_controls"], *(p["name"] for p in found["plants"]))
    ]
    engine = engine_of(commands := [*commands, "set controlmode=off", *found["freeze"], "makebuslist"])
    if controls := found["other_controls"]:
        notes.append(f"Changed: {listed(controls)} no longer act. Switches stay as they have left them.")

    factor, jumping, plants = engine.circuit.Solution.LoadMult, [], [*found["plants"]]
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
    devices = params.devices and [_placed(each, number, engine, plants) for number, each in enumerate(params.devices)]
    table = pd.DataFrame(plants).reindex(columns=[*_COLUMNS, "min_kvar", "max_kvar"])
    table["element"] = [f"generator.{name.replace('.', '_')}_plant" for name in table.name]
    for row in table.to_dict("records"):
        given = {key: str(row[key]) for key in ("phases", "bus1", "conn", "kv", "vminpu", "vmaxpu")}
        given |= {"model": "1", "kw": repr(row["p_kw"]), "kvar": repr(row["q_kvar"])}
        commands.append(command("new", [("", row["element"]), *given.items()]))
    commands += ["set loadmult=1", "set genmult=1", "set loadmodel=powerflow", "set maxcontroliter=100", "makebuslist"]
    return commands, table, devices, notes


def _benchmark_plants(engine: Engine, count: int) -> list[dict]:
    """One on the connection of each of the largest loads, and as large."""
    plants = list[dict]()
    for name, element in engine.each("load"):
        own = {key: element.Properties(key).Val for key in ("bus1", "phases", "conn", "kv")}
        kw = float(element.Properties("kw").Val)
        own |= {"name": f"pv.{name}", "p_kw": 0.0, "q_kvar": 0.0, "peak_kw": kw, "kva": kw}
        plants.append(own | _WIDE | {"min_kvar": -_REACTIVE_SHARE * kw, "max_kvar": _REACTIVE_SHARE * kw})
    return sorted(plants, key=lambda plant: -plant["peak_kw"])[:count]


def _placed(device: Device, number: int, engine: Engine, plants: list[dict]) -> Device:
    """A device at a bus, or at some of its phases as in `675.1`, gets a plant of its own, connected in wye."""
    label = str(device.bus).strip().lower()
    if any(plant["name"] == label for plant in plants):
        return device
    (site, *phases), setting = label.split("."), f"params.yaml: `grid.devices.{number}.bus` is {device.bus!r}"
    if site in PLANTS or site not in engine.circuit.AllBusNames:
        raise InputError(
            f"{setting}, which is no bus or plant of the circuit. Name one as in 675, 675.1 or pvsystem.a."
        )
    bus = engine.circuit.Buses[site]
    present = [str(node) for node in bus.Nodes if node <= 3]
    if not set(phases) <= set(present) or len(set(phases)) < len(phases) or not present:
        raise InputError(f"{setting}, but that bus has the phases {', '.join(present)}. Choose among them.")
    phases, name = phases or present, f"device.{number}"
    own = {"name": name, "bus1": ".".join([site, *phases]), "phases": len(phases), "conn": "wye", "kva": np.nan}
    own |= {"kv": repr(bus.kVBase * (3**0.5 if len(phases) > 1 else 1)), "p_kw": 0.0, "q_kvar": 0.0, "peak_kw": 0.0}
    plants.append(own | _WIDE)
    return device.changed({"bus": name, "name": device.name or f"{'inverter' if device.peak_p_mw else 'svc'}_{label}"})
