"""Transitions as flat arrays, scaled for the networks."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from d3rlpy.dataset import TransitionMiniBatch

from voltvar.control.features import Features
from voltvar.grid import Feeder
from voltvar.grid.metering import Metering
from voltvar.runtime.types import Array
from voltvar.simulation.transitions import Transitions


def saved_mw(observations: Array, rewards: Array) -> Array:
    """The loss before a move, less that after it."""
    return Metering.of(observations).split(observations).p_mw.sum(axis=1, dtype=float) + rewards


class Replay:
    """A buffer of fixed capacity, a thousand rows of which cost one gather an array to sample.

    Without `keep_next`, which γ = 0 does not need, an observation stands in for the next one.
    With a `zoom` above 1, the reward is the saved loss times that. At γ = 0 the best action stays the same.
    """

    def __init__(
        self, capacity: int, observation_size: int, action_size: int, keep_next: bool, zoom: float = 1.0
    ) -> None:
        self.size, self._zoom = 0, zoom
        self.observations = np.empty((capacity, observation_size), np.float32)
        self.next_observations = np.empty_like(self.observations) if keep_next else self.observations
        self.actions = np.empty((capacity, action_size), np.float32)
        self.rewards = np.empty((capacity, 2), np.float32)  # reward and cost
        self.terminals = np.empty((capacity, 1), np.float32)
        self._least_cost_sum = 0.0

    @classmethod
    def filled(
        cls,
        parts: Iterable[Transitions],
        capacity: int,
        feeder: Feeder,
        features: Features,
        keep_next: bool,
        zoom: float = 1.0,
    ) -> Self:
        replay = cls(capacity, features.size, feeder.n_devices, keep_next, zoom)
        for part in parts:
            replay.add(part, feeder, features)
        return replay

    @property
    def least_cost_pu(self) -> float:
        """The mean violation that not even the OPF avoids."""
        return self._least_cost_sum / max(self.size, 1)

    def add(self, part: Transitions, feeder: Feeder, features: Features) -> None:
        """Append the valid rows."""
        part = part if part.valid.all() else part.select(part.valid)
        rows = slice(self.size, self.size + len(part))
        self.observations[rows] = features.transform(part.observation)
        if self.next_observations is not self.observations:
            self.next_observations[rows] = features.transform(part.next_observation)
        self.actions[rows] = feeder.to_unit(part.action)
        reward = self._zoom * saved_mw(part.observation, part.reward) if self._zoom > 1 else part.reward
        self.rewards[rows] = np.column_stack([reward, part.cost])
        self.terminals[rows, 0] = part.terminal
        self._least_cost_sum += float(np.nansum(part.least_cost))
        self.size = rows.stop


def sample(rng: np.random.Generator, draws: Sequence[tuple[Replay, int]]) -> TransitionMiniBatch:
    """One mini-batch, with so many rows from each buffer."""
    picks = [(replay, rng.integers(replay.size, size=count)) for replay, count in draws if count]

    def gather(name: str) -> Array:
        return np.concatenate([getattr(replay, name).take(rows, axis=0) for replay, rows in picks])

    actions, terminals = gather("actions"), gather("terminals")
    return TransitionMiniBatch(
        observations=gather("observations"),
        actions=actions,
        rewards=gather("rewards"),
        next_observations=gather("next_observations"),
        next_actions=actions,  # no algorithm here reads them
        terminals=terminals,
        intervals=np.ones_like(terminals),
        transitions=[],
    )
