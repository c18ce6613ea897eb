"""The scaling of observations: from raw measurements to what the networks see."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from voltvar.config.params import MeterParams, UncertaintyParams
from voltvar.grid import Feeder
from voltvar.grid.limits import Limits
from voltvar.grid.metering import Metering
from voltvar.grid.values import ValuePlaces
from voltvar.runtime.types import Array

_BEST_METERS = MeterParams(power_noise=1e-3, voltage_noise=2e-4)
_OWN_NOISE = 1e-3  # of what a device knows of itself, as a share of its spread
_LEAST_SIZE = 0.1  # of its quantity's mean size, for a reading's noise: a bus without load reads zero
_PLAUSIBLE_PEAKS = 5  # a power may be this many times the largest that its bus has seen
_PLAUSIBLE_PU = 0.25  # and a voltage this far beyond those that its bus has seen
_NO_VIEWS = np.zeros((0, 0), np.int64)


class _Whitening(NamedTuple):
    projection: Array  # readings × components
    noise: Array  # for each component


@dataclass(frozen=True, eq=False)
class Features:
    """Whitened principal components of all readings, followed by those of each local actor's own view.

    A reading outside `lowest` and `highest` is implausible. The central controller has no views. A view lists
    places among a measurement's values. `mean` is of the observation, and `mean_own` of the devices' set points and
    active power. These fields are stored in checkpoints under their names.
    """

    mean: Array
    lowest: Array
    highest: Array
    projection: Array  # readings × components
    views: Array  # actors × places
    view_projection: Array  # actors × places × components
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
        parts = ValuePlaces.before_positions(values.shape[1], n_devices).split(values)
        observations = parts.observation
        mean = observations.mean(axis=0, dtype=float)
        scale = _per_noise(observations, stated)
        standard = (observations - mean.astype(np.float32)) * scale.astype(np.float32)

        own = np.nan_to_num(np.hstack([parts.setpoint_mvar, parts.device_p_mw]))
        mean_own = own.mean(axis=0, dtype=float)
        own_scale = 1 / (_OWN_NOISE * own.std(axis=0) + 1e-9)

        views = _NO_VIEWS if views is None else views
        local = _whitened_views(views, standard, scale, (own - mean_own) * own_scale, own_scale)

        # Where no tap or source ever moves all voltages in training, a network would answer a move at
        # random. The components leave out a shift of all voltages; the safety layer still sees it.
        is_voltage = (Metering.of(observations).quantity == "vm_pu") & (mean > 0)
        shift = np.where(is_voltage, scale, 0).astype(np.float32)
        weight = 0.0 if stated.strays.source_noise or stepped else 1 / (shift @ shift)
        standard -= np.outer(standard @ shift, weight * shift)
        central = _whitened(standard, scale, min(components, *standard.shape))
        projection = central.projection - np.outer(scale * shift, (shift / scale) @ central.projection) * weight

        plausible = _plausible_range(observations)
        return cls(
            mean=mean,
            lowest=plausible.lowest,
            highest=plausible.highest,
            projection=projection,
            views=views,
            view_projection=local.projection,
            noise=np.append(central.noise, local.noise),
            mean_own=mean_own,
        )

    @classmethod
    def standardised(cls, observations: Array, components: int, spread: float, views: Array | None = None) -> Self:
        """The scaling of the paper's methods: principal components of the standardised readings, not whitened.

        The first has the standard deviation `spread`, and so has each reading of a view. With many inputs
        of unit size, a long horizon's critic learns the load and overlooks the set points.
        """
        mean = observations.mean(axis=0, dtype=float)
        deviation = observations.std(axis=0, dtype=float)
        scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 1e-6)
        _, singular, directions = np.linalg.svd((observations - mean) * scale, full_matrices=False)
        projection = scale[:, None] * directions[:components].T * spread * np.sqrt(len(observations)) / singular[0]
        views = _NO_VIEWS if views is None else views
        view_projection = spread * scale[views][:, :, None] * np.eye(views.shape[1])
        noise = np.zeros(projection.shape[1] + views.size)
        lowest, highest = _plausible_range(observations)
        return cls(mean, lowest, highest, projection, views, view_projection, noise)

    @classmethod
    def blank(cls, feeder: Feeder) -> Self:
        """No components, and any finite reading is believed."""
        size = len(feeder.metering)
        return cls(
            mean=np.zeros(size),
            lowest=np.full(size, -1e30),
            highest=np.full(size, 1e30),
            projection=np.zeros((size, 0)),
            views=_NO_VIEWS,
            view_projection=np.zeros((0, 0, 0)),
            noise=np.zeros(0),
        )

    @property
    def size(self) -> int:
        return int(self.projection.shape[1] + self.views.size)

    @property
    def seen(self) -> Array:
        """For each actor, the places of its readings."""
        return self.views if len(self.views) else np.arange(len(self.mean))[None]

    def actor_views(self) -> list[list[int]] | None:
        """The indices of the features that belong to each local actor."""
        if not len(self.views):
            return None
        _, local = np.split(np.arange(self.size), [self.projection.shape[1]])
        return [own.tolist() for own in local.reshape(self.views.shape)]

    def plausible(self, observations: Array) -> Array:
        """For each reading, whether it is there and can be believed."""
        return (self.lowest <= observations) & (observations <= self.highest)

    def transform(self, values: Array) -> Array:
        """From measurements' values without their positions. For a central actor, their observations will do."""
        observation, own = np.hsplit(values, [len(self.mean)])
        centred = observation - self.mean
        central = centred @ self.projection
        if not len(self.views):
            return central.astype(np.float32)
        seen = np.hstack([centred, own - self.mean_own])[:, self.views]  # rows × actors × places
        local = np.matmul(seen.swapaxes(0, 1), self.view_projection).swapaxes(0, 1)
        return np.hstack([central, local.reshape(len(values), self.views.size)], dtype=np.float32)


