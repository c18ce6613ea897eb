"""The guard's evidence: the last week of measured days, replayed each evening under several controllers."""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from voltvar.control.controller.parts import ControllerParts
from voltvar.control.ledger import Ledger
from voltvar.estimation.move_calibration import LEAST_ROWS
from voltvar.grid import Feeder
from voltvar.runtime.rows import mapped
from voltvar.simulation.transitions import Transitions
from voltvar.training.closed_loop import Handover
from voltvar.training.measured import MeasuredScore, Outcomes
from voltvar.training.replaying import Replayer, days_at_once
from voltvar.training.twin import Twin

_DAYS = 7


class _Day(NamedTuple):
    number: int
    moves: Transitions


class LastWeek:
    """Its days are replayed side by side, and each starts from the set points that it really had.

    Taps, banks and their ledger carry over midnight, so with them a day starts where the same controller left the day
    before it, in the replay of the evening before. `handovers` keeps those starts by controller and day, as plain
    lists that a resumed run can read back.
    """

    def __init__(self, feeder: Feeder, handovers: dict[str, dict[str, Any]]) -> None:
        self._feeder, self._handovers = feeder, handovers
        self._days = deque[_Day](maxlen=_DAYS)

    def add(self, number: int, moves: Transitions) -> None:
        self._days.append(_Day(number, moves))

    def scores(self, twin: Twin, controllers: Mapping[str, ControllerParts]) -> dict[str, MeasuredScore] | None:
        """Each controller's score, or `None` if too little was measured to judge by."""
        days = [day for day in self._days if len(day.moves)]
        if sum(len(day.moves) for day in days) < LEAST_ROWS:
            return None
        replayers = {name: Replayer(self._feeder, parts) for name, parts in controllers.items()}
        outcomes = {name: list[Outcomes]() for name in controllers}
        handovers = {name: dict[str, Any]() for name in controllers}
        size = days_at_once(self._feeder)
        for first in range(0, len(days), size):
            group = days[first : first + size]
            recorded = twin.recorded([day.moves for day in group])
            for name, replayer in replayers.items():
                found, ends = replayer.replay(recorded, [self._start(name, day.number) for day in group])
                outcomes[name] += found
                for day, end in zip(group, ends, strict=True):
                    handovers[name][str(day.number + 1)] = mapped(np.ndarray.tolist, end)
        if self._feeder.steppers:
            self._handovers.update(handovers)
        return {name: replayer.score(outcomes[name]) for name, replayer in replayers.items()}

    def _start(self, controller: str, day: int) -> Handover | None:
        if (stored := self._handovers.get(controller, {}).get(str(day))) is None:
            return None
        setpoint_mvar, position, ledger = stored
        return Handover(np.array(setpoint_mvar), np.array(position), ledger and Ledger(*map(np.array, ledger)))
