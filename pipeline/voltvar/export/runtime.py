"""An export, run by onnxruntime: as one of our controllers, and as one of pandapower's."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import onnxruntime
import pandapower as pp
from pandapower.control.basic_controller import Controller

from voltvar._files import sha256
from voltvar._text import listed
from voltvar._types import Array, Net
from voltvar.errors import InputError
from voltvar.export.card import CARD, read_card
from voltvar.export.models import OBSERVATION, PREVIOUS
from voltvar.grid.reference import read_solution
from voltvar.simulation import Measurement


class ExportedController:
    """The controller in a folder that `voltvar export` wrote. `card` is its card."""

    def __init__(self, folder: str | Path) -> None:
        folder = Path(folder).parent if Path(folder).is_file() else Path(folder)
        if not (folder / CARD).is_file():
            raise InputError(f"{folder} has no {CARD}. Give the folder that `voltvar export` wrote.")
        self.card, self._models = read_card(folder / CARD), []
        names = [f"{quantity}[{bus}]" for quantity in ("p_mw", "q_mvar", "vm_pu") for bus in self.card["buses"]]
        position, options = {name: number for number, name in enumerate(names)}, onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        onnxruntime.disable_telemetry_events()
        for model in self.card["models"]:
            if not (path := folder / model["file"]).is_file() or sha256(path) != model["sha256"]:
                raise InputError(f"{path} is missing, or is not the file of its card. Run `voltvar export` again.")
            session = onnxruntime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
            readings, devices = (tensor["elements"] for tensor in model["inputs"])
            self._models.append(
                (session, [position[each["name"]] for each in readings], [each["device"] for each in devices])
            )

    def decide(self, measurement: Measurement) -> Array:
        observation, previous_mvar = (
            np.asarray(measurement.observation, float),
            np.asarray(measurement.setpoint_mvar, float),
        )
        if len(observation) != 3 * len(self.card["buses"]):
            raise InputError(f"The controller takes {3 * len(self.card['buses'])} readings, not {len(observation)}.")
        return np.concatenate(
            [
                session.run(None, {OBSERVATION: observation[readings], PREVIOUS: previous_mvar[devices]})[0]
                for session, readings, devices in self._models
            ]
        )


class VoltVarController(Controller):
    """An export as a controller of `net`, for `run_timeseries`. It decides once a time step.

    A device that came from the net's `sgen`s shares its set point among them, by their ratings. Any other uses the
    `sgen` of its name at its bus, which is made if there is none. `setpoint_mvar` has the last decision.
    """

    json_excludes: ClassVar[list[str]] = [*Controller.json_excludes, "_controller"]

    def __init__(self, net: Net, folder: str | Path, **options: Any) -> None:
        self.folder, self._controller = str(Path(folder).resolve()), ExportedController(folder)
        card = self._controller.card
        if odd := net.bus.index.symmetric_difference(card["buses"]).tolist():
            raise InputError(f"{folder} is for {card['feeder']}, whose buses differ from this net's at {listed(odd)}.")
        self.shares = [_sgens_of(net, device) for model in card["models"] for device in model["outputs"][0]["elements"]]
        self.setpoint_mvar, self.applied = self._injected_mvar(net), False
        super().__init__(net, **options)

    def initialize_control(self, net: Net) -> None:
        self.applied = False

    def is_converged(self, net: Net) -> bool:
        return self.applied

    def control_step(self, net: Net) -> None:
        if not hasattr(self, "_controller"):  # the net was saved and loaded
            self._controller = ExportedController(self.folder)
        order = net.bus.index.get_indexer(self._controller.card["buses"])
        observation = np.concatenate([values[order] for values in read_solution(net)])
        self.setpoint_mvar = self._controller.decide(Measurement(observation, self._injected_mvar(net)))
        for setpoint_mvar, shares in zip(self.setpoint_mvar, self.shares, strict=True):
            for sgen, share in shares:
                if not net.sgen.scaling[sgen] or not net.sgen.in_service[sgen]:
                    raise InputError(
                        f"sgen {sgen} can inject nothing. Put it in service with a scaling of 1, and vary its p_mw."
                    )
                net.sgen.at[sgen, "q_mvar"] = share * setpoint_mvar / net.sgen.scaling[sgen]
        self.applied = True

    def _injected_mvar(self, net: Net) -> Array:
        injected_mvar = net.sgen.q_mvar * net.sgen.scaling
        return np.array([sum(injected_mvar[sgen] for sgen, _ in shares) for shares in self.shares], float)


def _sgens_of(net: Net, device: dict[str, Any]) -> list[tuple[int, float]]:
    at_bus = net.sgen[net.sgen.bus == device["bus"]]
    shares = [(int(sgen), share) for sgen, share in device["sgens"].items()]
    if shares and all(sgen in at_bus.index for sgen, _ in shares):
        return shares
    named = at_bus.index[at_bus.name.astype(str) == device["name"]]
    sgen = device["device"] if device["device"] in named else named[0] if len(named) else None
    return [(int(pp.create_sgen(net, device["bus"], 0.0, name=device["name"]) if sgen is None else sgen), 1.0)]
