"""A learned controller as ONNX models: one that is central, or one for each local actor."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from voltvar.control.controller.learned import ControllerParts
from voltvar.control.supervision import supervised
from voltvar.export.graph import Graph
from voltvar.export.tracing import trace, traced
from voltvar.grid import Feeder
from voltvar.runtime.types import Array

OBSERVATION, PREVIOUS, SETPOINT = "observation", "previous_setpoint_mvar", "setpoint_mvar"
STATE, REPORTED, NEXT_STATE = "state", "reported", "next_state"
PREVIOUS_POSITION, HOUR, POSITION = "previous_position", "hour", "position"


@dataclass(frozen=True, eq=False)
class OnnxModel:
    content: bytes
    readings: Array  # its inputs' positions among a measurement's values
    devices: Array
    state: dict[str, slice] | None  # its parts, if it has one
    steps: bool  # whether it moves the steppers


def to_onnx(feeder: Feeder, parts: ControllerParts, metadata: Mapping[str, str]) -> dict[str, OnnxModel]:
    """By their files' names.

    With meters at every bus and no steppers, `controller.onnx` decides each step as if it were the first.
    """
    if parts.is_local:
        return {
            f"device_{actor}.onnx": _model(feeder, parts, metadata, actor, False) for actor in range(feeder.n_devices)
        }
    remembers = bool(feeder.meters or parts.position_critic)
    models = {"controller.onnx": _model(feeder, parts, metadata, 0, remembers)}
    if parts.estimator and not remembers:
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
    layout, stepping = parts.state_layout(feeder), bool(parts.position_critic)
    sizes = {STATE: max((part.stop for part in layout.values()), default=1), REPORTED: n_devices + 1}
    state, reported = (
        graph.input(name, size) if remembers else graph.op("Identity", [np.zeros(size)], np.zeros(size))
        for name, size in sizes.items()
    )
    hour = None
    if stepping:
        at = np.arange(size + 2 * n_devices, len(values))
        values, hour = graph.scatter(values, at, graph.input(PREVIOUS_POSITION, len(at))), graph.input(HOUR, 1)
    kernels = parts.kernels(feeder, parts.policy(feeder), [actor], partial(traced, graph))
    setpoint, _, _, position, state = trace(
        graph, supervised, values, hour, state, reported, np.zeros(n_devices), kernels
    )
    outputs = {SETPOINT: graph.gather(setpoint, devices)} | ({NEXT_STATE: state} if remembers else {})
    outputs |= {POSITION: position} if stepping else {}
    return OnnxModel(graph.to_bytes(outputs, metadata), readings, devices, layout if remembers else None, stepping)
