"""Transitions as flat arrays, scaled for the networks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True, eq=False)
class Encoding:
    """What an algorithm learns from. With `watched` buses it is for the critics of change, and else for the others.

    Without `keep_next`, which only a horizon needs, an observation stands in for the next one.
    With a `zoom` above 1, the reward is the saved loss times that. Without a horizon the best action stays the same.
    """

    feeder: Feeder
    features: Features
    keep_next: bool = False
    zoom: float = 1.0
    watched: Array | None = None

    @property
    def widths(self) -> tuple[int, int]:
        """Of an observation and of a reward."""
        if self.watched is None:
            return self.features.size, 2
        return self.features.size + self.feeder.n_devices + len(self.watched), 3 + len(self.watched)

    def observations(self, readings: Array, setpoint_mvar: Array) -> Array:
        features = self.features.transform(readings, setpoint_mvar)
        if self.watched is None:
            return features
        return np.hstack([features, self.feeder.to_unit(setpoint_mvar), self._voltages(readings)], dtype=np.float32)

    def rewards(self, part: Transitions, weight: Array) -> Array:
        """Where the least cost is unknown, the cost that was met stands in for it."""
        saved = self.zoom * saved_mw(part.observation, part.reward)
        if self.watched is None:
            return np.column_stack([saved if self.zoom > 1 else part.reward, part.cost])
        changes_pu = self._voltages(part.outcome) - self._voltages(part.observation)
        return np.column_stack(
            [saved, np.where(np.isnan(part.least_cost), part.cost, part.least_cost), weight, changes_pu]
        )

    def _voltages(self, readings: Array) -> Array:
        return self.feeder.metering.split(readings).vm_pu[:, self.watched]


class Replay:
    """A buffer of fixed capacity, a thousand rows of which cost one gather an array to sample."""

    def __init__(self, capacity: int, encoding: Encoding, parts: Iterable[Transitions] = ()) -> None:
        self.size, self._encoding, self._least_cost_sum = 0, encoding, 0.0
        self.observations, self.rewards = (np.empty((capacity, width), np.float32) for width in encoding.widths)
        self.next_observations = np.empty_like(self.observations) if encoding.keep_next else self.observations
        self.actions = np.empty((capacity, encoding.feeder.n_devices), np.float32)
        self.terminals = np.empty((capacity, 1), np.float32)
        for part in parts:
            self.add(part)

    @property
    def least_cost_pu(self) -> float:
        """The mean violation that not even the OPF avoids."""
        return self._least_cost_sum / max(self.size, 1)

    def add(self, part: Transitions, weight: Array | None = None) -> None:
        """Append the valid rows. Only the critics of change count them by their `weight`."""
        weight = (np.ones(len(part)) if weight is None else weight)[part.valid]
        part, encoding = part if part.valid.all() else part.select(part.valid), self._encoding
        rows = slice(self.size, self.size + len(part))
        self.observations[rows] = encoding.observations(part.observation, part.previous_action)
        if encoding.keep_next:
            self.next_observations[rows] = encoding.observations(part.next_observation, part.action)
        self.actions[rows] = encoding.feeder.to_unit(part.action)
        self.rewards[rows] = encoding.rewards(part, weight)
        self.terminals[rows, 0] = part.terminal
        self._least_cost_sum += float(np.nansum(part.least_cost))
        self.size = rows.stop


def sample(rng: np.random.Generator, draws: Sequence[tuple[Replay, int]]) -> TransitionMiniBatch:
    """One mini-batch, with so many rows from each buffer."""
    picks = [(replay, rng.integers(replay.size, size=count)) for replay, count in draws if count]

    def gather(name: str) -> Array:
        return np.concatenate([getattr(replay, name).take(rows, axis=0) for replay, rows in picks])

    observations, actions, terminals = gather("observations"), gather("actions"), gather("terminals")
    horizon = picks[0][0].next_observations is not picks[0][0].observations
    return TransitionMiniBatch(
        observations=observations,
        actions=actions,
        rewards=gather("rewards"),
        next_observations=gather("next_observations") if horizon else observations,
        next_actions=actions,  # no algorithm here reads them
        terminals=terminals,
        intervals=np.ones_like(terminals),
        transitions=[],
    )
