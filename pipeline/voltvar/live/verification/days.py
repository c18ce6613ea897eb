"""The journal, summed up by day and quarter-hour. Its decisions pass through in small batches, however many."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime
from itertools import groupby, islice, pairwise
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from voltvar.errors import InputError
from voltvar.grid import Feeder
from voltvar.history.series import STEPS_PER_DAY
from voltvar.live.clock import STEP_S, hour_of_day
from voltvar.live.journal import Observed, read_observed
from voltvar.live.service import OFF_DAY
from voltvar.live.verification.metered import Figures, Metered
from voltvar.runtime.types import Array

State = Literal["in control", "standing by", "off", "shadow"]  # the first two are those of an on day
_Item = TypeVar("_Item")
_BATCH = 256
_LONGEST_GAP_S = 1.5 * STEP_S  # after a longer one, nobody knows whose settings a reading shows


def _by_quarter() -> Array:
    return np.zeros((STEPS_PER_DAY, len(Figures._fields)))


@dataclass
class Day:
    totals: Array = field(default_factory=_by_quarter)
    counts: Array = field(default_factory=_by_quarter)
    seconds: defaultdict[State, float] = field(default_factory=lambda: defaultdict(float))
    moves: float = 0.0

    @property
    def observed_s(self) -> float:
        return sum(self.seconds.values())

    @property
    def quarters(self) -> Figures:
        """The mean of each quarter-hour."""
        return Figures(*(self.totals / np.where(self.counts, self.counts, np.nan)).T)

    def share(self, state: State) -> float:
        return self.seconds[state] / self.observed_s


class Days(NamedTuple):
    by_date: dict[date, Day]
    is_of_loss: bool
    methods: list[str]  # that were in control, from the one with the most decisions down


class _Period(NamedTuple):
    """From one decision to the next. The readings come before the commands, so its outcome is in the later one."""

    start: datetime
    seconds: float
    state: State
    method: str
    values: Array
    moves: float


def read_days(journal: Path, feeder: Feeder) -> Days:
    sample = _batches(_of_feeder(journal, feeder, only_steps=True))
    metered = Metered(feeder, (np.array([each.values for each in batch]) for batch in sample))
    by_date, decisions_by_method = defaultdict[date, Day](Day), Counter[str]()
    for day, periods in groupby(_periods(_of_feeder(journal, feeder), feeder), lambda period: period.start.date()):
        for batch in _batches(periods):
            _add(by_date[day], batch, metered)
            decisions_by_method.update(period.method for period in batch if period.state == "in control")
    if by_date and not metered.has_substation:
        raise InputError(
            f"{journal} lacks the substation's active power for most of the time, and the saving is measured there. "
            "Give `substation P (kW)` an address in points.csv, and check that its meter answers."
        )
    return Days(
        dict(sorted(by_date.items())), metered.is_of_loss, [method for method, _ in decisions_by_method.most_common()]
    )


def _of_feeder(journal: Path, feeder: Feeder, only_steps: bool = False) -> Iterator[Observed]:
    for observed in read_observed(journal, only_steps):
        if len(observed.values) != feeder.places.size:
            raise InputError(
                f"{journal}: the decision of {observed.time[:19]} was made on a feeder with other buses or devices. "
                "Verify it in the study that it was made with, or move the journal aside and begin a new trial."
            )
        yield observed


def _periods(decisions: Iterable[Observed], feeder: Feeder) -> Iterator[_Period]:
    """Where a position is missing for a while, its moves are counted when it returns."""
    places, wear = feeder.places.position, feeder.steppers.wear
    position = np.full(len(places), np.nan)
    for first, second in pairwise(decisions):
        seconds = second.time_s - first.time_s
        if not 0 <= seconds <= _LONGEST_GAP_S:
            position = np.full(len(places), np.nan)
        elif seconds:
            position = np.where(np.isnan(first.values[places]), position, first.values[places])
            moves = np.fmax(np.abs(np.rint(second.values[places] - position)), 0.0) @ wear
            start = datetime.fromisoformat(first.time)
            yield _Period(start, seconds, _state(first), first.method, second.values, moves)


def _state(decision: Observed) -> State:
    if decision.mode == "shadow":
        return "shadow"
    if decision.in_control:
        return "in control"
    return "off" if decision.reason == OFF_DAY else "standing by"


def _add(day: Day, periods: list[_Period], metered: Metered) -> None:
    figures = np.column_stack(metered.figures(np.array([period.values for period in periods])))
    quarters = [int(hour_of_day(period.start) * STEPS_PER_DAY / 24) for period in periods]
    np.add.at(day.totals, quarters, np.nan_to_num(figures))
    np.add.at(day.counts, quarters, np.isfinite(figures))
    for period in periods:
        day.seconds[period.state] += period.seconds
        day.moves += period.moves


def _batches(items: Iterator[_Item]) -> Iterator[list[_Item]]:
    while batch := list(islice(items, _BATCH)):
        yield batch
