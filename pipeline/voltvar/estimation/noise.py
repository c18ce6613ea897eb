"""How much of an estimate is the meters' noise, and so gone by the next reading."""

import numpy as np

from voltvar.estimation.estimator import Estimator
from voltvar.grid import Feeder
from voltvar.runtime.types import Array

_NOISE_STDS = 1.5  # noise alone passes this at one step in fifteen, so even a slight lasting excursion soon counts


def tolerance_pu(feeder: Feeder, estimator: Estimator | None) -> Array:
    """For each bus, the estimated excursion that may be mere noise. With meters at every bus there is none."""
    if estimator is None or not feeder.meters:
        return np.zeros(feeder.n_buses)
    any_load = 0  # the estimator's level for all loads together
    by_reading = estimator.precisions[any_load] @ estimator.voltage_gains[any_load]
    reading_std = estimator.accuracy * estimator.usual[any_load, estimator.reading_at]
    return _NOISE_STDS * np.sqrt(np.square(reading_std) @ np.square(by_reading))
