"""Imperfect meters on a plant."""

import numpy as np

from voltvar.config.params import MeterParams
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array
from voltvar.simulation.plant import Measurement, Plant


class NoisyMeters:
    """Adds relative Gaussian noise to every reading, and in `lost_share` of the steps loses half of them.

    The errors depend on the seed and the step alone, so a resumed run meets the same ones, and so does
    every method that is scored.
    """

    def __init__(self, plant: Plant, metering: Metering, params: MeterParams, seed: tuple[int, ...]) -> None:
        self._plant, self._params, self._seed, self._step = plant, params, seed, 0
        self._share = metering.noise(params)

    def measure(self, step: int) -> Measurement:
        self._step = int(step)
        return self._read(self._plant.measure(step), 1)

    def apply(self, setpoint_mvar: Array) -> Measurement:
        return self._read(self._plant.apply(setpoint_mvar), 2)

    def _read(self, exact: Measurement, phase: int) -> Measurement:
        params, size = self._params, len(exact.observation)
        noise = np.random.default_rng([*self._seed, self._step, phase]).standard_normal(size)
        observation = exact.observation * (1 + self._share * noise)
        outage = np.random.default_rng([*self._seed, self._step, 3])
        if outage.random() < params.lost_share:
            observation[outage.random(size) < 0.5] = np.nan
        return Measurement(observation, exact.setpoint_mvar)