def _per_noise(observations: Array, stated: UncertaintyParams) -> Array:
    """For each reading, the factor that expresses it in units of its meter's noise."""
    metering = Metering.of(observations)
    size = np.sqrt(np.square(observations).mean(axis=0, dtype=float))
    size = np.maximum(size, _LEAST_SIZE * metering.by_quantity(np.mean, size) + 1e-12)
    noise_share = np.maximum(metering.noise(stated), metering.noise(_BEST_METERS))
    return 1 / (size * noise_share)


def _whitened(standard: Array, scale: Array, count: int) -> _Whitening:
    """The first principal components, of unit variance with their noise. `standard` is centred readings × `scale`."""
    from sklearn.utils.extmath import randomized_svd  # slow to import, and not needed to decide

    _, singular, directions = randomized_svd(standard, count, random_state=0)
    noise = 1 / np.sqrt(singular**2 / len(standard) + 1)
    return _Whitening(scale[:, None] * directions.T * noise, noise)


def _whitened_views(views: Array, standard: Array, scale: Array, own_standard: Array, own_scale: Array) -> _Whitening:
    """The whitening of each local actor's view, along a first axis. A view's padding gets zeros."""
    n_actors, width = views.shape
    projection = np.zeros((n_actors, width, width))
    noise = np.zeros((n_actors, width))
    for actor, view in enumerate(views):
        count = len(np.unique(view))
        places = view[:count]
        seen = np.hstack([standard, own_standard])[:, places]
        whitening = _whitened(seen, np.append(scale, own_scale)[places], count)
        projection[actor, :count, :count] = whitening.projection
        noise[actor, :count] = whitening.noise
    return _Whitening(projection, noise)


def _plausible_range(observations: Array) -> Limits:
    """The range in which each reading is believed. A bus that has seen no power may have the mean of the peaks."""
    is_voltage = Metering.of(observations).quantity == "vm_pu"
    lowest = observations.min(axis=0).astype(float)
    highest = observations.max(axis=0).astype(float)
    peak = np.maximum(-lowest, highest)
    largest = _PLAUSIBLE_PEAKS * peak + peak[~is_voltage].mean()
    return Limits(
        lowest=np.where(is_voltage, lowest - _PLAUSIBLE_PU, -largest),
        highest=np.where(is_voltage, highest + _PLAUSIBLE_PU, largest),
    )


def padded(views: list[Array]) -> Array:
    """The views as one array. A short one repeats its last place."""
    width = max(map(len, views))
    return np.array([np.pad(view, (0, width - len(view)), mode="edge") for view in views], np.int64)
