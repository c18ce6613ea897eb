"""An export, run by onnxruntime: as one of our controllers, and as one of pandapower's."""

from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import onnxruntime
import pandapower as pp
from pandapower.control.basic_controller import Controller

from voltvar.control.controller.trips import TRIP_FIELDS
from voltvar.errors import InputError
from voltvar.export.card import CARD, read_card
from voltvar.export.models import (
    HOUR,
    NEXT_STATE,
    OBSERVATION,
    POSITION,
    PREVIOUS,
    PREVIOUS_POSITION,
    REPORTED,
    SETPOINT,
    STATE,
)
from voltvar.files.stored import sha256
from voltvar.files.text import listed
from voltvar.grid import Solution
from voltvar.grid.metering import Metering
from voltvar.grid.solver.reference import read_solution
from voltvar.grid.steppers import POSITION_COLUMNS, make_tap_act
from voltvar.history.series import hour_of
from voltvar.runtime.types import Array, Net
from voltvar.simulation import Measurement, PlantReport

# The sign of an injection, and the columns that hold it.
_REACTIVE = {
    "sgen": (1, ["q_mvar"]),
    "storage": (-1, ["q_mvar"]),
    "asymmetric_sgen": (1, ["q_a_mvar", "q_b_mvar", "q_c_mvar"]),
}


class _Model(NamedTuple):
    session: onnxruntime.InferenceSession
    readings: list[int]  # their places among a measurement's values
    devices: list[int]
    state: slice  # its part of the controller's
    takes_report: bool


class ExportedController:
    """The controller in a folder that `voltvar export` wrote.

    `card` is its card, `state` what it remembers, and `position` where it last sent the taps and banks.
    `is_tripped` and `reset_interlock` are as for a checkpoint's controller.
    """

    def __init__(self, folder: str | Path) -> None:
        folder = Path(folder).parent if Path(folder).is_file() else Path(folder)
        if not (folder / CARD).is_file():
            raise InputError(f"{folder} has no {CARD}. Give the folder that `voltvar export` wrote.")
        self.card = read_card(folder / CARD)
        self._models: list[_Model] = []
        state_elements: list[dict[str, Any]] = []
        self.metering = Metering.everywhere(len(self.card["buses"]))
        names = self.metering.names(self.card["buses"])
        position, options = {name: number for number, name in enumerate(names)}, onnxruntime.SessionOptions()
        own_p = len(names) + sum(len(model["outputs"][0]["elements"]) for model in self.card["models"])
        self.position: Array | None = None
        self.steppers: list[dict[str, Any]] = next(
            (each["elements"] for each in self.card["models"][0]["outputs"] if each["name"] == POSITION), []
        )
        options.intra_op_num_threads = 1
        onnxruntime.disable_telemetry_events()
        for model in self.card.get("models_with_state", self.card["models"]):
            if not (path := folder / model["file"]).is_file() or sha256(path) != model["sha256"]:
                raise InputError(f"{path} is missing, or is not the file of its card. Run `voltvar export` again.")
            session = onnxruntime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
            elements = {tensor["name"]: tensor["elements"] for tensor in model["inputs"]}
            readings, devices = elements[OBSERVATION], [each["device"] for each in elements[PREVIOUS]]
            places = [own_p + each["device"] if "device" in each else position[each["name"]] for each in readings]
            first = len(state_elements)
            state_elements += elements.get(STATE, [])
            self._models.append(
                _Model(session, places, devices, slice(first, len(state_elements)), REPORTED in elements)
            )
        self.state: Array | None = np.array([each["initial"] for each in state_elements]) if state_elements else None
        self._state_names = np.array([each["name"] for each in state_elements], str)

    @property
    def is_tripped(self) -> bool:
        return self.state is not None and bool(self.state[self._state_names == "is_tripped"].any())

    def reset_interlock(self) -> None:
        if self.state is not None:
            self.state = np.where(np.isin(self._state_names, TRIP_FIELDS), 0.0, self.state)

    def decide(self, measurement: Measurement) -> Array:
        if len(measurement.observation) != len(self.metering):
            raise InputError(f"The controller takes {len(self.metering)} readings, not {len(measurement.observation)}.")
        values, previous_mvar, setpoints_mvar = measurement.values, np.asarray(measurement.setpoint_mvar, float), []
        next_states = []
        for model in self._models:
            inputs = {OBSERVATION: values[model.readings], PREVIOUS: previous_mvar[model.devices]}
            if self.state is not None:
                inputs[STATE] = self.state[model.state]
            if model.takes_report:
                inputs[REPORTED] = (measurement.report or PlantReport()).flags(len(model.devices), self.card["open"])
            if self.steppers:
                if measurement.position is None or len(measurement.position) != len(self.steppers):
                    raise InputError(f"The controller also takes a `position` of {len(self.steppers)} numbers.")
                inputs |= {
                    PREVIOUS_POSITION: np.array(measurement.position, float),
                    HOUR: np.array([measurement.hour], float),
                }
            outputs = dict(zip((SETPOINT, NEXT_STATE, POSITION), model.session.run(None, inputs), strict=False))
            self.position = outputs.get(POSITION)
            setpoints_mvar.append(outputs[SETPOINT])
            next_states.append(outputs.get(NEXT_STATE, np.zeros(0)))
        if self.state is not None:
            self.state = np.concatenate(next_states)
        return np.concatenate(setpoints_mvar)


