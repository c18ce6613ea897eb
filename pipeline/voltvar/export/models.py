"""A learned controller as ONNX models: one that is central, or one for each local actor."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from voltvar.control.controller.assembly import actors_of, assemble, blank_memory
from voltvar.control.controller.memory import Memory
from voltvar.control.controller.parts import ControllerParts
from voltvar.control.controller.path import decide
from voltvar.control.controller.readings import Readings
from voltvar.export import rows  # noqa: F401  (importing it lets the path run on a graph)
from voltvar.export.graph import Graph, Value
from voltvar.grid import Feeder
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array

OBSERVATION, PREVIOUS, SETPOINT = "observation", "previous_setpoint_mvar", "setpoint_mvar"
STATE, REPORTED, NEXT_STATE = "state", "reported", "next_state"
PREVIOUS_POSITION, HOUR, POSITION = "previous_position", "hour", "position"


@dataclass(frozen=True, eq=False)
class OnnxModel:
    content: bytes
    readings: Array  # its inputs' positions among a measurement's values
    devices: Array
    memory: Memory | None  # the form of its state, if it has one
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
    """The path, called with a graph's inputs. To a local actor, the others' readings and devices are lost ones."""
    graph, blank = Graph(), blank_memory(feeder, parts)
    places = feeder.split_values(np.arange(len(feeder.value_names)))
    devices = np.array([actor]) if parts.is_local else np.arange(feeder.n_devices)
    reading_at = _reading_places(feeder, parts, actor)

    values = graph.constant(np.full(len(feeder.value_names), np.nan))
    values = graph.scatter(values, reading_at, graph.input(OBSERVATION, len(reading_at)))
    values = graph.scatter(values, places.setpoint_mvar[devices], graph.input(PREVIOUS, len(devices)))
    memory = mapped(graph.constant, blank)
    reported = graph.constant(np.zeros(feeder.n_devices + 1))
    if remembers:
        memory = blank.from_vectors(graph.input(STATE, blank.size)[None])
        reported = graph.input(REPORTED, len(reported))
    hour = graph.constant([np.nan])
    if blank.ledger:
        values = graph.scatter(values, places.position, graph.input(PREVIOUS_POSITION, len(feeder.steppers)))
        hour = graph.input(HOUR, 1)

    is_out, is_switched = reported[None, :-1] > 0, reported[None, -1:] > 0
    readings = Readings.of(feeder, values[None], hour[None], is_out, is_switched)
    path = assemble(feeder, parts, actors_of(feeder, parts).only(actor))
    decision = decide(path, readings, memory, noise=np.zeros(feeder.n_devices))

    outputs: dict[str, Value] = {SETPOINT: decision.setpoint_mvar[0, devices]}
    if remembers:
        outputs[NEXT_STATE] = decision.memory.to_vectors()[0]
    if decision.position is not None:
        outputs[POSITION] = decision.position[0]
    content = graph.to_bytes(outputs, metadata)
    return OnnxModel(content, reading_at, devices, blank if remembers else None, POSITION in outputs)


def _reading_places(feeder: Feeder, parts: ControllerParts, actor: int) -> Array:
    """The places among a measurement's values of what an actor reads. The set points have a tensor of their own."""
    seen = feeder.meters.position if feeder.meters and not parts.is_local else parts.features.seen[actor]
    setpoint_at = feeder.split_values(np.arange(len(feeder.value_names))).setpoint_mvar
    return np.array([place for place in dict.fromkeys(seen) if place not in setpoint_at])
