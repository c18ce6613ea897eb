"""Measured days again under another controller: a model answers, plus the error that it was measured to have."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.parts import ControllerParts
from voltvar.grid import Feeder
from voltvar.grid.conditions import Conditions
from voltvar.history.series import hour_of
from voltvar.runtime.rows import joined, selected
from voltvar.runtime.types import Array
from voltvar.simulation.calibrated import CalibratedModel
from voltvar.simulation.demand import RecordedDemand
from voltvar.simulation.lasting_errors import simulated_meter_errors
from voltvar.simulation.transitions import Transitions
from voltvar.training.closed_loop import Episodes, Handover, Trace, play, steps_of
from voltvar.training.measured import MeasuredScore, Outcomes, shares_out_of_limits, without_unavoidable

_MOST_DAYS = 7  # side by side
_MOST_BUSES = 3000  # of all of those days together, which bounds the memory that a large feeder takes


def days_at_once(feeder: Feeder) -> int:
    return min(1 + _MOST_BUSES // feeder.n_buses, _MOST_DAYS)


def in_groups(days: Iterable[Transitions], size: int) -> Iterator[list[Transitions]]:
    """The days that have any step, so many at a time."""
    left = filter(len, days)
    while group := list(islice(left, size)):
        yield group


@dataclass(frozen=True, eq=False)
class RecordedDays:
    """Some measured days, as episodes on a model that gives the measured state under the measured controls."""

    days: Sequence[Transitions]
    episodes: Episodes
    conditions: Conditions  # with a row for each step of each day, like the next
    model_error: Array

    @classmethod
    def of(cls, days: Sequence[Transitions], twin: CalibratedModel, conditions: Conditions, state: Array) -> Self:
        """The `conditions` and the `state` are those after each move, of one day after the other."""
        feeder, model, measured = conditions.feeder, twin.model, Transitions.join(days)
        model_error = state - feeder.metering.read(conditions.solve(model, measured.action))

        lengths = np.array([len(day) for day in days])
        elapsed = np.arange(lengths.max())[:, None]
        first_rows = np.cumsum(lengths) - lengths
        rows = first_rows + np.minimum(elapsed, lengths - 1)  # a day that has ended repeats its last step
        noise = np.vstack([_meter_noise(feeder, day) for day in days])[rows] if feeder.meters else None
        demand = RecordedDemand(conditions.p_mw, conditions.q_mvar, conditions.source, conditions.device_p_mw)
        hours = hour_of(measured.step)[rows]
        errors = simulated_meter_errors(twin.family, feeder, np.random.default_rng(0))  # the same in every replay
        episodes = Episodes(model, demand, rows, hours, noise, model_error[rows], elapsed < lengths, errors)
        return cls(days, episodes, conditions, model_error)

    def outcomes(self, number: int, trace: Trace, start: Handover) -> Outcomes:
        """Of the day with this number, from its own trace and its own start."""
        feeder, steps = self.conditions.feeder, slice(len(self.days[number]))
        rows = self.episodes.steps[steps, number]
        position = moves = None
        if trace.position is not None:
            position = trace.position[steps]
            moves = feeder.steppers.moves(position, start.position)
        conditions, setpoint_mvar = self.conditions.select(rows).at(position), trace.setpoint_mvar[steps]
        solution = conditions.solve(self.episodes.model, setpoint_mvar)
        readings = feeder.metering.read(solution) + self.model_error[rows]
        failed = trace.unsolved[steps] | np.isnan(solution.loss_mw)
        error_pu = feeder.metering.split(self.model_error[rows]).vm_pu
        share = shares_out_of_limits(conditions, self.episodes.model, setpoint_mvar, error_pu)
        if share is not None:
            share = without_unavoidable(share, conditions, self.episodes.model)
        return Outcomes(readings, feeder.metering.split(readings).loss_mw, failed, moves, share)


def _meter_noise(feeder: Feeder, day: Transitions) -> Array:
    """A day meets the same noise in every replay, whichever days are beside it."""
    return np.random.default_rng(day.step[0]).standard_normal((len(day), feeder.meter_set.n_noisy))


class Replayer:
    """Replays days under one controller."""

    def __init__(self, feeder: Feeder, parts: ControllerParts) -> None:
        self._feeder, self._features = feeder, parts.features
        self._controller = LearnedController(feeder, parts.for_simulation(feeder))

    def replay(
        self, recorded: RecordedDays, handed: Sequence[Handover | None]
    ) -> tuple[list[Outcomes], list[Handover]]:
        """Each day's outcomes, and what it leaves. A day that is `handed` nothing starts as it really did."""
        starts = [given or self._as_measured(day) for day, given in zip(recorded.days, handed, strict=True)]
        start = joined(starts)
        trace, end = play(self._feeder, self._controller, [recorded.episodes], start)
        numbers = range(len(starts))
        outcomes = [recorded.outcomes(day, steps_of(trace, day), selected(start, day)) for day in numbers]
        return outcomes, [selected(end, [day]) for day in numbers]

    def score(self, outcomes: Iterable[Outcomes]) -> MeasuredScore:
        return MeasuredScore.over(outcomes, self._feeder, self._features)

    def _as_measured(self, day: Transitions) -> Handover:
        first = day.select(slice(1))
        position = None if first.previous_position is None else first.previous_position.astype(float)
        return Handover(first.previous_action.astype(float), position, self._controller.blank_memory().ledger)
