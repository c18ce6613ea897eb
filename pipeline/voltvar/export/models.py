"""A learned controller as ONNX models: one that is central, or one for each local actor."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from voltvar.control.decision import decide
from voltvar.control.learned import ControllerParts
from voltvar.export.graph import Graph
from voltvar.export.tracing import trace
from voltvar.grid import Feeder
from voltvar.runtime.types import Array

OBSERVATION, PREVIOUS, SETPOINT = "observation", "previous_setpoint_mvar", "setpoint_mvar"


@dataclass(frozen=True, eq=False)
class OnnxModel:
    content: bytes
    readings: Array  # its inputs' positions in the whole observation
    devices: Array


def to_onnx(feeder: Feeder, parts: ControllerParts, metadata: Mapping[str, str]) -> list[OnnxModel]:
    """To each actor, the readings and devices of the others are lost ones."""
    views, arguments, models = parts.features.seen, (parts.policy(feeder), parts.layer(feeder)), []
    for actor, devices in enumerate(np.arange(feeder.n_devices).reshape(len(views), -1)):
        graph, view = Graph(), views[actor, : len(set(views[actor]))]
        readings = view[view < len(feeder.metering)]
        observation, previous = (
            graph.scatter(np.full(size, np.nan), own, graph.input(name, len(own)))
            for name, own, size in (
                (OBSERVATION, readings, len(feeder.metering)),
                (PREVIOUS, devices, feeder.n_devices),
            )
        )
        setpoint = trace(graph, decide, observation, previous, np.zeros(feeder.n_devices), [actor], *arguments)[0]
        models.append(OnnxModel(graph.to_bytes(SETPOINT, graph.gather(setpoint, devices), metadata), readings, devices))
    return models
