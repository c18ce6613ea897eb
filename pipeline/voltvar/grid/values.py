"""The order of a measurement's values. Nothing else works out where a part of them begins or ends."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from voltvar.runtime.types import Array


class Values(NamedTuple):
    """The parts of a measurement's `values`, in their order."""

    observation: Array
    setpoint_mvar: Array
    device_p_mw: Array
    position: Array | None  # without taps and banks there is none


@dataclass(frozen=True)
class ValuePlaces:
    """Where each part lies along the last axis of a measurement's values. A *place* is an index into that axis."""

    n_readings: int
    n_devices: int
    n_steppers: int

    @classmethod
    def before_positions(cls, size: int, n_devices: int) -> Self:
        """The places of `size` values that end with the devices' active power."""
        return cls(size - 2 * n_devices, n_devices, n_steppers=0)

    @property
    def size(self) -> int:
        return self.n_readings + 2 * self.n_devices + self.n_steppers

    @property
    def observation(self) -> Array:
        return self._places.observation

    @property
    def setpoint_mvar(self) -> Array:
        return self._places.setpoint_mvar

    @property
    def device_p_mw(self) -> Array:
        return self._places.device_p_mw

    @property
    def position(self) -> Array:
        """It is empty on a feeder without taps and banks."""
        position = self._places.position
        return np.zeros(0, int) if position is None else position

    @property
    def controls(self) -> Array:
        """The places of all that a controller commands: the set points, and then the positions."""
        return np.append(self.setpoint_mvar, self.position)

    def split(self, values: Array) -> Values:
        """The parts are views, so that what is written to them changes `values`."""
        observation_end = self.n_readings
        setpoints_end = observation_end + self.n_devices
        powers_end = setpoints_end + self.n_devices
        return Values(
            observation=values[..., :observation_end],
            setpoint_mvar=values[..., observation_end:setpoints_end],
            device_p_mw=values[..., setpoints_end:powers_end],
            position=values[..., powers_end:] if self.n_steppers else None,
        )

    def join(
        self, observation: Array, setpoint_mvar: Array, device_p_mw: Array | None = None, position: Array | None = None
    ) -> Array:
        """Values with the rows of `observation`. Another part may have one row for all, and is NaN if not given."""
        values = np.full((*observation.shape[:-1], self.size), np.nan)
        given = Values(observation, setpoint_mvar, device_p_mw, position)  # type: ignore[arg-type]
        for view, part in zip(self.split(values), given, strict=True):
            if view is not None and part is not None:
                view[...] = part
        return values

    @cached_property
    def _places(self) -> Values:
        return self.split(np.arange(self.size))
