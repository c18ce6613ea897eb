"""A checkpoint as an MLflow pyfunc model."""

from pathlib import Path
from typing import Any

import numpy as np
from mlflow import pyfunc
from mlflow.models import Model, ModelSignature
from mlflow.types import Schema, TensorSpec

from voltvar.control import load_controller
from voltvar.files.checkpoints import read_description
from voltvar.grid import Feeder
from voltvar.grid.metering import DEVICE_P, Metering

CHECKPOINT, _FEEDER = "checkpoint.safetensors", "feeder.json"


def model_files(checkpoint: Path, feeder: Path) -> dict[str, bytes]:
    """The files of the model's folder, by name."""
    identity = read_description(checkpoint).feeder
    n_devices = len(identity["device_bus"])

    def schema(**sizes: int) -> Schema:
        return Schema([TensorSpec(np.dtype("float64"), (-1, size), name) for name, size in sizes.items()])

    grid = Feeder.load(feeder)
    power_is_metered = any(name.startswith(DEVICE_P) for name in identity.get("meters", ()))
    own = {DEVICE_P: n_devices} if power_is_metered or grid.device_set.has_varying_range else {}
    more = {}
    if "steppers" in identity and (controller := load_controller(checkpoint, grid)).moves_steppers:
        own |= {"previous_position": len(identity["steppers"]), "hour": 1, "state": len(controller.state)}
        more = {"position": own["previous_position"], "next_state": own["state"]}
    inputs = schema(observation=len(Metering.everywhere(identity["buses"])), previous_setpoint_mvar=n_devices, **own)
    model = Model(signature=ModelSignature(inputs, schema(setpoint_mvar=n_devices, **more)))
    pyfunc.add_to_model(model, loader_module=__name__)
    return {CHECKPOINT: checkpoint.read_bytes(), _FEEDER: feeder.read_bytes(), "MLmodel": model.to_yaml().encode()}


class _Predictor:
    def __init__(self, folder: Path) -> None:
        self._feeder = Feeder.load(folder / _FEEDER)
        self._controller = load_controller(folder / CHECKPOINT, self._feeder)

    def predict(self, model_input: dict[str, Any], params: Any = None) -> dict[str, Any]:
        """Rows may be in any order, so each is decided from its own `state`, or else as if it were the first."""
        controller, previous_mvar = self._controller, np.asarray(model_input["previous_setpoint_mvar"], float)
        position = model_input.get("previous_position", np.tile(self._feeder.steppers.start, (len(previous_mvar), 1)))
        own = previous_mvar, model_input.get(DEVICE_P, np.nan * previous_mvar), position
        values = np.hstack([model_input["observation"], *own])
        if not controller.moves_steppers:
            return {"setpoint_mvar": controller.decide_rows(values, np.full(len(values), np.nan)).setpoint_mvar}
        state = np.array(model_input["state"], float)
        memory = controller.memory.from_vectors(state)
        decision = controller.decide_rows(values, model_input["hour"], memory)
        next_state = decision.memory.to_vectors()[:, : state.shape[1]]  # an older signature has a shorter state
        return {"setpoint_mvar": decision.setpoint_mvar, "position": decision.position, "next_state": next_state}


def _load_pyfunc(path: str) -> _Predictor:
    """MLflow calls it by this name, which stored models hold along with this module's."""
    return _Predictor(Path(path))
