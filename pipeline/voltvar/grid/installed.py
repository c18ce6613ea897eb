"""The local controls that a feeder's file describes: where each one stands, and its settings today."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from voltvar.grid.circuit import circuit_of, commands_of, engine_of, pairs_of, stepped_of
from voltvar.grid.feeder import Feeder
from voltvar.grid.sensors import USUAL_SECONDARY_V, Regulator, regulators_of
from voltvar.opendss.controls import Control, controls_of, volt_var_curve
from voltvar.opendss.elements import bus_of
from voltvar.opendss.engine import Engine
from voltvar.opendss.inverters import InverterLimits, inverter_limits, stated_peak_mw
from voltvar.opendss.script import OTHER_CONTROLS, PLANTS
from voltvar.opendss.syntax import fields
from voltvar.runtime.types import Array

BASE_V = 120.0
MARK = "voltvar_settings"  # in a written file of settings, so that a later run may replace it
_CONNECTION = ("phases", "bus1", "conn", "kv", "vminpu", "vmaxpu")
_REGULATOR_PROPERTIES = {"setpoint_v": "vreg", "bandwidth_v": "band", "r_v": "r", "x_v": "x", "delay_s": "delay"}
_REGULATOR_PROPERTIES |= {"pt_ratio": "ptratio", "ct_primary_a": "ctprim"}
_BANK_PROPERTIES = {"on_v": "onsetting", "off_v": "offsetting", "delay_s": "delay", "pt_ratio": "ptratio"}


class Curve(NamedTuple):
    """One device's points. Positive Q is injected."""

    vm_pu: Array
    q_mvar: Array


class Band(NamedTuple):
    """The settings of one tap changer or bank. The compensation is the drop at the rated current."""

    setpoint_pu: float
    bandwidth_pu: float
    r_pu: float
    x_pu: float
    delay_s: float


@dataclass(frozen=True)
class Inverter:
    """A device. The fields from `element` on are those of a circuit."""

    name: str
    rating_mva: float
    old_curve: Curve | None = None
    notes: list[str] = field(default_factory=list)
    element: str = ""  # its class and name
    limits: InverterLimits | None = None  # if it is a PVSystem or a Storage of the script
    stated_peak_mw: float = 0.0  # its Pmpp or kWRated
    connection: dict[str, str] = field(default_factory=dict)  # as the properties of a PVSystem
    sensed_between: list[str] = field(default_factory=list)  # for `MonBus`, unless it measures to earth
    sensed_base_v: float = 0.0


@dataclass(frozen=True)
class Relay:
    """The control of a tap changer or a bank. The fields from `volts_per_pu` on are those of a circuit."""

    name: str
    is_tap: bool
    old: dict[str, float]  # the settings that the file states, by their names in settings.csv
    notes: list[str] = field(default_factory=list)
    volts_per_pu: float = BASE_V  # behind its potential transformer
    pt_ratio: float | None = None
    regulator: Regulator | None = None
    elements: list[str] = field(default_factory=list)  # that it moves, each with its class
    controls: list[Control] = field(default_factory=list)  # that move them today
    start_command: str = ""  # puts a bank where the script leaves it


@dataclass(frozen=True)
class Installed:
    """An inverter for each device and a relay for each tap changer and bank, in the feeder's order."""

    inverters: list[Inverter]
    relays: list[Relay]
    inverter_controls: list[Control] = field(default_factory=list)
    element_names: frozenset[str] = frozenset()  # of the script, with those that are disabled


def installed_controls(feeder: Feeder) -> Installed:
    return _in_circuit(feeder) if feeder.is_unbalanced else _in_net(feeder)


def _in_net(feeder: Feeder) -> Installed:
    steppers, relays = feeder.steppers, []
    for name, is_tap, (lower_v, upper_v) in zip(
        steppers.names, steppers.is_tap, BASE_V * steppers.band_pu.T, strict=True
    ):
        of_tap = {"setpoint_v": (lower_v + upper_v) / 2, "bandwidth_v": upper_v - lower_v}
        old = of_tap if is_tap else {"on_v": lower_v, "off_v": upper_v}
        relays.append(Relay(name, bool(is_tap), old if np.isfinite(lower_v) else {}))
    return Installed([*map(Inverter, feeder.control_names, feeder.devices.sn_mva)], relays)


def _in_circuit(feeder: Feeder) -> Installed:
    engine = engine_of([*_users_commands(commands_of(feeder.net)), "makebuslist"])
    inverter_controls = controls_of(engine, "invcontrol", "expcontrol")
    inverters = _circuit_inverters(feeder, engine, inverter_controls)
    names = {name.lower() for name in engine.circuit.AllElementNames}
    names |= {f"xycurve.{name}" for name in engine.circuit.XYCurves.AllNames}
    return Installed(inverters, _circuit_relays(feeder, engine), inverter_controls, frozenset(names))


def _users_commands(commands: tuple[str, ...]) -> tuple[str, ...]:
    """A model's script goes on after the user's: it disables the plants and their controls, and ends all control."""
    end = len(commands) - 1 - commands[::-1].index("set controlmode=off")
    while True:
        verb, *elements = (value for _, value in fields(commands[end - 1]))
        if verb != "disable" or elements[0].partition(".")[0] not in (*OTHER_CONTROLS, *PLANTS):
            return commands[:end]
        end -= 1


