"""Imperfect meters on a plant, and few of them."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from voltvar.config.params import MeterParams
from voltvar.grid import Feeder
from voltvar.grid.correspondence import Correspondence
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array
from voltvar.simulation.held import way_of
from voltvar.simulation.plant import Measurement, Plant

_STEP_SECONDS = 900


class NoisyMeters:
    """Adds relative Gaussian noise to every reading, and in `lost_share` of the steps loses half of them.

    The errors depend on the seed and the step alone, so a resumed run meets the same ones, and so does
    every method that is scored.
    """

    def __init__(self, plant: Plant, metering: Metering, params: MeterParams, seed: tuple[int, ...]) -> None:
        self._plant, self._params, self._seed, self._step = plant, params, seed, 0
        self._share = metering.noise(params)

    def measure(self, step: int) -> Measurement:
        self._step = step
        return self._read(self._plant.measure(step), 1)

    def apply(self, *controls: Array) -> Measurement:
        return self._read(self._plant.apply(*controls), 2)

    def _read(self, exact: Measurement, phase: int) -> Measurement:
        params, size = self._params, len(exact.observation)
        noise = _generator(self._seed, self._step, phase).standard_normal(size)
        observation = exact.observation * (1 + self._share * noise)
        outage = np.random.default_rng([*self._seed, int(self._step), 3])
        if outage.random() < params.lost_share:
            observation[outage.random(size) < 0.5] = np.nan
        return replace(exact, observation=observation)


class FewMeters:
    """Gives out what the feeder's meters read, and nothing else. With a `seed` it adds their noise, as above."""

    _FRESH_READINGS = 5  # of a step. A controller that settles must come to rest, so later ones repeat the last noise

    def __init__(self, plant: Plant, feeder: Feeder, seed: tuple[int, ...] | None) -> None:
        self._plant, self._feeder, self._seed = plant, feeder, seed
        self._noise, self._count = np.zeros((self._FRESH_READINGS, feeder.meter_set.n_noisy)), 0

    def measure(self, step: int) -> Measurement:
        self._count = 0
        if self._seed is not None:
            _generator(self._seed, step, 4).standard_normal(out=self._noise)
        return self._read(self._plant.measure(step))

    def apply(self, *controls: Array) -> Measurement:
        self._count = min(self._count + 1, self._FRESH_READINGS - 1)
        return self._read(self._plant.apply(*controls))

    def _read(self, whole: Measurement) -> Measurement:
        feeder, whole = self._feeder, Measurement.given(whole, self._feeder)
        return whole.with_values(feeder.metered(whole.values, self._noise[self._count]))


class _AlteredReadings(ABC):
    """A plant whose every measurement is altered in the same way, whatever the step."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant

    def measure(self, step: int) -> Measurement:
        return self._read(self._plant.measure(step))

    def apply(self, *controls: Array) -> Measurement:
        return self._read(self._plant.apply(*controls))

    @abstractmethod
    def _read(self, measured: Measurement, /) -> Measurement: ...


class BiasedMeters(_AlteredReadings):
    """Each reading is off by its own lasting `factor`. Voltages are then rounded to `voltage_step_pu`, if given."""

    def __init__(self, plant: Plant, metering: Metering, factor: Array, voltage_step_pu: float = 0.0) -> None:
        super().__init__(plant)
        self._factor = factor
        self._voltages = metering.positions("vm_pu")
        self._step_pu = voltage_step_pu

    def _read(self, unbiased: Measurement) -> Measurement:
        observation = unbiased.observation * self._factor
        if self._step_pu:
            observation[self._voltages] = np.rint(observation[self._voltages] / self._step_pu) * self._step_pu
        return replace(unbiased, observation=observation)


class KeptRows(_AlteredReadings):
    """A whole circuit, of which only the rows that its reduced circuit keeps are read.

    Each inverter of a group is told its share of the group's set point. The group reports the sums of their powers.
    """

    def __init__(self, plant: Plant, pair: Correspondence) -> None:
        super().__init__(plant)
        self._pair = pair
        self._groups = pair.reduced.groups

    def apply(self, *controls: Array) -> Measurement:
        setpoint_mvar, *position = controls
        return super().apply(self._groups.shared(setpoint_mvar), *position)

    def _read(self, whole: Measurement) -> Measurement:
        return replace(
            whole,
            observation=self._pair.observation(whole.observation),
            setpoint_mvar=self._groups.totals(whole.setpoint_mvar),
            device_p_mw=self._pair.device_p_mw(whole.device_p_mw),
        )


def lasting_factors(metering: Metering, params: MeterParams, rng: np.random.Generator) -> Array:
    """One Gaussian factor for each reading. Every place gets one, so adding a meter changes no other meter's."""
    deviation = np.where(metering.quantity == "vm_pu", params.voltage_bias, params.power_bias)
    return 1 + deviation * rng.standard_normal(len(metering))


def _generator(seed: tuple[int, ...], step: int, purpose: int) -> np.random.Generator:
    """The noise of a step. Each later instant within it has its own, by its second."""
    second = round(_STEP_SECONDS * way_of(step))
    return np.random.default_rng([*seed, int(step), purpose, *([second] if second else [])])


class ShiftedPlant:
    """A plant whose readings are shifted by an error for each step: the observation's, or all values'."""

    def __init__(self, plant: Plant, error: Array) -> None:
        self._plant, self._error, self._step = plant, error, 0

    def measure(self, step: int) -> Measurement:
        self._step = step
        return self._shifted(self._plant.measure(step))

    def apply(self, *controls: Array) -> Measurement:
        return self._shifted(self._plant.apply(*controls))

    def _shifted(self, exact: Measurement) -> Measurement:
        values = exact.values
        values[: self._error.shape[1]] += self._error[self._step]
        return exact.with_values(values)


def behind_meters(plant: Plant, feeder: Feeder, seed: tuple[int, ...] | None) -> Plant:
    return FewMeters(plant, feeder, seed) if feeder.meters else plant
