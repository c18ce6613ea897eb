"""The scaling of observations: from raw measurements to what the networks see."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from voltvar.config.params import MeterParams, UncertaintyParams
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array

_BEST_METERS = MeterParams(power_noise=1e-3, voltage_noise=2e-4)


@dataclass(frozen=True, eq=False)
class Features:
    """Whitened principal components of all readings, followed by those of each agent's own view.

    A reading outside `lowest` and `highest` is implausible. The central controller has no views.
    """

    mean: Array
    lowest: Array
    highest: Array
    projection: Array  # readings × components
    views: Array  # agents × readings, as positions in the observation
    view_projection: Array  # agents × readings × components
    noise: Array  # for each feature, the standard deviation that the meters' noise gives it

    @classmethod
    def fit(cls, observations: Array, components: int, stated: UncertaintyParams, views: Array | None = None) -> Self:
        """Fit to a sample of observations.

        Readings are counted in units of their meters' noise. That ranks the components by how well they
        can be measured, and leaves their noises independent.
        """
        from sklearn.utils.extmath import randomized_svd  # slow to import, and not needed to decide

        mean, metering = observations.mean(axis=0, dtype=float), Metering.of(observations)
        size = np.sqrt(np.square(observations).mean(axis=0, dtype=float))
        size = np.maximum(size, 0.1 * metering.by_quantity(np.mean, size) + 1e-12)  # a bus without load reads zero
        scale = 1 / (size * np.maximum(metering.noise(stated), metering.noise(_BEST_METERS)))
        standard = (observations - mean.astype(np.float32)) * scale.astype(np.float32)

        def whitening(columns: Array | slice, count: int) -> tuple[Array, Array]:
            _, singular, directions = randomized_svd(standard[:, columns], count, random_state=0)
            noise = 1 / np.sqrt(singular**2 / len(standard) + 1)
            return scale[columns, None] * directions.T * noise, noise

        views = np.zeros((0, 0), np.int64) if views is None else views
        view_projection, view_noise = np.zeros((*views.shape, views.shape[1])), np.zeros(views.shape)
        for agent, view in enumerate(views):
            own = len(np.unique(view))  # the rest is padding
            view_projection[agent, :own, :own], view_noise[agent, :own] = whitening(view[:own], own)
        # The history never shows the substation's voltage move, so a network would answer a move at
        # random. The components leave out a shift of all voltages; the safety layer still sees it.
        shift = np.where((metering.quantity == "vm_pu") & (mean > 0), scale, 0).astype(np.float32)
        standard -= np.outer(standard @ shift, shift / (shift @ shift))
        projection, noise = whitening(slice(None), min(components, *standard.shape))
        projection -= np.outer(scale * shift, (shift / scale) @ projection) / (shift @ shift)
        lowest, highest = _plausible_range(observations)
        return cls(mean, lowest, highest, projection, views, view_projection, np.append(noise, view_noise))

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

    @property
    def size(self) -> int:
        return int(self.projection.shape[1] + self.views.size)

    @property
    def seen(self) -> Array:
        """For each actor, the positions of its readings."""
        return self.views if len(self.views) else np.arange(len(self.mean))[None]

    def actor_views(self) -> list[list[int]] | None:
        """The positions in the features that belong to each agent."""
        if not len(self.views):
            return None
        return (self.projection.shape[1] + np.arange(self.views.size).reshape(self.views.shape)).tolist()

    def plausible(self, observations: Array) -> Array:
        """For each reading, whether it is there and can be believed."""
        return (self.lowest <= observations) & (observations <= self.highest)

    def transform(self, observations: Array) -> Array:
        centred = observations - self.mean
        own = np.matmul(centred[:, self.views].swapaxes(0, 1), self.view_projection).swapaxes(0, 1)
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
