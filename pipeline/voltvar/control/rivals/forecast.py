"""A forecast of the demand and the source, from the present and from stage one's days."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from voltvar.config.params import StrayParams
from voltvar.grid.conditions import Conditions, Demand
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array

# The steps ahead are forecast in blocks, which grow longer with their distance.
_BLOCKS = [np.arange(first, end) for first, end in pairwise((1, 3, 7, 13, 23, 39, 63))]
BLOCK_STEPS = np.array([len(block) for block in _BLOCKS])
_STEPS_AHEAD = np.array([block.mean() for block in _BLOCKS])

_COMPONENTS = 10
_SAMPLED_EVERY = 8  # steps, for the principal components
_SPREAD_FLOOR = 0.02  # of the first component's spread, so that scaling does not blow up a faint one
_RIDGE = 0.02
_CONSTANT = 100.0  # the intercept's input, which is so large that the ridge hardly shrinks it


@dataclass(frozen=True, eq=False)
class Forecast:
    """For each time of day, a ridge regression of each block's mean demand on the components of the present one."""

    projection: Array  # from P and Q at each bus to the components
    p_slopes: Array  # times of day × inputs × blocks × buses
    q_slopes: Array
    source_kept: Array  # by block: the share of the source's deviation that is expected to be left

    @classmethod
    def fit(cls, demand: Demand, days: Array, strays: StrayParams, measured: Array) -> Self:
        """Fit to the buses that are `measured`. A day's own early hours stand in for the next day's."""
        p_mw, q_mvar = np.array([demand.at(day) for day in days], np.float32).swapaxes(0, 1)  # days × steps × buses
        projection = _principal_components(p_mw[:, ::_SAMPLED_EVERY] * measured)
        p_slopes, q_slopes = [], []
        for now in range(STEPS_PER_DAY):
            inputs = _inputs(projection, p_mw[:, now], q_mvar[:, now])
            ridge = _RIDGE * len(days) * np.eye(inputs.shape[1])
            weights = np.linalg.solve(inputs.T @ inputs + ridge, inputs.T)
            p_slopes.append(_slopes(weights, p_mw, now))
            q_slopes.append(_slopes(weights, q_mvar, now))
        return cls(projection, np.array(p_slopes), np.array(q_slopes), strays.source_correlation**_STEPS_AHEAD)

    def blocks(self, now: Conditions, hour: float) -> Conditions:
        """The expected conditions, with a row for each block. The devices are taken to keep their present range."""
        inputs = _inputs(self.projection, now.p_mw, now.q_mvar)
        time_of_day = int(hour / 24 * STEPS_PER_DAY)
        p_mw = np.tensordot(inputs, self.p_slopes[time_of_day], 1)
        q_mvar = np.tensordot(inputs, self.q_slopes[time_of_day], 1)
        source = 1 + (now.source - 1) * self.source_kept
        device_p_mw = None if now.device_p_mw is None else np.tile(now.device_p_mw, (len(_BLOCKS), 1))
        return Conditions(now.feeder, p_mw, q_mvar, source, device_p_mw)


def _principal_components(p_mw: Array) -> Array:
    """The projection on the main components of the active power, each scaled to about unit spread."""
    sample = p_mw.reshape(-1, p_mw.shape[-1]).astype(float)
    sample = np.hstack([sample, np.zeros_like(sample)])  # the reactive power does not shape them
    directions = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False).Vh[:_COMPONENTS].T
    spread = (sample @ directions).std(axis=0)
    return directions / (spread + _SPREAD_FLOOR * spread[0] + 1e-12)


def _inputs(projection: Array, p_mw: Array, q_mvar: Array) -> Array:
    components = np.concatenate([p_mw, q_mvar], axis=-1) @ projection
    constant = np.full((*components.shape[:-1], 1), _CONSTANT)
    return np.concatenate([components, constant], axis=-1)


def _slopes(weights: Array, power: Array, now: int) -> Array:
    """The slopes of each block's mean power on the inputs, from the regression's `weights` of the days."""
    means = [power[:, (now + block) % STEPS_PER_DAY].mean(axis=1) for block in _BLOCKS]
    return np.stack([weights @ mean for mean in means], axis=1).astype(np.float32)
