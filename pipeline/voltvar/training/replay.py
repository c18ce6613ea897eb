"""Transitions as flat arrays, scaled for the networks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np
from d3rlpy.dataset import TransitionMiniBatch

from voltvar.control.alsac.rows import Layout
from voltvar.control.controller.features import Features
from voltvar.estimation.estimator import Estimator
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.runtime.types import Array
from voltvar.simulation.transitions import Transitions


def saved_mw(feeder: Feeder, observations: Array, rewards: Array) -> Array:
    """The objective before a move, less that after it."""
    return feeder.objective_mw(feeder.metering.split(observations.astype(float))) + rewards


def as_estimated(feeder: Feeder, estimator: Estimator | None, values: Array) -> Array:
    """Simulated values, with the estimate in place of the observation. Equal values meet equal noise."""
    if estimator is None or not len(values):
        return values
    noise = np.random.default_rng(crc32(values.tobytes())).standard_normal((len(values), estimator.n_readings))
    return estimator.completed(feeder, feeder.metered(values, noise, estimator.meter_errors))


@dataclass(frozen=True, eq=False)
class Encoding:
    """What an algorithm learns from. With `watched` buses it is for the critics of change, and else for the others.

    Without `keep_next`, which only a horizon needs, an observation stands in for the next one.
    With a `zoom` above 1, the reward is the saved loss times that. Without a horizon the best action stays the same.
    With an `estimator`, the features are those of its estimate from the feeder's noisy meters, and a move's effects are
    those on the `twin` at that estimate, free of what no reading shows. The voltages before the move stay the
    simulation's own, so the actor learns how much margin an estimate needs.
    """

    feeder: Feeder
    features: Features
    keep_next: bool = False
    zoom: float = 1.0
    watched: Array | None = None
    estimator: Estimator | None = None
    twin: PowerFlow | None = None

    @property
    def widths(self) -> tuple[int, int]:
        """Of an observation and of a reward."""
        if self.watched is None:
            return self.features.size, 2
        feeder, n_signals = self.feeder, len(self.watched)
        is_held = feeder.goal.share_out_of_limits is not None
        layout = Layout(self.features.size, feeder.n_devices, n_signals, is_held, feeder.device_set.has_varying_range)
        return layout.n_features + layout.n_actions + n_signals, sum(layout.outcome_widths)

    def observations(self, values: Array) -> Array:
        """From measurements' values."""
        return self._observations(values, as_estimated(self.feeder, self.estimator, values))

    def rows(self, part: Transitions, weight: Array) -> tuple[Array, Array]:
        """Observations and rewards. Where the least cost is unknown, the cost that was met stands in for it."""
        seen = as_estimated(self.feeder, self.estimator, values := part.values())
        before, after, reward = part.observation, part.outcome, part.reward
        if self.twin is not None and self.watched is not None:
            pictured = Conditions.seen(self.feeder, seen)
            solved = [pictured.solve(self.twin, setpoints) for setpoints in (part.previous_action, part.action)]
            known = np.isfinite(solved[0].loss_mw + solved[1].loss_mw)
            before, after = (
                np.where(known[:, None], self.feeder.metering.read(new), old)
                for new, old in zip(solved, (before, after), strict=True)
            )
            reward = np.where(known, -self.feeder.objective_mw(solved[1]), reward)
        saved = self.zoom * saved_mw(self.feeder, before, reward)
        if self.watched is None:
            columns = [saved if self.zoom > 1 else reward, part.cost]
        else:
            least_cost = np.where(np.isnan(part.least_cost), part.cost, part.least_cost)
            columns = [
                saved,
                least_cost,
                weight,
                self._voltages(after) - self._voltages(before),
                *self._further_outcomes(part),
            ]
        return self._observations(values, seen), np.column_stack(columns)

    def _further_outcomes(self, part: Transitions) -> Iterator[Array]:
        """The columns of an `Outcome` that only some feeders have."""
        devices = self.feeder.device_set
        if self.feeder.goal.share_out_of_limits is not None:
            yield self._voltages(part.next_observation) - self._voltages(part.outcome)
        if devices.has_varying_range:
            made_mw = self.feeder.split_values(part.values()).device_p_mw
            yield from (devices.to_unit(end) for end in devices.range_at(made_mw))

    def _observations(self, values: Array, seen: Array) -> Array:
        readings, setpoint_mvar, *_ = self.feeder.split_values(values)
        features = self.features.transform(seen[:, : seen.shape[1] - len(self.feeder.steppers)])
        if self.watched is None:
            return features
        return np.hstack([features, self.feeder.to_unit(setpoint_mvar), self._voltages(readings)], dtype=np.float32)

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
        """Append the valid rows in which no stepper moved. Only the critics of change count them by their `weight`."""
        weight = (np.ones(len(part)) if weight is None else weight)[held := part.held]
        part, encoding = part if held.all() else part.select(held), self._encoding
        rows = slice(self.size, self.size + len(part))
        self.observations[rows], self.rewards[rows] = encoding.rows(part, weight)
        if encoding.keep_next:
            self.next_observations[rows] = encoding.observations(
                replace(part, outcome=part.next_observation).values(after=True)
            )
        self.actions[rows] = encoding.feeder.to_unit(part.action)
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
