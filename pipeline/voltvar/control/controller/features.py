"""The scaling of observations: from raw measurements to what the networks see."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from voltvar.config.params import MeterParams, UncertaintyParams
from voltvar.grid import Feeder
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array

_BEST_METERS = MeterParams(power_noise=1e-3, voltage_noise=2e-4)
_OWN_NOISE = 1e-3  # of what a device knows of itself, as a share of its spread


@dataclass(frozen=True, eq=False)
class Features:
    """Whitened principal components of all readings, followed by those of each local actor's own view.

    A reading outside `lowest` and `highest` is implausible. The central controller has no views. A view's positions
    count through a measurement's values, and `mean_own` is of those that follow its observation.
    """

    mean: Array
    lowest: Array
    highest: Array
    projection: Array  # readings × components
    views: Array  # actors × positions
    view_projection: Array  # actors × positions × components
    noise: Array  # for each feature, the standard deviation that the meters' noise gives it
    mean_own: Array = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def fit(
        cls,
        values: Array,
        n_devices: int,
        components: int,
        stated: UncertaintyParams,
        views: Array | None = None,
        stepped: bool = False,
    ) -> Self:
        """Fit to a sample of measurements' values, without their positions.

        Readings are counted in units of their meters' noise. That ranks the components by how well they
        can be measured, and leaves their noises independent.
        """
        from sklearn.utils.extmath import randomized_svd  # slow to import, and not needed to decide

        observations, own_values = values[:, : -2 * n_devices], np.nan_to_num(values[:, -2 * n_devices :])
        mean, metering = observations.mean(axis=0, dtype=float), Metering.of(observations)
        size = np.sqrt(np.square(observations).mean(axis=0, dtype=float))
        size = np.maximum(size, 0.1 * metering.by_quantity(np.mean, size) + 1e-12)  # a bus without load reads zero
        scale = 1 / (size * np.maximum(metering.noise(stated), metering.noise(_BEST_METERS)))
        standard = (observations - mean.astype(np.float32)) * scale.astype(np.float32)
        mean_own, own_scale = own_values.mean(axis=0, dtype=float), 1 / (_OWN_NOISE * own_values.std(axis=0) + 1e-9)

        def whitening(values: Array, scales: Array, count: int) -> tuple[Array, Array]:
            _, singular, directions = randomized_svd(values, count, random_state=0)
            noise = 1 / np.sqrt(singular**2 / len(values) + 1)
            return scales[:, None] * directions.T * noise, noise

        views = np.zeros((0, 0), np.int64) if views is None else views
        view_projection, view_noise = np.zeros((*views.shape, views.shape[1])), np.zeros(views.shape)
        for actor, view in enumerate(views):
            own = len(np.unique(view))  # the rest is padding
            seen = np.hstack([standard, (own_values - mean_own) * own_scale])[:, view[:own]]
            whitened = whitening(seen, np.append(scale, own_scale)[view[:own]], own)
            view_projection[actor, :own, :own], view_noise[actor, :own] = whitened
        # Where no tap or source ever moves all voltages in training, a network would answer a move at
        # random. The components leave out a shift of all voltages; the safety layer still sees it.
        shift = np.where((metering.quantity == "vm_pu") & (mean > 0), scale, 0).astype(np.float32)
        weight = 0.0 if stated.strays.source_noise or stepped else 1 / (shift @ shift)
        standard -= np.outer(standard @ shift, weight * shift)
        projection, noise = whitening(standard, scale, min(components, *standard.shape))
        projection -= np.outer(scale * shift, (shift / scale) @ projection) * weight
        lowest, highest = _plausible_range(observations)
        return cls(mean, lowest, highest, projection, views, view_projection, np.append(noise, view_noise), mean_own)

    @classmethod
    def standardised(cls, observations: Array, components: int, spread: float, views: Array | None = None) -> Self:
        """The scaling of the paper's methods: principal components of the standardised readings, not whitened.

        The first has the standard deviation `spread`, and so has each reading of a view. With many inputs
        of unit size, a long horizon's critic learns the load and overlooks the set points.
        """
        mean, deviation = observations.mean(axis=0, dtype=float), observations.std(axis=0, dtype=float)
        scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 1e-6)
        _, singular, directions = np.linalg.svd((observations - mean) * scale, full_matrices=False)
        projection = scale[:, None] * directions[:components].T * spread * np.sqrt(len(observations)) / singular[0]
        views = np.zeros((0, 0), np.int64) if views is None else views
        view_projection = spread * scale[views][:, :, None] * np.eye(views.shape[1])
        noise = np.zeros(projection.shape[1] + views.size)
        return cls(mean, *_plausible_range(observations), projection, views, view_projection, noise)

    @classmethod
    def blank(cls, feeder: Feeder) -> Self:
        """No components, and any finite reading is believed."""
        mean, views = np.zeros(len(feeder.metering)), np.zeros((0, 0), np.int64)
        return cls(mean, mean - 1e30, mean + 1e30, np.zeros((len(mean), 0)), views, np.zeros((0, 0, 0)), np.zeros(0))

    @property
    def size(self) -> int:
        return int(self.projection.shape[1] + self.views.size)

    @property
    def seen(self) -> Array:
        """For each actor, the positions of its readings."""
        return self.views if len(self.views) else np.arange(len(self.mean))[None]

    def actor_views(self) -> list[list[int]] | None:
        """The positions in the features that belong to each local actor."""
        if not len(self.views):
            return None
        return (self.projection.shape[1] + np.arange(self.views.size).reshape(self.views.shape)).tolist()

    def plausible(self, observations: Array) -> Array:
        """For each reading, whether it is there and can be believed."""
        return (self.lowest <= observations) & (observations <= self.highest)

    def transform(self, values: Array) -> Array:
        """From measurements' values without their positions. For a central actor, their observations will do."""
        centred = values[:, : len(self.mean)] - self.mean
        if not len(self.views):
            return (centred @ self.projection).astype(np.float32)
        seen = np.hstack([centred, values[:, len(self.mean) :] - self.mean_own])[:, self.views]
        own = np.matmul(seen.swapaxes(0, 1), self.view_projection).swapaxes(0, 1)
        return np.hstack([centred @ self.projection, own.reshape(len(centred), self.views.size)], dtype=np.float32)


def _plausible_range(observations: Array) -> tuple[Array, Array]:
    """Powers up to five times what the bus has seen, and voltages within 0.25 p.u. of what it has."""
    lowest, highest = np.stack([observations.min(axis=0), observations.max(axis=0)], dtype=float)
    peak, is_voltage = np.maximum(-lowest, highest), Metering.of(observations).quantity == "vm_pu"
    largest = 5 * peak + peak[~is_voltage].mean()
    return np.where(is_voltage, lowest - 0.25, -largest), np.where(is_voltage, highest + 0.25, largest)


def padded(views: list[Array]) -> Array:
    """The views as one array. A short one repeats its last position."""
    width = max(map(len, views))
    return np.array([np.pad(view, (0, width - len(view)), mode="edge") for view in views], np.int64)
