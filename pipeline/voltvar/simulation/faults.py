"""Plants at which something has gone wrong, for the stress benchmark."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from voltvar.grid.switching import PlantReport
from voltvar.runtime.types import Array
from voltvar.simulation.plant import Measurement, Plant


class Altered:
    """Every measurement passes through `change`."""

    def __init__(self, plant: Plant, change: Callable[[Measurement], Measurement]) -> None:
        self._plant, self._change = plant, change

    def measure(self, step: int) -> Measurement:
        return self._change(self._plant.measure(step))

    def apply(self, *controls: Array) -> Measurement:
        return self._change(self._plant.apply(*controls))


class Late:
    """Each step begins with the measurement of the step before."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self.apply, self._waiting = plant, plant.apply, list[Measurement]()

    def measure(self, step: int) -> Measurement:
        self._waiting = [*self._waiting[-1:], self._plant.measure(step)]
        return self._waiting[0]


def scaled(plant: Plant, factor: Array) -> Plant:
    """With each of a measurement's values times its factor, which is NaN for one that is lost."""
    return Altered(plant, lambda seen: seen.with_values(factor * seen.values))


def frozen(plant: Plant, position: int) -> Plant:
    """One reading keeps its first value."""
    first: dict[int, float] = {}

    def change(seen: Measurement) -> Measurement:
        observation = np.array(seen.observation)
        observation[position] = first.setdefault(position, observation[position])
        return replace(seen, observation=observation)

    return Altered(plant, change)


def reporting(plant: Plant, report: PlantReport) -> Plant:
    return Altered(plant, lambda seen: replace(seen, report=report))
