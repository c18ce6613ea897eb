"""A learned controller in closed loop on simulated grids, for many episodes side by side.

A batch of decisions costs little more than a single one. So validation, the replays of measured days and the rehearsal
all run here, where each step is one batch with a row for each episode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.memory import Memory
from voltvar.control.ledger import Ledger
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions, Demand
from voltvar.grid.meters import MeterErrors
from voltvar.runtime.rows import mapped
from voltvar.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Episodes:
    """Some episodes on one model. An array has a row for each step, and in that an entry for each episode."""

    model: PowerFlow
    demand: Demand
    steps: Array  # of the demand
    hours: Array
    meter_noise: Array | None = None  # standard normal, for each of the feeder's few meters
    model_error: Array | None = None  # what is added to each reading of the observation
    is_running: Array | None = None  # false once an episode has ended, if they differ in length
    meter_errors: MeterErrors | None = None  # the lasting ones

    @property
    def count(self) -> int:
        return self.steps.shape[1]

    def during(self, steps: slice) -> Self:
        """The same episodes, cut to some of their steps."""
        arrays = {name: field for name, field in vars(self).items() if isinstance(field, np.ndarray)}
        cut: dict[str, Any] = {name: array[steps] for name, array in arrays.items()}
        return replace(self, **cut)


class Handover(NamedTuple):
    """What an episode starts from and leaves to the next, with a row for each episode."""

    setpoint_mvar: Array
    position: Array | None  # if the feeder has taps or banks
    ledger: Ledger | None = None  # if the controller has one, and has moved them before

    @classmethod
    def at_rest(cls, feeder: Feeder, count: int) -> Self:
        """The devices are idle, and the taps and banks stand where the grid has them."""
        position = np.tile(feeder.steppers.start, (count, 1)) if feeder.steppers else None
        return cls(np.tile(feeder.device_set.idle, (count, 1)), position)


class LoopState(NamedTuple):
    """Between two steps, with a row for each episode."""

    setpoint_mvar: Array
    position: Array | None
    memory: Memory


class Trace(NamedTuple):
    """What happened at each step, with a row for each step and in that an entry for each episode."""

    previous_mvar: Array  # the set points under which the grid was measured
    setpoint_mvar: Array  # those that the controller then chose
    position: Array | None  # that it chose
    unsolved: Array  # whether the power flow of the measurement diverged


def play(
    feeder: Feeder,
    controller: LearnedController,
    groups: Sequence[Episodes],
    start: Handover,
    between_steps: Callable[[LoopState], LoopState] = lambda state: state,
) -> tuple[Trace, Handover]:
    """Play the episodes of all groups, which have the same number of steps. The controller starts without faults."""
    columns = columns_of(groups)
    hours = np.hstack([group.hours for group in groups])
    is_running = np.hstack([_is_running(group) for group in groups])
    memory = controller.blank_memory(len(start.setpoint_mvar))
    state = LoopState(start.setpoint_mvar, start.position, memory._replace(ledger=start.ledger or memory.ledger))

    steps = []
    for step in range(len(hours)):
        measured = [_measure(feeder, group, step, state, own) for group, own in zip(groups, columns, strict=True)]
        values = np.vstack([each.values for each in measured])
        decision = controller.decide_rows(values, hours[step], state.memory)
        position = state.position if decision.position is None else decision.position
        decided = LoopState(feeder.clip(decision.setpoint_mvar), position, decision.memory)
        decided = _unless_ended(is_running[step], decided, state)

        unsolved = np.concatenate([each.unsolved for each in measured])
        steps.append(Trace(state.setpoint_mvar, decided.setpoint_mvar, decided.position, unsolved))
        state = between_steps(decided)
    trace = mapped(lambda *arrays: np.stack(arrays), *steps)
    return trace, Handover(state.setpoint_mvar, state.position, state.memory.ledger)


def columns_of(groups: Sequence[Episodes]) -> list[Array]:
    """For each group, the numbers of its episodes among those of all groups."""
    group_of_episode = np.repeat(np.arange(len(groups)), [group.count for group in groups])
    return [np.flatnonzero(group_of_episode == number) for number in range(len(groups))]


def steps_of(trace: Trace, episodes: Array | int) -> Trace:
    """The trace of some episodes, or with a whole number that of one."""
    return mapped(lambda array: array[:, episodes], trace)


class _Measured(NamedTuple):
    values: Array
    unsolved: Array


def _measure(feeder: Feeder, group: Episodes, step: int, state: LoopState, own: Array) -> _Measured:
    """What the meters of a group's episodes read under the controls that the step before has left."""
    position = None if state.position is None else state.position[own]
    conditions = Conditions.of(feeder, group.demand, group.steps[step], position)
    values = conditions.values(group.model, conditions.executed(state.setpoint_mvar[own]))
    observation = feeder.split_values(values).observation
    unsolved = np.asarray(np.isnan(observation).any(axis=1))
    if group.model_error is not None:
        observation += group.model_error[step]
    if group.meter_noise is not None:
        values = feeder.metered(values, group.meter_noise[step], group.meter_errors)
    return _Measured(values, unsolved)


def _is_running(group: Episodes) -> Array:
    return np.ones(group.steps.shape, bool) if group.is_running is None else group.is_running


def _unless_ended(is_running: Array, new: LoopState, old: LoopState) -> LoopState:
    """An episode that has ended keeps its last state."""
    if is_running.all():
        return new
    return mapped(lambda now, before: np.where(is_running[:, None], now, before), new, old)
