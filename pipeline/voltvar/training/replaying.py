"""Measured days again under another controller: a model answers, plus its measured error."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from voltvar.control.controller.learned import LearnedController
from voltvar.control.controller.memory import Memory
from voltvar.grid import Feeder, PowerFlow
from voltvar.grid.conditions import Conditions
from voltvar.history.series import hour_of
from voltvar.runtime.rows import selected
from voltvar.runtime.types import Array
from voltvar.simulation.transitions import Transitions
from voltvar.training.measured import Outcomes

_MOST_DAYS, _MOST_BUSES = 7, 1000  # side by side; the buses of all of those days together


class Recorded(NamedTuple):
    """Days of `measured` steps one after the other, each from its row in `starts`."""

    measured: Transitions
    starts: Array
    conditions: Conditions
    error: Array  # of the model's readings


def groups(days: Iterable[Transitions], feeder: Feeder) -> Iterator[Sequence[Transitions]]:
    """Those that are replayed side by side. The steppers' ledger runs on, so with them the days come in turn."""
    left, size = filter(len, days), 1 if feeder.steppers else min(1 + _MOST_BUSES // feeder.n_buses, _MOST_DAYS)
    while group := list(islice(left, size)):
        yield group


class Replayer:
    """A day starts from the set points that it really had. With steppers it goes on from the day before."""

    def __init__(self, controller: LearnedController, model: PowerFlow) -> None:
        self._controller, self._model = controller, model
        self._carried: tuple[Array, Any, Memory] | None = None

    def outcomes(self, days: Recorded) -> Outcomes:
        (measured, starts, conditions, error), feeder = days, days.conditions.feeder
        first = measured.select(starts)
        forgotten = self._controller.blank_memory(len(starts))
        setpoint, position, memory = self._carried or (first.previous_action, first.previous_position, forgotten)
        setpoint, start, lengths = setpoint.astype(float), position, np.diff(starts, append=len(measured))
        chosen, positions, hours = np.empty(measured.action.shape), list[Any](), hour_of(measured.step)
        unsolved = np.zeros(len(measured), bool)
        if feeder.meters:
            noise = np.random.default_rng(measured.step[0]).standard_normal((len(chosen), len(feeder.meters.position)))
        for offset in range(lengths.max()):
            rows = starts[running := offset < lengths] + offset
            values = conditions.select(rows).at(position).values(self._model, setpoint[running])
            unsolved[rows] = np.isnan(values[:, 0])
            values[:, : error.shape[1]] += error[rows]
            values = feeder.metered(values, noise[rows]) if feeder.meters else values
            decision = self._controller.decide_rows(values, hours[rows], memory)
            chosen[rows] = setpoint[running] = feeder.clip(decision.setpoint_mvar)
            position = position if decision.position is None else decision.position
            positions.append(position)
            goes_on = offset + 1 < lengths[running]
            memory = decision.memory if goes_on.all() else selected(decision.memory, goes_on)
        moves = None
        if start is not None:
            self._carried = setpoint, positions[-1], decision.memory
            conditions = conditions.at(taken := np.vstack(positions))
            moves = feeder.steppers.moves(taken, start[0])
        solution = conditions.solve(self._model, chosen)
        readings = feeder.metering.read(solution) + error
        return Outcomes(readings, feeder.metering.split(readings).loss_mw, unsolved | np.isnan(solution.loss_mw), moves)
