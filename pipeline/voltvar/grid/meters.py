"""Which of a measurement's values a feeder has meters for: those of every bus, or a few."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from voltvar.grid.metering import DEVICE_P, Metering
from voltvar.grid.values import ValuePlaces
from voltvar.runtime.types import Array


class MeterErrors(NamedTuple):
    """What is known of the lasting errors of a feeder's few meters."""

    factor: Array  # the most probable ratio of each reading to the truth
    root: Array  # standard normal numbers times this give the relative errors that are left, with the noise

    @classmethod
    def of(cls, factor: Array, covariance: Array) -> Self:
        """From the covariance of the relative errors. A reading without any stays exact."""
        errs = np.diag(covariance) > 0
        block = np.ix_(errs, errs)
        root = np.zeros_like(covariance)
        root[block] = np.linalg.cholesky(covariance[block] + 1e-14 * np.eye(errs.sum())).T
        return cls(factor, root)

    @property
    def covariance(self) -> Array:
        return self.root.T @ self.root


@dataclass(frozen=True, eq=False)
class MetersEverywhere:
    """Every bus has meters for P, Q and V. Their noise is a setting of the true grid, and is not added here."""

    places: ValuePlaces
    n_noisy = 0

    @property
    def position(self) -> Array:
        """The readings' places among a measurement's values."""
        return self.places.observation

    def metered(self, values: Array, noise: Array | float = 0.0, errors: MeterErrors | None = None) -> Array:
        return values


@dataclass(frozen=True, eq=False)
class Meters:
    """The few meters that a feeder has."""

    position: Array  # each meter's place among a measurement's values
    accuracy: Array  # the standard deviation of its noise, as a share of its reading
    places: ValuePlaces

    @classmethod
    def of(
        cls, table: Iterable[tuple[int, str, float]], metering: Metering, places: ValuePlaces, device_bus: Array
    ) -> Self:
        """From each meter's bus position, quantity and accuracy."""
        accuracy_at: dict[int, float] = {}
        for bus, quantity, accuracy in table:
            if quantity == DEVICE_P:
                read = places.device_p_mw[device_bus == bus]
            else:
                read = metering.positions(quantity)[[bus]]
            accuracy_at |= dict.fromkeys(read, accuracy)
        position = np.array(sorted(accuracy_at), np.int64)
        return cls(position, np.array([accuracy_at[place] for place in position]), places)

    @property
    def n_noisy(self) -> int:
        """How many numbers of noise `read` and `metered` take."""
        return len(self.position)

    def read(self, values: Array, noise: Array | float = 0.0, errors: MeterErrors | None = None) -> Array:
        """The meters' readings, under standard normal `noise` and with their lasting `errors`."""
        exact = values[..., self.position]
        if errors is None:
            return exact * (1 + self.accuracy * noise)
        return exact * errors.factor * (1 + np.broadcast_to(noise, exact.shape) @ errors.root)

    def metered(self, values: Array, noise: Array | float = 0.0, errors: MeterErrors | None = None) -> Array:
        """What an operator sees of some values: the meters' readings, set points and positions. The rest is NaN."""
        seen = values.copy()
        parts = self.places.split(seen)
        parts.observation[:] = np.nan
        parts.device_p_mw[:] = np.nan
        seen[..., self.position] = self.read(values, noise, errors)
        return seen


MeterSet = MetersEverywhere | Meters