def _circuit_inverters(feeder: Feeder, engine: Engine, controls: list[Control]) -> list[Inverter]:
    model, limits, pairs = engine_of(commands_of(feeder.net)), inverter_limits(engine), pairs_of(feeder.net)
    nodes, inverters = list(engine.circuit.AllNodeNames), []
    for name, rating_mva, bus in zip(feeder.control_names, feeder.devices.sn_mva, feeder.device_bus, strict=False):
        row = feeder.net.bus.iloc[bus]
        element = str(row["name"])
        own = [control for control in controls if element in control.inverters]
        curves = [volt_var_curve(engine, each, limits[element]) for each in own if each.has_volt_var_curve]
        model.circuit.SetActiveElement(row.element)
        is_to_earth = not any(other for _, other in pairs[bus])
        inverters.append(
            Inverter(
                name=name,
                rating_mva=rating_mva,
                old_curve=Curve(*curves[0]) if curves else None,
                notes=[note for control in own for note in _inverter_notes(control)],
                element=element,
                limits=limits.get(element),
                stated_peak_mw=stated_peak_mw(engine, element) if element in limits else 0.0,
                connection={key: model.circuit.ActiveCktElement.Properties(key).Val for key in _CONNECTION},
                sensed_between=[] if is_to_earth else [_monitored(pair, nodes) for pair in pairs[bus]],
                sensed_base_v=1e3 * row.base_kv,
            )
        )
    return inverters


def _monitored(pair: list[str], nodes: list[str]) -> str:
    """`MonBus` does not go by a node's number, but by its place among the nodes of its bus."""
    bus = bus_of(max(pair))
    own = [node for node in nodes if bus_of(node) == bus]
    return ".".join([bus, *(str(own.index(node) + 1) for node in pair if node in own)])


def _inverter_notes(control: Control) -> list[str]:
    if not control.has_volt_var_curve:
        return [f"It had {control.name}, which follows no volt-var curve. The new curve replaces it."]
    notes = []
    if combined := control.properties["combimode"]:
        notes.append(f"It had the combined mode {combined.upper()}. The fit assumes volt-var alone.")
    if control.properties["refreactivepower"] != "varmax":
        notes.append("Its old curve was in shares of the available vars. It is shown as at no active power.")
    return notes


def _circuit_relays(feeder: Feeder, engine: Engine) -> list[Relay]:
    steppers, regulators, stepped = feeder.steppers, regulators_of(feeder), stepped_of(feeder.net)
    bases_kv, pairs = circuit_of(commands_of(feeder.net)).bases_kv, pairs_of(feeder.net)
    regulator_controls, bank_controls, relays = controls_of(engine, "regcontrol"), controls_of(engine, "capcontrol"), []
    for stepper, name in enumerate(steppers.names):
        members = [stepped[member] for member in np.flatnonzero(steppers.members.stepper == stepper)]
        elements = [member.element for member in members]
        own_names = [element.partition(".")[2] for element in elements]
        if steppers.is_tap[stepper]:
            own = [each for each in regulator_controls if each.properties["transformer"] in own_names]
            relays.append(_regulator_relay(name, elements, own, regulators[elements[0]]))
        else:
            own = [each for each in bank_controls if each.properties["capacitor"] in own_names]
            first_node, _ = pairs[steppers.bus[stepper]][0]
            relay = _bank_relay(name, elements, own, 1e3 * bases_kv[first_node])
            relays.append(replace(relay, start_command=members[0].command(steppers.start[stepper])))
    return relays


def _regulator_relay(name: str, elements: list[str], controls: list[Control], regulator: Regulator) -> Relay:
    control = next(each for each in controls if each.name == regulator.control)
    old = {setting: control.number(own) for setting, own in _REGULATOR_PROPERTIES.items()}
    if control.properties["ptphase"].isdecimal():
        old["pt_phase"] = control.number("ptphase")
    remarks = {
        f"It sensed the bus {control.properties['bus']}, so OpenDSS ignored its R and X. Now it senses its own "
        "winding.": control.properties["bus"],
        "It sensed its highest or lowest phase. Now it senses one phase.": "pt_phase" not in old,
        "It had a mode for reverse power. The fit assumes none.": any(map(control.is_set, ("reversible", "cogen"))),
        "Its delay was inverse to the error. Now it is fixed.": control.is_set("inversetime"),
        f"It had a voltage limit of {control.number('vlimit'):g} V. The fit assumes none.": control.number("vlimit"),
        "It had Z compensation. R and X replace it.": control.number("ldc_z"),
        "These transformers are in parallel. Give each these settings, and keep them in step.": len(elements) > 1,
    }
    notes = [note for note, applies in remarks.items() if applies]
    volts_per_pu = regulator.base_v / regulator.pt_ratio
    return Relay(name, True, old, notes, volts_per_pu, regulator.pt_ratio, regulator, elements, controls)


def _bank_relay(name: str, elements: list[str], controls: list[Control], base_v: float) -> Relay:
    old, pt_ratio = {}, base_v / BASE_V
    if not controls:
        notes = ["It has no control in your file. It needs a switch and a voltage control."]
    elif (kind := controls[0].properties["type"]) != "voltage":
        notes = [f"Its control was of the type {kind}. Now it goes by voltage."]
    else:
        old = {setting: controls[0].number(own) for setting, own in _BANK_PROPERTIES.items()}
        notes = [f"Its control measured at {controls[0].properties['element']}. Now it measures at the bank."]
        lowest_v, highest_v = USUAL_SECONDARY_V
        if lowest_v <= base_v / old["pt_ratio"] <= highest_v:
            pt_ratio = old["pt_ratio"]
        if controls[0].properties["element"] in elements:
            notes = []
    return Relay(name, False, old, notes, base_v / pt_ratio, pt_ratio, None, elements, controls)
