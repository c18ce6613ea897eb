"""The schema of `params.yaml`, and the names of feeders and methods."""

from voltvar.config.inputs import Device, GridParams, HistoryParams
from voltvar.config.params import Params

__all__ = ["Device", "GridParams", "HistoryParams", "Params"]
