"""A learned controller as ONNX models: one that is central, or one for each local actor."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from voltvar.control.decision import decide
from voltvar.control.learned import ControllerParts
from voltvar.control.supervision import state_parts, supervised
from voltvar.export.graph import Graph
from voltvar.export.tracing import trace
from voltvar.grid import Feeder
from voltvar.runtime.types import Array

OBSERVATION, PREVIOUS, SETPOINT = "observation", "previous_setpoint_mvar", "setpoint_mvar"
STATE, REPORTED, NEXT_STATE = "state", "reported", "next_state"


@dataclass(frozen=True, eq=False)
class OnnxModel:
    content: bytes
    readings: Array  # its inputs' positions among a measurement's values
    devices: Array
    state: dict[str, slice] | None  # its parts, if it has one


def to_onnx(feeder: Feeder, parts: ControllerParts, metadata: Mapping[str, str]) -> dict[str, OnnxModel]:
    """By their files' names. With meters at every bus, `controller.onnx` decides each step as if it were the first."""
    if parts.is_local:
        return {
            f"device_{actor}.onnx": _model(feeder, parts, metadata, actor, False) for actor in range(feeder.n_devices)
        }
    models = {"controller.onnx": _model(feeder, parts, metadata, 0, feeder.meters is not None)}
    if parts.estimator and not feeder.meters:
        models["controller_with_state.onnx"] = _model(feeder, parts, metadata, 0, True)
    return models


def _model(
    feeder: Feeder, parts: ControllerParts, metadata: Mapping[str, str], actor: int, remembers: bool
) -> OnnxModel:
    """To an actor, the readings and devices of the others are lost ones."""
    graph, size, n_devices = Graph(), len(feeder.metering), feeder.n_devices
    devices = np.arange(n_devices).reshape(len(views := parts.features.seen), -1)[actor]
    view = feeder.meters.position if feeder.meters and not parts.is_local else views[actor, : len(set(views[actor]))]
    readings = view[(view < size) | (view >= size + n_devices)]
    values = graph.scatter(np.full(len(feeder.value_names), np.nan), readings, graph.input(OBSERVATION, len(readings)))
    values = graph.scatter(values, size + devices, graph.input(PREVIOUS, len(devices)))
    arguments = np.zeros(n_devices), [actor], parts.policy(feeder), parts.layer(feeder)
    if (watch := parts.watch(feeder)) is None:
        split = (graph.gather(values, each) for each in np.split(np.arange(len(values)), [size, size + n_devices]))
        outputs = {SETPOINT: graph.gather(trace(graph, decide, *split, *arguments)[0], devices)}
        return OnnxModel(graph.to_bytes(outputs, metadata), readings, devices, None)
    layout = state_parts(len(watch[1][0]), n_devices)
    sizes = {STATE: layout["steps_lost"].stop, REPORTED: n_devices + 1}
    given = [
        graph.input(name, size) if remembers else graph.op("Identity", [np.zeros(size)], np.zeros(size))
        for name, size in sizes.items()
    ]
    setpoint, *_, state = trace(graph, supervised, values, *given, *arguments, *watch)
    outputs = {SETPOINT: setpoint} | ({NEXT_STATE: state} if remembers else {})
    return OnnxModel(graph.to_bytes(outputs, metadata), readings, devices, layout if remembers else None)
