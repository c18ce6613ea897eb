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
    takes_report: bool  # whether it has the input `reported`
    steps: bool  # whether it moves the steppers


def to_onnx(feeder: Feeder, parts: ControllerParts, metadata: Mapping[str, str]) -> dict[str, OnnxModel]:
    """By their files' names.

    The file of a local actor, or of a feeder with meters at every bus and no steppers, decides each step as if it were
    the first. It has a twin with a state.
    """
    if not parts.is_local and (feeder.meters or parts.position_critic):
        return {"controller.onnx": _model(feeder, parts, metadata, 0, remembers=True)}
    stems = [f"device_{actor}" for actor in range(feeder.n_devices)] if parts.is_local else ["controller"]
    return {
        f"{stem}{ending}.onnx": _model(feeder, parts, metadata, actor, remembers)
        for ending, remembers in (("", False), ("_with_state", True))
        for actor, stem in enumerate(stems)
    }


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
    form = _part_of(blank, actor) if parts.is_local else blank
    if remembers:
        memory = form.from_vectors(graph.input(STATE, form.size)[None])
    if remembers and parts.is_local:
        memory = mapped(np.add, memory, blank)  # which repeats its own part for every device
    takes_report = remembers and not parts.is_local
    if takes_report:
        reported = graph.input(REPORTED, len(reported))
    hour = graph.constant([np.nan])
    if blank.ledger:
        values = graph.scatter(values, places.position, graph.input(PREVIOUS_POSITION, len(feeder.steppers)))
        hour = graph.input(HOUR, 1)

    is_out, is_switched = reported[None, :-1] > 0, reported[None, -1:] > 0
    readings = Readings.of(feeder, values[None], hour[None], is_out, is_switched)
    path = assemble(feeder, parts, actors_of(feeder, parts).only(actor) if parts.is_local else None)
    decision = decide(path, readings, memory, noise=np.zeros(feeder.n_devices))

    outputs: dict[str, Value] = {SETPOINT: decision.setpoint_mvar[0, devices]}
    if remembers:
        remembered = _part_of(decision.memory, actor) if parts.is_local else decision.memory
        outputs[NEXT_STATE] = remembered.to_vectors()[0]
    if decision.position is not None:
        outputs[POSITION] = decision.position[0]
    content = graph.to_bytes(outputs, metadata)
    return OnnxModel(content, reading_at, devices, form if remembers else None, takes_report, POSITION in outputs)


def _part_of(memory: Memory, actor: int) -> Memory:
    """What one local actor remembers. A field has a column for each device, or a single one."""
    return mapped(lambda field: field[:, [actor]] if field.shape[-1] > 1 else field, memory)


def _reading_places(feeder: Feeder, parts: ControllerParts, actor: int) -> Array:
    """The places among a measurement's values of what an actor reads. The set points have a tensor of their own."""
    seen = feeder.meters.position if feeder.meters and not parts.is_local else parts.features.seen[actor]
    if feeder.device_set.has_varying_range:
        powers_at = feeder.places.device_p_mw
        seen = np.append(seen, powers_at[actor] if parts.is_local else powers_at)
    return np.array([place for place in dict.fromkeys(seen) if place not in feeder.places.setpoint_mvar])
