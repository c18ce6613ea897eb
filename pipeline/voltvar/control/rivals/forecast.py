"""A forecast of the demand and the source, from the present and from stage one's days."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from voltvar.config.params import StrayParams
from voltvar.grid.conditions import Conditions, Demand
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.types import Array

_EDGES = np.array([1, 3, 7, 13, 23, 39, 63])  # of the blocks of steps ahead
BLOCK_STEPS, _AHEAD = np.diff(_EDGES), (_EDGES[1:] + _EDGES[:-1] - 1) / 2
_COMPONENTS, _RIDGE = 10, 0.02


@dataclass(frozen=True, eq=False)
class Forecast:
    """For each time of day, a ridge regression of each block's mean demand on the components of the present one."""

    projection: Array
    slopes: Array  # times of day × (components and a 1) × blocks × (P and Q at each bus)
    source_kept: Array  # by block: the share of the source's deviation that is expected to be left

    @classmethod
    def fit(cls, demand: Demand, days: Array, strays: StrayParams, measured: Array) -> Self:
        """From the buses that are `measured`. A day's own early hours stand in for the next day's."""
        power = np.array([np.hstack(demand.at(day)) for day in days], np.float32)
        sample = power[:, ::8].reshape(-1, power.shape[2]).astype(float)
        sample *= np.append(measured, 0 * measured)
        directions = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][:_COMPONENTS].T
        spread = (sample @ directions).std(axis=0)
        projection, slopes = directions / (spread + 0.02 * spread[0] + 1e-12), []
        for now in range(STEPS_PER_DAY):
            inputs = np.column_stack([power[:, now] @ projection, np.full(len(days), 100.0)])
            blocks = (power[:, (now + np.arange(*ends)) % STEPS_PER_DAY].mean(axis=1) for ends in pairwise(_EDGES))
            weights = np.linalg.solve(inputs.T @ inputs + _RIDGE * len(days) * np.eye(inputs.shape[1]), inputs.T)
            slopes.append(np.stack([weights @ block for block in blocks], axis=1).astype(np.float32))
        return cls(projection, np.array(slopes), strays.source_correlation**_AHEAD)

    def blocks(self, now: Conditions, hour: float) -> Conditions:
        inputs = np.append(np.append(now.p_mw, now.q_mvar) @ self.projection, 100.0)
        p_mw, q_mvar = np.hsplit(np.tensordot(inputs, self.slopes[int(hour / 24 * STEPS_PER_DAY)], 1), 2)
        return Conditions(now.feeder, p_mw, q_mvar, 1 + (now.source - 1) * self.source_kept)
