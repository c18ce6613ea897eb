"""A learned controller as ONNX models: one that is central, or one a local agent."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from voltvar.control.learned import ControllerParts
from voltvar.export.graph import Graph, Value
from voltvar.export.safety import central_layer, local_layer
from voltvar.grid import Feeder
from voltvar.runtime.types import Array

OBSERVATION, PREVIOUS, SETPOINT = "observation", "previous_setpoint_mvar", "setpoint_mvar"


@dataclass(frozen=True, eq=False)
class OnnxModel:
    content: bytes
    readings: Array  # its inputs' positions in the whole observation
    devices: Array


def to_onnx(feeder: Feeder, parts: ControllerParts, metadata: Mapping[str, str]) -> list[OnnxModel]:
    return [_model(feeder, parts, actor, metadata) for actor in range(max(len(parts.features.views), 1))]


def _model(feeder: Feeder, parts: ControllerParts, actor: int, metadata: Mapping[str, str]) -> OnnxModel:
    features, graph = parts.features, Graph()
    if local := bool(len(features.views)):
        readings, devices = features.views[actor, : len(set(features.views[actor]))], np.array([actor])
        projection = features.view_projection[actor, : len(readings)]
    else:
        readings, devices, projection = np.arange(len(features.mean)), np.arange(feeder.n_devices), features.projection
    observation, previous = graph.input(OBSERVATION, len(readings)), graph.input(PREVIOUS, len(devices))
    min_q, max_q = feeder.min_q_mvar[devices], feeder.max_q_mvar[devices]
    previous = previous.known().pick(previous, feeder.clip(np.zeros(feeder.n_devices))[devices])

    plausible = (observation >= features.lowest[readings]) & (observation <= features.highest[readings])
    action = _mean_action(parts, actor, (observation - features.mean[readings]) @ projection, len(devices))
    proposal = min_q + (action + 1) * feeder.half_range_mvar[devices]
    setpoint = (~plausible).any().pick(previous.at_least(min_q).at_most(max_q), proposal)
    if parts.safety.enabled:
        trusted, layer = plausible.pick(observation, np.nan), (parts.voltage_model, parts.safety.margin_pu)
        if local:
            setpoint = local_layer(feeder, actor, *layer, setpoint, trusted[[2]], previous)
        else:
            setpoint = central_layer(feeder, *layer, setpoint, trusted[readings[2 * feeder.n_buses :]], previous)
    return OnnxModel(graph.to_bytes(SETPOINT, setpoint, len(devices), metadata), readings, devices)


def _mean_action(parts: ControllerParts, actor: int, inputs: Value, size: int) -> Value:
    weights, hidden = {name: array[actor] for name, array in parts.actor.items()}, inputs
    layers = sum(name.startswith("weight_") for name in weights)
    for layer in range(layers):
        hidden = hidden @ weights[f"weight_{layer}"] + weights[f"bias_{layer}"][0]
        if layer < layers - 1:
            hidden = hidden.at_least(0) if parts.activation == "relu" else hidden / (1 + (-hidden).apply("Exp"))
    return (hidden + inputs @ weights["shortcut"])[np.arange(size)].apply("Tanh")