class VoltVarController(Controller):
    """An export as a controller of `net`, for `run_timeseries`. It decides once a time step.

    A device that came from the net's elements shares its set point among them, by their ratings. Any other uses the
    `sgen` of its name at its bus, which is made if there is none. A `gen` takes no reactive set point, so it is taken
    out of service, and a new `sgen` follows its `p_mw` and `scaling`. `setpoint_mvar` has the last decision.
    Taps and banks move too, if the export has them. A time step is 15 minutes, and step 0 is at `start_hour`.
    """

    json_excludes: ClassVar[list[str]] = [*Controller.json_excludes, "_controller"]

    def __init__(self, net: Net, folder: str | Path, start_hour: float = 0.0, **options: Any) -> None:
        self.folder, self._controller = str(Path(folder).resolve()), ExportedController(folder)
        card = self._controller.card
        if odd := net.bus.index.symmetric_difference(card["buses"]).tolist():
            raise InputError(f"{folder} is for {card['feeder']}, whose buses differ from this net's at {listed(odd)}.")
        self.stand_ins: list[tuple[int, int]] = []  # each `gen`, and its `sgen`
        self.shares = [
            [self._movable(net, *member) for member in _members(net, device)]
            for model in card["models"]
            for device in model["outputs"][0]["elements"]
        ]
        self.setpoint_mvar, self.applied = self._injected_mvar(net), False
        self.start_hour, self.hour = start_hour, None
        for member in (member for stepper in self._controller.steppers for member in stepper["members"]):
            if member["element"] not in net[member["table"]].index:
                raise InputError(f"{folder} moves {member['table']} {member['element']}, which this net lacks. Add it.")
            make_tap_act(net, member["table"], member["element"])
        super().__init__(net, **options)

    def time_step(self, net: Net, time: Any) -> None:
        self.hour = (self.start_hour + hour_of(time)) % 24 if isinstance(time, int | np.integer) else None

    def initialize_control(self, net: Net) -> None:
        self.applied = False
        for gen, sgen in self.stand_ins:
            net.sgen.at[sgen, "p_mw"] = net.gen.p_mw[gen] * net.gen.scaling[gen]

    def is_converged(self, net: Net) -> bool:
        return self.applied

    def control_step(self, net: Net) -> None:
        if not hasattr(self, "_controller"):  # the net was saved and loaded
            self._controller = ExportedController(self.folder)
        order = net.bus.index.get_indexer(self._controller.card["buses"])
        observation = Metering.everywhere(len(order)).read(Solution(*(values[order] for values in read_solution(net))))
        buses = [
            device["bus"] for model in self._controller.card["models"] for device in model["outputs"][0]["elements"]
        ]
        made_mw = [
            sum(net[f"res_{name}"].p_mw[net[name].bus == bus].sum() for name in ("sgen", "gen")) / buses.count(bus)
            for bus in buses
        ]
        groups = [stepper["members"] for stepper in self._controller.steppers]
        own = (net[first["table"]].at[first["element"], POSITION_COLUMNS[first["table"]]] for first, *_ in groups)
        stepped = np.fromiter(own, float) if groups else None, getattr(self, "hour", None)
        self.setpoint_mvar = self._controller.decide(
            Measurement(observation, self._injected_mvar(net), np.array(made_mw), None, *stepped)
        )
        for members, position in zip(groups, self._controller.position if groups else (), strict=True):  # type: ignore[arg-type]
            for each in members:
                column = POSITION_COLUMNS[each["table"]]
                net[each["table"]].at[each["element"], column] = int(each["offset"] + each["sign"] * position)
        for setpoint_mvar, shares in zip(self.setpoint_mvar, self.shares, strict=True):
            for name, index, share in shares:
                if not net[name].scaling[index] or not net[name].in_service[index]:
                    raise InputError(
                        f"{name} {index} can inject nothing. Put it in service with a scaling of 1, and vary its p_mw."
                    )
                sign, columns = _REACTIVE[name]
                net[name].loc[index, columns] = sign * share * setpoint_mvar / net[name].scaling[index] / len(columns)
        self.applied = True

    def _injected_mvar(self, net: Net) -> Array:
        def of(name: str, index: int) -> float:
            sign, columns = _REACTIVE[name]
            return float(sign * net[name].loc[index, columns].sum() * net[name].scaling[index])

        return np.array([sum(of(name, index) for name, index, _ in shares) for shares in self.shares], float)

    def _movable(self, net: Net, name: str, index: int, share: float) -> tuple[str, int, float]:
        if name != "gen":
            return name, index, share
        gen, label = net.gen.loc[index], f"stand-in for gen {index}"
        earlier = net.sgen.index[net.sgen.name == label]
        sgen = int(earlier[0] if len(earlier) else pp.create_sgen(net, gen.bus, gen.p_mw * gen.scaling, name=label))
        net.gen.at[index, "in_service"] = False
        self.stand_ins.append((index, sgen))
        return "sgen", sgen, share


def _members(net: Net, device: dict[str, Any]) -> list[tuple[str, int, float]]:
    """The table, index and share of each element that takes the device's set point."""
    tables = {"sgen": device["sgens"], **device.get("others", {})}
    members = [(name, int(index), share) for name, shares in tables.items() for index, share in shares.items()]
    if "others" not in device:  # such a card's model has no `gen` that holds a voltage
        gens = net.gen.index[(net.gen.bus == device["bus"]) & net.gen.in_service & ~net.gen.slack]
        members += [("gen", int(gen), 0.0 if members else 1 / len(gens)) for gen in gens]
    if members and all(net[name].bus.get(index) == device["bus"] for name, index, _ in members):
        return members
    at_bus = net.sgen[net.sgen.bus == device["bus"]]
    named = at_bus.index[at_bus.name.astype(str) == device["name"]]
    sgen = device["device"] if device["device"] in named else named[0] if len(named) else None
    return [("sgen", int(pp.create_sgen(net, device["bus"], 0.0, name=device["name"]) if sgen is None else sgen), 1.0)]
