"""What each reading is: its quantity, place, unit and noise. Nothing else knows the order of an observation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from voltvar.grid.solver.power_flow import Solution
from voltvar.runtime.types import Array


class Quantity(NamedTuple):
    unit: str
    noise: str  # the setting that has its relative noise


# Each is a field of `Solution`.
QUANTITIES = {
    "p_mw": Quantity("MW", "power_noise"),
    "q_mvar": Quantity("MVAr", "power_noise"),
    "vm_pu": Quantity("p.u.", "voltage_noise"),
}
DEVICE_P = "device_p_mw"  # no quantity of a bus: it comes beside an observation


@dataclass(frozen=True, eq=False)
class Metering:
    """For each reading, its quantity and its bus's position. Readings lie along an array's last axis."""

    quantity: Array
    bus: Array
    n_buses: int

    @classmethod
    @cache
    def everywhere(cls, n_buses: int) -> Self:
        """P at every bus, then Q, then V."""
        return cls(np.repeat(list(QUANTITIES), n_buses), np.tile(np.arange(n_buses), len(QUANTITIES)), n_buses)

    @classmethod
    def of(cls, observation: Array) -> Self:
        return cls.everywhere(np.asarray(observation).shape[-1] // len(QUANTITIES))

    def __len__(self) -> int:
        return len(self.bus)

    def positions(self, quantity: str) -> Array:
        return np.flatnonzero(self.quantity == quantity)

    def at(self, buses: Iterable[int]) -> Array:
        """The positions of the readings at these buses, bus by bus."""
        return np.concatenate([np.flatnonzero(self.bus == bus) for bus in buses])

    def names(self, bus_labels: Sequence[Any]) -> list[str]:
        return [f"{quantity}[{bus_labels[bus]}]" for quantity, bus in zip(self.quantity, self.bus, strict=True)]

    def noise(self, params: Any) -> Array:
        """Each reading's relative noise, from a section of the parameters."""
        return np.array([getattr(params, QUANTITIES[quantity].noise) for quantity in self.quantity])

    def by_quantity(self, summary: Callable[[Array], Any], values: Array) -> Array:
        """For each reading, a summary of the values of its quantity."""
        summaries = {quantity: summary(values[self.quantity == quantity]) for quantity in set(self.quantity)}
        return np.array([summaries[quantity] for quantity in self.quantity])

    def read(self, solution: Solution) -> Array:
        return np.concatenate(solution, axis=-1)[..., self._places]

    def split(self, readings: Array) -> Solution:
        """By quantity and bus, with NaN where there is no meter."""
        if readings.shape[-1] != len(self.bus):
            raise ValueError(f"{readings.shape[-1]} readings came, where {len(self)} are metered")
        if not isinstance(self._places, slice):
            readings, metered = np.full((*readings.shape[:-1], len(QUANTITIES) * self.n_buses), np.nan), readings
            readings[..., self._places] = metered
        size = self.n_buses
        return Solution(readings[..., :size], readings[..., size : 2 * size], readings[..., 2 * size :])

    @cached_property
    def _places(self) -> Array | slice:
        """The readings' positions among those of `everywhere`."""
        places = np.array([*map(list(QUANTITIES).index, self.quantity)], int) * self.n_buses + self.bus
        return slice(None) if np.array_equal(places, np.arange(len(QUANTITIES) * self.n_buses)) else places
