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

    own = {DEVICE_P: n_devices} if any(name.startswith(DEVICE_P) for name in identity.get("meters", ())) else {}
    inputs = schema(observation=len(Metering.everywhere(identity["buses"])), previous_setpoint_mvar=n_devices, **own)
    model = Model(signature=ModelSignature(inputs, schema(setpoint_mvar=n_devices)))
    pyfunc.add_to_model(model, loader_module=__name__)
    return {CHECKPOINT: checkpoint.read_bytes(), _FEEDER: feeder.read_bytes(), "MLmodel": model.to_yaml().encode()}


class _Predictor:
    def __init__(self, folder: Path) -> None:
        self._controller = load_controller(folder / CHECKPOINT, Feeder.load(folder / _FEEDER))

    def predict(self, model_input: dict[str, Any], params: Any = None) -> dict[str, Any]:
        """Rows may be in any order, so each is decided as if it were the first."""
        previous_mvar = np.asarray(model_input["previous_setpoint_mvar"], float)
        values = np.hstack(
            [model_input["observation"], previous_mvar, model_input.get(DEVICE_P, np.nan * previous_mvar)]
        )
        return {"setpoint_mvar": np.array([self._controller.decide_alone(row) for row in values])}


def _load_pyfunc(path: str) -> _Predictor:
    """MLflow calls it by this name, which stored models hold along with this module's."""
    return _Predictor(Path(path))
